"""Kernels for the distance between orientations, 16 at a time.

The distance is the paper's: the least arccos |<q1, q2 s>| over the symmetry rotations s, which is
half the misorientation angle.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.elementary import polynomial
from mfdask.compiled.jit import helper, kernel
from mfdask.compiled.lanes import (
    LANES,
    absolute,
    full,
    load,
    maximum,
    minimum,
    round_like,
    sqrt,
    store,
    to_bits,
    where,
)
from mfdask.crystal.quaternions import inverse, load_quaternions, product
from mfdask.crystal.symmetry import rotations

# This polynomial interpolates arccos(t) / sqrt(1 - t) on [0, 1] at Chebyshev points, with an error
# below 1e-12.
_ARCCOS = (
    1.5707963267945748,
    -0.21460183647487266,
    0.08904861412540399,
    -0.0507925940458484,
    0.03367824483806108,
    -0.02434886987814466,
    0.018531948175737965,
    -0.014348910635092185,
    0.010735498620696098,
    -0.0072060198311062,
    0.003964646087427224,
    -0.0016099145369870324,
    0.00041747465729713445,
    -5.10455242225102e-05,
)
_CUBIC = 24  # No other Laue class has this number of rotations.


def symmetry_groups(symmetry: Sequence[str]) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """Return each phase's symmetry rotations, padded to one length, and how many each has."""
    groups = [rotations(name) for name in symmetry]
    sizes = np.array([len(group) for group in groups])
    return np.array([np.resize(group, (sizes.max(), 4)) for group in groups]), sizes


@helper
def arccos(cosine: Any, like: Any) -> Any:
    """Return the arccos of a cosine that is not negative, at the precision of `like`."""
    cosine = minimum(cosine, 1.0)
    return sqrt(round_like(1.0 - cosine, like)) * polynomial(round_like(cosine, like), _ARCCOS)


@helper
def unit_quaternions(table: Any, at: int) -> Any:
    """Load and normalise 16 quaternions, and return them with their phases."""
    w, x, y, z = load_quaternions(table, at)
    inverse_length = 1.0 / sqrt(w * w + x * x + y * y + z * z)
    phases = load(table[4], at) if len(table) == 5 else full(table, 1.0)
    return (w * inverse_length, x * inverse_length, y * inverse_length, z * inverse_length), phases


@helper
def _half_angle(q: Any, others: Any, count: int) -> Any:
    """Return the least arccos |<q, p>| over the first `count` quaternions p in `others`."""
    best = full(others, 0.0)
    for s in range(count):
        first = q[0] * others[s, 0] + q[1] * others[s, 1]
        best = maximum(best, absolute(first + (q[2] * others[s, 2] + q[3] * others[s, 3])))
    return arccos(best, best)


@helper
def _cubic_half_angle(q: Any, p: Any) -> Any:
    """Return what `_half_angle` does for the 24 rotations of the cube, with a sixth of the work.

    Their quaternions have one, two or four components of equal size, in all places and with all
    signs. So the nearest follows from the sizes of the components of the rotation from p to q.
    """
    w, x, y, z = product(inverse((p[0], p[1], p[2], p[3])), q)
    a, b, c, d = absolute(w), absolute(x), absolute(y), absolute(z)
    first, second = maximum(a, b), maximum(c, d)
    largest_pair = maximum(first + second, maximum(a + b, c + d))
    best = maximum(maximum(first, second), largest_pair * 0.5**0.5)
    best = maximum(best, ((a + b) + (c + d)) * 0.5)
    return arccos(best, best)


@kernel
def half_angles(
    points: Any, copies: Any, sizes: Any, phases: Any, phase_distance: float, result: Any
) -> None:
    """Set `result[k, i]` to the distance between point i and prior k.

    Prior k has the phase `phases[k]`, and its symmetric copies are the first `sizes[k]` of
    `copies[k]`.
    """
    for i in range(0, result.shape[1], LANES):
        unit, phase = unit_quaternions(points, i)
        for k in range(len(result)):
            same = phase == phases[k]
            if sizes[k] == _CUBIC:
                angle = _cubic_half_angle(unit, copies[k, 0])
            else:
                angle = _half_angle(unit, copies[k], sizes[k] if to_bits(same) else 0)
            store(result[k], i, where(same, angle, phase_distance))


@kernel
def pair_angles(
    points: Any, shift: int, result: Any, groups: Any, sizes: Any, phase_distance: float
) -> None:
    """Set `result[i]` to the distance between the points i and i + shift.

    The symmetry rotations of phase n + 1 are the first `sizes[n]` of `groups[n]`.
    """
    for i in range(0, len(result), LANES):
        # The rotation from one point to the other is compared with each symmetry rotation.
        rotation = product(
            inverse(load_quaternions(points, i)), load_quaternions(points, i + shift)
        )
        angle = full(points, phase_distance)
        for n in range(len(groups)):
            both = (load(points[4], i) == n + 1) & (load(points[4], i + shift) == n + 1)
            if to_bits(both):
                angle = where(both, _half_angle(rotation, groups[n], sizes[n]), angle)
        store(result, i, angle)
