"""Writing files and CrystalMaps, checked against orix and the definitions of the crystal frames."""

import sys

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy.spatial.transform import Rotation

from mfdask.errors import InputError
from mfdask.io.ebsd.crystal_map import from_crystal_map, to_crystal_map
from mfdask.io.ebsd.writers import write
from tests.io.ebsd import files
from tests.io.ebsd.files import angles, assert_angles, ctf_text, read, rotation, save, symmetry

pytestmark = pytest.mark.filterwarnings("ignore:.*diffpy:DeprecationWarning")

ANGLES = angles(4, 5)
PHASES = np.arange(20).reshape(4, 5) % 3
ALL_PHASES = (files.CUBIC, files.HEXAGONAL, files.QUARTZ, files.MONOCLINIC, files.TRICLINIC)


@pytest.fixture
def orix():
    pytest.importorskip("orix.io")
    return sys.modules["orix"]


def ctf(folder, phases, phase=1, euler=ANGLES):
    return read(save(folder, "in.ctf", ctf_text(euler, phase, phases)))


def write_and_read(field, path):
    write(field, path)
    return read(path)


def bare_field(values, classes="m-3m"):
    """Return an orientation field that has no coordinates and no list of phases."""
    attrs = {"manifold": "orientation", "manifold_settings": {"symmetry": [classes]}}
    return xr.DataArray(values, dims=("row", "column", "component"), attrs=attrs)


def oxford_axes(lattice):
    """Return unit vectors a, b and c as rows, with c along z and b normal to x (so x is a*)."""
    alpha, beta, gamma = np.radians(lattice[3:])
    y = (np.cos(gamma) - np.cos(alpha) * np.cos(beta)) / np.sin(alpha)
    a = np.sqrt(np.sin(beta) ** 2 - y**2), y, np.cos(beta)
    return np.array([a, (0, np.sin(alpha), np.cos(alpha)), (0, 0, 1)])


def assert_same_crystals(xmap, lattice):
    """Assert that a, b and c point the same way in the specimen as they do in the .ctf."""
    base = next(iter(xmap.phases))[1].structure.lattice.base
    axes = base / np.linalg.norm(base, axis=1, keepdims=True)
    expected = rotation(ANGLES).as_matrix() @ oxford_axes(lattice).T
    np.testing.assert_allclose((~xmap.rotations).to_matrix() @ axes.T, expected, atol=1e-4)


@pytest.mark.parametrize("route", [[".ctf"], [".ang", ".ctf"]])
def test_round_trip(tmp_path, route):
    phase = np.arange(20).reshape(4, 5) % 6
    field = original = ctf(tmp_path, ALL_PHASES, phase)
    for suffix in route:
        field = write_and_read(field, tmp_path / f"out{suffix}")
    assert_angles(field, ANGLES, phase)
    assert symmetry(field) == symmetry(original)
    assert field.attrs["step"] == [0.5, 0.5]
    for key in "name", "lattice":
        assert [p[key] for p in field.phases] == [p[key] for p in original.phases]


@pytest.mark.parametrize("phase", [files.CUBIC, files.HEXAGONAL, files.QUARTZ, files.TRICLINIC])
def test_orix_finds_the_same_crystals_in_an_ang(tmp_path, orix, phase):
    field = ctf(tmp_path, [phase])
    write(field, tmp_path / "out.ang")
    assert_same_crystals(orix.io.load(tmp_path / "out.ang"), field.phases[0]["lattice"])


@pytest.mark.parametrize("suffix", [".ctf", ".ang"])
def test_orix_reads_phases_and_positions(tmp_path, orix, suffix):
    field = ctf(tmp_path, [files.CUBIC, "4;5;6\t90;90;90\tCementite\t3\t0"], PHASES)
    write(field, tmp_path / f"out{suffix}")
    xmap = orix.io.load(tmp_path / f"out{suffix}")
    assert (xmap.shape, xmap.dx) == ((4, 5), 0.5)
    assert [phase.point_group.laue.name for i, phase in xmap.phases if i > 0] == ["m-3m", "mmm"]
    assert_angles(from_crystal_map(xmap), ANGLES, PHASES)


@pytest.mark.parametrize("short", [True, False])
@pytest.mark.parametrize("shifted", [0, 1])
def test_hexagonal_round_trip(tmp_path, shifted, short):
    x, y, has_point = files.honeycomb(4, 5, shifted=shifted, short=short)
    field = read(
        save(tmp_path, "in.ang", files.ang_text(ANGLES[has_point], x[has_point], y[has_point]))
    )
    assert_angles(write_and_read(field, tmp_path / "out.ang"), ANGLES, has_point)
    written = np.loadtxt(tmp_path / "out.ang")
    np.testing.assert_allclose(written[:, 3:5].T, [x[has_point], y[has_point]], atol=1e-5)
    with pytest.raises(InputError, match=r"write an \.ang"):
        write(field, tmp_path / "out.ctf")
    assert not (tmp_path / "out.ctf").exists()


def test_three_dimensions(tmp_path):
    field = ctf(tmp_path, [files.CUBIC], euler=angles(2, 3, 70))
    again = write_and_read(field, tmp_path / "out.ctf")
    assert_angles(again, angles(2, 3, 70))
    np.testing.assert_array_equal(again.bc, field.bc)
    with pytest.raises(InputError, match=r"as \.ctf"):
        write(field, tmp_path / "out.ang")


def test_each_chunk_is_computed_once(tmp_path):
    euler = angles(3, 600)
    calls = []
    euler[0, :2, 1] = 0, 180
    quaternions = rotation(euler).as_quat(scalar_first=True).reshape(3, 600, 4)

    def counted(block):
        calls.append(block.shape)
        return block

    values = da.from_array(quaternions, (2, 256, 4)).map_blocks(counted, meta=quaternions[:0])
    assert_angles(write_and_read(bare_field(values), tmp_path / "out.ctf"), euler)
    assert len(calls) == 6


def test_filled_points_stay_indexed_and_masked_ones_do_not(tmp_path):
    field = ctf(tmp_path, [files.CUBIC])
    field = field.assign_coords(ci=field.mad * -4, mask=(("y", "x"), PHASES > 0))
    assert_angles(write_and_read(field, tmp_path / "out.ang"), ANGLES, PHASES > 0)


@pytest.mark.parametrize("suffix", [".ctf", ".ang"])
def test_phase_names_stay_harmless(tmp_path, suffix):
    field = ctf(tmp_path, [files.CUBIC])
    field.phases[0]["name"] = '=α-Fé\t9\n# Symmetry 1;"'
    again = write_and_read(field, tmp_path / f"out{suffix}")
    assert (again.phases[0]["name"], symmetry(again)) == ("alpha -Fe 9 Symmetry 1", ["m-3m"])


def test_setting_31m_can_be_written_only_as_ctf(tmp_path):
    field = ctf(tmp_path, ["5;5;7\t90;90;120\tP-31m\t7\t162"])
    assert symmetry(write_and_read(field, tmp_path / "out.ctf")) == ["-3m:x"]
    with pytest.raises(InputError, match="two-fold axes"):
        write(field, tmp_path / "out.ang")


@pytest.mark.parametrize(
    ("field", "name", "message"),
    [
        (xr.DataArray(np.ones((2, 2, 4))), "out.ctf", "only orientations"),
        (bare_field(np.full((2, 2, 4), 0.5)), "out.osc", "unknown EBSD format"),
        (bare_field(np.full((2, 2, 4), 0.5), "2/m:z"), "out.ctf", "lattice angles"),
        (bare_field(np.full((2, 2, 5), 2.0)), "out.ctf", "there is a phase 2"),
        (
            bare_field(np.full((3, 1, 4), 0.5)).assign_coords(row=[0, 1, 5]),
            "out.ctf",
            "evenly spaced",
        ),
    ],
)
def test_refusals(tmp_path, field, name, message):
    with pytest.raises(InputError, match=message):
        write(field, tmp_path / name)


@pytest.mark.parametrize("phase", ALL_PHASES)
def test_crystal_map_holds_the_same_crystals(tmp_path, orix, phase):
    field = ctf(tmp_path, [phase])
    assert_same_crystals(to_crystal_map(field), field.phases[0]["lattice"])


@pytest.mark.parametrize(
    ("phase", "twin"),
    [(files.MONOCLINIC, 330), (files.QUARTZ, 330), (files.QUARTZ.replace("152", "162"), 150)],
)
def test_crystal_map_has_the_same_symmetry(tmp_path, orix, phase, twin):
    xmap = to_crystal_map(ctf(tmp_path, [phase], euler=[[(10, 20, 30), (190, 160, twin)]]))
    first, second = Rotation.from_quat(xmap.rotations.data, scalar_first=True)
    group = xmap.phases[0].point_group.proper_subgroup.data
    assert (
        Rotation.from_quat(group, scalar_first=True) * first * second.inv()
    ).magnitude().min() < 1e-5
    again = from_crystal_map(xmap)
    assert symmetry(again) == [{"15": "2/m:y", "152": "-3m:x", "162": "-3m:y"}[phase.split()[-1]]]


def test_crystal_map_round_trip(tmp_path, orix):
    field = ctf(tmp_path, [files.CUBIC, files.CUBIC.replace("fcc", "bcc")], PHASES)
    inside = np.arange(20).reshape(4, 5) != 7
    xmap = to_crystal_map(field.assign_coords(mask=(("y", "x"), inside)))
    orix.io.save(tmp_path / "out.h5", xmap)
    for again in from_crystal_map(xmap), read(tmp_path / "out.h5"):
        assert_angles(again, ANGLES, PHASES * inside)
        np.testing.assert_array_equal(again["mask"], inside)
        np.testing.assert_array_equal(again.bc, field.bc.where(inside))
        assert [phase["name"] for phase in again.phases] == ["Iron fcc", "Iron bcc"]
        assert again.x.attrs == {"units": "µm"}


def test_hexagonal_crystal_map(tmp_path, orix):
    x, y, has_point = files.honeycomb(4, 5)
    field = read(
        save(tmp_path, "in.ang", files.ang_text(ANGLES[has_point], x[has_point], y[has_point]))
    )
    xmap = to_crystal_map(field)
    np.testing.assert_allclose(xmap.x, x[has_point])
    assert_angles(from_crystal_map(xmap), ANGLES, has_point)


def test_crystal_map_without_orix(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "orix.crystal_map", None)
    with pytest.raises(InputError, match="pip install orix"):
        to_crystal_map(ctf(tmp_path, [files.CUBIC]))


@pytest.mark.parametrize("name", ["map.ctf", "map.ang"])
def test_a_refused_field_leaves_the_existing_file_alone(tmp_path, name):
    points = np.tile(np.float32([1, 0, 0, 0, 2]), (4, 5, 1))
    attrs = {"manifold": "orientation", "manifold_settings": {"symmetry": ["m-3m"]}}
    (tmp_path / name).write_bytes(b"an earlier map")
    with pytest.raises(InputError, match="phase 2"):
        write(xr.DataArray(points, dims=("y", "x", "q"), attrs=attrs), tmp_path / name)
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == {
        name: b"an earlier map"
    }
