"""Compiled arithmetic on orientations under crystal symmetry.

Misorientations are compared as squared chords. The chord is the straight distance between two
unit quaternions, which is 2 sin(angle / 4). Unlike a cosine, it keeps its precision at small
angles in float32.

The equivalents of an orientation are its products with the rotations of its Laue class.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper, kernel
from mfdask.compiled.lanes import LANES, absolute, lanes_from, lowest_bit, maximum, to_bits
from mfdask.crystal.quaternions import (
    dot,
    get_quaternion,
    in_hemisphere_of,
    inverse,
    load_quaternions,
    product,
    put_quaternion,
)
from mfdask.crystal.symmetry import rotations

# If the dot product of two quaternions exceeds this, they are within 29° of each other. No symmetry
# rotates a crystal by less than 60°, so no other equivalent can then be nearer.
SURELY_NEAREST = math.cos(math.radians(29) / 2)


class Symmetries(NamedTuple):
    """The rotations of each phase's Laue class, for kernels. Row 0 is for unindexed points."""

    groups: NDArray[np.float32]
    """The quaternions, of shape (phase, component, rotation), repeated to fill two vectors."""
    sizes: NDArray[np.intp]
    """The number of distinct rotations of each phase."""


def symmetries(classes: Sequence[str]) -> Symmetries:
    """Return the table of rotations for phases with these canonical Laue classes."""
    groups = [rotations(name) for name in ("-1", *classes)]
    padded = np.array(
        [np.resize(group, (2 * LANES, 4)).T for group in groups], np.float32, order="C"
    )
    return Symmetries(padded, np.array([len(group) for group in groups], np.intp))


def degrees_to_chord(angle: float) -> np.float32:
    """Return the squared chord of a misorientation angle in degrees.

    It is rounded up to float32, so that a chord below the exact value is also below the result.
    """
    exact = np.float64(2 * math.sin(math.radians(min(angle, 180)) / 4)) ** 2
    rounded = np.float32(exact)
    return rounded if rounded >= exact else np.nextafter(rounded, np.float32(np.inf))


@helper
def squared_chord(p: Any, q: Any) -> Any:
    """Return the squared chord between two quaternions, or lanes of them, without symmetry."""
    difference = p[0] - q[0], p[1] - q[1], p[2] - q[2], p[3] - q[3]
    return dot(difference, difference)


@helper
def chord_to_degrees(chord_squared: Any) -> Any:
    """Return the misorientation angle of a squared chord, in degrees."""
    return math.degrees(4 * math.asin(math.sqrt(chord_squared) / 2))


@helper
def _maximum_of_lanes(x: Any) -> Any:
    """Return a vector that holds the largest value of `x` in every lane."""
    x = maximum(x, lanes_from(x, x, 8))
    x = maximum(x, lanes_from(x, x, 4))
    x = maximum(x, lanes_from(x, x, 2))
    return maximum(x, lanes_from(x, x, 1))


@helper
def nearest_equivalent(q: Any, target: Any, symmetry: Symmetries, phase: float) -> Any:
    """Return the equivalent of the orientation `q` that is nearest to `target`."""
    if abs(dot(q, target)) > SURELY_NEAREST:
        return in_hemisphere_of(q, target)
    difference = product(inverse(q), target)
    group = symmetry.groups[int(phase)]
    first_half = absolute(dot(load_quaternions(group, 0), difference))
    second_half = absolute(dot(load_quaternions(group, LANES), difference))
    best = _maximum_of_lanes(maximum(first_half, second_half))
    best_bits = to_bits(first_half == best) | to_bits(second_half == best) << LANES
    # No lane equals a NaN, so the last bit is always set to keep the index within the table.
    index = lowest_bit(best_bits | 1 << (2 * LANES - 1))
    return in_hemisphere_of(product(q, get_quaternion(group.T, index)), target)


@helper
def misorientation_chord(p: Any, q: Any, symmetry: Symmetries, phase: float) -> Any:
    """Return the squared chord of the misorientation between two orientations of one phase."""
    return squared_chord(nearest_equivalent(p, q, symmetry, phase), q)


@kernel
def _align(points: Any, targets: Any, phases: Any, symmetry: Symmetries, angles: Any) -> None:
    for i in range(len(points)):
        put_quaternion(
            points,
            i,
            nearest_equivalent(
                get_quaternion(points, i), get_quaternion(targets, i), symmetry, phases[i]
            ),
        )
        angles[i] = chord_to_degrees(
            squared_chord(get_quaternion(points, i), get_quaternion(targets, i))
        )


def align(
    points: NDArray[Any], targets: NDArray[Any], phases: NDArray[Any], symmetry: Symmetries
) -> tuple[NDArray[np.float32], NDArray[np.float64]]:
    """Return each point's equivalent that is nearest to its target, and the angle between them.

    `points` and `targets` are (n, 4) quaternions, `phases` count from 1, and angles are in degrees.
    """
    equivalents = np.array(points, np.float32, order="C")
    targets = np.array(targets, np.float32, order="C")
    angles = np.empty(len(points))
    # Blocks of pixels have such phases too, so the helpers are compiled only once.
    _align(equivalents, targets, phases.astype(np.float32), symmetry, angles)
    return equivalents, angles
