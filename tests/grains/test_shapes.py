"""Axes, perimeters, neighbours and the angles between phases, against plain references."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from scipy.special import ellipe, elliprg
from skimage.measure import regionprops

import mfdask
from mfdask.microstructure.pictures.misorientations import random_shares
from pipelines.polycrystal import KINDS, polycrystal
from tests.grains.maps import drawn
from tests.grains.test_measures import positions
from tests.operations.helpers import invoke


def grains_of(picture, hexagonal=None, steps=(), **options):
    field = drawn(np.asarray(picture, int), hexagonal=hexagonal)
    for dim, step in zip(field.dims, steps, strict=False):
        field[dim] = field[dim].copy(data=field[dim].values * step)
    return mfdask.grains(field, **{"chunks": 1, "min_size": 1} | options)


def csv_of(folder, what="table"):
    assert invoke("convert", folder / "r.zarr", folder / "r.csv", "--what", what).exit_code == 0
    return pd.read_csv(folder / "r.csv")


@pytest.mark.parametrize(
    ("hexagonal", "steps"), [(None, (1, 1)), (None, (0.5, 1)), (None, (-1, 1)), ("odd", (1, 1))]
)
@pytest.mark.parametrize("around", [0, -1], ids=["in a grain", "in a pore"])
def test_an_ellipse(hexagonal, steps, around, tmp_path):
    places = positions((120, 80), hexagonal) * steps
    y, x = np.moveaxis(places - places.mean(axis=(0, 1)), -1, 0)
    cos, sin = np.cos(np.radians(145)), np.sin(np.radians(145))
    inside = np.hypot((cos * x + sin * y) / 28, (cos * y - sin * x) / 12) < 1
    result = grains_of(np.where(inside, 1, around), hexagonal, steps, output=tmp_path / "r.zarr")
    grain = result.isel(grain=-1).load()
    perimeter = 4 * 28 * ellipe(1 - (12 / 28) ** 2)
    np.testing.assert_allclose(grain["grain_axis_length"], [56, 24], rtol=0.01)
    np.testing.assert_allclose(
        grain["grain_axis_direction"], [[-sin, -cos], [-cos, sin]], atol=0.01
    )
    assert grain["grain_perimeter"] == pytest.approx(perimeter, rel=0.015)
    assert grain["grain_sphericity"] == pytest.approx(2 * np.pi * 336**0.5 / perimeter, rel=0.015)
    row = csv_of(tmp_path).iloc[-1]
    assert row["major_axis_angle (degrees)"] == pytest.approx(145, abs=0.5)
    assert row["minor_axis (µm)"] == pytest.approx(24, rel=0.01)
    assert row["perimeter (µm)"] == pytest.approx(perimeter, rel=0.015)
    assert row["neighbors"] == around + 1


@pytest.mark.parametrize(
    ("hexagonal", "steps", "around"),
    [(None, (1, 1, 1), -1), (None, (1.5, 1, 0.8), 0), ("even", (1.2, 1, 1), -1)],
)
def test_an_ellipsoid(hexagonal, steps, around, tmp_path):
    places = positions((36, 46, 52), hexagonal) * steps
    axes, halves = Rotation.from_rotvec([0.3, 0.5, -0.6]).as_matrix(), np.array([17, 12, 8])
    inside = np.linalg.norm((places - places.mean(axis=(0, 1, 2))) @ axes.T / halves, axis=-1) < 1
    picture = np.where(inside, 1, around)
    result = grains_of(picture, hexagonal, steps, chunks=32, output=tmp_path / "r.zarr")
    grain = result.isel(grain=-1).load()
    area = 4 * np.pi * halves.prod() * elliprg(*halves**-2.0)
    np.testing.assert_allclose(grain["grain_axis_length"], 2 * halves, rtol=0.01)
    np.testing.assert_allclose(
        abs(grain["grain_axis_direction"].values @ axes.T), np.eye(3), 0, 0.02
    )
    assert grain["grain_perimeter"] == pytest.approx(area, rel=0.02)
    of_ball = 4 * np.pi * halves.prod() ** (2 / 3)
    assert grain["grain_sphericity"] == pytest.approx(of_ball / area, rel=0.02)
    row = csv_of(tmp_path).iloc[-1]
    assert row["surface_area (µm^2)"] == pytest.approx(area, rel=0.02)
    assert row["intermediate_axis (µm)"] == pytest.approx(24, rel=0.01)
    assert abs(row[[f"minor_axis_{name}" for name in "zyx"]] @ axes[2]) > 0.999


@pytest.mark.parametrize(
    ("shape", "perimeter"),
    [((40, 70), 220), ((1, 9), 20), ((1, 40, 70), 220), ((3, 5, 40), 670), ((5, 1, 4), 58)],
)
def test_a_grain_that_fills_the_grid_has_its_outline(shape, perimeter):
    result = grains_of(np.zeros(shape))
    assert result["grain_perimeter"].item() == pytest.approx(perimeter)
    assert result["grain_neighbors"].item() == 0
    longest = np.eye(len(shape))[np.argmax(shape)]
    np.testing.assert_array_equal(result["grain_axis_direction"][0, 0], longest)


@pytest.mark.parametrize("hexagonal", ["odd", "even"])
@pytest.mark.parametrize("is_short", [False, True])
def test_the_outline_of_a_hexagonal_grid_is_smooth(hexagonal, is_short):
    mask = np.ones((70, 80), bool)
    mask[hexagonal == "odd" :: 2, -1] = not is_short
    result = grains_of(np.zeros(mask.shape), hexagonal, mask=mask)
    assert result["grain_perimeter"].item() == pytest.approx(160 + 70 * 3**0.5, rel=0.015)


@pytest.mark.parametrize("width", [1, 2])
def test_a_needle_has_a_surface_and_one_direction(width):
    picture = np.zeros((6, 6, 44))
    picture[2 : 2 + width, 2 : 2 + width, 2:42] = 1
    result = grains_of(picture)
    assert result["boundary_smooth_length"].item() == pytest.approx(160 * width, rel=0.03)
    needle = result.isel(grain=1)
    assert needle["grain_perimeter"] == result["boundary_smooth_length"].item()
    np.testing.assert_array_equal(needle["grain_axis_direction"][0], [0, 0, 1])
    assert needle["grain_axis_direction"][1:].isnull().all()


def test_no_grain_is_rounder_than_a_ball():
    field = polycrystal((12, 20, 20), 400, KINDS["clean"]).field
    balls = np.linalg.norm(np.indices((24, 24, 24)) % 8.3 - 4, axis=0) < 2.6
    assert (
        max(each["grain_sphericity"].max() for each in (mfdask.grains(field), grains_of(balls)))
        == 1
    )


@pytest.mark.parametrize(("shape", "steps"), [((100, 130), (0.5, 1)), ((24, 30, 40), (2, 1, 0.5))])
def test_axes_are_those_of_scikit_image(shape, steps):
    field = polycrystal(shape, 12, KINDS["clean"]).field
    for dim, step in zip(field.dims, steps, strict=False):
        field[dim] = field[dim].copy(data=field[dim].values * step)
    result = mfdask.grains(field, chunks=32)
    for n, region in enumerate(regionprops(result["grain_id"].values + 1, spacing=steps)):
        lengths = region.axis_major_length, region.axis_minor_length
        np.testing.assert_allclose(result["grain_axis_length"][n, [0, -1]], lengths, rtol=0.04)
        longest = np.linalg.eigh(region.inertia_tensor)[1][:, 0]
        assert abs(result["grain_axis_direction"].values[n, 0] @ longest) > 0.99


@pytest.mark.parametrize("hexagonal", [False, True])
@pytest.mark.parametrize("shape", [(70, 100), (6, 36, 40)])
def test_neighbours_and_perimeters_of_many_grains(shape, hexagonal, small_pieces):
    field = polycrystal(shape, 300, KINDS["clean"], hexagonal=hexagonal).field
    mask = np.ones(shape, bool)
    mask[..., 25:32, 28:45] = False
    result = mfdask.grains(field, mask=mask, chunks=1)
    xr.testing.assert_equal(result, mfdask.grains(field, mask=mask))
    ids = result["grain_id"].values.ravel()
    places = positions(shape, field.attrs.get("hexagonal")).reshape(len(ids), -1)
    pairs = np.unique(np.sort(ids[KDTree(places).query_pairs(1.01, output_type="ndarray")]), axis=0)
    pairs = pairs[(pairs[:, 0] >= 0) & (pairs[:, 0] != pairs[:, 1])]
    np.testing.assert_array_equal(result["grain_neighbors"], np.bincount(pairs.ravel()))
    shared = np.bincount(pairs.ravel(), result["boundary_smooth_length"].values.repeat(2))
    is_cut, perimeters = result["grain_cut"].values, result["grain_perimeter"].values
    is_whole = ~is_cut & (result["grain_sphericity"].values < 1)
    assert is_whole.sum() > 10
    np.testing.assert_allclose(perimeters[is_whole], shared[is_whole])
    assert (perimeters[is_cut] > shared[is_cut]).all()


def degrees_between(a, b, groups):
    first, second = (Rotation.create_group(name) for name in groups)
    turn = a.inv() * b
    return np.degrees(np.min([(s * turn * t).magnitude() for s in first for t in second], axis=0))


def test_the_misorientation_between_phases(tmp_path):
    rng = np.random.default_rng(0)
    points = np.column_stack([Rotation.random(80, rng).as_quat(), rng.integers(1, 5, 80)])
    field = points.astype("f4")[np.arange(80).reshape(8, 10).repeat(4, axis=0).repeat(4, axis=1)]
    result = mfdask.grains(field, symmetry="m-3m,6/mmm,m-3m,-3", output=tmp_path / "r.zarr")
    groups = np.array(["", "O", "D6", "O", "C3"])
    means = Rotation.from_quat(result["grain_orientation"].values[:, :4], scalar_first=True)
    pairs = result["boundary_grains"].values
    phases = result["grain_phase"].values[pairs]
    expected = np.full(len(pairs), np.nan)
    for both in np.unique(phases[phases[:, 0] != phases[:, 1]], axis=0):
        rows = (phases == both).all(axis=1)
        expected[rows] = degrees_between(means[pairs[rows, 0]], means[pairs[rows, 1]], groups[both])
    np.testing.assert_allclose(result["boundary_phase_misorientation"], expected, atol=1e-3)
    np.testing.assert_array_equal(result["boundary_misorientation"].notnull(), np.isnan(expected))
    table = csv_of(tmp_path, "neighbors")
    np.testing.assert_allclose(table["phase_misorientation (degrees)"], expected, atol=1e-3)
    assert invoke("convert", tmp_path / "r.zarr", tmp_path / "r.geojson").exit_code == 0
    lines = json.loads((tmp_path / "r.geojson").read_text("utf-8"))["features"]
    angles = dict(zip(map(frozenset, pairs.tolist()), expected, strict=True))
    for line in (each["properties"] for each in lines):
        angle = angles.get(frozenset([line["grain_a"], line["grain_b"]]), np.nan)
        assert list(line)[4:] == ["misorientation", "kind", "twin", "phase_misorientation"]
        found = line["phase_misorientation"]
        assert found is None if np.isnan(angle) else found == pytest.approx(angle, abs=1e-3)
    for view, title in (("misorientations", "Between Phase 1 and Phase 2"), ("shapes", "48 whole")):
        path = tmp_path / f"{view}.svg"
        assert invoke("plot", tmp_path / "r.zarr", path, "--view", view).exit_code == 0
        assert title in path.read_text("utf-8")


def test_the_random_curve_between_two_phases():
    turns = Rotation.random(4000, np.random.default_rng(0))
    angles = degrees_between(Rotation.identity(), turns, ["O", "D3"])
    below = np.searchsorted(np.sort(angles), np.arange(1, 181)) / len(angles)
    np.testing.assert_allclose(np.cumsum(random_shares("m-3m", "-3m:x")), below, atol=0.025)


def test_the_shapes_in_duplex_steel_are_those_of_mtex(data):
    # The figures are from MTEX for Python, with 10°, 5 pixels and five steps of smoothing.
    result = mfdask.grains(data / "ebsd/orix_sdss_ferrite_austenite.ang", threshold=10)
    means = result.mean("grain")
    np.testing.assert_allclose(means["grain_axis_length"], [22.620, 10.872], rtol=0.01)
    assert means["grain_perimeter"] == pytest.approx(60.445, rel=0.015)
    assert means["grain_neighbors"] == pytest.approx(4.956, rel=0.01)


@pytest.mark.parametrize("hexagonal", [None, "odd"])
def test_the_lines_of_a_region_in_pixels_lie_around_its_centroids(hexagonal, tmp_path):
    picture = np.zeros((20, 30), int)
    picture[8:13, 10:20] = 1
    field = drawn(picture, hexagonal=hexagonal).drop_vars(["y", "x"])
    result = mfdask.grains(field, region="y=3:,x=6:", output=tmp_path / "r.zarr")
    assert invoke("convert", tmp_path / "r.zarr", tmp_path / "r.geojson").exit_code == 0
    lines = json.loads((tmp_path / "r.geojson").read_text("utf-8"))["features"]
    (ring,) = (each["geometry"] for each in lines if each["properties"]["grain_b"] == 1)
    a, b = np.array(ring["coordinates"][:-1]), np.array(ring["coordinates"][1:])
    x, y = np.average((a + b) / 3, axis=0, weights=a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0])
    np.testing.assert_allclose([y, x], result["grain_centroid"][1], atol=0.05)


def test_the_report_on_a_volume_one_row_thick_names_what_is_measured(tmp_path):
    grains_of(np.indices((8, 1, 12))[2] // 6, output=tmp_path / "r.zarr")
    assert invoke("report", tmp_path / "r.zarr").exit_code == 0
    text = (tmp_path / "r.html").read_text("utf-8")
    assert "mean diameter by volume" in text
    assert "length (µm" not in text


@pytest.mark.parametrize("dims", ["yx", "xy", "zyx", "xzy"])
def test_a_dream3d_has_the_measures_in_its_own_unit_and_order_of_axes(dims, tmp_path):
    picture = np.zeros((8, 12, 20), int)
    picture[2:6, 3:9, 4:16] = 1
    field = drawn(picture if "z" in dims else picture[3], step=500)
    for dim in dims:
        field[dim].attrs["units"] = "nm"
    field = field.transpose(*dims, ...)
    result = mfdask.grains(field, twins="sigma3", output=tmp_path / "r.dream3d")
    with h5py.File(tmp_path / "r.dream3d") as file:
        group = file["DataContainers/ImageDataContainer/CellFeatureData"]
        table = {name: values[()] for name, values in group.items()}
    n, sides = len(dims), np.array([6, 3, 2])[: len(dims)]
    assert table["size"][2] == pytest.approx(sides.prod())
    assert table["centroid"][2] == pytest.approx([4.75, 2.75, 1.75][:n])
    assert table["axis_length"][2] == pytest.approx(sides * np.sqrt((n + 2) / 3))
    np.testing.assert_allclose(table["axis_direction"][2], np.eye(n).ravel(), atol=1e-6)
    np.testing.assert_allclose(
        table["perimeter"][1:, 0], result["grain_perimeter"] / 1e3 ** (n - 1), rtol=1e-6
    )
    for name in ("sphericity", "neighbors", "pixels", "cut", "parent"):
        np.testing.assert_allclose(table[name][:, 0], [0, *result[f"grain_{name}"]], rtol=1e-6)
