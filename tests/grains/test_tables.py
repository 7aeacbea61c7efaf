"""The tables and the cleaned map, against scikit-image and orix."""

import csv

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from scipy.spatial.transform import Rotation
from skimage.measure import regionprops

import mfdask
from mfdask.cli import main
from mfdask.io.ebsd import writers
from pipelines.polycrystal import KINDS, polycrystal
from tests.grains.maps import drawn

CUBIC = Rotation.create_group("O")


def rotation(points):
    return Rotation.from_quat(np.asarray(points, float)[..., :4], scalar_first=True)


def misorientation(a, b):
    """Return the cubic misorientation of two SciPy rotations, in degrees."""
    return np.degrees(np.min([(a.inv() * b * s).magnitude() for s in CUBIC], axis=0))


def command(*words):
    outcome = CliRunner().invoke(main, [*map(str, words), "--quiet"])
    assert outcome.exit_code == 0, outcome.output


@pytest.mark.parametrize(("shape", "steps"), [((70, 90), (0.5, 2)), ((20, 24, 40), (3, 0.5, 1))])
def test_shapes_and_boundaries(shape, steps):
    field = polycrystal(shape, 25, KINDS["noisy"]).field
    for dim, step in zip(field.dims, steps, strict=False):
        field[dim] = field[dim].copy(data=field[dim].values * step + 10)
    result = mfdask.grains(field, chunks=32)
    found = result["grain_id"].values
    for n, region in enumerate(regionprops(found + 1, spacing=steps)):
        grain = result.sel(grain=n)
        assert grain["grain_pixels"] == region.num_pixels
        assert grain["grain_size"] == pytest.approx(region.area)
        assert grain["grain_diameter"] == pytest.approx(region.equivalent_diameter_area)
        np.testing.assert_allclose(grain["grain_centroid"], np.add(region.centroid, 10))
        moments = np.linalg.eigvalsh(
            np.cov(region.coords_scaled.T, ddof=0) + np.diag(np.square(steps) / 12)
        )
        assert grain["grain_aspect_ratio"] == pytest.approx(np.sqrt(moments[-1] / moments[0]))
        on_edge = any(s.start == 0 or s.stop == m for s, m in zip(region.slice, shape, strict=True))
        assert grain["grain_edge"] == on_edge
    lengths = np.zeros((found.max() + 1,) * 2)
    for axis, step in enumerate(steps):
        along = np.moveaxis(found, axis, 0)
        np.add.at(lengths, (along[1:], along[:-1]), np.prod(steps) / step)
    lengths = np.triu(lengths + lengths.T, 1)
    np.testing.assert_array_equal(result["boundary_grains"], np.argwhere(lengths))
    np.testing.assert_allclose(result["boundary_length"], lengths[lengths > 0])


def test_a_hexagon_has_six_sides_and_no_long_axis():
    picture = np.zeros((7, 7), int)
    picture[3, 3] = 1
    result = mfdask.grains(drawn(picture, hexagonal="odd", step=2), min_size=1)
    assert result["boundary_length"].item() == pytest.approx(6 * 2 / 3**0.5)
    assert result["grain_aspect_ratio"][1] == pytest.approx(1)
    np.testing.assert_allclose(result["grain_centroid"][1], [3 * 3**0.5, 7])


def test_mean_orientations_and_spreads():
    result = mfdask.grains(polycrystal((60, 70), 8, KINDS["bent"]).field, chunks=32)
    means = rotation(result["grain_orientation"])
    for n, mean in enumerate(means):
        own = (result["grain_id"] == n) & (result["status"] == 0)
        points = rotation(result["orientation"].values[own])
        nearest = np.argmin([(mean.inv() * points * s).magnitude() for s in CUBIC], axis=0)
        assert misorientation((points * CUBIC[nearest]).mean(), mean) < 0.01
        assert result["grain_spread"][n] == pytest.approx(misorientation(points, mean).mean(), 1e-4)
    a, b = result["boundary_grains"].values.T
    expected = misorientation(means[a], means[b])
    np.testing.assert_allclose(result["boundary_misorientation"], expected, atol=1e-3)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("grains")
    field = polycrystal((40, 50), 6, KINDS["noisy"]).field
    contrast = np.arange(2000.0).reshape(40, 50) % 251
    writers.write(field.assign_coords(bc=(("y", "x"), contrast)), folder / "map.ctf")
    command("grains", folder / "map.ctf", folder / "out.zarr")
    return folder


def test_the_csv_tables_agree_with_the_result(folder):
    result = mfdask.grains(folder / "map.ctf")
    command("convert", folder / "out.zarr", folder / "grains.csv")
    command("convert", folder / "out.zarr", folder / "pairs.csv", "--what", "neighbors")
    command("grains", folder / "map.ctf", folder / "direct.csv")
    assert (folder / "direct.csv").read_bytes() == (folder / "grains.csv").read_bytes()
    grains, pairs = (
        list(csv.DictReader((folder / name).read_text("utf-8").splitlines()))
        for name in ("grains.csv", "pairs.csv")
    )
    assert [float(row["area (µm^2)"]) for row in grains] == result["grain_size"].values.tolist()
    assert {row["phase_name"] for row in grains} == {result.input_attrs["phases"][0]["name"]}
    angles = [[float(row[f"{n} (degrees)"]) for n in ("phi1", "Phi", "phi2")] for row in grains]
    written = Rotation.from_euler("ZXZ", angles, degrees=True)
    assert misorientation(written, rotation(result["grain_orientation"])).max() < 1e-3
    found = [[int(row["grain_a"]), int(row["grain_b"])] for row in pairs]
    assert found == result["boundary_grains"].values.tolist()


def test_a_table_alone_returns_all_but_the_maps(folder, tmp_path):
    tables = mfdask.grains(folder / "map.ctf", output=tmp_path / "grains.csv")
    whole = mfdask.grains(folder / "map.ctf").drop_dims(["y", "x"])
    del whole.attrs["contents"]
    xr.testing.assert_identical(tables, whole)
    assert [path.name for path in tmp_path.iterdir()] == ["grains.csv"]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(("suffix", "quality"), [("ctf", "bc"), ("ang", "iq")])
def test_orix_reads_the_cleaned_map(folder, suffix, quality):
    io = pytest.importorskip("orix.io")
    result, path = mfdask.grains(folder / "map.ctf"), folder / f"clean.{suffix}"
    command("convert", folder / "out.zarr", path)
    expected = rotation(result["orientation"].values.reshape(-1, 5))
    for xmap in (io.load(path), result.mf.to_crystal_map()):
        assert (rotation(xmap.rotations.data) * expected).magnitude().max() < 1e-4
    np.testing.assert_array_equal(xmap.prop["grain_id"], result["grain_id"].values.ravel())
    np.testing.assert_array_equal(mfdask.open(path)[quality], mfdask.open(folder / "map.ctf")["bc"])
