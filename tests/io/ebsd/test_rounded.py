"""Maps whose coordinates have five digits, which are too few to tell the points apart."""

import numpy as np
import pytest

from mfdask.errors import InputError
from mfdask.io.ebsd import parts, text_points
from tests.io.ebsd.files import angles, assert_angles, ctf_text, read, save, split
from tests.io.workers import rough_workers


@pytest.mark.parametrize(
    ("shape", "origin", "step"),
    [
        ((3, 500), (9900, 0), 0.5),
        ((300, 4), (0, 9950), 0.25),
        ((30, 40), (12345.3, -20000.2), 0.1),
        ((3, 300), (990, 0), 0.05),
        # These coordinates also fit a step of 1, with empty columns.
        ((3, 200), (9990, 0), 1.1),
        ((1, 60), (9990, 0), 0.5),
        ((20, 3, 30), (9995, 0, 9998), 0.5),
    ],
)
def test_the_header_and_the_order_place_the_points(tmp_path, monkeypatch, shape, origin, step):
    monkeypatch.setattr(text_points, "_BLOCK_SIZE", 1001)
    monkeypatch.setattr(parts, "_LEAST_POINTS", 1)
    euler = angles(*shape)
    path = save(tmp_path, "map.ctf", ctf_text(euler, step=step, origin=origin, digits=".5g"))
    with rough_workers(3):
        field = read(path)
    assert_angles(field, euler)
    assert field.attrs["step"] == [step] * len(shape)
    found = [field[axis].values[0] for axis in "xyz"[: len(shape)]]
    np.testing.assert_allclose(found, origin, rtol=0, atol=step)


def test_a_rounded_step_does_not_add_up(tmp_path):
    euler = angles(2, 9000)
    text = ctf_text(euler, step=1 / 3, origin=(9000, 0), digits=".5g").replace(
        "0.33333\n", "0.333\n"
    )
    field = read(save(tmp_path, "map.ctf", text))
    assert_angles(field, euler)
    np.testing.assert_allclose(field["x"], 9000 + np.arange(9000) / 3, rtol=0, atol=0.05)


def test_slices_and_a_file_that_is_cut_off(tmp_path):
    euler = angles(2, 4, 60)
    for n in range(2):
        save(tmp_path, f"s{n}.ctf", text := ctf_text(euler[n], origin=(9990, 0), digits=".5g"))
    assert_angles(read(tmp_path, z_step=1), euler)
    with pytest.warns(UserWarning, match="cut off"):
        field = read(save(tmp_path, "cut.ctf", text.splitlines(keepends=True)[:-70]))
    assert_angles(field, euler[1, :3], np.arange(180).reshape(3, 60) < 170)


@pytest.mark.parametrize("order", [np.r_[:100, 101:180], np.r_[:90, 100:110, 90:100, 110:180]])
def test_a_lost_or_moved_point_is_not_hidden(tmp_path, order):
    header, points = split(ctf_text(angles(3, 60), origin=(9990, 0), digits=".5g"))
    with pytest.raises(InputError, match="must list every cell of the header's grid, row by row"):
        read(save(tmp_path, "map.ctf", header + [points[i] for i in order]))


def test_exact_coordinates_of_five_digits_keep_their_gap(tmp_path):
    euler = angles(6, 5)
    header, points = split(ctf_text(euler, step=1, origin=10000, digits=".5g"))
    field = read(save(tmp_path, "map.ctf", header + points[:10] + points[15:]))
    assert_angles(field, euler, (np.arange(6) != 2)[:, None])
