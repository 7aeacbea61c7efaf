"""What --symmetry means to a job, for every kind of input."""

import numpy as np
import pytest

import mfdask
from mfdask.commands.convert import convert
from tests.io.ebsd import files
from tests.io.ebsd.files import ang_text, ctf_text, read, save, square
from tests.io.ebsd.test_binary import h5oina, hdf5

PHASES = np.repeat([1, 2], 6).reshape(3, 4)
EULER = np.full((3, 4, 3), 20.0)
X, Y = square(3, 4)


def ctf(folder):
    return save(folder, "map.ctf", ctf_text(EULER, PHASES, (files.CUBIC, files.HEXAGONAL)))


def ang(folder):
    header = (*files.NICKEL, "Phase 2", "Symmetry 62")
    return save(folder, "map.ang", ang_text(EULER, X, Y, PHASES, header=header))


def table(folder):
    rows = [f"20,20,20,{x},{y},{p}\n" for x, y, p in zip(X.flat, Y.flat, PHASES.flat, strict=True)]
    return save(folder, "map.csv", ["phi1,Phi,phi2,x,y,phase\n", *rows])


def aztec(folder):
    changes = {"Data/Euler": np.radians(EULER).reshape(-1, 3), "Data/Phase": PHASES.ravel()}
    return hdf5(folder / "map.h5oina", h5oina(**changes))


def dream3d(folder):
    tree = {"Cells/EulerAngles": np.radians(EULER)[None], "Cells/Phases": PHASES[None]}
    tree |= {"_SIMPL_GEOMETRY/DIMENSIONS": [4, 3, 1], "_SIMPL_GEOMETRY/SPACING": [1, 1, 1]}
    return hdf5(folder / "map.dream3d", ("DataContainers/Image", tree))


def store(folder):
    convert(str(ctf(folder)), output=str(folder / "map.zarr"))
    return folder / "map.zarr"


def crystal_map(folder):
    pytest.importorskip("orix")
    from mfdask.io.ebsd.crystal_map import to_crystal_map

    xmap = to_crystal_map(read(ctf(folder)))
    xmap.phases[1].point_group = None
    return xmap


@pytest.mark.parametrize("build", [ctf, ang, table, aztec, dream3d, store, crystal_map])
def test_one_class_applies_to_all_phases(tmp_path, build):
    result = mfdask.grains(build(tmp_path), symmetry="mmm")
    assert result.attrs["manifold_settings"]["symmetry"] == ["mmm", "mmm"]
    assert result["grain_phase"].values.tolist() == [1, 2]


@pytest.mark.parametrize("build", [ctf, store])
@pytest.mark.parametrize(
    ("option", "expected"),
    [
        ("-3m", ["-3m:y", "-3m:y"]),
        ("cubic,-3m", ["m-3m", "-3m:y"]),
        ("432;321", ["m-3m", "-3m:y"]),
        ("m-3m,-3m:x", ["m-3m", "-3m:x"]),
    ],
)
def test_the_crystal_frame_places_the_two_fold_axes(tmp_path, build, option, expected):
    result = mfdask.grains(build(tmp_path), symmetry=option)
    assert result.attrs["manifold_settings"]["symmetry"] == expected
