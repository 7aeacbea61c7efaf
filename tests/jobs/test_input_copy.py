"""How often a job computes or reads its input, whatever its graph and its chunks."""

import json
import shutil
import tracemalloc
from collections import Counter
from itertools import accumulate
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st

import mfdask
from mfdask import InputError
from mfdask.io.arrays.recut import RecutArray
from mfdask.jobs import input_copy
from mfdask.storage import Location
from pipelines import generated
from tests.operations.helpers import invoke, threaded_cluster

CALLS = Counter()
FIELD, PRIORS, TRUTH = generated.colours((128, 128), 10, 4, 0.1)
GRAPHS = {
    "plain": lambda x: x,
    "overlap": lambda x: x.map_overlap(np.flipud, depth={0: 2, 1: 2}, boundary="reflect"),
    "rechunk": lambda x: x.rechunk((4, -1, -1)).rechunk((-1, 4, -1)),
    "maximum": lambda x: x / x.max(),
    "broadcast": lambda x: da.from_array(FIELD, (16, 16, 3)) * (x[:1] > -9),
}


def count(block, block_id=None):
    CALLS[block_id] += 1
    return block


def counted(values, side=16):
    CALLS.clear()
    lazy = da.from_array(values, (side, side, *values.shape[2:]))
    return lazy.map_blocks(count, meta=lazy._meta)


@pytest.fixture
def copies(monkeypatch):
    """The names of the sources of which a part was copied."""
    names, write = set(), RecutArray.write
    monkeypatch.setattr(RecutArray, "write", lambda *a: (names.add(a[0].folder.name), write(*a)))
    return names


@pytest.mark.parametrize(("graph", "auto"), [*((name, False) for name in GRAPHS), ("plain", True)])
def test_each_block_is_computed_once(graph, auto, tmp_path):
    options = {"priors": 4, "auto": auto, "chunks": 32, "workers": 2}
    expected = mfdask.label(GRAPHS[graph](counted(FIELD)).compute(), **options)
    result = mfdask.label(GRAPHS[graph](counted(FIELD)), output=tmp_path / "out.zarr", **options)
    assert set(CALLS.values()) == {1}
    xr.testing.assert_equal(result, expected)
    assert result.attrs["input_digest"] == expected.attrs["input_digest"]
    assert [path.name for path in tmp_path.iterdir()] == ["out.zarr"]


def test_a_field_and_its_mask_are_computed_together():
    def label(x):
        return mfdask.label(x / x.max(), PRIORS, mask=x[..., 0] > x.mean(), chunks=32)

    xr.testing.assert_equal(label(counted(FIELD)), label(FIELD))
    assert set(CALLS.values()) == {1}


@pytest.mark.parametrize("wrap", [lambda marks: marks, xr.DataArray], ids=["Dask", "xarray"])
def test_marks_are_computed_once_although_opening_counts_them(wrap):
    def label(x):
        marks = (1 + (x[..., 0] > x.mean())) * (np.arange(128) % 9 == 0)
        return mfdask.label(FIELD, wrap(marks))

    xr.testing.assert_equal(label(counted(FIELD)), label(FIELD))
    assert set(CALLS.values()) == {1}


def test_grains_compute_each_block_once():
    field = generated.orientations((64, 64), 5, 4, 0.5).field
    lazy = counted(field)
    result = mfdask.grains(lazy * (lazy.max() > -9), symmetry="m-3m", chunks=32)
    assert set(CALLS.values()) == {1}
    np.testing.assert_array_equal(result.grain_id, mfdask.grains(field, symmetry="m-3m").grain_id)


def test_tensors_whose_order_is_found_from_a_sample():
    six = np.float32([1, 0, 1, 0, 0, 1]) * (1 + TRUTH[..., None].astype("f4"))
    lazy = counted(six)
    mfdask.label(lazy / lazy.max(), 4, manifold="spd")
    assert max(CALLS.values()) == 2


@pytest.mark.parametrize("graph", ["plain", "maximum"])
def test_on_a_cluster(graph, tmp_path):
    expected = mfdask.label(GRAPHS[graph](FIELD), PRIORS)
    with threaded_cluster(2) as cluster, Client(cluster, set_as_default=False) as client:
        lazy = GRAPHS[graph](counted(FIELD, 32))
        result = mfdask.label(lazy, PRIORS, output=tmp_path / "out.zarr", scheduler=client)
    assert set(CALLS.values()) == {1}
    np.testing.assert_array_equal(result.labels, expected.labels)


def test_a_shuffle_that_only_a_cluster_can_run():
    with threaded_cluster(2) as cluster, Client(cluster):
        lazy = counted(FIELD, 32).rechunk((16, -1, -1), method="p2p")
        result = mfdask.label(lazy, PRIORS)
    np.testing.assert_array_equal(result.labels, mfdask.label(FIELD, PRIORS).labels)


def test_blocks_that_wait_for_a_mean_stay_within_the_budget():
    mfdask.label(FIELD[..., 0], [0.0, 1.0])
    x = da.random.default_rng(0).integers(0, 2, (4096, 4096), chunks=512).astype(float)
    x = x.map_overlap(lambda block: np.sort(block, axis=1), depth=0, meta=x._meta)
    tracemalloc.start()
    try:
        mfdask.label(x - x.mean(), [-0.5, 0.5], memory="490MB", workers=1, variant="nearest")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # The budget leaves 60 MB for data, and the result takes 34 MB. All blocks take 134 MB.
    assert peak < 94e6


def test_a_refused_job_computes_nothing():
    with pytest.raises(InputError, match="does not fit"):
        mfdask.label(GRAPHS["maximum"](counted(FIELD)), PRIORS, memory="400MB")
    assert not CALLS


@pytest.mark.parametrize("graph", ["plain", "maximum"])
def test_a_failing_graph_leaves_nothing(graph, tmp_path):
    lazy = GRAPHS[graph](counted(FIELD)).map_blocks(lambda block: block[1:], dtype="f4")
    with pytest.raises((InputError, ValueError), match=r"correct its chunks|could not broadcast"):
        mfdask.label(lazy, PRIORS, output=tmp_path / "out.zarr")
    assert not list(tmp_path.iterdir())


def test_what_is_only_read_is_not_copied(tmp_path, copies):
    xr.DataArray(FIELD, dims=["y", "x", "c"], name="a").to_zarr(tmp_path / "a", consolidated=False)
    np.save(tmp_path / "a.npy", FIELD)
    opened = xr.open_zarr(tmp_path / "a", consolidated=False)["a"]
    for field in (
        opened.transpose("x", "y", "c")[1:],
        da.from_zarr(tmp_path / "a" / "a"),
        mfdask.open(tmp_path / "a.npy"),
        da.from_array(FIELD, (32, 32, 3)),
        (opened * 2).persist(),
    ):
        mfdask.label(field, PRIORS)
    assert not copies
    mfdask.label(opened, PRIORS, mask=opened[..., 0] > 0.5)
    assert copies == {"mask"}


def test_without_room_on_the_disk_nothing_is_copied(monkeypatch, copies):
    usage = shutil.disk_usage(Path())._replace(free=FIELD.nbytes)
    monkeypatch.setattr(input_copy.shutil, "disk_usage", lambda path: usage)
    with pytest.warns(UserWarning, match="is not copied there"):
        result = mfdask.label(counted(FIELD), PRIORS)
    assert not copies
    np.testing.assert_array_equal(result.labels, mfdask.label(FIELD, PRIORS).labels)


def test_a_volume_in_slices_is_read_once(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    volume = (np.indices((16, 400, 400), np.int16).sum(axis=0) // 150 % 2).astype("f4")
    zarr.create_array("slices.zarr", data=volume, chunks=(1, 400, 400))
    np.save("priors.npy", [0.0, 1.0])
    reads, read = [], zarr.Array.__getitem__
    monkeypatch.setattr(zarr.Array, "__getitem__", lambda *a: (reads.append(a), read(*a))[1])
    words = ["--priors", "priors.npy", "--memory", "452MB", "--variant", "nearest", "--workers", 1]
    assert invoke("label", "slices.zarr", "out.zarr", *words).exit_code == 0
    assert sum(array.shape == volume.shape for array, _ in reads) == 16
    np.testing.assert_array_equal(zarr.open_array("out.zarr/labels"), volume)


def test_a_dry_run_says_how_often_the_input_is_read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plans = {}
    for chunks in [(1, 4096, 4096), (64, 64, 64)]:
        zarr.create_array("in.zarr", shape=(4096,) * 3, chunks=chunks, dtype="u1", overwrite=True)
        words = ["--priors", 8, "--memory", "8GB", "--workers", 4, "--dry-run", "--json"]
        plans[chunks[0]] = json.loads(invoke("label", "in.zarr", "out.zarr", *words).stdout)
    slices, cubes = plans.values()
    assert (slices["input_readings"], slices["input_copy"]) == (1, 4096**3)
    assert slices["scratch"] == cubes["scratch"] + 4096**3
    assert (1 < cubes["input_readings"] < 2, cubes["input_copy"]) == (True, None)


@given(
    st.lists(
        st.tuples(st.lists(st.integers(1, 5), min_size=1, max_size=3), st.integers(1, 7)),
        min_size=1,
        max_size=3,
    )
)
def test_a_copy_is_read_as_it_was_written(tmp_path_factory, axes):
    edges = tuple([0, *accumulate(sizes)] for sizes, _ in axes)
    values = np.random.default_rng(0).random([axis[-1] for axis in edges]).astype(">f4")
    folder = Location(str(tmp_path_factory.mktemp("copy")), durable=False)
    copy = RecutArray(folder, values.dtype, edges, side=tuple(side for _, side in axes))
    for box in copy.boxes:
        copy.write(box, values[box])
    np.testing.assert_array_equal(copy.lazy().compute(scheduler="sync"), values)


def delayed_array(values):
    """Dask takes such an array for a plain one, whatever its blocks turn out to be."""
    return da.from_delayed(dask.delayed(values.copy)(), values.shape, values.dtype)


@pytest.mark.parametrize("graph", ["plain", "rechunk"])
@pytest.mark.parametrize("has_room", [True, False])
def test_values_under_the_mask_of_a_block_are_missing(graph, has_room, monkeypatch):
    monkeypatch.setattr(input_copy, "_has_room", lambda *_: has_room)
    field = np.ma.masked_array(FIELD[:32, :32].copy())
    field[4:12, 6:20] = np.ma.masked
    result = mfdask.label(GRAPHS[graph](delayed_array(field)), PRIORS)
    assert result.attrs["missing"] == 8 * 14
    xr.testing.assert_equal(result, mfdask.label(field, PRIORS))


def test_masked_blocks_of_integers_are_refused_unless_the_array_states_them():
    field = np.ma.masked_less((255 * FIELD[:32, :32].clip(0, 1)).astype(np.uint8), 99)
    with pytest.raises(InputError, match="has masked values"):
        mfdask.label(delayed_array(field), PRIORS)
    assert mfdask.label(da.ma.masked_array(delayed_array(field)), 4).attrs["missing"]
