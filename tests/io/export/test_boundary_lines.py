"""Smooth boundary lines and their GeoJSON, checked with GEOS and GDAL."""

import json

import numpy as np
import pytest

import mfdask
from mfdask.commands.convert import convert
from mfdask.errors import InputError
from mfdask.io import table_arrays
from mfdask.microstructure.exports import boundary_kinds, geojson
from mfdask.microstructure.exports.boundary_lines import trace
from pipelines.polycrystal import as_field
from tests.grains.maps import drawn, rotated_about_z
from tests.io.workers import rough_workers

shapely = pytest.importorskip("shapely")
LATTICES = [None, "odd", "even"]


def centres(shape, hexagonal):
    """Return the x and y of the pixels, in steps."""
    y, x = np.indices(shape, float)
    if hexagonal:
        return x + (y % 2 == (hexagonal == "odd")) / 2, y * 0.75**0.5
    return x, y


def inner_length(regions, hexagonal):
    lines = trace(regions, hexagonal)
    steps = [0.75**0.5 if hexagonal else 1, 1]
    inner = [line for line, pair in zip(lines, lines.regions, strict=True) if pair[0] >= 0]
    return sum(shapely.LineString(line * steps).length for line in inner)


@pytest.mark.parametrize("hexagonal", LATTICES)
def test_circles_and_straight_lines_have_no_staircase(hexagonal):
    x, y = centres((150, 150), hexagonal)
    for radius in (8, 20, 55):
        disc = np.hypot(x - 70.3, y - 64.1) < radius
        assert inner_length(disc.astype(int), hexagonal) == pytest.approx(2 * np.pi * radius, 0.02)
    for angle in np.radians([0, 7, 18, 30, 38]):
        below = y > 10.2 + np.tan(angle) * x
        expected = 150 / np.cos(angle)
        assert inner_length(below.astype(int), hexagonal) == pytest.approx(expected, 0.02)


@pytest.mark.parametrize("hexagonal", LATTICES)
def test_every_pixel_stays_inside_the_lines_of_its_region(hexagonal):
    regions = np.random.default_rng(0).choice([-1, 0, 1, 2], (25, 31), p=[0.1, 0.6, 0.2, 0.1])
    lines = trace(regions, hexagonal)
    x, y = centres(regions.shape, hexagonal)
    steps = [1, 0.75**0.5 if hexagonal else 1]
    strings = np.array([shapely.LineString(line[:, ::-1] * steps) for line in lines])
    # GEOS would cut lines that cross.
    assert len(shapely.node(shapely.MultiLineString(list(strings))).geoms) == len(strings)
    for region in range(3):
        own = shapely.MultiLineString(list(strings[(lines.regions == region).any(axis=1)]))
        rings = shapely.get_parts(shapely.polygonize([shapely.node(own)]))
        # Each face between the lines of a region lies wholly inside it or wholly outside it.
        inside = [set(regions[shapely.contains_xy(face, x, y)] == region) for face in rings]
        assert all(len(each) == 1 for each in inside)
        faces = [face for face, each in zip(rings, inside, strict=True) if True in each]
        covered = shapely.contains_xy(shapely.union_all(faces), x, y)
        np.testing.assert_array_equal(covered, regions == region)


def test_a_map_without_regions_has_no_lines():
    assert list(trace(np.full((3, 4), -1), None)) == []


def blobs(hexagonal=None):
    """Return a map of round grains, with a wide hole and two phases."""
    rng = np.random.default_rng(1)
    x, y = centres((50, 70), hexagonal)
    seeds = rng.random((14, 2)) * [70, 45]
    nearest = np.hypot(x[..., None] - seeds[:, 0], y[..., None] - seeds[:, 1]).argmin(-1)
    table = rng.standard_normal((14, 5)).astype("f4")
    table[:, :4] /= np.linalg.norm(table[:, :4], axis=1, keepdims=True)
    table[:, 4] = np.arange(14) % 3 // 2 + 1
    points = table[nearest]
    points[15:35, 25:45] = np.nan
    field = as_field(points, ("m-3m", "6/mmm"), hexagonal, step=0.25)
    return field.assign_coords(x=field["x"].copy(data=field["x"].values + 100))


def features(path):
    found = json.loads(path.read_text())["features"]
    return [(each["properties"], shapely.geometry.shape(each["geometry"])) for each in found]


@pytest.mark.parametrize("hexagonal", LATTICES)
def test_the_lines_enclose_the_grains_whatever_the_tiles(tmp_path, monkeypatch, hexagonal):
    result = mfdask.grains(blobs(hexagonal))
    geojson.write_boundaries(result, tmp_path / "whole.geojson")
    monkeypatch.setattr(geojson, "_TILE_SIDE", 18)
    for module in (table_arrays, boundary_kinds):
        monkeypatch.setattr(module, "ROWS_PER_CHUNK", 7)
    with rough_workers(3):
        geojson.write_boundaries(result, tmp_path / "tiled.geojson")
    whole, tiled = (features(tmp_path / f"{name}.geojson") for name in ("whole", "tiled"))
    assert len(tiled) > len(whole)

    def sides(found):
        corners = ((properties, list(line.coords)) for properties, line in found)
        return sorted((*c[n : n + 2], str(p)) for p, c in corners for n in range(len(c) - 1))

    assert sides(tiled) == sides(whole)
    x, y = centres((50, 70), hexagonal)
    for grain in range(result.sizes["grain"]):
        own = [line for p, line in tiled if grain in (p["grain_a"], p["grain_b"])]
        area = shapely.build_area(shapely.MultiLineString(own))
        inside = shapely.contains_xy(area, 100 + x / 4, y / 4)
        np.testing.assert_array_equal(inside, result["grain_id"] == grain)
    pairs = map(tuple, result["boundary_grains"].values.tolist())
    angles = dict(zip(pairs, result["boundary_misorientation"].values, strict=True))
    assert {(p["grain_a"], p["grain_b"]) for p, _ in tiled if p["kind"] != "edge"} == set(angles)
    for p, _ in tiled:
        assert (p["kind"] == "edge") == (p["grain_b"] is None)
        assert p["phase_a"] == result["grain_phase"][p["grain_a"]]
        assert (p["kind"] == "phase") == (p["phase_b"] not in (None, p["phase_a"]))
        if p["kind"].endswith("angle"):
            assert p["misorientation"] == pytest.approx(
                angles[p["grain_a"], p["grain_b"]], abs=1e-4
            )


def test_gdal_reads_the_output_of_grains_and_of_convert(tmp_path):
    read = pytest.importorskip("pyogrio.raw").read
    field = rotated_about_z(np.repeat([[1, 13, 43]], 8, axis=0).repeat(6, axis=1))
    mfdask.grains(field, output=tmp_path / "direct.geojson")
    mfdask.grains(field, output=tmp_path / "result.zarr")
    convert(str(tmp_path / "result.zarr"), output=str(tmp_path / "converted.geojson"))
    assert (tmp_path / "direct.geojson").read_text() == (tmp_path / "converted.geojson").read_text()
    about, _, shapes, columns = read(tmp_path / "direct.geojson")
    table = dict(zip(about["fields"], columns, strict=True))
    inner = table["kind"] != "edge"
    assert table["kind"][inner].tolist() == ["low angle", "high angle"]
    np.testing.assert_allclose(table["misorientation"][inner], [12, 30], atol=1e-3)
    bounds = shapely.bounds(shapely.from_wkb(shapes[inner]))
    assert bounds.tolist() == [[5.5, -0.5, 5.5, 7.5], [11.5, -0.5, 11.5, 7.5]]


def test_a_twin_has_the_text_of_its_law(tmp_path):
    result = mfdask.grains(drawn(np.repeat([[0, 1, 2]], 8, axis=0).repeat(6, axis=1)))
    result = result.assign(boundary_twin=("boundary", np.int8([0, 2])))
    law = 'α"</b>\\=60:111'
    geojson.write_boundaries(result.assign_attrs(twins=["sigma9", law]), tmp_path / "a.geojson")
    inner = [p for p, _ in features(tmp_path / "a.geojson") if p["kind"] != "edge"]
    assert [(p["kind"], p["twin"]) for p in inner] == [("high angle", None), ("twin", law)]


def test_refusals(tmp_path):
    output = tmp_path / "out.geojson"
    with pytest.raises(InputError, match=r"out.geojson: .* volume"):
        mfdask.grains(drawn(np.zeros((3, 4, 5), int)), output=output)
    with pytest.raises(InputError, match="its extension names no format"):
        mfdask.label(np.eye(5), 2, output=output)
    mfdask.grains(drawn(np.zeros((4, 5), int)), output=tmp_path / "result.zarr")
    for name, what in (("out.geojson", "labels"), ("out.csv", "boundaries")):
        with pytest.raises(InputError, match="only they"):
            convert(str(tmp_path / "result.zarr"), output=str(tmp_path / name), what=what)
    assert [path.name for path in tmp_path.iterdir()] == ["result.zarr"]
