"""The filter, and then polishing, on the pixels whose label is open.

These are the rules of `mfdask.filter`, for pixels that are missing. Its planes span whole tiles
and its labels are few; here one pixel in twenty is open, and there may be millions of labels. So
each open pixel keeps the heights of its own candidates, and all others are fixed.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import kernel
from mfdask.grain_finding.gaps import CANDIDATES, UndecidedPixels
from mfdask.grain_finding.padded_block import PaddedBlock
from mfdask.grain_finding.parameters import GrainParameters
from mfdask.grid.lattice import Stencil

EPSILON = 1e-10
ENTROPY_UNIT = 2.0**-30
_CERTAIN = -math.log(EPSILON)
_SIGMA = 0.8
_STRENGTH = 7.0


def relax(
    block: PaddedBlock,
    labels: NDArray[np.int32],
    undecided: UndecidedPixels,
    counted: NDArray[np.bool_],
    parameters: GrainParameters,
) -> list[int]:
    """Decide the open `labels`. Returns the entropy of the `counted` pixels in each iteration."""
    rows = np.full(block.size, -1, np.int32)
    rows[undecided.pixels] = np.arange(len(undecided.pixels))
    counted = counted[undecided.pixels]

    def averaging(stencil: Stencil, sigma: float) -> tuple[NDArray[np.float32], tuple[Any, ...]]:
        """The weights of the fixed pixels that have each candidate, and how to add the others."""
        around = undecided, block.parity, block.steps(stencil), stencil.gaussian(sigma)
        fixed = np.zeros(undecided.candidates.shape, np.float32)
        _add_fixed(*around, labels, fixed)
        return fixed, (*around, rows)

    fixed, around = averaging(parameters.weights, _SIGMA)
    fixed *= np.float32(_CERTAIN)
    heights, shares, entropy = fixed.copy(), np.zeros_like(fixed), []
    for _ in range(parameters.iterations):
        before, heights = heights, heights + fixed
        _add_open(*around, before, heights)
        entropy.append(int(_project(undecided.candidates, counted, heights, shares)))
    if parameters.sweeps:
        fixed, around = averaging(parameters.polishing, parameters.sigma)
    for _ in range(parameters.sweeps):
        before, shares = shares, fixed.copy()
        _add_open(*around, before, shares)
        _mean_field(undecided.candidates, shares)
    labels[undecided.pixels] = undecided.candidates[np.arange(len(shares)), shares.argmax(axis=1)]
    return entropy


@kernel
def _add_fixed(
    undecided: UndecidedPixels, parity: Any, stencil: Any, weights: Any, labels: Any, sums: Any
) -> None:
    for at in range(len(undecided.pixels)):
        i = undecided.pixels[at]
        steps = stencil[parity[i]]
        for k in range(CANDIDATES):
            label, total = undecided.candidates[at, k], np.float32(0)
            if label < 0:
                break
            for n in range(len(steps)):
                total += weights[n] * np.float32(labels[np.uintp(i + steps[n])] == label)
            sums[at, k] = total


@kernel
def _add_open(
    undecided: UndecidedPixels,
    parity: Any,
    stencil: Any,
    weights: Any,
    rows: Any,
    values: Any,
    sums: Any,
) -> None:
    candidates, zero = undecided.candidates, np.float32(0)
    for at in range(len(undecided.pixels)):
        i = undecided.pixels[at]
        steps = stencil[parity[i]]
        own = candidates[at, 0], candidates[at, 1], candidates[at, 2], candidates[at, 3]
        a = b = c = d = zero
        for n in range(len(steps)):
            row = rows[np.uintp(i + steps[n])]
            if row >= 0:
                for k in range(CANDIDATES):
                    label, value = candidates[row, k], weights[n] * values[row, k]
                    a += value if label == own[0] else zero
                    b += value if label == own[1] else zero
                    c += value if label == own[2] else zero
                    d += value if label == own[3] else zero
        for k, total in enumerate((a, b, c, d)):
            sums[at, k] += total


@kernel
def _project(candidates: Any, counted: Any, heights: Any, shares: Any) -> Any:
    """Steps 2 and 3 of the filter: from log U to heights above ε, and to W."""
    entropy = 0
    for at in range(len(heights)):
        peak, mass, moment = max(heights[at, 0], heights[at, 1]), 0.0, 0.0
        peak = max(peak, max(heights[at, 2], heights[at, 3]))
        for k in range(CANDIDATES):
            if candidates[at, k] >= 0:
                shares[at, k] = math.exp(heights[at, k] - peak)
                mass += shares[at, k]
                moment += shares[at, k] * (heights[at, k] - peak)
        excess = math.log(mass)
        for k in range(CANDIDATES):
            shares[at, k] /= mass
            heights[at, k] = max(heights[at, k] - max(peak + excess - _CERTAIN, 0.0), 0.0)
        if counted[at]:
            entropy += round((excess - moment / mass) / ENTROPY_UNIT)
    return entropy


@kernel
def _mean_field(candidates: Any, shares: Any) -> None:
    for at in range(len(shares)):
        mass = np.float32(0)
        for k in range(CANDIDATES):
            if candidates[at, k] >= 0:
                shares[at, k] = math.exp(np.float32(_STRENGTH) * shares[at, k])
                mass += shares[at, k]
        for k in range(CANDIDATES):
            shares[at, k] /= mass
