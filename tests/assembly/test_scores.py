"""The compiled scores against a plain comparison of all points under all symmetries."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mfdask.crystal.symmetry import rotations
from mfdask.registration.geometry import Frame, Placement
from mfdask.registration.overlaps import Crystals, Map, Overlap, Pair
from mfdask.registration.slices import _trend
from mfdask.registration.tiles import _solve


def _scattered(shape, classes, rng):
    """Return points near the border of the fundamental zone, as any of their equivalents."""
    points = np.empty((*shape, 5), np.float32)
    for cell in np.ndindex(shape):
        phase = rng.integers(len(classes))
        group = Rotation.from_quat(rotations(classes[phase]), scalar_first=True)
        border = Rotation.from_rotvec(group[-1].as_rotvec() / 2)
        noise = Rotation.from_rotvec(rng.normal(0, 2, 3), degrees=True)
        turned = border * noise * group[rng.integers(len(group))]
        points[cell] = *turned.as_quat(scalar_first=True), phase + 1
    points[rng.random(shape) < 0.2] = np.nan
    return points


@pytest.mark.parametrize(
    ("classes", "leans"),
    [(["m-3m"], (0, 0)), (["6/mmm", "m-3m"], (0.5, -0.5)), (["2/m:y", "-3m:x"], (-0.5, 0.5))],
)
def test_each_shift_has_the_scores_of_a_plain_comparison(classes, leans):
    rng = np.random.default_rng(0)
    points = [_scattered(shape, classes, rng) for shape in ((6, 7), (5, 4))]
    maps = [
        Map(Frame(p.shape[:2], lean), p.__getitem__) for p, lean in zip(points, leans, strict=True)
    ]
    offset = (1, 2 + leans[0])
    overlap = Overlap(Pair(*maps, Placement(offset)), Crystals.of(classes), margin=9)

    expected = np.zeros((2, 7, 7))
    for a, b in np.ndindex(42, 20):
        (y, x), (v, u) = divmod(a, 7), divmod(b, 4)
        p, q = points[0][y, x], points[1][v, u]
        dy = y - v - offset[0]
        dx = x + leans[0] * (y % 2) - u - leans[1] * (v % 2) - offset[1] - leans[0] * (dy % 2)
        if np.isnan(p[4] + q[4]) or max(abs(dy), abs(dx)) > 3:
            continue
        group = Rotation.from_quat(rotations(classes[int(p[4]) - 1]), scalar_first=True)
        first, second = Rotation.from_quat([p[:4], q[:4]], scalar_first=True)
        angle = np.degrees((first.inv() * second * group).magnitude().min())
        expected[:, dy + 3, int(dx) + 3] += max(1 - (angle / 5) ** 2, 0) * (p[4] == q[4]), 1
    assert expected[0].sum() > 20
    np.testing.assert_allclose(overlap.totals(Placement((0, 0)), 3), expected, atol=0.01)


def test_one_wrong_offset_does_not_move_the_tiles():
    true = 100.0 * np.indices((3, 3)).reshape(2, -1).T
    links = [(a, b) for a in range(9) for b in range(a, 9) if abs(true[b] - true[a]).sum() == 100]
    found = {(a, b): (true[b] - true[a], 100.0) for a, b in links}
    found[3, 4] = np.array([17.0, 80]), 100.0
    errors = _solve(true + np.random.default_rng(0).integers(-9, 9, (9, 2)), found, links) - true
    assert np.ptp(errors, axis=0).max() < 0.2


def test_chance_is_seldom_taken_for_a_slant():
    places = np.random.default_rng(0).normal(0, 4, (200, 31, 2))
    for shifts in (np.diff(places, axis=1), places[:, 1:]):
        assert np.mean([_trend(each).any() for each in shifts]) < 0.05
    slopes = np.array([_trend(each + 1) for each in np.diff(places, axis=1)])
    assert (abs(slopes - 1) < 0.3).mean() > 0.9
