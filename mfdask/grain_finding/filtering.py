"""The multiplicative filter and polishing, for the pixels that could join several regions.

`mfdask.filter` stores each label over whole tiles, which suits few labels. Here there may be
millions of labels, and only about one pixel in twenty is undecided. So each undecided pixel stores
values for its own candidates only.

The filter is Algorithm 1 of Bergmann et al. (2017), with α = ρ, and with these departures:

1. Only undecided pixels are updated. Every other labelled pixel is *fixed* at W = 1 for its label
   and ε for the rest. That includes the gap pixels that have only one candidate.
2. No misorientation is used. An undecided pixel counts as missing, even if it is indexed. A fixed
   pixel has the distance 0 to its own label, and −log ε to all others.
3. An undecided pixel has at most four candidates. After each step, every other label is put back
   to the value of a label that no pixel has. W is normalised over the candidates only.
4. The grid is not mirrored. Beyond its edge, as at empty and masked pixels, no label is favoured,
   and the remaining weights are not scaled up.
5. The number of iterations is fixed, whatever the entropy.
6. The probabilities and the entropy are taken before step 3, and the floor is applied without the
   factor τ. Both change a probability only by a few ε.
7. Of two equally probable labels, the nearer region wins, not the lower number.

Polishing is no part of the paper. It has the rule of `mfdask.filter.polish`, without the term for
the distances. It starts from the filter's probabilities instead of its labels, and drops no
unlikely label. Points 1 and 4 hold for it too, and it gives probability to candidates only. It
would wear thin twins away, so a fixed pixel counts more if few of those near it share its label.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import kernel
from mfdask.grain_finding.gaps import CANDIDATES, UndecidedPixels
from mfdask.grain_finding.heights import FULL_HEIGHT, largest, lower, softmax
from mfdask.grain_finding.padded_block import PaddedBlock
from mfdask.grain_finding.parameters import GrainParameters
from mfdask.grid.lattice import Stencil

# Entropies are summed as integer multiples of this, so that the sum does not depend on the chunks.
ENTROPY_UNIT = 2.0**-30
# The standard deviation of the filter's Gaussian weights, in steps.
_FILTER_SIGMA = 0.8
# How strongly polishing draws a pixel towards the labels of its neighbours.
_POLISHING_STRENGTH = 5.0


class _Neighbours(NamedTuple):
    parity: NDArray[np.uint8]  # the row parity of each pixel of the block
    offsets: NDArray[np.intp]  # (row parity, neighbour)
    weights: NDArray[np.float32]  # They add up to 1.


class CandidateFilter:
    """Chooses among the candidates of the undecided pixels of one block.

    `labels` is flat over the block, with −1 at empty and undecided pixels. Probabilities have the
    shape of `undecided.candidates`.
    """

    def __init__(
        self,
        block: PaddedBlock,
        labels: NDArray[np.int32],
        *,
        undecided: UndecidedPixels,
        parameters: GrainParameters,
    ) -> None:
        self.block = block
        self.labels = labels
        self.undecided = undecided
        self.parameters = parameters
        # Each pixel's row in `undecided`, or −1.
        self._rows = np.full(block.size, -1, np.int32)
        self._rows[undecided.pixels] = np.arange(len(undecided.pixels))

    def decide(self, counted: NDArray[np.bool_]) -> list[int]:
        """Write each undecided pixel's label into `labels`, and return the filter's entropies."""
        probabilities, entropy = self.iterate(counted)
        best = self.polish(probabilities).argmax(axis=1)
        pixels, candidates = self.undecided
        self.labels[pixels] = candidates[np.arange(len(pixels)), best]
        return entropy

    def iterate(self, counted: NDArray[np.bool_]) -> tuple[NDArray[np.float32], list[int]]:
        """Run the filter, and return the probabilities and the entropy after each iteration.

        An entropy is the sum over the pixels of the block that are `counted`, in `ENTROPY_UNIT`.
        """
        undecided = self.undecided
        counted = counted[undecided.pixels]
        neighbours = self._neighbours(self.parameters.filter_stencil, _FILTER_SIGMA)
        from_fixed = self._from_fixed(neighbours, favours_thin=False)
        from_fixed *= np.float32(FULL_HEIGHT)
        heights = from_fixed.copy()
        probabilities = np.zeros_like(heights)
        entropy = []
        for _ in range(self.parameters.iterations):
            # This is step 1: log U_i = log W_i + Σ_j ρ_ij log W_j.
            before = heights
            heights = before + from_fixed
            _add_undecided(undecided, neighbours, rows=self._rows, values=before, sums=heights)
            total = _project(
                undecided.candidates, counted, heights=heights, probabilities=probabilities
            )
            entropy.append(int(total))
        return probabilities, entropy

    def polish(self, probabilities: NDArray[np.float32]) -> NDArray[np.float32]:
        """Return the probabilities after the mean-field sweeps, which straighten boundaries."""
        undecided, parameters = self.undecided, self.parameters
        if not parameters.sweeps:
            return probabilities
        neighbours = self._neighbours(parameters.polishing_stencil, parameters.polishing_sigma)
        from_fixed = self._from_fixed(neighbours, favours_thin=True)
        for _ in range(parameters.sweeps):
            before = probabilities
            probabilities = from_fixed.copy()
            _add_undecided(
                undecided, neighbours, rows=self._rows, values=before, sums=probabilities
            )
            _mean_field(undecided.candidates, probabilities)
        return probabilities

    def _from_fixed(self, neighbours: _Neighbours, *, favours_thin: bool) -> NDArray[np.float32]:
        sums = np.zeros(self.undecided.candidates.shape, np.float32)
        _sum_fixed(
            self.undecided,
            neighbours,
            near=self.block.offsets(self.parameters.near_stencil),
            labels=self.labels,
            factors=np.full(self.block.size, not favours_thin, np.float32),
            sums=sums,
        )
        return sums

    def _neighbours(self, stencil: Stencil, sigma: float) -> _Neighbours:
        return _Neighbours(self.block.parity, self.block.offsets(stencil), stencil.gaussian(sigma))


@kernel
def _sum_fixed(
    undecided: UndecidedPixels,
    neighbours: _Neighbours,
    near: Any,
    labels: Any,
    factors: Any,
    sums: Any,
) -> None:
    """Find for each candidate the total weight of the fixed neighbours that have it.

    Each pixel counts with its factor. One that is 0 is first set to 1, or to more if the pixel's
    label then has a third of the fixed pixels `near`.
    """
    for row in range(len(undecided.pixels)):
        i = undecided.pixels[row]
        offsets = neighbours.offsets[neighbours.parity[i]]
        for n in range(len(offsets)):
            j = i + offsets[n]
            label = labels[np.uintp(j)]
            if label < 0:
                continue
            if not factors[np.uintp(j)]:
                fixed = same = 0
                for offset in near[neighbours.parity[j]]:
                    fixed += labels[np.uintp(j + offset)] >= 0
                    same += labels[np.uintp(j + offset)] == label
                factors[j] = fixed / (3 * same) if fixed > 3 * same else 1.0
            weight = neighbours.weights[n] * factors[np.uintp(j)]
            for k in range(CANDIDATES):
                sums[row, k] += weight if undecided.candidates[row, k] == label else np.float32(0)


@kernel
def _add_undecided(
    undecided: UndecidedPixels, neighbours: _Neighbours, rows: Any, values: Any, sums: Any
) -> None:
    """Add to each candidate's sum the weighted values that undecided neighbours have for it."""
    candidates, weights = undecided.candidates, neighbours.weights
    zero = np.float32(0)
    for row in range(len(undecided.pixels)):
        i = undecided.pixels[row]
        offsets = neighbours.offsets[neighbours.parity[i]]
        own = candidates[row, 0], candidates[row, 1], candidates[row, 2], candidates[row, 3]
        a = b = c = d = zero
        for n in range(len(offsets)):
            other = rows[np.uintp(i + offsets[n])]
            if other >= 0:
                for k in range(CANDIDATES):
                    label, value = candidates[other, k], weights[n] * values[other, k]
                    a += value if label == own[0] else zero
                    b += value if label == own[1] else zero
                    c += value if label == own[2] else zero
                    d += value if label == own[3] else zero
        for k, total in enumerate((a, b, c, d)):
            sums[row, k] += total


@kernel
def _project(candidates: Any, counted: Any, heights: Any, probabilities: Any) -> Any:
    """Do steps 2 and 3 of the filter, and return the summed entropy of the `counted` pixels.

    `heights` comes in as log U, and is lowered and floored in place.
    """
    entropy = 0
    for row in range(len(heights)):
        peak = largest(heights[row], CANDIDATES)
        mass = moment = 0.0
        for k in range(CANDIDATES):
            if candidates[row, k] >= 0:
                probabilities[row, k] = math.exp(heights[row, k] - peak)
                mass += probabilities[row, k]
                moment += probabilities[row, k] * (heights[row, k] - peak)
        log_mass = math.log(mass)
        for k in range(CANDIDATES):
            probabilities[row, k] /= mass
        lower(heights[row], CANDIDATES, peak + log_mass)
        if counted[row]:
            entropy += round((log_mass - moment / mass) / ENTROPY_UNIT)
    return entropy


@kernel
def _mean_field(candidates: Any, values: Any) -> None:
    """Turn the neighbours' mean probabilities into each pixel's new ones, in place."""
    for row in range(len(values)):
        softmax(values[row], CANDIDATES, _POLISHING_STRENGTH, 0, candidates[row], -1)
