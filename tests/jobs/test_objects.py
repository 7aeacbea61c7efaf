"""Objects across chunks, against SciPy's labelling and scikit-image's measures."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from skimage.measure import regionprops

import mfdask
from mfdask import InputError
from mfdask.io import table_arrays
from mfdask.labelling import final_state
from mfdask.labelling import object_passes as passes
from mfdask.tables import steps
from tests.operations.helpers import invoke


def blobs(shape, seed, sigma=1.0):
    """Return three classes in regions of all sizes, and -1 in some holes."""
    noise = np.random.default_rng(seed).normal(size=shape)
    smooth = ndimage.gaussian_filter(noise, sigma)
    return np.where(noise > 1.8, -1, np.digitize(smooth, np.quantile(smooth, [0.3, 0.7])))


def run(classes, **options):
    """Label a field so that its labels are these classes."""
    return mfdask.label(classes, [0.0, 1.0, 2.0], variant="nearest", nodata=-1, **options)


def in_raster_order(ids):
    values, first = np.unique(ids[ids >= 0], return_index=True)
    ranks = np.argsort(np.argsort(first))
    return np.where(ids < 0, -1, ranks[np.searchsorted(values, ids)])


def expected_ids(labels, stack_ndim=0):
    structure = np.zeros((3,) * labels.ndim, bool)
    structure[(1,) * stack_ndim] = ndimage.generate_binary_structure(labels.ndim - stack_ndim, 1)
    ids = np.full(labels.shape, -1)
    for label in range(labels.max() + 1):
        found, _ = ndimage.label(labels == label, structure)
        ids = np.where(found > 0, found + ids.max(), ids)
    return in_raster_order(ids)


@pytest.fixture
def _small_ranges(monkeypatch):
    """Cut the tables into several ranges, and the result's table into several chunks."""
    monkeypatch.setattr(steps, "_MOST_ROWS", 300)
    monkeypatch.setattr("mfdask.tables.runs.ROWS_PER_SAMPLE", 16)
    monkeypatch.setattr(table_arrays, "ROWS_PER_CHUNK", 100)


@pytest.mark.usefixtures("_small_ranges")
@settings(max_examples=12)
@given(
    case=st.sampled_from(
        [
            ((300,), 0),
            ((50, 70), 0),
            ((1, 40, 70), 0),
            ((18, 17, 35), 0),
            ((3, 20, 40), 1),
            ((2, 9, 10, 20), 1),
        ]
    ),
    chunks=st.sampled_from([None, 1, 32]),
    seed=st.integers(0, 99),
)
def test_objects_are_those_of_scipy(case, chunks, seed):
    shape, stack_ndim = case
    classes = blobs(shape, seed)
    result = run(classes, objects=True, chunks=chunks, each=[0][:stack_ndim])
    ids = expected_ids(classes, stack_ndim)
    np.testing.assert_array_equal(result["object_id"], ids)
    np.testing.assert_array_equal(result["object_pixels"], np.bincount(ids[ids >= 0]))
    np.testing.assert_array_equal(result["object_label"].values[ids[ids >= 0]], classes[ids >= 0])
    boxes = ndimage.find_objects(ids + 1)
    assert result["object_start"].values.tolist() == [[s.start for s in box] for box in boxes]
    assert result["object_stop"].values.tolist() == [[s.stop for s in box] for box in boxes]
    centres = ndimage.center_of_mass(ids >= 0, ids, range(len(boxes)))
    np.testing.assert_allclose(result["object_centroid"], centres)


@pytest.mark.parametrize("steps", [(0.5, 2.0), (3.0, 0.5, 2.0)])
def test_the_measures_are_those_of_scikit_image(steps):
    classes = blobs((12, 40, 50)[-len(steps) :], 0)
    dims = "zyx"[-len(steps) :]
    axes = zip(dims, classes.shape, steps, strict=True)
    coords = {dim: (dim, 100 - step * np.arange(n), {"units": "um"}) for dim, n, step in axes}
    result = run(xr.DataArray(classes, coords, list(dims)), objects=True, chunks=16)
    regions = regionprops(result["object_id"].values + 1, spacing=steps)
    np.testing.assert_allclose(result["object_size"], [region.area for region in regions])
    np.testing.assert_allclose(
        100 - result["object_centroid"], [r.centroid for r in regions], atol=1e-9
    )
    boxes = np.hstack([result["object_start"], result["object_stop"]])
    np.testing.assert_array_equal(boxes, [region.bbox for region in regions])
    assert result["object_size"].units == f"um^{len(steps)}"
    assert "".join(result["axis"].values) == dims


@pytest.mark.parametrize("shifted", ["odd", "even"])
def test_a_hexagonal_pixel_has_six_neighbours(shifted):
    classes = blobs((40, 70), 1, sigma=0.5)
    field = xr.DataArray(classes, dims=("y", "x"), attrs={"hexagonal": shifted})
    result = run(field, objects=True, chunks=16)
    y, x = np.indices(classes.shape).reshape(2, -1)
    x = x + 0.5 * (y % 2 == (shifted == "odd"))
    tree = KDTree(np.column_stack([y * 0.75**0.5, x, 9 * classes.ravel()]))
    ids = connected_components(tree.sparse_distance_matrix(tree, 1.01))[1].reshape(classes.shape)
    ids = in_raster_order(np.where(classes < 0, -1, ids))
    np.testing.assert_array_equal(result["object_id"], ids)
    centres = ndimage.mean(x, ids.ravel(), range(ids.max() + 1))
    np.testing.assert_allclose(result["object_centroid"].sel(axis="x"), centres)


def test_a_small_object_takes_the_label_along_most_of_its_border():
    classes = np.where(np.arange(70) < 32, 0, 1) * np.ones((40, 1), int)
    expected = classes.copy()
    classes[14:18, 31:35], expected[14:18, 31:35] = 2, 1
    classes[30:32, 29:33], expected[30:32, 29:33] = 2, 0
    # An island has no neighbour to go to.
    for each in (classes, expected):
        each[2:7, 50:55], each[4, 52] = -1, 2
    result = run(classes, min_size=17, chunks=16, table=True)
    np.testing.assert_array_equal(result["labels"], expected)
    np.testing.assert_array_equal(result["label_pixels"], np.bincount(expected[expected >= 0]))
    np.testing.assert_allclose(result["label_mean"][1], classes[expected == 1].mean())
    assert (run(classes, min_size=16)["labels"] == 2).sum() == 17


@pytest.mark.usefixtures("_small_ranges")
@pytest.mark.parametrize("shape", [(3, 40, 70), (2, 10, 17, 20)])
def test_no_small_object_is_left_whatever_the_chunks(shape):
    classes = np.maximum(blobs(shape, 2), 0)
    result = run(classes, objects=True, min_size=12, each="0", chunks=1)
    labels, before = result["labels"].values, expected_ids(classes, 1)
    assert result["object_pixels"].min() >= 12
    np.testing.assert_array_equal(result["object_id"], expected_ids(labels, 1))
    was_large = np.bincount(before.ravel())[before] >= 12
    np.testing.assert_array_equal(labels[was_large], classes[was_large])
    for found, one in zip(labels, classes, strict=True):
        np.testing.assert_array_equal(found, run(one, min_size=12)["labels"])


@pytest.mark.parametrize("task", [passes.FindParts, final_state.WriteLabels])
def test_an_interrupted_search_resumes(tmp_path, monkeypatch, task):
    classes, call = blobs((50, 70), 3), task.__call__
    options = {"objects": True, "min_size": 5, "chunks": 16, "workers": 1}
    with monkeypatch.context() as patch:
        patch.setattr(task, "__call__", lambda t, c: call(t, c) if c.index != (2, 1) else 1 / 0)
        with pytest.raises(ZeroDivisionError):
            run(classes, output=tmp_path / "r.zarr", **options)
    resumed = run(classes, output=tmp_path / "r.zarr", resume=True, **options)
    xr.testing.assert_equal(resumed, run(classes, **options))


@pytest.mark.parametrize("shape", [(512, 512), (64, 64, 64)])
def test_a_chunk_of_single_pixels_stays_within_its_planned_memory(monkeypatch, shape):
    run(blobs((9,) * len(shape), 0), objects=True, min_size=2)
    peaks, planned, call = [], [], passes.FindParts.__call__

    def measured(task, chunk):
        tracemalloc.start()
        report = call(task, chunk)
        peaks.append(tracemalloc.get_traced_memory()[1] / np.prod(shape))
        tracemalloc.stop()
        return report

    stage = passes.Stage
    monkeypatch.setattr(
        passes, "Stage", lambda *a, **k: planned.append(k["cost"]) or stage(*a, **k)
    )
    monkeypatch.setattr(passes.FindParts, "__call__", measured)
    result = run(np.indices(shape).sum(axis=0) % 2, objects=True, min_size=2, chunks=shape)
    assert result.sizes["object"] == np.prod(shape)
    assert planned[0].working / 2 < max(peaks) < planned[0].working


def test_the_table_and_the_ids_are_exported(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    field = xr.DataArray(blobs((2, 20, 30), 4), {"well": ["=A1", "B2"]}, ("well", "y", "x"))
    result = run(field, objects=True, each="well", output="r.nc")
    invoke("convert", "r.nc", "objects.csv", "--what", "objects")
    invoke("convert", "r.nc", "ids.npy", "--what", "object_id")
    invoke("plot", "r.nc", "ids.png", "--view", "object_id")
    table = pd.read_csv("objects.csv")
    assert table["well"].unique().tolist() == ["'=A1", "B2"]
    np.testing.assert_array_equal(table["object"], range(result.attrs["object_count"]))
    np.testing.assert_allclose(table["centroid_x"], result["object_centroid"].sel(axis="x"))
    np.testing.assert_array_equal(np.load("ids.npy"), result["object_id"])
    with pytest.raises(InputError, match="min_size must be a whole number"):
        run(field, min_size=0)
