"""Compiled half angles of misorientation, 16 at a time."""

from typing import Any

from mfdask.compiled.elementary import polynomial
from mfdask.compiled.jit import helper, kernel
from mfdask.compiled.lanes import (
    LANES,
    absolute,
    full,
    load,
    maximum,
    minimum,
    rounded,
    sqrt,
    store,
    to_bits,
    where,
)
from mfdask.crystal.quaternions import inverse, load_quaternions, product

# arccos(t) / sqrt(1 - t) on [0, 1], interpolated at Chebyshev points; the error is below 1e-12.
_ARCCOS = (
    *(1.5707963267945748, -0.21460183647487266, 0.08904861412540399, -0.0507925940458484),
    *(0.03367824483806108, -0.02434886987814466, 0.018531948175737965, -0.014348910635092185),
    *(0.010735498620696098, -0.0072060198311062, 0.003964646087427224, -0.0016099145369870324),
    *(0.00041747465729713445, -5.10455242225102e-05),
)


@helper
def arccos(cosine: Any, like: Any) -> Any:
    """Of a cosine that is not negative, at the precision of `like`."""
    cosine = minimum(cosine, 1.0)
    return sqrt(rounded(1.0 - cosine, like)) * polynomial(rounded(cosine, like), _ARCCOS)


@helper
def unit_quaternions(table: Any, at: int) -> Any:
    """Those of 16 points, and their phases."""
    w, x, y, z = load_quaternions(table, at)
    shrink = 1.0 / sqrt(w * w + x * x + y * y + z * z)
    phases = load(table[4], at) if len(table) == 5 else full(table, 1.0)
    return (w * shrink, x * shrink, y * shrink, z * shrink), phases


@helper
def _half_angle(q: Any, others: Any, count: int) -> Any:
    """The least arccos |<q, p>| over the first `count` of `others`."""
    best = full(others, 0.0)
    for s in range(count):
        first = q[0] * others[s, 0] + q[1] * others[s, 1]
        best = maximum(best, absolute(first + (q[2] * others[s, 2] + q[3] * others[s, 3])))
    return arccos(best, best)


@kernel
def half_angles(
    points: Any, copies: Any, sizes: Any, phases: Any, between: float, result: Any
) -> None:
    for i in range(0, result.shape[1], LANES):
        unit, phase = unit_quaternions(points, i)
        for k in range(len(result)):
            same = phase == phases[k]
            angle = _half_angle(unit, copies[k], sizes[k] if to_bits(same) else 0)
            store(result[k], i, where(same, angle, between))


@kernel
def pair_angles(
    points: Any, shift: int, result: Any, groups: Any, sizes: Any, between: float
) -> None:
    for i in range(0, len(result), LANES):
        # The rotation from one to the other is compared with each symmetry.
        rotation = product(
            inverse(load_quaternions(points, i)), load_quaternions(points, i + shift)
        )
        angle = full(points, between)
        for n in range(len(groups)):
            both = (load(points[4], i) == n + 1) & (load(points[4], i + shift) == n + 1)
            if to_bits(both):
                angle = where(both, _half_angle(rotation, groups[n], sizes[n]), angle)
        store(result, i, angle)
