"""Pictures of what is measured on grains: boundaries, misorientations, KAM and pole figures."""

import shutil
from pathlib import Path

import dask.array as da
import matplotlib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mfdask
from mfdask.crystal.cells import X_ALONG_A, X_ALONG_A_STAR
from mfdask.crystal.symmetry import rotations
from mfdask.io import table_arrays
from mfdask.io.ebsd.phases import Phase
from mfdask.microstructure.pictures import boundaries
from mfdask.microstructure.pictures.boundary_totals import BoundaryTotals
from mfdask.microstructure.pictures.misorientations import random_shares
from mfdask.plot import point_sample, pole_figures
from mfdask.plot.slices import slices_of
from pipelines.polycrystal import as_field, square_grains
from pipelines.stand_ins import IRON, MAGNESIUM, write_ctf
from tests.grains.maps import rotated_about_z

BLUE, BLACK, GREEN, RED = (40, 165, 245), (15, 15, 15), (0, 150, 90), (225, 30, 30)


def stripes():
    """Return five stripes, whose boundaries are a Σ5 twin, low, between phases, and high."""
    points = rotated_about_z(
        np.repeat([[1, 37.87, 46.5, 1, 21.5]], 40, axis=0).repeat(10, 1)
    ).values
    points[:, 30:, 4] = 2
    return as_field(points, ("m-3m", "6/mmm"))


def upright_lines(picture, colour):
    """Return the columns in which a colour runs down most of a map."""
    return np.flatnonzero(np.bincount(picture.where(colour)[:, 1]) > 500)


def test_each_kind_of_boundary_has_its_colour_and_its_place(drawn):
    mfdask.grains(stripes(), twins="1=sigma5", output="r.zarr")
    picture = drawn("r.zarr", "--view", "boundaries")
    places = [upright_lines(picture, colour).mean() for colour in (RED, BLUE, GREEN, BLACK)]
    # The map is 4.6 inches wide, at 200 dots to the inch, and begins 30 dots from the left.
    np.testing.assert_allclose(places, 30 + 184 * np.arange(1, 5), atol=1.5)


def test_boundaries_lie_over_the_band_contrast(cli, drawn):
    field = stripes()
    contrast = np.repeat([[50.0, 200]], 40, axis=0).repeat(25, axis=1)
    field.assign_coords(bc=(("y", "x"), contrast)).to_dataset(name="field").to_zarr(
        "map.zarr", consolidated=False
    )
    mfdask.grains("map.zarr", output="r.zarr")
    picture = drawn("r.zarr", "--view", "contrast")
    assert picture.centre((76, 76, 76))[1] == pytest.approx(30 + 230, abs=5)
    assert upright_lines(picture, BLUE).mean() == pytest.approx(30 + 368, abs=1.5)
    both = upright_lines(drawn("r.zarr", "--view", "boundaries"), GREEN)
    assert np.ptp(both) == pytest.approx(950, abs=4)
    assert drawn("map.zarr", "--view", "contrast").centre((0, 0, 0))[1] < 300
    field.to_dataset(name="field").to_zarr("bare.zarr", consolidated=False)
    assert "no band contrast" in cli("plot", "bare.zarr", "a.png", "--view", "contrast", status=2)


@pytest.mark.parametrize("hexagonal", [None, "even"])
def test_a_crowded_map_shows_its_centre_with_every_pixel(hexagonal):
    field = as_field(square_grains((303, 306), 3).field.values, hexagonal=hexagonal)
    result = mfdask.grains(field)
    ids = result["grain_id"]
    slices = slices_of(ids, ["y", "x"], field.attrs, wanted=None)
    maps = boundaries.BoundaryMaps.of(
        result, slices, [ids.values], totals=BoundaryTotals.of(result, 1)
    )
    assert maps.slices[0].name == "central 256 × 256"
    np.testing.assert_array_equal(maps.grains[0], ids[22:278, 24:280])


def test_the_lengths_are_summed_by_phase_kind_and_angle(monkeypatch):
    result = mfdask.grains(stripes(), twins=["1=sigma3", "1=sigma5"])
    monkeypatch.setattr(table_arrays, "ROWS_PER_CHUNK", 3)
    totals = BoundaryTotals.of(result, 2)
    names = ["low angle", "high angle", "phase", "twin 1=sigma3", "twin 1=sigma5"]
    assert [totals.names[kind] for kind in totals.listed] == names
    np.testing.assert_allclose(totals.lengths[totals.listed], [40, 40, 40, 0, 40], rtol=0.02)
    assert np.argwhere(totals.by_angle).tolist() == [[0, 1, 8], [0, 5, 36], [1, 2, 20]]


def test_the_misorientations_of_each_phase_are_drawn(cli, drawn):
    mfdask.grains(stripes(), twins="1=sigma5", output="r.zarr")
    picture = drawn("r.zarr", "--view", "misorientations")
    low, twin, high = (
        np.flatnonzero(np.bincount(picture.where(colour)[:, 1]) > 300).mean()
        for colour in (BLUE, RED, (120, 120, 120))
    )
    # The first chart is 760 dots wide, and ends at 63°.
    assert twin - low == pytest.approx(28 / 63 * 760, abs=3)
    assert high > 1000
    mfdask.grains(rotated_about_z(np.ones((9, 9))), output="one.zarr")
    for view, text in (("misorientations", "same phase touch"), ("boundaries", "No two grains")):
        cli("plot", "one.zarr", f"{view}.svg", "--view", view)
        assert text in Path(f"{view}.svg").read_text("utf-8")


def test_random_cubic_crystals_have_the_distribution_of_mackenzie():
    shares, degrees = random_shares("m-3m"), np.arange(180) + 0.5
    exact = 2 / 15 * (1 - np.cos(np.radians(degrees[:45])))
    np.testing.assert_allclose(shares[:45], exact, atol=1e-5)
    assert shares @ degrees == pytest.approx(40.74, abs=0.05)
    assert np.flatnonzero(shares)[-1] == 62


@pytest.mark.parametrize("laue", ["-1", "2/m:y", "-3m:x", "6/mmm", "m-3"])
def test_the_random_curve_is_that_of_random_crystals(laue):
    crystals = Rotation.from_quat(np.random.default_rng(0).normal(size=(50_000, 4)))
    group = Rotation.from_quat(rotations(laue), scalar_first=True)
    angles = np.degrees(np.min([(crystals * each).magnitude() for each in group], axis=0))
    below = np.searchsorted(np.sort(angles), np.arange(1, 181)) / len(angles)
    np.testing.assert_allclose(np.cumsum(random_shares(laue)), below, atol=0.008)


def test_kam_and_grod_have_a_colour_scale(cli, drawn):
    degrees = np.ones((40, 60))
    degrees[:, 20:] = 30 + 2 * (np.indices((40, 40)).sum(axis=0) % 2)
    field = rotated_about_z(degrees)
    field[10:14, 8:12] = np.nan
    mfdask.grains(field, maps="kam", output="r.zarr")
    picture = drawn("r.zarr", "--view", "kam")
    low, high = matplotlib.colormaps["viridis"]([0.0, 1.0], bytes=True)[:, :3]
    assert picture.centre(low)[1] < 30 + 920 / 3 < picture.centre(high)[1]
    assert picture.area(high) > 0.9 * 613**2
    # The filled points are no measurements.
    assert picture.area((150, 150, 150)) > 0.9 * (4 * 920 / 60) ** 2
    assert "with --maps grod" in cli("plot", "r.zarr", "a.png", "--view", "grod", status=2)


def test_a_result_without_the_measures_is_drawn_and_reported(cli):
    shutil.unpack_archive(Path(__file__).parents[1] / "released/format-1.zip")
    for view in ("boundaries", "misorientations", "poles"):
        cli("plot", "grains.zarr", f"{view}.png", "--view", view)
    cli("report", "grains.zarr")
    page = Path("grains.html").read_text("utf-8")
    assert "staircase length" in page
    assert "share in the input" not in page


def test_random_orientations_have_a_density_of_one():
    crystals = Rotation.from_quat(np.random.default_rng(0).normal(size=(400_000, 4)))
    densities = pole_figures.density(crystals, np.eye(3))
    np.testing.assert_allclose(densities, 1, atol=0.06)


@pytest.mark.parametrize("frame", [X_ALONG_A, X_ALONG_A_STAR])
def test_normals_are_those_of_the_reciprocal_lattice(frame):
    quartz = Phase(1, "", "6/mmm", (4.9, 4.9, 5.4, 90, 90, 120), frame=frame)
    for plane, from_a in (((1, 0, 0), 30), ((1, 1, 0), 0)):
        x, y, _ = pole_figures.normals(quartz, plane).T
        expected = (from_a + 30 * (frame == X_ALONG_A_STAR)) % 60
        assert sorted(np.degrees(np.arctan2(y, x)).round(6) % 180) == [*range(expected, 180, 60)]
    augite = Phase(1, "", "2/m:y", (9.7, 8.9, 5.3, 90, 105, 90), frame=frame)
    (a,), (c,) = (pole_figures.normals(augite, plane) for plane in ((1, 0, 0), (0, 0, 1)))
    assert np.degrees(np.arccos(a @ c)) == pytest.approx(75)
    assert (a[0] if frame == X_ALONG_A_STAR else c[2]) == pytest.approx(1)


def test_a_pole_lies_where_the_map_shows_it(drawn):
    # In Oxford's Euler frame, this c axis is 60° from z, and 30° from x towards y. The map's x and
    # z are the opposite of that frame's, so the axis points to the viewer, the left and down.
    crystal = Rotation.from_euler("ZXZ", [120, 60, 0], degrees=True).as_quat(scalar_first=True)
    write_ctf(Path("map.ctf"), np.tile([*crystal, 2], (12, 12, 1)), [IRON, MAGNESIUM])
    picture = drawn("map.ctf", "--view", "poles")
    lowest, highest = matplotlib.colormaps["YlGnBu"]([0.0, 1.0], bytes=True)[:, :3]
    disc, peak = (dots[dots[:, 1] < 480] for dots in map(picture.where, (lowest, highest)))
    centre = (disc.min(axis=0) + disc.max(axis=0)) / 2
    radius = 2**0.5 * np.sin(np.radians(30))
    expected = radius * np.array([np.sin(np.radians(30)), -np.cos(np.radians(30))])
    np.testing.assert_allclose((peak.mean(axis=0) - centre) / 220, expected, atol=0.025)


def test_pole_figures_of_grains_leave_out_filled_points(cli):
    field = rotated_about_z(np.ones((20, 20)))
    field[5:7, 5:8] = np.nan
    assert mfdask.grains(field, output="r.zarr").attrs["filled"] == 6
    cli("plot", "r.zarr", "poles.svg", "--view", "poles")
    assert "from 394 points" in Path("poles.svg").read_text("utf-8")


def test_the_sample_is_bounded_even_and_always_the_same():
    read = []

    def block(block_id):
        read.append(block_id)
        return np.broadcast_to(np.float32(block_id[:2]), (100, 100, 2))

    chunks = ((100,) * 300, (100,) * 300, (2,))
    points = da.map_blocks(block, chunks=chunks, meta=np.empty((0, 0, 0), "f4"))
    sample = point_sample.sample_points(points, None)
    assert len(read) == len(set(read)) == point_sample.MAX_CHUNKS
    assert len(sample) == point_sample.MAX_POINTS
    np.testing.assert_allclose(sample.mean(axis=0), 150, atol=25)
    np.testing.assert_array_equal(point_sample.sample_points(points, None), sample)
