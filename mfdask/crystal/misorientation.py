"""Compiled arithmetic on orientations under crystal symmetry.

Angles are compared as squared chords between unit quaternions. Unlike cosines, those keep their
precision at small angles in float32. The plain arithmetic serves for the lanes of `runs` too.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper, kernel
from mfdask.compiled.lanes import LANES, absolute, lowest_bit, maximum, to_bits, window
from mfdask.crystal.quaternions import dot, facing, get, inverse, load_quaternions, product, put
from mfdask.crystal.symmetry import rotations

# No crystal has a symmetry below 60°, so a copy within 29° is the nearest one.
SURELY_NEAREST = math.cos(math.radians(29) / 2)


class Symmetries(NamedTuple):
    """Each phase's rotations. Row 0 stands for no phase."""

    groups: NDArray[np.float32]  # (phase, component, rotation), repeated to fill two vectors
    sizes: NDArray[np.intp]


def symmetries(classes: Sequence[str]) -> Symmetries:
    groups = [rotations(name) for name in ("-1", *classes)]
    padded = np.array(
        [np.resize(group, (2 * LANES, 4)).T for group in groups], np.float32, order="C"
    )
    return Symmetries(padded, np.array([len(group) for group in groups], np.intp))


def chord_of(degrees: float) -> np.float32:
    """The squared chord of a misorientation, rounded up: what is below it stays below."""
    exact = np.float64(2 * math.sin(math.radians(min(degrees, 180)) / 4)) ** 2
    rounded = np.float32(exact)
    return rounded if rounded >= exact else np.nextafter(rounded, np.float32(np.inf))


@helper
def chord(p: Any, q: Any) -> Any:
    difference = p[0] - q[0], p[1] - q[1], p[2] - q[2], p[3] - q[3]
    return dot(difference, difference)


@helper
def degrees(squared_chord: Any) -> Any:
    return math.degrees(4 * math.asin(math.sqrt(squared_chord) / 2))


@helper
def _highest(x: Any) -> Any:
    """The maximum of the lanes, in each of them."""
    x = maximum(x, window(x, x, 8))
    x = maximum(x, window(x, x, 4))
    x = maximum(x, window(x, x, 2))
    return maximum(x, window(x, x, 1))


@helper
def nearest(q: Any, target: Any, symmetry: Symmetries, phase: float) -> Any:
    """The symmetric copy of q that is nearest to `target`."""
    if abs(dot(q, target)) > SURELY_NEAREST:
        return facing(q, target)
    wanted, group = product(inverse(q), target), symmetry.groups[int(phase)]
    low, high = (
        absolute(dot(load_quaternions(group, 0), wanted)),
        absolute(dot(load_quaternions(group, LANES), wanted)),
    )
    best = _highest(maximum(low, high))
    # The last bit answers for NaN.
    winner = lowest_bit(to_bits(low == best) | to_bits(high == best) << LANES | 1 << 2 * LANES - 1)
    return facing(product(q, get(group.T, winner)), target)


@helper
def apart(p: Any, q: Any, symmetry: Symmetries, phase: float) -> Any:
    """The squared chord of the misorientation."""
    return chord(nearest(p, q, symmetry, phase), q)


@kernel
def _align(points: Any, targets: Any, phases: Any, symmetry: Symmetries, angles: Any) -> None:
    for i in range(len(points)):
        put(points, i, nearest(get(points, i), get(targets, i), symmetry, phases[i]))
        angles[i] = degrees(chord(get(points, i), get(targets, i)))


def align(
    points: NDArray[Any], targets: NDArray[Any], phases: NDArray[Any], symmetry: Symmetries
) -> tuple[NDArray[np.float32], NDArray[np.float64]]:
    """Each point's copy nearest to its target, and their misorientation in degrees."""
    copies, angles = np.array(points, np.float32, order="C"), np.empty(len(points))
    _align(copies, np.array(targets, np.float32, order="C"), phases.astype("i2"), symmetry, angles)
    return copies, angles
