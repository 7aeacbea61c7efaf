"""The orientations of a padded block, in the form that the kernels take."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import kernel
from mfdask.compiled.lanes import LANES, absolute, load, minimum, store, where
from mfdask.crystal.misorientation import Symmetries
from mfdask.crystal.quaternions import dot, get_quaternion, load_quaternions, put_quaternion
from mfdask.grain_finding import lane_quaternions
from mfdask.grain_finding.padded_block import PaddedBlock

# These stand in for the phase of a pixel outside the domain, and of one with no orientation.
OUTSIDE = -1
UNINDEXED = 0
# How far the squared norm of a quaternion may be from 1. `Orientation.valid` has the same limit.
_NORM_TOLERANCE = 0.04


class BlockOrientations(NamedTuple):
    """The orientation and phase of each pixel of a `PaddedBlock`, as flat arrays."""

    # Unit quaternions as (pixel, component). The transpose is contiguous, so that a kernel can
    # load one component of 16 pixels at a time.
    q: NDArray[np.float32]
    phase: NDArray[np.float32]  # from 1, or UNINDEXED or OUTSIDE
    parity: NDArray[np.uint8]  # 1 in odd rows, and 0 in even rows
    symmetry: Symmetries


def block_orientations(
    block: PaddedBlock, points: NDArray[Any], *, inside: NDArray[np.bool_], symmetry: Symmetries
) -> BlockOrientations:
    """Copy the points of `block.box` onto the block, and normalise them.

    A point is (w, x, y, z) or (w, x, y, z, phase). `inside` is True in the domain.
    """
    components = np.zeros((4, block.size), np.float32)
    phase = block.padded(1, np.float32, fill=OUTSIDE)
    for target, values in zip((*components, phase), np.moveaxis(points, -1, 0), strict=False):
        block.view(target)[...] = values
    _normalise(
        components,
        phase,
        inside=block.padded(inside, np.float32),
        last_phase=len(symmetry.sizes) - 1,
    )
    return BlockOrientations(q=components.T, phase=phase, parity=block.parity, symmetry=symmetry)


def unindex_zeros(orientations: BlockOrientations) -> NDArray[np.bool_]:
    """Mark the pixels that have the Euler angles 0, 0, 0 as unindexed, and return them."""
    _, x, y, z = orientations.q.T
    is_zero = (x == 0) & (y == 0) & (z == 0) & (orientations.phase > 0)
    orientations.q[is_zero] = 0
    orientations.phase[is_zero] = UNINDEXED
    return np.asarray(is_zero)


def align_to_references(
    orientations: BlockOrientations, references: NDArray[np.float32], rows: NDArray[np.int32]
) -> None:
    """Replace each quaternion by its symmetric copy that is nearest to a reference.

    `rows` gives each pixel's row of `references`. A pixel with −1 is left as it is.
    """
    _align(orientations, references, rows, targets=np.zeros((4, LANES), np.float32))


@kernel
def _normalise(components: Any, phase: Any, inside: Any, last_phase: int) -> None:
    for i in range(0, len(phase), LANES):
        q, phases = load_quaternions(components, i), load(phase, i)
        indexed = (phases > 0) & (absolute(dot(q, q) - 1.0) < _NORM_TOLERANCE)
        q = lane_quaternions.select(indexed, lane_quaternions.unit(q), (0.0, 0.0, 0.0, 0.0))
        lane_quaternions.store_quaternions(components, i, q)
        # The survey has already refused a phase with no symmetry. The limit is a second guard,
        # because kernels check no bounds.
        phases = where(indexed, minimum(phases, last_phase), UNINDEXED)
        store(phase, i, where(load(inside, i) > 0, phases, OUTSIDE))


@kernel
def _align(orientations: BlockOrientations, references: Any, rows: Any, targets: Any) -> None:
    """Align 16 pixels at a time. `targets` is working space for their references."""
    components = orientations.q.T
    for i in range(0, len(rows), LANES):
        lanes = 0
        for lane in range(LANES):
            row = rows[np.uintp(i + lane)]
            if row >= 0:
                put_quaternion(targets.T, lane, get_quaternion(references, np.uintp(row)))
                lanes |= 1 << lane
        q, target = load_quaternions(components, i), load_quaternions(targets, 0)
        q = lane_quaternions.nearest(q, target, orientations.symmetry, orientations.phase, i, lanes)
        lane_quaternions.store_quaternions(components, i, q)
