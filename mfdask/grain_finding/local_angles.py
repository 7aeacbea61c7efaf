"""The angles of single points: to their grain's mean (GROD), and to their neighbours (KAM).

Only kept points have such angles or enter them, because the others are no measurements.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import kernel
from mfdask.crystal.misorientation import (
    Symmetries,
    chord_to_degrees,
    degrees_to_chord,
    misorientation_chord,
)
from mfdask.crystal.quaternions import get_quaternion
from mfdask.grain_finding.cleaning import CleanedChunk
from mfdask.grain_finding.grain_lookup import GrainLookup
from mfdask.grain_finding.padded_block import PaddedBlock
from mfdask.grain_finding.status import KEPT
from mfdask.grid.boxes import Box
from mfdask.grid.lattice import PixelLattice


class KamRule(NamedTuple):
    """Which neighbours enter the kernel average misorientation."""

    order: int  # the most steps from side to side
    limit: float | None  # the largest misorientation, in degrees


def grod(cleaned: CleanedChunk, lookup: GrainLookup, symmetry: Symmetries) -> NDArray[np.float32]:
    """Return each point's angle to its grain's mean. The labels are rows of `lookup`."""
    angles = np.full(cleaned.labels.shape, np.nan, np.float32)
    _angles_to_means(
        labels=cleaned.labels.ravel(),
        status=cleaned.status.ravel(),
        points=np.ascontiguousarray(cleaned.orientation).reshape(-1, 4),
        means=lookup.orientation,
        phases=lookup.phase.astype(np.float32),
        symmetry=symmetry,
        angles=angles.ravel(),
    )
    return angles


def kam(
    lattice: PixelLattice,
    cleaned: CleanedChunk,
    *,
    lookup: GrainLookup,
    box: Box,
    core: Box,
    rule: KamRule,
    symmetry: Symmetries,
) -> NDArray[np.float32]:
    """Return the mean angle of each point of `core` to its neighbours in the same grain.

    `cleaned` covers `box`, and its labels are rows of `lookup`.
    """
    block = PaddedBlock(lattice, box, rule.order)
    grains = np.append(lookup.grain, np.int32(-1))[cleaned.labels]
    grains = block.padded(np.where(cleaned.status == KEPT, grains, -1), np.int32, fill=-1)
    phases = np.append(lookup.phase, np.int16(0))[cleaned.labels]
    angles = np.full(block.size, np.nan, np.float32)
    _mean_angles(
        pixels=np.flatnonzero(block.padded(True, np.bool_, box=core) & (grains >= 0)),
        grains=grains,
        points=block.padded(cleaned.orientation, np.float32),
        phases=block.padded(phases, np.float32),
        parity=block.parity,
        offsets=block.offsets(lattice.within_steps(rule.order)[1:]),
        limit=degrees_to_chord(rule.limit or 180),
        symmetry=symmetry,
        angles=angles,
    )
    return block.view(angles, core).copy()


@kernel
def _angles_to_means(
    labels: Any,
    status: Any,
    points: Any,
    means: Any,
    phases: Any,
    symmetry: Symmetries,
    angles: Any,
) -> None:
    for i in range(len(labels)):
        if status[i] == KEPT:
            row = np.uintp(labels[i])
            own, mean = get_quaternion(points, i), get_quaternion(means, row)
            angles[i] = chord_to_degrees(misorientation_chord(own, mean, symmetry, phases[row]))


@kernel
def _mean_angles(
    pixels: Any,
    grains: Any,
    points: Any,
    phases: Any,
    parity: Any,
    offsets: Any,
    limit: np.float32,
    symmetry: Symmetries,
    angles: Any,
) -> None:
    for i in pixels:
        own = get_quaternion(points, i)
        total, count = 0.0, 0
        for offset in offsets[parity[i]]:
            j = np.uintp(i + offset)
            if grains[j] == grains[i]:
                chord = misorientation_chord(get_quaternion(points, j), own, symmetry, phases[i])
                if chord <= limit:
                    total += chord_to_degrees(chord)
                    count += 1
        if count:
            angles[i] = total / count
