"""How much work a job does, in counts that do not depend on the machine."""

import logging
import tracemalloc
from collections import Counter

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import mfdask
from mfdask.engine import overlap
from mfdask.filter.block import Block
from mfdask.labelling.tasks import Advance
from mfdask.storage import Location
from pipelines import generated
from tests import dense
from tests.cases import assert_agrees


def spy(monkeypatch, owner, name, describe):
    """Return a list that gets `describe(*arguments)` for every call of a method."""
    calls = []
    original = getattr(owner, name)

    def wrapper(*args):
        calls.append(describe(*args))
        return original(*args)

    monkeypatch.setattr(owner, name, wrapper)
    return calls


def written_files(monkeypatch):
    """Return a list that gets the path and the size of every file that a job writes."""
    return spy(
        monkeypatch, Location, "write", lambda file, content: (file.path.as_posix(), len(content))
    )


def test_a_pass_is_a_map_overlap_with_few_tasks_a_chunk(monkeypatch):
    graphs = spy(monkeypatch, overlap, "compute_in_order", lambda graph, keys: (list(graph), keys))
    field, priors, _ = generated.colours((128, 128), 10, 4, 0.1)
    mfdask.label(field, priors, chunks=32, iterations_per_pass=4)
    passes = [(graph, keys) for graph, keys in graphs if keys[0][0].startswith("advance")]
    assert len(passes) >= 3
    for graph, keys in passes[2:]:
        assert any(key[0].startswith("overlap") for key in graph)
        assert len(graph) <= 20 * max(len(keys), 4)


def test_settled_chunks_are_neither_computed_nor_rewritten(monkeypatch):
    field = np.zeros((32, 32 * 12))
    field[:, 10:] = 1
    field[:, 5:60] = np.nan
    computed = spy(
        monkeypatch, Advance, "__call__", lambda task, chunk: (task.done, chunk.index[1])
    )
    written = written_files(monkeypatch)
    options = {"scale": 100, "tolerance": 0}
    result = mfdask.label(field, [0.0, 1.0], chunks=32, iterations_per_pass=4, **options)
    distances = np.abs(field[..., None] - [0, 1])
    assert_agrees(result, dense.label(distances, dense.uniform(3, 3), **options))
    assert result.iterations > 20
    assert {column for done, column in computed if done >= 8} <= {0, 1, 2, 3}
    versions = Counter(url.rpartition("/")[2] for url, _ in written)
    assert (versions["0.11"], versions["0.3"]) == (1, 1)


def test_the_state_is_sparse_in_work_and_on_disk(monkeypatch, caplog):
    field, priors, _ = generated.colours((256, 256), 40, 40, 0.1)
    written = written_files(monkeypatch)
    with caplog.at_level(logging.DEBUG, "mfdask"):
        result = mfdask.label(field, priors, weights="uniform:5", chunks=256, tolerance=1e-4)
    (planes,) = (record.planes for record in caplog.records if hasattr(record, "planes"))
    assert planes < 0.4 * result.iterations * 40 * 128
    assert max(size for _, size in written) < 0.05 * 256 * 256 * 40 * 4


@pytest.mark.parametrize(("dims", "chunks"), [("yxc", (100, 70, 3)), ("cxy", (1, 16, 400))])
def test_lazy_input_is_computed_once_and_never_whole(dims, chunks):
    field, priors, _ = generated.colours((400, 400), 30, 5, 0.1)
    reads = []

    def read(block):
        reads.append(block.size)
        return block

    stored = xr.DataArray(field, dims=list("yxc")).transpose(*dims)
    lazy = da.from_array(stored.values, chunks).map_blocks(read, meta=np.empty((0, 0, 0), "f4"))
    result = mfdask.label(stored.copy(data=lazy), priors, chunks=128, workers=1)
    assert max(reads) <= np.prod(chunks)
    assert sum(reads) == field.size
    expected = mfdask.label(stored.transpose(..., "c").values, priors)
    np.testing.assert_array_equal(result.labels, expected.labels)


def test_no_dense_array_of_the_whole_field_is_allocated():
    field, priors, _ = generated.colours((1024, 1024), 100, 100, 0.05)
    mfdask.label(field[:40, :40], priors)
    tracemalloc.start()
    try:
        mfdask.label(field, priors, memory="560MB", workers=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # The budget leaves 130 MB for data; the dense state would be 420 MB.
    assert peak < 130e6


def test_a_field_in_one_chunk_repeats_no_iteration(monkeypatch):
    field, priors, _ = generated.colours((64, 96), 10, 6, 0.2)
    sweeps = spy(monkeypatch, Block, "step", lambda *_: 1)
    written = written_files(monkeypatch)
    result = mfdask.label(field, priors, weights="uniform:5", workers=1)
    assert len(sweeps) == result.iterations > 12
    assert sum("/filter-" in url and "journal" not in url for url, _ in written) == 1


def test_halos_and_forecasts_add_less_than_half_to_the_planes(caplog):
    field, priors, _ = generated.colours((512, 512), 200, 20, 0.2)
    with caplog.at_level(logging.DEBUG, "mfdask"):
        for chunks in (512, 256):
            mfdask.label(field, priors, weights="uniform:5", chunks=chunks, workers=1)
    whole, chunked = (record.planes for record in caplog.records if hasattr(record, "planes"))
    assert whole < chunked < 1.5 * whole


def test_priors_beyond_the_cutoff_cost_no_planes(caplog):
    field, priors, _ = generated.orientations((64, 64), 6, 2000, 0.5)
    distances = mfdask.Orientation("cubic").distance(field.reshape(-1, 4), priors)
    near = (distances < np.radians(6) / 2).any(axis=0)
    with caplog.at_level(logging.DEBUG, "mfdask"):
        for some in (priors, priors[near]):
            mfdask.label(field, some, symmetry="cubic", cutoff=6, scale=256, workers=1)
    all_priors, near_priors = (
        record.planes for record in caplog.records if hasattr(record, "planes")
    )
    assert all_priors == near_priors
    assert near.sum() < 100


def test_a_job_keeps_no_more_than_two_states(monkeypatch, tmp_path):
    files = spy(monkeypatch, Advance, "__call__", lambda *_: len(list(tmp_path.rglob("state/*/*"))))
    field, priors, _ = generated.colours((32, 64), 6, 4, 0.3)
    options = {"chunks": 32, "iterations_per_pass": 2, "workers": 1}
    mfdask.label(field, priors, output=tmp_path / "out.zarr", **options)
    assert len(files) > 2 * 4
    assert max(files) < 2 * 2


@pytest.mark.parametrize("chunks", [32, 64])
def test_no_pass_runs_beyond_the_limit_of_iterations(monkeypatch, chunks):
    ends = spy(monkeypatch, Advance, "__call__", lambda task, _: task.done + task.iterations)
    field, priors, _ = generated.colours((32, 64), 6, 4, 0.3)
    with pytest.warns(UserWarning, match="limit of 5"):
        mfdask.label(field, priors, chunks=chunks, iterations_per_pass=4, max_iterations=5)
    assert max(ends) == 5
