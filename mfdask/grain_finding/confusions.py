"""Finding the rotations and phases that the indexing has confused, from a sample of patches.

A confused point often lies alone within its grain. So does a wild point, but its rotation from the
grain is random. A rotation that many lone points share is therefore a confusion.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.crystal.misorientation import align, symmetries
from mfdask.crystal.quaternions import INVERSE, multiply
from mfdask.crystal.symmetry import rotations

# Points agree within this angle, in degrees, and lone points share a rotation within the next.
_AGREEING = 8.0
_SHARED = 4.0
# The fewest of the eight points around a lone point that must agree. None may agree with it, as
# one would at the tip of a thin twin.
_LEAST_AROUND = 5
# The fewest lone points of a confusion. A multiple of the number that chance gives is added.
_LEAST_POINTS = 6
_TIMES_CHANCE = 3
# Each lone point is compared with every other, so their number is limited.
_MOST_POINTS = 400


class Confusion(NamedTuple):
    """Points of `phase` with the orientation q are measured as q `rotation` of `measured_phase`."""

    phase: int
    measured_phase: int
    rotation: NDArray[np.float64]


def find_confusions(patches: NDArray[np.floating], classes: Sequence[str]) -> list[Confusion]:
    """Return the confusions, given points that are each followed by their eight neighbours."""
    phases, measured_phases, differences = _lone_points(patches, classes)
    return [
        Confusion(phase, measured, rotation)
        for phase, measured in sorted(
            {*zip(phases.tolist(), measured_phases.tolist(), strict=True)}
        )
        for rotation in _shared_rotations(
            differences[(phases == phase) & (measured_phases == measured)][:_MOST_POINTS],
            classes=(classes[phase - 1], classes[measured - 1]),
            both_senses=phase == measured,
        )
    ]


def _lone_points(
    patches: NDArray[np.floating], classes: Sequence[str]
) -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.float64]]:
    """Return the phase around each lone point, its own phase, and its rotation from the others."""
    symmetry = symmetries(classes)

    def agreeing_with(n: int, patches: NDArray[np.floating]) -> NDArray[np.intp]:
        points, phases = _points_and_phases(patches)
        targets = np.repeat(points[:, n], points.shape[1], axis=0)
        _, angles = align(points.reshape(-1, 4), targets, phases.ravel(), symmetry)
        agrees = (angles.reshape(phases.shape) < _AGREEING) & (phases == phases[:, n, None])
        return np.asarray((agrees & (phases > 0)).sum(axis=1))

    # Most points agree with their first neighbour already.
    for count in (2, patches.shape[1]):
        patches = patches[agreeing_with(0, patches[:, :count]) == 1]
    points, phases = _points_and_phases(patches)
    counts = np.array([agreeing_with(n, patches) for n in range(points.shape[1])])
    rows = np.flatnonzero(counts.max(axis=0) >= _LEAST_AROUND)
    around = counts.argmax(axis=0)[rows]
    differences = multiply(points[rows, around] * INVERSE, points[rows, 0])
    return phases[rows, around], phases[rows, 0], differences


def _points_and_phases(patches: NDArray[np.floating]) -> tuple[NDArray[Any], NDArray[np.intp]]:
    """Return unit quaternions, and phases that are 0 where a point is not known."""
    # Failed points that are stored as 0, 0, 0 would all have the same rotation from their grain.
    is_known = np.isfinite(patches).all(axis=2) & patches[..., 1:4].any(axis=2)
    phases = np.where(is_known, patches[..., 4] if patches.shape[2] == 5 else 1, 0).astype(np.intp)
    points = np.where(is_known[..., None], patches[..., :4], 0.5)
    return points / np.linalg.norm(points, axis=2, keepdims=True), phases


def _shared_rotations(
    differences: NDArray[np.float64], classes: tuple[str, str], *, both_senses: bool
) -> Iterator[NDArray[np.float64]]:
    """Yield the mean of each cluster of rotations between two Laue classes, the largest first."""
    left, right = map(rotations, classes)
    senses = np.array([np.ones(4), INVERSE][: 1 + both_senses])
    count = len(left) * len(right) * len(senses)
    by_chance = len(differences) * count * math.radians(_SHARED) ** 3 / (6 * math.pi)
    least = _LEAST_POINTS + _TIMES_CHANCE * by_chance
    if len(differences) < least:
        return
    equivalents = multiply(left[:, None, None, None], differences * senses[:, None])
    equivalents = multiply(equivalents, right[:, None, None]).reshape(count, -1, 4)
    is_close = np.zeros((len(differences),) * 2, np.bool_)
    for n in range(len(differences)):
        cosines = np.abs(differences @ equivalents[:, n].T).max(axis=1)
        is_close[n] = cosines > math.cos(math.radians(_SHARED) / 2)
    while (sizes := is_close.sum(axis=1)).max() >= least:
        members = np.flatnonzero(is_close[sizes.argmax()])
        cosines = equivalents[:, members] @ differences[sizes.argmax()]
        nearest = np.abs(cosines).argmax(axis=0)
        mean = np.sign(cosines[nearest, range(len(members))]) @ equivalents[nearest, members]
        yield mean / np.linalg.norm(mean)
        # The fringe of a cluster must not count as another one.
        taken = is_close[members].any(axis=0)
        is_close[taken] = is_close[:, taken] = False
