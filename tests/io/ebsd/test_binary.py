"""HDF5 layouts and .crc records, built from their descriptions."""

import struct

import h5py
import numpy as np
import pytest

from mfdask.errors import InputError
from mfdask.io import ebsd
from mfdask.io.ebsd.hdf5 import access
from tests.io.ebsd.files import angles, assert_angles, honeycomb, read, save, square, symmetry

ANGLES = angles(3, 4)
RADIANS = np.radians(ANGLES).reshape(-1, 3).astype("f4")
PHASES = np.arange(12).reshape(3, 4) % 3
X, Y = (values.ravel().astype("f4") for values in square(3, 4, 0.1))


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(access, "BATCH_SIZE", 3)


def hdf5(path, *trees):
    """Write pairs of a group's path and its datasets. A dataset that is None is left out."""
    with h5py.File(path, "w") as file:
        for root, tree in trees:
            for name, value in tree.items():
                if value is not None:
                    file[f"{root}/{name}"] = value
    return path


def h5oina(**changes):
    """Return the path and the datasets of an .h5oina map with two phases, for `hdf5`."""
    tree = {"Data/Euler": RADIANS, "Data/Phase": PHASES.reshape(-1, 1).astype("u1")}
    tree |= {"Data/Band Contrast": np.arange(12), "Data/Error": np.where(PHASES, 1, 2).ravel()}
    tree |= {"Header/X Cells": [4], "Header/Y Cells": [3]}
    tree |= {"Header/X Step": np.float32([0.1]), "Header/Y Step": np.float32([0.1])}
    for number, name, laue, cell in (
        (1, "Quartz", 7, (90, 90, 120)),
        (2, "Augite", 2, (90, 105, 90)),
    ):
        phase = {"Phase Name": [name.encode()], "Laue Group": [laue]}
        phase |= {
            "Lattice Dimensions": [[5, 5, 6]],
            "Lattice Angles": np.radians([cell], dtype="f4"),
        }
        tree |= {f"Header/Phases/{number}/{key}": value for key, value in phase.items()}
    return "1/EBSD", tree | changes


@pytest.mark.parametrize("positions", [{}, {"Data/X": X, "Data/Y": Y}])
def test_h5oina(tmp_path, positions):
    field = read(hdf5(tmp_path / "map.h5oina", h5oina(**positions)))
    assert_angles(field, ANGLES, PHASES)
    assert symmetry(field) == ["-3m:y", "2/m:y"]
    assert field.attrs["step"] == [0.1, 0.1]
    assert field.attrs["phases"][1]["lattice"] == [5, 5, 6, 90, 105, 90]
    np.testing.assert_array_equal(field.bc.values.ravel(), np.arange(12))
    np.testing.assert_array_equal(field.error, np.where(PHASES, 0, 3))


def test_h5oina_outside_the_acquired_area(tmp_path):
    euler = RADIANS.copy()
    euler[-2:] = np.nan
    field = read(hdf5(tmp_path / "map.h5oina", h5oina(**{"Data/Euler": euler})))
    np.testing.assert_array_equal(field["mask"].values.ravel(), np.arange(12) < 10)


def test_h5oina_cleaned_copy_is_chosen_by_name(tmp_path):
    cleaned = "1/Data Processing", {"Data/Euler": RADIANS, "Data/Phase": np.ones(12)}
    path = hdf5(tmp_path / "map.bin", h5oina(), cleaned)
    assert_angles(read(path), ANGLES, PHASES)
    assert_angles(read(path, variable="Data Processing"), ANGLES)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"Data/Phase": None}, "Data/Phase is missing"),
        ({"Data/Phase": np.ones(11)}, "has shape 11, but there are 12 points"),
        ({"Data/Phase": [b"a"] * 12}, "does not hold numbers"),
        ({"Data/Euler": RADIANS.T}, "not three angles for each point"),
        ({"Header/X Cells": [3]}, "cannot be placed"),
        ({"Header/X Cells": [2**40]}, "number of cells"),
        ({"Header/X Step": None}, "no usable step"),
    ],
)
def test_inconsistent_hdf5(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        read(hdf5(tmp_path / "map.h5oina", h5oina(**changes)))


def test_a_size_that_the_file_cannot_hold_is_refused(tmp_path):
    changes = {"Data/Euler": None, "Data/Phase": None}
    changes |= {"Header/X Cells": [10**6], "Header/Y Cells": [10**6]}
    with h5py.File(hdf5(tmp_path / "map.h5oina", h5oina(**changes)), "a") as file:
        file.create_dataset("1/EBSD/Data/Euler", (10**12, 3), "f4", chunks=(100, 3))
        file.create_dataset("1/EBSD/Data/Phase", (10**12,), "u1", chunks=(100,))
    with pytest.raises(InputError, match="does not hold"):
        read(tmp_path / "map.h5oina")


def test_damaged_and_foreign_hdf5(tmp_path):
    whole = hdf5(tmp_path / "map.h5oina", h5oina()).read_bytes()
    with pytest.raises(InputError, match="damaged"):
        read(save(tmp_path, "cut.h5oina", whole[:2000]))
    assert not ebsd.recognises(hdf5(tmp_path / "image.h5", ("", {"Data/Phase": np.ones(3)})))
    with pytest.raises(InputError, match="Thermo Fisher"):
        read(hdf5(tmp_path / "map.h5", ("Site", {"EBSD/MapData/EulerAngles": ANGLES})))


def edax(name, radians=RADIANS, x=X, y=Y, grid="SqrGrid"):
    """Return the path and the datasets of an EDAX scan whose second point is unindexed."""
    tree = {f"Data/{t}": a for t, a in zip(("Phi1", "Phi", "Phi2"), radians.T, strict=True)}
    tree |= {"Data/Phase": np.zeros(12, "i1"), "Data/CI": np.where(np.arange(12) == 1, -1, 0.5)}
    tree |= {"Data/X Position": x, "Data/Y Position": y, "Header/Grid Type": [grid.encode()]}
    tree |= {"Header/nColumns": [4], "Header/nRows": [3], "Header/Phase/1/LGsymID": [62]}
    return f"{name}/EBSD", tree


def test_edax_scans(tmp_path):
    path = hdf5(tmp_path / "map.h5", edax(" Area/Scan 10", RADIANS[::-1]), edax(" Area/Scan 9"))
    indexed = np.arange(12).reshape(3, 4) != 1
    with pytest.warns(UserWarning, match="several scans"):
        assert_angles(read(path), ANGLES, indexed)
    assert_angles(read(path, variable="scan 10"), ANGLES[::-1, ::-1], indexed)
    with pytest.raises(InputError, match="choose from Area/Scan 9, Area/Scan 10"):
        read(path, variable="Area")


@pytest.mark.parametrize("dummy", [-1111111, 0])
def test_edax_hexagonal_padding(tmp_path, dummy):
    x, y, has_point = honeycomb(3, 4)
    x[~has_point] = y[~has_point] = dummy
    field = read(hdf5(tmp_path / "map.oh5", edax("a", x=x.ravel(), y=y.ravel(), grid="HexGrid")))
    assert (field.attrs["hexagonal"], symmetry(field)) == ("odd", ["6/mmm"])
    np.testing.assert_array_equal(field["mask"], has_point)


@pytest.mark.parametrize("by_beam", [True, False])
def test_bruker(tmp_path, by_beam):
    order = np.random.default_rng(0).permutation(12) if by_beam else np.arange(12)
    degrees = ANGLES.reshape(-1, 3)[order].T
    tree = {f"Data/{t}": a for t, a in zip(("phi1", "PHI", "phi2"), degrees, strict=True)}
    tree |= {"Data/Phase": PHASES.ravel()[order], "Data/MAD": np.ones(12)}
    if by_beam:
        tree |= {"Data/X BEAM": 8 + 2 * (order % 4), "Data/Y BEAM": 2 * (order // 4)}
    tree |= {"Header/NCOLS": 4, "Header/NROWS": 3, "Header/XSTEP": 1.5, "Header/YSTEP": 1.5}
    tree |= {"Header/Phases/1/IT": 229, "Header/Phases/2/IT": 62, "Header/Phases/2/Name": "Fe3C"}
    field = read(hdf5(tmp_path / "map.h5", ("Scan 0/EBSD", tree)))
    assert_angles(field, ANGLES, PHASES)
    assert (symmetry(field), field.attrs["step"]) == (["m-3m", "mmm"], [1.5, 1.5])


@pytest.mark.parametrize("nx", [True, False])
def test_dream3d(tmp_path, nx):
    euler, phase = angles(2, 3, 4), np.array([PHASES, PHASES[::-1]])
    good = np.arange(24).reshape(2, 3, 4) != 5
    geometry = {
        "DIMENSIONS": [4, 3, 2],
        "SPACING": np.float32([0.1, 0.2, 0.3]),
        "ORIGIN": [5, 0, 0],
    }
    tree = {"Cells/EulerAngles": np.radians(euler), "Cells/Phases": phase[..., None]}
    tree |= {"Cells/Mask": good[..., None], "Grains/EulerAngles": np.zeros((7, 3))}
    tree |= {"Ensemble/CrystalStructures": [[999], [0], [10]], "Ensemble/PhaseName": list("?ab")}
    tree |= {} if nx else {f"_SIMPL_GEOMETRY/{key}": value for key, value in geometry.items()}
    root = "DataStructure/Image" if nx else "DataContainers/Image"
    with h5py.File(hdf5(tmp_path / "map.dream3d", (root, tree)), "a") as file:
        file[root].attrs.update({f"_{key}": value for key, value in geometry.items() if nx})
    field = read(tmp_path / "map.dream3d")
    assert_angles(field, euler, phase * good)
    assert symmetry(field) == ["6/mmm", "-3m:x"]
    assert field.attrs["step"] == [0.3, 0.2, 0.1]
    # The origin is the corner of the first cell.
    assert [field[axis][0] for axis in "xyz"] == [5.05, 0.1, 0.15]


CPR = (
    "[Job]\nxcells=4\nYCELLS=3\nGridDistX=0,5\nGridDistY=0,5\n"
    "[Fields]\nCount=5\nField1=3\nField2=4\nField3=5\nField4=101\nField5=7\n"
    "[Phases]\nCount=2\n[Phase1]\nLaueGroup=11\n[Phase2]\nStructureName=Ti\nLaueGroup=9\n"
)
CRC = b"".join(struct.pack("<B4fB", PHASES.flat[i], *RADIANS[i], 9, i) for i in range(12))


@pytest.mark.parametrize("name", ["Map.cpr", "Map.CRC"])
def test_cpr_by_either_name(tmp_path, name):
    save(tmp_path, "Map.cpr", CPR)
    save(tmp_path, "Map.CRC", CRC)
    field = read(tmp_path / name)
    assert_angles(field, ANGLES, PHASES)
    assert (symmetry(field), field.attrs["step"]) == (["m-3m", "6/mmm"], [0.5, 0.5])
    np.testing.assert_array_equal(field.bc.values.ravel(), np.arange(12))


def test_crc_of_the_wrong_length(tmp_path):
    path = save(tmp_path, "map.cpr", CPR)
    with pytest.raises(InputError, match=r"map\.crc, must be in the same folder"):
        read(path)
    save(tmp_path, "map.crc", CRC[:-40])
    with pytest.warns(UserWarning, match="cut off"):
        assert read(path)["mask"].sum() == 9
    save(tmp_path, "map.crc", CRC * 2)
    with pytest.raises(InputError, match="cannot be placed"):
        read(path)
