"""Large arrays are written as shards, which Zarr reads, and which have one writer each."""

import math
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import mfdask
from mfdask.engine import stores
from mfdask.engine.chunks import Chunks
from mfdask.engine.stores import OutputArray, shard_for, unwritten_chunks, writing_shards
from mfdask.engine.windows import Windows
from mfdask.labelling import assignment, stored_state
from mfdask.labelling.final_state import WriteLabels
from mfdask.storage import Location
from pipelines import generated
from tests.operations.faults import Crash
from tests.operations.helpers import invoke


def files_of(array):
    return sorted(file for file in Path(array, "c").rglob("*") if file.is_file())


@settings(max_examples=25)
@given(st.data(), st.integers(1, 3), st.sampled_from(["?", "i2", "f4"]), st.booleans())
def test_zarr_reads_what_was_written(tmp_path_factory, data, ndim, dtype, sharded):
    def sizes(low, high):
        return data.draw(st.tuples(*[st.integers(low, high)] * ndim))

    shape = sizes(1, (400, 100, 40)[ndim - 1])
    chunks = Chunks.at_least(shape, sizes(1, 30), sizes(0, 9))
    point = data.draw(st.sampled_from([(), (3,), (2, 2)]))
    values = np.random.default_rng(0).integers(0, 3, shape + point).astype(dtype)
    folder = tmp_path_factory.mktemp("shards") / "array"
    shard = sizes(1, 3) if sharded else None
    dims = list("abcde"[: values.ndim])
    array = OutputArray.create(Location.of(folder), chunks, dims, dtype, 0, point, shard=shard)
    indices, numbers = Windows(chunks, shard or (1,) * ndim).order(np.ones(chunks.counts, bool))
    for number in np.unique(numbers):
        # What is missing is exactly what later windows will write.
        missing = unwritten_chunks([array], chunks)
        np.testing.assert_array_equal(missing[tuple(indices.T)], numbers >= number)
        with writing_shards():
            for index in indices[numbers == number].tolist():
                array.write(chunks.box(index), values[chunks.box(index)])
    assert not unwritten_chunks([array], chunks).any()
    np.testing.assert_array_equal(zarr.open_array(folder)[...], values)


def test_a_writer_must_have_a_whole_shard_and_whole_chunks(tmp_path):
    chunks = Chunks.at_least((64, 64), (32, 32), (0, 0))
    array = OutputArray.create(Location.of(tmp_path), chunks, "yx", "i2", 0, shard=(1, 2))
    with pytest.raises(AssertionError, match="1 of its 2 chunks"), writing_shards():
        array.write(chunks.box((0, 0)), np.ones((32, 32)))
    with pytest.raises(AssertionError, match="straddles"), writing_shards():
        array.write((slice(0, 32), slice(0, 40)), np.ones((32, 40)))
    assert not files_of(tmp_path)


@pytest.mark.parametrize(
    ("shape", "side", "workers", "files"),
    [((16384,) * 2, 1024, 2, 256), ((32768,) * 2, 1024, 2, 256), ((4096,) * 3, 128, 1024, 4096)],
)
def test_large_arrays_have_few_files_and_enough_for_all_workers(shape, side, workers, files):
    chunks = Chunks.at_least(shape, (side,) * len(shape), (0,) * len(shape))
    assert len(chunks) / math.prod(shard_for(chunks, workers) or ()) == files


@pytest.fixture
def few_files(monkeypatch, tmp_path):
    monkeypatch.setattr(stores, "_FEW_FILES", 4)
    monkeypatch.chdir(tmp_path)


def test_sharded_results_and_fields(few_files, monkeypatch):
    for module in (stored_state, assignment):
        monkeypatch.setattr(module, "PIECE_BYTES", 512)
    field, priors, _ = generated.colours((130, 260), 12, 4, 0.2)
    np.save("field.npy", field)
    assert invoke("convert", "field.npy", "f.zarr", "--chunks", 32, "--workers", 1).exit_code == 0
    result = mfdask.label("f.zarr", priors, output="r.zarr", chunks=32, soft=True, workers=1)
    for array in ("f.zarr/field", "r.zarr/labels", "r.zarr/state"):
        assert zarr.open_array(array).shards
        assert len(files_of(array)) < 16
    expected = mfdask.label(field, priors, soft=True)
    np.testing.assert_array_equal(result.labels, expected.labels)
    np.testing.assert_array_equal(result.mf.assignment(), expected.mf.assignment())
    files_of("r.zarr/labels")[-1].unlink()
    assert "lost the chunk" in invoke("convert", "r.zarr", "r.png").stderr


def test_sharded_grains(few_files):
    field = generated.orientations((130, 260), 30, 30, 0.5, unindexed=0.05).field
    result = mfdask.grains(field, symmetry="m-3m", output="r.zarr", chunks=32, workers=2)
    assert zarr.open_array("r.zarr/orientation").shards
    xr.testing.assert_identical(result.load(), mfdask.grains(field, symmetry="m-3m"))


@pytest.mark.parametrize("lost", [0, 1])
def test_a_resumed_job_keeps_the_shards_that_it_has_written(few_files, monkeypatch, lost):
    field, priors, _ = generated.colours((128, 256), 12, 4, 0.2)
    written, write = [], WriteLabels.__call__

    def crashing(task, chunk):
        written.append(chunk.index)
        if len(written) == 19:
            raise Crash
        return write(task, chunk)

    monkeypatch.setattr(WriteLabels, "__call__", crashing)
    monkeypatch.setattr("mfdask.engine.journal._SECONDS_BETWEEN_ENTRIES", 0)
    with pytest.raises(Crash):
        mfdask.label(field, priors, output="r.zarr", chunks=32, workers=1)
    # There are four shards of eight chunks.
    shards = files_of(next(Path("r.zarr.partial").glob("*/result/labels")))
    assert len(shards) == 2
    for file in shards[:lost]:
        file.unlink()
    result = mfdask.label(field, priors, output="r.zarr", resume=True, workers=3)
    assert len(written) - 19 == 8 * (2 + lost)
    xr.testing.assert_identical(result.load(), mfdask.label(field, priors))


def test_a_lost_thin_last_chunk_is_written_again_with_the_one_before_it(tmp_path):
    chunks = Chunks.at_least((16, 70), (16, 32), (0, 32))
    array = OutputArray.create(Location.of(tmp_path), chunks, "yx", "i2", 0)
    array.write((slice(0, 16), slice(0, 70)), np.ones((16, 70)))
    (tmp_path / "c/0/2").unlink()
    assert unwritten_chunks([array], chunks).tolist() == [[False, True]]
