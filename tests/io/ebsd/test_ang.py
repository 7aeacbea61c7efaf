"""Reading .ang files, and folders of them as stacks of slices."""

import numpy as np
import pytest

from mfdask.errors import InputError
from tests.io.ebsd.files import (
    NICKEL,
    ang_text,
    angles,
    assert_angles,
    honeycomb,
    read,
    save,
    square,
    symmetry,
)

ANGLES = angles(2, 3)
GRID = square(2, 3)


def phase_lines(number, name, code, cell="3 3 5 90 90 120"):
    return [
        f"Phase {number}",
        f"MaterialName {name}",
        f"Symmetry {code}",
        f"LatticeConstants {cell}",
    ]


def ang(folder, euler=ANGLES, grid=GRID, name="map.ang", **keys):
    return save(folder, name, ang_text(euler, *grid, **keys))


@pytest.mark.parametrize("phase", [0, 1])
@pytest.mark.parametrize("columns", [5, 6, 7, 8, 9, 10, 12])
def test_one_phase_is_fully_indexed(tmp_path, phase, columns):
    field = read(ang(tmp_path, phase=phase, columns=columns))
    assert_angles(field, ANGLES)
    assert len(field.coords) == columns - 3 - (columns > 7)
    assert field.attrs["crystal_frame"] == "x||a"


@pytest.mark.parametrize(("separator", "point"), [(",", "."), (";", "."), (";", ",")])
def test_points_may_have_the_separators_of_a_spreadsheet(tmp_path, separator, point):
    path = ang(tmp_path)
    expected = read(path).values
    lines = [
        line if line.startswith("#") else separator.join(line.replace(".", point).split())
        for line in path.read_text().splitlines()
    ]
    np.testing.assert_array_equal(read(save(tmp_path, "b.ang", "\n".join(lines))), expected)


def test_phases_match_by_number_and_not_by_order(tmp_path):
    phase = [[1, 2, 0], [2, -1, 1]]
    field = read(
        ang(tmp_path, phase=phase, header=phase_lines(2, "Ti", 62) + phase_lines(1, "Quartz", 32))
    )
    assert_angles(field, ANGLES, np.maximum(phase, 0))
    assert symmetry(field) == ["-3m:x", "6/mmm"]


def test_emsphinx_counts_from_zero(tmp_path):
    header = [
        *phase_lines(1, "", 43),
        "NumberFamilies 0",
        *phase_lines(2, "", 62),
        "NumberFamilies 0",
    ]
    field = read(ang(tmp_path, phase=[[0, 1, 255], [1, 0, 0]], header=header))
    assert_angles(field, ANGLES, [[1, 2, 0], [2, 1, 1]])


def test_marks_of_unindexed_points(tmp_path):
    euler = ANGLES.copy()
    euler[0, 0], euler[0, 1, 1:] = 720, 720
    field = read(ang(tmp_path, euler, ci=[[0, 0, -1], [-2, 0, 0.1]]))
    assert_angles(field, ANGLES, [[0, 0, 0], [0, 1, 1]])


def test_zero_angles_give_a_warning(tmp_path):
    with pytest.warns(UserWarning, match=r"^map\.ang: 3 point.* 0, 0, 0"):
        read(ang(tmp_path, ANGLES * [[[0]], [[1]]]))


@pytest.mark.parametrize(
    ("code", "cell", "expected"),
    [
        (2, "5 6 7 90 105 90", "2/m:y"),
        (2, "5 6 7 90 90 90", "2/m:z"),
        (20, "5 6 7 90 90 90", "2/m:y"),
        (21, "5 6 7 100 90 90", "2/m:x"),
        ("m-3m", "", "m-3m"),
        (23, "5 5 5 90 90 90", "m-3"),
    ],
)
def test_laue_class_follows_from_code_and_cell(tmp_path, code, cell, expected):
    assert symmetry(read(ang(tmp_path, header=phase_lines(1, "A", code=code, cell=cell)))) == [
        expected
    ]


def test_hexagonal_rows_of_3_2_and_3_points(tmp_path):
    x, y, has_point = honeycomb(3, 3)
    header = [*NICKEL, "GRID: HexGrid", "XSTEP: 1", "NCOLS_ODD: 3", "NCOLS_EVEN: 2", "NROWS: 3"]
    field = read(
        ang(tmp_path, angles(3, 3)[has_point], (x[has_point], y[has_point]), header=header)
    )
    assert field["mask"].sum() == 8
    assert field.attrs["hexagonal"] == "odd"
    assert_angles(field, angles(3, 3), has_point)


@pytest.mark.parametrize("short", [True, False])
@pytest.mark.parametrize("rows", [2, 4, 5])
@pytest.mark.parametrize(("shifted", "name"), [(0, "even"), (1, "odd")])
def test_hexagonal_grid_shows_in_the_coordinates(tmp_path, shifted, name, rows, short):
    x, y, has_point = honeycomb(rows, 6, shifted=shifted, short=short)
    field = read(ang(tmp_path, angles(rows, 6)[has_point], (x[has_point] - 2, y[has_point])))
    assert field.attrs["hexagonal"] == name
    assert field.attrs["step"] == pytest.approx([0.866025, 1], abs=1e-5)
    assert field.x.values.tolist() == [-2, -1, 0, 1, 2, 3]
    assert_angles(field, angles(rows, 6), has_point)


def test_shifted_columns_are_refused(tmp_path):
    x, y, _ = honeycomb(6, 6)
    with pytest.raises(InputError, match="shifted columns"):
        read(ang(tmp_path, angles(6, 6), (y, x)))


def test_astar_positions_are_in_nanometres(tmp_path):
    field = read(ang(tmp_path, header=["File created from ACOM RES results", *NICKEL[1:]]))
    assert field.attrs["step"] == pytest.approx([0.0005, 0.0005])


def test_named_columns_and_notes(tmp_path):
    header = [*NICKEL, "NOTES: Start", "Symmetry 1", "Phase 2", "NOTES: End"]
    header += ["COLUMN_HEADERS: phi1, PHI, phi2, x, y, IQ, CI, Phase index, SEM, Fit, Ni K, Mask"]
    field = read(ang(tmp_path, header=header, columns=12, name="map.txt"))
    assert symmetry(field) == ["m-3m"]
    assert (field.ni_k == 3).all()
    assert "mask" not in field.coords


def test_degrees_need_the_option(tmp_path):
    path = ang(tmp_path, np.degrees(ANGLES))
    with pytest.raises(InputError, match="--angle-unit degrees"):
        read(path)
    assert_angles(read(path, angle_unit="degrees"), ANGLES)


def test_missing_header_needs_the_symmetry(tmp_path):
    path = ang(tmp_path, header=[])
    with pytest.raises(InputError, match="--symmetry"):
        read(path)
    assert_angles(read(path, symmetry="m-3m"), ANGLES)


def test_slices_stack_in_natural_order(tmp_path):
    euler = angles(3, 2, 3)
    for name, layer in zip(("s8.ANG", "s9.ANG", "s10.ANG"), euler, strict=True):
        ang(tmp_path, layer, name=name)
    save(tmp_path, "notes.txt", "polished")
    field = read(tmp_path, z_step=0.2)
    assert_angles(field, euler)
    assert field.z.values.tolist() == [0, 0.2, 0.4]
    with pytest.warns(UserWarning, match="--z-step"):
        assert read(tmp_path).attrs["step"] == [0.5, 0.5, 0.5]


def test_short_slice_is_masked(tmp_path):
    ang(tmp_path, name="1.ang")
    ang(tmp_path, ANGLES[:1], square(1, 3), name="2.ang")
    with pytest.warns(UserWarning, match=r"the first is 2\.ang"):
        assert read(tmp_path, z_step=1)["mask"].sum() == 9


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        (
            "2.ang",
            ang_text(ANGLES, *GRID, header=phase_lines(1, "Ti", 62)),
            r"2\.ang lists other phases",
        ),
        ("2.ang", ang_text(ANGLES, *GRID) + "1 2\n", r"2\.ang: line 11 has 2 columns"),
        ("2.ctf", "Channel Text File", r"mixes \.ang and \.ctf"),
    ],
    ids=lambda _: "",
)
def test_bad_slice_is_named(tmp_path, name, text, message):
    ang(tmp_path, name="1.ang")
    save(tmp_path, name, text)
    with pytest.raises(InputError, match=message):
        read(tmp_path, z_step=1)
