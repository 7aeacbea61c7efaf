"""Where a phase's Laue class and crystal frame come from."""

import numpy as np
import pytest

import mfdask
from mfdask.errors import InputError
from tests.io.ebsd import files
from tests.io.ebsd.files import ang_text, angles, ctf_text, read, save, square, symmetry
from tests.io.ebsd.test_binary import CPR, CRC, edax, h5oina, hdf5

CUBIC_CELL = "3 3 3 90 90 90"
TETRAGONAL_CELL = "3 3 5 90 90 90"
ORTHORHOMBIC_CELL = "3 4 5 90 90 90"
HEXAGONAL_CELL = "3 3 5 90 90 120"
MONOCLINIC_CELL = "3 4 5 90 105 90"
TRICLINIC_CELL = "3 4 5 80 95 100"
# The first and last code of each Laue class, by the order of the 32 point groups.
CODES = [
    (100, 101, "-1", TRICLINIC_CELL),
    (102, 104, "2/m:y", MONOCLINIC_CELL),
    (105, 107, "mmm", ORTHORHOMBIC_CELL),
    (108, 110, "4/m", TETRAGONAL_CELL),
    (111, 114, "4/mmm", TETRAGONAL_CELL),
    (115, 116, "-3", HEXAGONAL_CELL),
    (117, 119, "-3m:x", HEXAGONAL_CELL),
    (120, 122, "6/m", HEXAGONAL_CELL),
    (123, 126, "6/mmm", HEXAGONAL_CELL),
    (127, 128, "m-3", CUBIC_CELL),
    (129, 131, "m-3m", CUBIC_CELL),
]


def ang_with(folder, *header):
    return save(folder, "map.ang", ang_text(angles(2, 3), *square(2, 3), header=header))


@pytest.mark.parametrize("key", ["Symmetry", "PointGroupID"])
@pytest.mark.parametrize(("first", "last", "laue", "cell"), CODES)
def test_point_group_codes_of_edax(tmp_path, key, first, last, laue, cell):
    for code in range(first, last + 1):
        path = ang_with(tmp_path, "Phase 1", f"{key} {code}", f"LatticeConstants {cell}")
        assert symmetry(read(path)) == [laue], code


@pytest.mark.parametrize(
    ("symbol", "cell", "laue"),
    [
        ("112", "3 4 5 90 90 105", "2/m:z"),
        ("121", MONOCLINIC_CELL, "2/m:y"),
        ("112", CUBIC_CELL, "2/m:z"),
    ],
)
def test_monoclinic_symbols_that_look_like_codes(tmp_path, symbol, cell, laue):
    path = ang_with(tmp_path, "Phase 1", f"Symmetry {symbol}", f"LatticeConstants {cell}")
    assert symmetry(read(path)) == [laue]


@pytest.mark.parametrize("key", ["LGsymID", "PGsymID"])
def test_point_group_code_in_hdf5(tmp_path, key):
    root, tree = edax("a")
    tree |= {"Header/Phase/1/LGsymID": None} | {f"Header/Phase/1/{key}": [128]}
    assert symmetry(read(hdf5(tmp_path / "map.oh5", (root, tree)))) == ["m-3"]


def test_the_space_group_stands_in_for_a_missing_laue_class(tmp_path):
    save(tmp_path, "map.crc", CRC)
    cpr = save(tmp_path, "map.cpr", CPR.replace("LaueGroup=9", "LaueGroup=\nSpaceGroup=194"))
    assert symmetry(read(cpr)) == ["m-3m", "6/mmm"]
    assert "The Laue class of Ti is taken from its space group, 194." in read(cpr).attrs["notes"]
    text = ctf_text(angles(2, 3), phases=[files.QUARTZ.replace("\t7\t", "\t0\t")])
    assert symmetry(read(save(tmp_path, "map.ctf", text))) == ["-3m:y"]
    changes = {"Header/Phases/1/Laue Group": None, "Header/Phases/1/Space Group": [162]}
    assert symmetry(read(hdf5(tmp_path / "map.h5oina", h5oina(**changes))))[0] == "-3m:x"


def test_the_suggested_class_fits_the_cell(tmp_path):
    unknown = files.HEXAGONAL.replace("9\t194", "0\t0")
    path = save(tmp_path, "map.ctf", ctf_text(angles(2, 3), phases=[files.QUARTZ, unknown]))
    with pytest.raises(InputError, match=r"for Magnesium.*--symmetry -3m,6/mmm$"):
        read(path)


def test_acquisition_surface_may_be_spelt_as_one_word(tmp_path):
    save(tmp_path, "map.crc", CRC)
    path = save(tmp_path, "map.cpr", CPR + "[AcquisitionSurface]\nEuler1=0\nEuler2=90\nEuler3=0\n")
    assert read(path).attrs["acquisition_euler"] == [0, 90, 0]


def quartz(folder, alignment, two_fold_axis):
    """Write a map of one crystal, whose right half is stored as an equivalent orientation."""
    crystal = files.rotation([17, 29, 11])
    copy = crystal * files.Rotation.from_euler(two_fold_axis, 180, degrees=True)
    x, y = (values.ravel() for values in square(6, 8))
    radians = np.where((x < 2)[:, None], crystal.as_euler("ZXZ"), copy.as_euler("ZXZ"))
    root, tree = edax("Scan", radians % (2 * np.pi), x=x, y=y)
    tree |= {"Data/Phase": np.zeros(48), "Data/CI": None, "Header/Phase/1/LGsymID": [32]}
    tree |= {"Header/nColumns": [8], "Header/nRows": [6], "Header/Cartesian Alignment": alignment}
    return hdf5(folder / "quartz.oh5", (root, tree))


@pytest.mark.parametrize(
    ("alignment", "axis", "frame"),
    [
        ("a* || x, c || z", "y", "x||a*"),
        ("X||A*, Z||C", "y", "x||a*"),
        ("b || y, c || z", "y", "x||a*"),
        ("a || x, c* || z", "x", "x||a"),
        ("a || x, c || z", "x", "x||a"),
        (None, "x", "x||a"),
    ],
)
def test_cartesian_alignment(tmp_path, alignment, axis, frame):
    path = quartz(tmp_path, alignment, axis)
    field = read(path)
    assert symmetry(field) == [f"-3m:{axis}"]
    assert field.attrs["crystal_frame"] == field.attrs["phases"][0]["crystal_frame"] == frame
    assert mfdask.grains(path).sizes["grain"] == 1


@pytest.mark.parametrize("alignment", ["c || x, a || y", "standard"])
def test_an_unknown_alignment_gets_a_warning(tmp_path, alignment):
    with pytest.warns(UserWarning, match="Cartesian Alignment .* is not a crystal frame"):
        assert symmetry(read(quartz(tmp_path, alignment, "x"))) == ["-3m:x"]
