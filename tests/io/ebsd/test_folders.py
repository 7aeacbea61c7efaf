"""Folders of maps whose names or places show that they are not evenly stacked slices."""

import numpy as np
import pytest

from mfdask.errors import InputError
from tests.io.ebsd.files import ang_text, angles, assert_angles, ctf_text, read, save, square


def slices(folder, names):
    """Write a slice for each name, and return the angles of the volume."""
    euler = angles(len(names), 3, 4)
    for name, degrees in zip(names, euler, strict=True):
        save(folder, f"{name}.ctf", ctf_text(degrees))
    return euler


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("s00 s01 s02 s07", r"missing \(4 between s02.ctf and s07.ctf\)"),
        ("Ni3_10 Ni3_30 Ni3_40", r"missing \(1 between Ni3_10.ctf and Ni3_30.ctf\)"),
        ("z0.05 z0.1 z0.2", r"missing \(1 between z0.1.ctf and z0.2.ctf\)"),
        ("1 2 4 6 8 10", r"1 between 6.ctf and 8.ctf, and more\)"),
        ("r0c0 r0c1 r1c0 r1c1", "more than one number changes between r0c0.ctf and r1c1.ctf"),
    ],
)
def test_uneven_numbers_give_a_warning(tmp_path, names, message):
    euler = slices(tmp_path, names.split())
    with pytest.warns(UserWarning, match=f"{tmp_path.name}: .*{message}"):
        assert_angles(read(tmp_path, z_step=1), euler)


@pytest.mark.parametrize(
    "names",
    ["s0 s5 s10", "z0.05 z0.1 z0.15 z0.2", "s1.9 s1.10 s1.11", "a b c", "1_0950 2_1020 3_1400"],
)
def test_even_numbers_give_the_order(tmp_path, names):
    euler = slices(tmp_path, names.split())
    assert_angles(read(tmp_path, z_step=1), euler)


@pytest.mark.parametrize("shift", [(4.5, 0), (0, 6), (100.123, 0)])
@pytest.mark.parametrize("suffix", [".ctf", ".ang"])
def test_tiles_are_refused(tmp_path, shift, suffix):
    x, y = square(12, 12)
    for n, euler in enumerate(angles(2, 12, 12)):
        dx, dy = n * np.array(shift)
        as_ctf = ctf_text(euler, origin=(dx, dy))
        save(
            tmp_path,
            f"t{n}{suffix}",
            as_ctf if suffix == ".ctf" else ang_text(euler, x + dx, y + dy),
        )
    with pytest.raises(InputError, match=rf"t0\{suffix} and t1\{suffix} lie side by side.*stitch"):
        read(tmp_path)


def test_a_distance_between_slices_overrules_the_refusal(tmp_path):
    for n, euler in enumerate(angles(2, 12, 12)):
        save(tmp_path, f"s{n}.ctf", ctf_text(euler, origin=(4.5 * n, 0)))
    with pytest.warns(UserWarning, match="read as slices because of --z-step"):
        assert read(tmp_path, z_step=1).shape == (2, 12, 21, 5)
