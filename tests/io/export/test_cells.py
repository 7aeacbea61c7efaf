"""The files for simulations and for other EBSD programs, read back by DAMASK, VTK and orix."""

import h5py
import numpy as np
import pytest
import xarray as xr
from scipy.spatial.transform import Rotation

import mfdask
from mfdask.commands.convert import convert
from mfdask.errors import InputError
from mfdask.io import outputs, table_arrays
from mfdask.io.arrays import computing
from mfdask.io.ebsd import writers
from mfdask.io.export import vti
from mfdask.io.results import open_result
from tests.grains.maps import EULER, drawn
from tests.io.ebsd import files
from tests.io.workers import rough_workers

damask = pytest.importorskip("damask")

PICTURE = np.array([[0, 0, 1, 2], [3, -1, 1, 2], [3, 4, 4, 4]]).repeat(9, 0).repeat(9, 1)
PHASES = np.array([1, 2, 1, 2, 1, 0])[PICTURE]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A folder with a .ctf of a cubic and a hexagonal phase, and with its result."""
    folder = tmp_path_factory.mktemp("cells")
    text = files.ctf_text(EULER[PICTURE], PHASES, (files.CUBIC, files.HEXAGONAL), origin=10)
    mfdask.grains(files.save(folder, "map.ctf", text), output=folder / "result.zarr", max_gap=0)
    return folder


def written(folder, ending):
    """Return the file that `grains` writes, which must equal the one from `convert`."""
    direct, converted = folder / f"direct{ending}", folder / f"converted{ending}"
    mfdask.grains(folder / "map.ctf", output=direct, max_gap=0)
    convert(str(folder / "result.zarr"), output=str(converted))
    assert direct.read_bytes() == converted.read_bytes()
    return direct, open_result(folder / "result.zarr")["grain_id"].values


def assert_in_the_frames_of_the_grid(found, picture):
    """Assert that DAMASK's rotations are those of these grains of the .ctf."""
    degrees = EULER[picture].copy()
    # From x along a* to x along a, and from Oxford's Euler frame to the axes of the map.
    degrees[picture % 2 == 1, 2] -= 30
    expected = Rotation.from_euler("y", 180, degrees=True) * files.rotation(degrees)
    # DAMASK's matrices take the specimen to the crystal.
    np.testing.assert_allclose(found.as_matrix(), expected.inv().as_matrix(), atol=2e-5)


def test_damask_reads_the_vti(folder):
    path, ids = written(folder, ".vti")
    grid = damask.GeomGrid.load(path)
    np.testing.assert_array_equal(grid.material[..., 0].T, ids + 1)
    assert (grid.size.tolist(), grid.origin.tolist()) == ([18, 13.5, 0.5], [9.75, 9.75, 0])
    assert "micrometer" in grid.comments[0]
    assert grid.comments[-1] == "Phase 2 is Magnesium (6/mmm)."
    image = damask.VTK.load(path)
    np.testing.assert_array_equal(image.get("grain_id"), ids.ravel())
    np.testing.assert_array_equal(image.get("phase"), PHASES.ravel())
    np.testing.assert_array_equal(image.get("status"), np.where(PHASES, 0, -1).ravel())
    np.testing.assert_array_equal(image.get("bc"), np.arange(ids.size))
    found = damask.Rotation.from_Euler_angles(image.get("euler_angles"))
    assert_in_the_frames_of_the_grid(found[PHASES.ravel() > 0], PICTURE[PHASES > 0])


def test_damask_reads_the_dream3d(folder):
    path, ids = written(folder, ".dream3d")
    grid = damask.GeomGrid.load_DREAM3D(path, feature_IDs="FeatureIds")
    np.testing.assert_array_equal(grid.material[..., 0].T, ids + 1)
    assert (grid.size.tolist(), grid.origin.tolist()) == ([18, 13.5, 0.5], [9.75, 9.75, 0])
    materials = damask.ConfigMaterial.load_DREAM3D(path, grain_data="CellFeatureData")["material"]
    grains = [each["constituents"][0] for each in materials[1:]]
    assert [each["phase"] for each in grains] == ["Iron fcc", "Magnesium"] * 2 + ["Iron fcc"]
    found = damask.Rotation(np.array([damask.Rotation(each["O"]).quaternion for each in grains]))
    with h5py.File(path) as file:
        container = file["DataContainers/ImageDataContainer"]
        angles = container["CellData/EulerAngles"][0][PHASES > 0]
        means = container["CellFeatureData/AvgQuats"][1:]
    assert_in_the_frames_of_the_grid(damask.Rotation.from_Euler_angles(angles), PICTURE[PHASES > 0])
    # A grain's mean may be any equivalent of its points.
    for grain, family in enumerate(["cubic", "hexagonal"] * 2 + ["cubic"]):
        point = damask.Orientation.from_Euler_angles(
            phi=angles[ids[ids >= 0] == grain][0], family=family
        )
        turn = point.disorientation(damask.Orientation(found[grain], family=family))
        assert turn.as_axis_angle(degrees=True)[3] < 0.1
    np.testing.assert_allclose(Rotation.from_quat(means).as_matrix(), found.as_matrix(), atol=1e-5)
    again = mfdask.open(path)
    assert files.symmetry(again) == ["m-3m", "6/mmm"]
    np.testing.assert_array_equal(mfdask.grains(again, max_gap=0)["grain_id"], ids)


def test_a_dream3d_is_described_like_one_from_dream3d(folder, data):
    convert(str(folder / "result.zarr"), output=str(folder / "described.dream3d"))
    with (
        h5py.File(folder / "described.dream3d") as file,
        h5py.File(data / "ebsd/damask_measured_v7.dream3d") as real,
    ):
        ours, theirs = file["DataContainers/ImageDataContainer"], real["DataContainers/Small IN100"]
        pairs = [(file, real), (file["Pipeline"], real["Pipeline"])]
        pairs += [(ours["CellData"], theirs["EBSD Scan Data"])]
        pairs += [(ours["_SIMPL_GEOMETRY"], theirs["_SIMPL_GEOMETRY"])]
        for name in ("EulerAngles", "Phases", "Mask", "FeatureIds"):
            pairs += [(ours["CellData"][name], theirs["EBSD Scan Data"][name])]
            assert pairs[-1][0].dtype == pairs[-1][1].dtype
        for own, other in pairs:
            assert set(own.attrs) == set(other.attrs)
            for key in set(own.attrs) - {"DREAM3D Version", "Tuple Axis Dimensions"}:
                assert own.attrs[key].dtype == other.attrs[key].dtype
                assert key == "TupleDimensions" or np.all(own.attrs[key] == other.attrs[key])


@pytest.mark.parametrize("ending", [".ang", ".ctf"])
def test_text_maps_end_with_the_grain(folder, ending):
    path, ids = written(folder, ending)
    xmap = pytest.importorskip("orix.io").load(path)
    np.testing.assert_array_equal(xmap.phase_id.clip(0), PHASES.ravel())
    if ending == ".ang":
        np.testing.assert_array_equal(xmap.prop["grain_index"], ids.ravel() + 1)
    again = mfdask.open(path)
    column = again["grain_index" if ending == ".ang" else "grainindex"]
    np.testing.assert_array_equal(column, ids + 1)
    assert set(again.coords) >= ({"iq", "ci", "sem", "fit"} if ending == ".ang" else {"bc", "mad"})


def test_large_grain_ids_keep_every_digit(tmp_path):
    ids = np.array([[2**24, 2**31 - 3, -1]], "i4")
    writers.write(drawn([[0, 1, -1]]).assign_coords(grain_id=(("y", "x"), ids)), tmp_path / "a.ang")
    assert np.loadtxt(tmp_path / "a.ang")[:, -1].tolist() == [2**24 + 1, 2**31 - 2, 0]


def load(path):
    if path.suffix == ".vti":
        return damask.GeomGrid.load(path)
    return damask.GeomGrid.load_DREAM3D(path, feature_IDs="FeatureIds")


@pytest.mark.parametrize("ending", [".vti", ".dream3d"])
def test_many_workers_write_a_volume_with_a_falling_axis(tmp_path, monkeypatch, ending):
    ids = np.random.default_rng(0).integers(-1, 5, (5, 7, 11))
    field = drawn(ids).assign_coords(
        grain_id=(("z", "y", "x"), ids), z=("z", [9000, 7000, 5000, 3000, 1000], {"units": "nm"})
    )
    grains = xr.Dataset(
        {"grain_orientation": (("grain", "component"), drawn([range(5)]).values[0])}
    )
    grains["grain_neighbors"] = "grain", np.arange(5)
    writers.write(field, tmp_path / f"alone{ending}", grain_table=grains)
    monkeypatch.setattr(computing, "_BOX_BYTES", 300)
    monkeypatch.setattr(computing, "_LEAST_BYTES_PER_CALL", 1)
    monkeypatch.setattr(vti, "_PIECE_BYTES", 33)
    monkeypatch.setattr(table_arrays, "ROWS_PER_CHUNK", 2)
    with rough_workers(3) as workers:
        writers.write(field.chunk(3), tmp_path / f"shared{ending}", grain_table=grains)
    assert len(workers.sizes) > 10
    assert (tmp_path / f"shared{ending}").read_bytes() == (tmp_path / f"alone{ending}").read_bytes()
    grid = load(tmp_path / f"shared{ending}")
    np.testing.assert_array_equal(grid.material.T, ids[::-1] + 1)
    assert (grid.size.tolist(), grid.origin.tolist()) == ([11, 7, 10], [-0.5, -0.5, 0])


@pytest.mark.parametrize("ending", [".vti", ".dream3d"])
@pytest.mark.parametrize("shifted", ["odd", "even"])
@pytest.mark.parametrize("sign", [1, -1])
def test_each_cell_of_a_hexagonal_map_has_the_nearest_point_of_its_row(
    tmp_path, ending, shifted, sign
):
    ids = np.arange(42).reshape(6, 7)
    field = drawn(ids % 5, hexagonal=shifted).assign_coords(grain_id=(("y", "x"), ids))
    field = field if sign > 0 else field.assign_coords(x=-np.arange(7.0))
    writers.write(field.chunk(y=3, x=4), tmp_path / f"map{ending}")
    grid = load(tmp_path / f"map{ending}")
    cells = damask.grid_filters.coordinates0_point(grid.cells, grid.size, grid.origin)
    x, y, _ = files.honeycomb(6, 7, shifted=int(shifted == "odd"))
    np.testing.assert_allclose(cells[..., 1], y.ravel()[grid.material - 1], atol=1e-5)
    x = sign * x.ravel()[grid.material - 1]
    np.testing.assert_allclose(abs(cells[..., 0] - x), 0.25, atol=1e-5)
    assert len(np.unique(grid.material)) == ids.size


def test_labels_and_other_fields_as_vti(tmp_path):
    image = np.random.default_rng(0).random((6, 8, 3), "f4")
    mfdask.label(image, 3, output=tmp_path / "labels.vti")
    material = damask.GeomGrid.load(tmp_path / "labels.vti").material
    np.testing.assert_array_equal(material[..., 0].T, mfdask.label(image, 3)["labels"] + 1)
    tensors = np.random.default_rng(0).random((2, 3, 4, 3, 3))
    field = xr.DataArray(tensors, dims=("x", "y", "z", "row", "column"))
    outputs.write_field(field, tmp_path / "tensors.vti")
    found = damask.VTK.load(tmp_path / "tensors.vti").get("values")
    np.testing.assert_array_equal(found.reshape(4, 3, 2, 3, 3), tensors.transpose(2, 1, 0, 3, 4))


def test_names_stay_text(tmp_path):
    name = "a\"<b>&/'µ"
    field = drawn([[0, 1]]).assign_coords({name: (("y", "x"), [[1.0, 2.0]])})
    field.attrs["phases"] = [{"name": "]]></Array>α"}]
    writers.write(field, tmp_path / "a.vti")
    image = damask.VTK.load(tmp_path / "a.vti")
    assert image.get(name).tolist() == [1, 2]
    assert image.comments[-1] == "Phase 1 is ]]></Array>α (m-3m)."
    writers.write(field, tmp_path / "a.dream3d")
    again = mfdask.open(tmp_path / "a.dream3d")
    assert again.attrs["phases"][0]["name"] == "]]></Array>α"
    assert again["a_b"].values.tolist() == [[1, 2]]


def test_filled_points_are_indexed_in_a_dream3d(tmp_path):
    field = drawn([[0, 1, -1]]).assign_coords(ci=(("y", "x"), [[-1.0, 0.5, -1.0]]))
    writers.write(field, tmp_path / "a.dream3d")
    files.assert_angles(mfdask.open(tmp_path / "a.dream3d"), EULER[None, :3], [[1, 1, 0]])


@pytest.mark.parametrize(
    ("field", "name", "message"),
    [
        (drawn([[0]], symmetry=["2/m:z"]), "a.dream3d", "two-fold axes of phase 1"),
        (drawn([[0, 1, 2]]).assign_coords(x=[0, 1, 5]), "a.vti", "along x are not evenly spaced"),
        (xr.DataArray(np.eye(3)), "a.dream3d", "holds orientations"),
        (drawn([[0]]), "a.geojson", "holds the boundaries"),
    ],
)
def test_refusals(tmp_path, field, name, message):
    with pytest.raises(InputError, match=message):
        outputs.write_field(field, tmp_path / name)
    assert not list(tmp_path.iterdir())
