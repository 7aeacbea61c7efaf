"""A block of orientations, as the kernels take it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import kernel
from mfdask.grain_finding.lattice import Canvas
from mfdask.grain_finding.quaternions import Symmetries, dot, get, put, unit

OUTSIDE = -1
UNINDEXED = 0
# `Orientation.valid` allows as much.
_SLACK = 0.04


class Crystals(NamedTuple):
    """Flat over a canvas."""

    q: NDArray[np.float32]
    phase: NDArray[np.int16]  # from 1, or UNINDEXED or OUTSIDE
    parity: NDArray[np.uint8]
    symmetry: Symmetries


def crystals_on(
    canvas: Canvas, points: NDArray[Any], inside: NDArray[np.bool_], symmetry: Symmetries
) -> Crystals:
    """From the (w, x, y, z), with or without a phase, of the canvas's box."""
    phases = np.fmax(points[..., 4], 0) if points.shape[-1] == 5 else 1
    # A phase that has no symmetry was refused, unless its point is no orientation at all.
    phases = np.where(inside, np.minimum(phases, len(symmetry.sizes) - 1), OUTSIDE)
    crystals = Crystals(
        canvas.paint(points[..., :4], np.float32),
        canvas.paint(phases, np.int16, OUTSIDE),
        canvas.parity,
        symmetry,
    )
    _normalise(crystals.q, crystals.phase)
    return crystals


@kernel
def _normalise(q: Any, phase: Any) -> None:
    for i in range(len(phase)):
        if phase[i] > 0:
            if abs(dot(get(q, i), get(q, i)) - 1) < _SLACK:
                put(q, i, unit(get(q, i)))
            else:
                phase[i] = UNINDEXED
