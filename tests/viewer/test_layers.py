"""Layers hold what `plot` draws, where the file says, and read no more than is asked for."""

import copy
import os

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st

import mfdask
from mfdask.commands import pictures
from mfdask.storage import Location
from mfdask.viewer import blocks
from mfdask.viewer.fields import OpenField
from mfdask.viewer.placement import Placement
from mfdask.viewer.results import open_layers
from mfdask.viewer.strokes import Strokes
from mfdask.workers.array_parts import ArrayParts
from tests.viewer import fields


@pytest.mark.parametrize("make", [fields.image, fields.volume, fields.brain, fields.crystal])
def test_a_field_has_the_colours_and_the_directions_of_plot(make, tmp_path):
    path = str(make(tmp_path)[0])
    data, settings, _ = open_layers(path)[-1]
    placement = settings["metadata"]["mfdask"].placement
    scene = pictures._open_scene(path, pictures._DrawingOptions.take({}))
    shown = np.asarray(data[tuple(scene.slices[0].at.values())])
    shown = np.flip(shown, np.flatnonzero(placement.flipped[-2:]))
    expected, inside = scene.input_images()[0], scene.input_slices[0].inside
    if settings["rgb"]:
        np.testing.assert_array_equal(shown[inside, :3], expected[inside])
        np.testing.assert_array_equal(shown[..., 3] > 0, inside)
    else:
        low, high = settings["contrast_limits"]
        greys = 255 * np.clip((shown - low) / (high - low), 0, 1)
        np.testing.assert_allclose(greys, expected[..., 0], atol=0.51)


@pytest.mark.parametrize(
    ("make", "names", "scale", "origin", "unit"),
    [
        (fields.image, "yx", [0.5, 0.5], [10, -4], "micrometer"),
        (fields.brain, "zyx", [3, 2, 2], [0, 0, 0], "millimeter"),
        (fields.hexagons, "yx", [0.75**0.5, 1], [0, 0], "micrometer"),
    ],
)
def test_a_layer_has_the_true_scale(make, names, scale, origin, unit, tmp_path):
    _, settings, _ = open_layers(str(make(tmp_path)[0]))[-1]
    assert settings["axis_labels"] == list(names)
    np.testing.assert_allclose([settings["scale"], settings["translate"]], [scale, origin])
    assert set(settings["units"]) == {unit}


def test_a_large_field_is_read_only_where_it_is_shown(tmp_path):
    array = zarr.create_array(
        tmp_path / "a.zarr", shape=(40000,) * 2, chunks=(500,) * 2, dtype="u1"
    )
    values = np.random.default_rng(0).integers(256, size=(500, 500), dtype="u1")
    array[30000:30500, 1000:1500] = values
    damaged = tmp_path / "a.zarr/c/60/3"
    damaged.write_bytes(b"damaged")
    ((levels, _, _),) = open_layers(str(tmp_path / "a.zarr"))
    np.testing.assert_allclose(levels[0][30000:30500][:, 1000:1500], values, atol=1e-3)
    np.testing.assert_allclose(levels[1][15000:15250, 500:750], values[1::2, 1::2], atol=1e-3)
    assert np.asarray(levels[-1]).size <= 16
    with pytest.raises(mfdask.InputError, match="damaged"):
        np.asarray(levels[0][30000, 1400:1600])
    with pytest.raises(mfdask.InputError, match="too many to read at once"):
        np.asarray(levels[0])


def test_the_cache_and_a_wide_view_keep_to_their_limits(monkeypatch):
    reads = []

    def read(block_id):
        reads.append(block_id)
        return np.full((10, 10), block_id[1], "u1")

    plain = da.map_blocks(read, chunks=((10,) * 8,) * 2, meta=np.empty((0, 0), "u1"))
    parts, everything = ArrayParts(blocks.cached(plain)), [np.arange(80)] * 2
    monkeypatch.setattr(blocks, "_CACHE_BYTES", 1600)
    monkeypatch.setattr(blocks, "_MOST_BYTES_READ", 1600)
    for _ in range(2):
        coarse = blocks.take(parts, blocks.affordable(parts, everything))
    assert len(reads) == len(set(reads)) <= 16
    assert coarse.shape == (80, 80)
    assert coarse[0, 0] == 0 < coarse[0, -1]
    reads.clear()
    for _ in range(2):
        np.testing.assert_array_equal(blocks.take(parts, everything)[0], np.arange(80) // 10)
    assert len(reads) > 2 * 48


SHAPE = 40, 70, 35
_spans = st.tuples(*(st.slices(n).map(lambda s: slice(s.start, s.stop)) for n in SHAPE[::-1]))


@pytest.fixture(scope="module")
def turned():
    """A scan, whose layers have its axes in the opposite order."""
    grid = xr.DataArray(np.zeros(SHAPE), dims=list("xyz"))
    return Placement.of(grid, list("xyz"), {"affine": np.eye(4).tolist()}, [])


@given(st.lists(st.tuples(_spans, st.integers(0, 255)), max_size=3))
def test_strokes_are_those_of_a_plain_array(turned, edits):
    strokes = Strokes(Location.of("never-written.zarr"), SHAPE, list("xyz"), 0)
    layer = turned.array(strokes.read, "u1", write=strokes.write)
    expected = np.zeros(SHAPE, "u1")
    for key, number in edits:
        layer[key] = expected.T[key] = number
    np.testing.assert_array_equal(np.asarray(layer), expected.T)
    np.testing.assert_array_equal(np.asarray(layer[3:, 5][:, 2:9]), expected.T[3:, 5, 2:9])
    indices, classes = strokes.marked()
    np.testing.assert_array_equal(np.sort(indices), np.flatnonzero(expected))
    np.testing.assert_array_equal(classes, expected.ravel()[indices])


def test_a_duplicate_of_the_marks_has_its_own_pixels(turned):
    strokes = Strokes(Location.of("never-written.zarr"), SHAPE, list("xyz"), 0)
    layer = turned.array(strokes.read, "u1", write=strokes.write)
    layer[0, 0, 0] = 1
    duplicate = copy.deepcopy(layer)
    duplicate[0, 0, 1] = layer[0, 0, 2] = 2
    assert np.asarray(layer)[0, 0, :3].tolist() == [1, 0, 2]
    assert np.asarray(duplicate)[0, 0, :3].tolist() == [1, 2, 0]


def test_saved_strokes_are_sparse_and_come_back(tmp_path):
    place, shape = Location.of(tmp_path / "a #1" / "marks.zarr"), (2048,) * 3
    strokes, at = Strokes(place, shape, list("zyx"), 0), [[2047], [31, 32], [1000]]
    strokes.save()
    assert not place.exists()
    strokes.write(list(map(np.array, at)), np.full((1, 2, 1), 7))
    strokes.save()
    assert len(place.walk()) == 3
    again = Strokes(place, shape, list("zyx"), 0)
    assert again.marked()[1].tolist() == [7, 7]
    again.write([np.array(each[:1]) for each in at], np.zeros((1, 1, 1)))
    again.save()
    stored = zarr.open_array(zarr.storage.LocalStore(place.path))
    assert stored[2047, 30:34, 1000].tolist() == [0, 0, 7, 0]
    with pytest.raises(mfdask.InputError, match=r"marks\.zarr: these marks hold 2048x2048x2048"):
        Strokes(place, (5, 5), list("yx"), 0)


@pytest.mark.parametrize("is_new", [True, False])
def test_two_windows_keep_the_strokes_of_each_other(tmp_path, is_new):
    def opened():
        return Strokes(Location.of(tmp_path / "marks.zarr"), (1, 5), list("yx"), 0)

    def paint(strokes, x, number):
        strokes.write([np.array([0]), np.array([x])], np.array([[number]]))
        strokes.save()

    if not is_new:
        paint(opened(), 0, 9)
    one, other = opened(), opened()
    paint(one, 0, 1)
    paint(other, 1, 2)
    paint(one, 2, 3)
    paint(other, 0, 0)
    paint(one, 3, 4)
    assert opened().marked()[1].tolist() == one.marked()[1].tolist() == [2, 3, 4]


def test_nothing_is_written_into_a_store(tmp_path):
    path, _ = fields.image(tmp_path)
    assert OpenField(str(path), {}).folder == tmp_path / "field.zarr.mfdask"
    assert OpenField(str(path / "field"), {}).folder == tmp_path / "field.zarr-field.mfdask"


def test_read_only_fields_of_one_name_keep_their_marks_apart(tmp_path, monkeypatch):
    paths = [tmp_path / name / "scan.npy" for name in "ab"]
    for path in paths:
        path.parent.mkdir()
        np.save(path, np.eye(9))
    # Someone else has painted on this one.
    (tmp_path / "b" / "scan.npy.mfdask").mkdir()
    monkeypatch.chdir(tmp_path)
    # Permissions would not bind root.
    monkeypatch.setattr("os.access", lambda path, mode: mode != os.W_OK)
    one, other, again = (OpenField(str(path), {}).folder for path in [*paths, "a/scan.npy"])
    assert one == again != other
    assert one.parent == other.parent == tmp_path
