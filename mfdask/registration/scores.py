"""How well the points of one map fit another map, for every shift within a square.

A pair of points scores 1 if they have the same phase and orientation. The score falls with the
square of their misorientation, to 0 at `TOLERANCE`.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import kernel
from mfdask.crystal.misorientation import Symmetries, nearest_equivalent
from mfdask.crystal.quaternions import get_quaternion, product, unit_quaternion

# Two points agree within this angle, in degrees.
TOLERANCE = 5.0
_LEAST_COSINE = math.cos(math.radians(TOLERANCE) / 2)


def is_measured(points: NDArray[Any]) -> NDArray[np.bool_]:
    """Return which points are indexed. Some programs store the others as the angles 0, 0, 0."""
    return (points[..., 4] > 0) & (
        (points[..., 1] != 0) | (points[..., 2] != 0) | (points[..., 3] != 0)
    )


def as_planes(points: NDArray[np.float32], symmetry: Symmetries) -> NDArray[np.float32]:
    """Return a map as (row, component, column), with zeros for the points that are not measured.

    Each orientation is the equivalent with the least angle, so comparing it needs no symmetry.
    """
    planes = np.zeros((points.shape[0], 5, points.shape[1]), np.float32)
    _fill_planes(np.ascontiguousarray(points), is_measured(points), symmetry, planes)
    return planes


def score_shifts(
    planes: NDArray[np.float32],
    points: NDArray[np.float32],
    cells: NDArray[np.intp],
    symmetry: Symmetries,
    reach: int,
) -> NDArray[np.float32]:
    """Return the sum of the scores and the number of compared points, as (2, shift y, shift x).

    `cells` has for each point its row in `planes`, its column, and its column after a shift by an
    odd number of rows. The shifts run from -`reach` to `reach`.
    """
    totals = np.zeros((2, 2 * reach + 1, 2 * reach + 1), np.float32)
    _add_scores(planes, np.ascontiguousarray(points), cells, symmetry, totals)
    return totals


@kernel
def _fill_planes(points: Any, is_used: Any, symmetry: Symmetries, planes: Any) -> None:
    zero = np.float32(0)
    identity = np.float32(1), zero, zero, zero
    for y in range(points.shape[0]):
        for x in range(points.shape[1]):
            if is_used[y, x]:
                phase = points[y, x, 4]
                q = unit_quaternion(get_quaternion(points[y], x))
                q = nearest_equivalent(q, identity, symmetry, phase)
                planes[y, 0, x], planes[y, 1, x], planes[y, 2, x], planes[y, 3, x] = q
                planes[y, 4, x] = phase


@kernel
def _add_scores(planes: Any, points: Any, cells: Any, symmetry: Symmetries, totals: Any) -> None:
    reach = totals.shape[1] // 2
    least, scale = np.float32(_LEAST_COSINE), np.float32(1 / (1 - _LEAST_COSINE))
    zero, one = np.float32(0), np.float32(1)
    for i in range(len(points)):
        q, phase = get_quaternion(points, i), points[i, 4]
        group, size = symmetry.groups[int(phase)].T, symmetry.sizes[int(phase)]
        highest = zero
        for n in range(size):
            highest = max(highest, abs(product(q, get_quaternion(group, n))[0]))
        # An equivalent of a larger angle is beyond the tolerance from all that `planes` can hold.
        limit = math.cos(math.acos(min(highest, one)) + math.radians(TOLERANCE))
        counted = one
        for n in range(size):
            a, b, c, d = product(q, get_quaternion(group, n))
            if abs(a) < limit:
                continue
            for y in range(max(cells[i, 0] - reach, 0), min(cells[i, 0] + reach + 1, len(planes))):
                dy = y - cells[i, 0]
                first = cells[i, 1 + (dy & 1)] - reach
                start, stop = max(first, 0), min(first + 2 * reach + 1, planes.shape[2])
                w, u, v = planes[y, 0, start:], planes[y, 1, start:], planes[y, 2, start:]
                z, phases = planes[y, 3, start:], planes[y, 4, start:]
                sums = totals[0, dy + reach, start - first :]
                counts = totals[1, dy + reach, start - first :]
                for x in range(stop - start):
                    cosine = abs((a * w[x] + b * u[x]) + (c * v[x] + d * z[x]))
                    score = max((cosine - least) * scale, zero)
                    sums[x] += score if phases[x] == phase else zero
                    counts[x] += counted if phases[x] > zero else zero
            counted = zero
