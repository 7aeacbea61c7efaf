"""Reading files from real instruments and programs, checked against other readers."""

import json
from contextlib import nullcontext

import h5py
import numpy as np
import pytest

import mfdask
from mfdask.errors import InputError
from tests.io.ebsd.files import assert_angles, read, symmetry

CUBIC = ["m-3m"]
HEXAGONAL = ["6/mmm"]
ROCK = ["2/m:y", "2/m:y", "m-3m", "2/m:y"]
# Each file has its shape, its numbers of points and of unindexed points, its Laue classes, the
# shifted rows if its grid is hexagonal, and a part of the warning that it gives.
FILES = {
    "damask_measured_v7.dream3d": ((101, 201), 20301, 0, CUBIC * 2, None, None),
    "defdap_testDataEBSD.cpr": ((243, 359), 87237, 0, CUBIC, None, None),
    "ebsdlab_EBSD.ang": ((231, 104), 23909, 2945, CUBIC, "odd", None),
    "ebsdlab_EBSD.osc": ((231, 104), 23909, 2945, CUBIC, "odd", None),
    "ebsdlib_EdaxAngOnly.h5": ((151, 186), 28086, 0, CUBIC, None, None),
    "ebsdlib_Out_Of_Order.ang": ((201, 189), 37989, 6926, CUBIC, None, None),
    "ebsdlib_Test_1.ang": ((4, 40), 160, 160, CUBIC, None, "no point"),
    "ebsdlib_Test_European_1.ctf": ((5, 40), 200, 10, HEXAGONAL, None, None),
    "kba_Test_Ti.ang": ((13, 13), 169, 0, HEXAGONAL, None, None),
    "kikuchipy_patterns.h5": ((3, 3), 9, 0, CUBIC, None, "several scans"),
    "mtex_3d": ((8, 40, 35), 11200, 344, CUBIC, None, "z-step"),
    "mtex_85_829grad_07_09_06.txt": ((143, 425), 60775, 11411, CUBIC * 2, None, None),
    "mtex_ACOM.ang": ((15, 15), 225, 6, CUBIC, None, None),
    "mtex_data.ctf": ((38, 1330), 49981, 28015, ROCK, None, "cut off"),
    "mtex_sharp.txt": ((201, 101), 20151, 32, ["-3m:x"], None, "sheared"),
    "mtex_testdata_hex.ctf": ((30, 30), 900, 0, ["2/m:y"], "odd", None),
    "mtex_titanium.txt": ((97, 84), 8100, 0, HEXAGONAL, "odd", None),
    "mtex_twins.ctf": ((137, 167), 22879, 46, HEXAGONAL, None, None),
    "mtextools_MEA_60CR_1C.ctf": ((375, 500), 61735, 0, CUBIC, None, None),
    "mtextools_newTwins.cpr": ((137, 167), 22879, 46, HEXAGONAL, None, None),
    "orix_sdss_ferrite_austenite.ang": ((100, 117), 11700, 0, CUBIC * 2, None, None),
    "simplnx_in100.h5ebsd": ((2, 201, 189), 75978, 6926 + 7043, CUBIC, None, None),
}


@pytest.mark.parametrize("name", FILES)
def test_shape_and_counts(data, name):
    shape, points, unindexed, classes, hexagonal, warning = FILES[name]
    option = classes[0] if name.endswith((".txt", ".dream3d")) else None
    with pytest.warns(UserWarning, match=warning) if warning else nullcontext():
        field = read(data / "ebsd" / name, symmetry=option)
    assert field.shape == (*shape, 5)
    assert (field["mask"].sum() if "mask" in field.coords else np.prod(shape)) == points
    assert field[..., 0].count() == points - unindexed
    assert (symmetry(field), field.attrs.get("hexagonal")) == (classes, hexagonal)
    assert json.loads(json.dumps(field.attrs, allow_nan=False)) == field.attrs


def test_an_osc_gives_the_grains_of_its_ang(data):
    binary, text = (mfdask.grains(data / f"ebsd/ebsdlab_EBSD.{kind}") for kind in ("osc", "ang"))
    assert text.sizes["grain"] > 10
    np.testing.assert_array_equal(binary["grain_id"], text["grain_id"])
    np.testing.assert_allclose(binary["grain_size"], text["grain_size"], rtol=1e-4)
    np.testing.assert_allclose(binary["grain_spread"], text["grain_spread"], atol=1e-3)


def test_a_slice_of_an_h5ebsd_is_the_ang_that_it_was_made_from(data):
    volume = read(data / "ebsd/simplnx_in100.h5ebsd")
    first = read(data / "ebsd/ebsdlib_Out_Of_Order.ang")
    # The archive is stacked from high to low, and its half turn about y reverses that.
    np.testing.assert_allclose(volume.values[0], first.values, atol=1e-6)
    assert volume.attrs["step"] == [0.25, 0.25, 0.25]
    assert abs(np.dot(volume.attrs["euler_to_map"], first.attrs["euler_to_map"])) > 1 - 1e-9


def test_points_on_no_grid_are_refused(data, tmp_path):
    path = data / "ebsd" / "mtex_eclogite.ctf"
    (tmp_path / "grid.ctf").write_bytes(path.read_bytes().replace(b"Interactive", b"Grid"))
    for candidate in path, tmp_path / "grid.ctf":
        with pytest.raises(InputError, match="on no grid"):
            read(candidate)


def test_decimal_commas_change_nothing(data):
    us, european = (read(data / f"ebsd/ebsdlib_Test_{n}_1.ctf") for n in ("US", "European"))
    assert us.identical(european)


def test_points_overrule_a_three_dimensional_header(data):
    field = read(data / "ebsd/ebsdlib_Test_European_2.ctf", angle_unit="radians")
    assert field.shape == (1, 126, 5)


@pytest.mark.parametrize("name", ["ebsdlib_Out_Of_Order.ang", "ebsdlab_EBSD.ang"])
def test_every_line_is_at_its_coordinates(data, name):
    field = read(data / "ebsd" / name)
    table = np.loadtxt(data / "ebsd" / name)
    rows = np.rint(table[:, 4] / field.attrs["step"][0]).astype(int)
    columns = np.floor(table[:, 3] / field.attrs["step"][1] + 0.25).astype(int)
    indexed = (table[:, 6] >= 0) & (table[:, :3].max(axis=1) < 7)
    assert_angles(field.values[rows, columns], np.degrees(table[:, :3]), indexed)
    np.testing.assert_allclose(field.iq.values[rows, columns], table[:, 5], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:.*diffpy:DeprecationWarning")
@pytest.mark.parametrize("name", ["mtex_twins.ctf", "orix_sdss_ferrite_austenite.ang"])
def test_agrees_with_orix(data, name):
    xmap = pytest.importorskip("orix.io").load(data / "ebsd" / name)
    euler = xmap.rotations.to_euler(degrees=True).reshape(*xmap.shape, 3)
    assert_angles(read(data / "ebsd" / name), euler, xmap.phase_id.clip(0).reshape(xmap.shape))


def test_agrees_with_the_quaternions_that_dream3d_stored(data):
    path = data / "ebsd/damask_measured_v7.dream3d"
    with h5py.File(path) as file:
        stored = file["DataContainers/Small IN100/EBSD Scan Data/Quats"][0]
    # DREAM3D has the scalar last, and rotates the other way.
    dots = np.sum(
        read(path, symmetry="m-3m").values[..., [1, 2, 3, 0]] * stored * [-1, -1, -1, 1], -1
    )
    assert np.abs(dots).min() > 1 - 1e-5
