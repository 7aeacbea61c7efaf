"""A block of orientations, as the kernels take it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import kernel
from mfdask.compiled.lanes import LANES, absolute, load, minimum, store, where
from mfdask.crystal.misorientation import Symmetries
from mfdask.crystal.quaternions import dot, get, load_quaternions, put
from mfdask.grain_finding import runs
from mfdask.grain_finding.padded_block import PaddedBlock

OUTSIDE = -1
UNINDEXED = 0
# `Orientation.valid` allows as much.
_SLACK = 0.04


class Crystals(NamedTuple):
    """Flat over a canvas, and laid out so that kernels can take 16 pixels at a time."""

    q: NDArray[np.float32]  # (pixel, component); its transpose is contiguous
    phase: NDArray[np.float32]  # from 1, or UNINDEXED or OUTSIDE
    parity: NDArray[np.uint8]
    symmetry: Symmetries


def crystals_on(
    block: PaddedBlock, points: NDArray[Any], inside: NDArray[np.bool_], symmetry: Symmetries
) -> Crystals:
    """From the (w, x, y, z), with or without a phase, of the canvas's box."""
    planes, phase = np.zeros((4, block.size), np.float32), block.paint(1, np.float32, OUTSIDE)
    for plane, values in zip((*planes, phase), np.moveaxis(points, -1, 0), strict=False):
        block.view(plane)[...] = values
    _normalise(planes, phase, block.paint(inside, np.float32), len(symmetry.sizes) - 1)
    return Crystals(planes.T, phase, block.parity, symmetry)


def turn_towards(
    crystals: Crystals, references: NDArray[np.float32], rows: NDArray[np.int32]
) -> None:
    """Make each pixel the symmetric copy that is nearest to its row of `references`, unless -1."""
    _turn(crystals, references, rows, np.zeros((4, LANES), np.float32))


@kernel
def _normalise(planes: Any, phase: Any, inside: Any, last: int) -> None:
    for i in range(0, len(phase), LANES):
        q, phases = load_quaternions(planes, i), load(phase, i)
        indexed = (phases > 0) & (absolute(dot(q, q) - 1.0) < _SLACK)
        runs.put(planes, i, runs.either(indexed, runs.unit(q), (0.0, 0.0, 0.0, 0.0)))
        # The survey has refused a phase with no symmetry. This keeps kernels in bounds regardless.
        phases = where(indexed, minimum(phases, last), UNINDEXED)
        store(phase, i, where(load(inside, i) > 0, phases, OUTSIDE))


@kernel
def _turn(crystals: Crystals, references: Any, rows: Any, targets: Any) -> None:
    planes = crystals.q.T
    for i in range(0, len(rows), LANES):
        lanes = 0
        for lane in range(LANES):
            row = rows[np.uintp(i + lane)]
            if row >= 0:
                put(targets.T, lane, get(references, np.uintp(row)))
                lanes |= 1 << lane
        q, target = load_quaternions(planes, i), load_quaternions(targets, 0)
        runs.put(planes, i, runs.nearest(q, target, crystals.symmetry, crystals.phase, i, lanes))
