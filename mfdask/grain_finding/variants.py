"""Choosing each point's variant, where the indexing has confused pseudo-symmetries or phases.

The labels of a point are its variants, and the multiplicative filter picks one:

1. Confused points are scattered, and real twins are not. So the local *error rate* follows from how
   often a point lies between two points of another variant, in the direction where that is rarest.
   Where it is 0, nothing changes.
2. The filter starts from the variants of the neighbours, in the smallest window whose majority
   cannot be due to that error rate.
3. After the filter, polishing weighs the neighbours against the point's own measurement, which
   counts the more, the lower the error rate is. That puts the boundaries of real twins back.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper, kernel
from mfdask.compiled.lanes import LANES, absolute, load, lowest_bit, to_bits
from mfdask.crystal.quaternions import (
    dot,
    get_quaternion,
    inverse,
    load_quaternions,
    product,
    put_quaternion,
)
from mfdask.grain_finding.heights import FULL_HEIGHT, largest, lower, softmax
from mfdask.grain_finding.orientations import BlockOrientations
from mfdask.grain_finding.padded_block import PaddedBlock
from mfdask.grain_finding.variant_table import VariantTable
from mfdask.grid.boxes import extent
from mfdask.grid.lattice import PixelLattice, Stencil

_ITERATIONS = 2
_SWEEPS = 8
# The standard deviations by which a majority must exceed what errors alone would give.
_SIGNIFICANCE = 4.5
# How strongly polishing draws a point towards the variants of its neighbours.
_POLISHING_STRENGTH = 8.0
# A higher error rate could not be told from that of the opposite choice.
_HIGHEST_RATE = 0.4
# Below this rate no point changes its phase. Fine precipitates look just like so few wrong points,
# which seldom form a grain anyway.
_LEAST_RATE_FOR_PHASES = 0.15


@dataclass(frozen=True)
class VariantWindows:
    """The stencils on one lattice. A volume has as many neighbours within a shorter distance."""

    lattice: PixelLattice

    @cached_property
    def lines(self) -> Stencil:
        """The directions along which a point is compared with the points before and after it."""
        return self.lattice.within(1.5).forward

    @property
    def rate_radius(self) -> int:
        """The radius of the box in which the error rate is estimated."""
        return 3 if self.lattice.is_volume else 7

    @cached_property
    def start(self) -> Stencil:
        return self.lattice.within(4.5 if self.lattice.is_volume else 9)

    @property
    def start_sizes(self) -> NDArray[np.intp]:
        """The number of the nearest pixels of `start` in each window that is tried."""
        radii = (0, 1, 1.5, 2.3, 3.2, 4.5, 6.4, 9)
        return np.unique([np.count_nonzero(self.start.distances < r + 0.01) for r in radii])

    @cached_property
    def near(self) -> Stencil:
        """The neighbours in the filter and in polishing."""
        return self.lattice.within(1.75 if self.lattice.is_volume else 2.25)

    @property
    def margin(self) -> int:
        """The margin that a `PaddedBlock` needs."""
        return max(self.start.radius, 1)

    @property
    def halo(self) -> int:
        for_start = max(self.start.radius, self.rate_radius + 1)
        return for_start + (_ITERATIONS + _SWEEPS) * self.near.radius


class _Points(NamedTuple):
    """The points that may change, and how their near neighbours are related to them."""

    pixels: NDArray[np.intp]
    rates: NDArray[np.float32]  # the error rate around each
    copies: NDArray[np.int16]  # (point, neighbour): the copy that the neighbour is, or −1
    rows: NDArray[np.int32]  # for each pixel of the block, its row in these arrays, or −1


def choose_variants(
    block: PaddedBlock, orientations: BlockOrientations, table: VariantTable
) -> NDArray[np.int8]:
    """Return the variant of each pixel."""
    windows = VariantWindows(block.lattice)
    choices = np.zeros(block.size, np.int8)
    rates = _error_rates(block, orientations, table, windows)
    pixels = np.flatnonzero(rates > 0)
    pixels = pixels[table.counts[orientations.phase[pixels].astype(np.intp)] > 1]
    near, weights = block.offsets(windows.near), windows.near.gaussian(1.2)
    points = _Points(
        pixels,
        rates=rates[pixels],
        copies=np.empty((len(pixels), len(weights)), np.int16),
        rows=np.full(block.size, -1, np.int32),
    )
    points.rows[pixels] = np.arange(len(pixels))
    values, sums = np.zeros((2, len(pixels), table.phases.shape[1]), np.float32)
    _start(orientations, table, points, block.offsets(windows.start), windows.start_sizes, values)
    for _ in range(_ITERATIONS):
        _sum_neighbours(orientations, table, points, near, weights, values, FULL_HEIGHT, sums)
        values += sums
        _project(values)
    _to_probabilities(values)
    for _ in range(_SWEEPS):
        _sum_neighbours(orientations, table, points, near, weights, values, 1.0, sums)
        _mean_field(points.rates, sums)
        values, sums = sums, values
    best, phases = values.argmax(axis=1), orientations.phase[pixels]
    keeps_phase = table.phases[phases.astype(np.intp), best] == phases
    choices[pixels] = best * (keeps_phase | (points.rates >= _LEAST_RATE_FOR_PHASES))
    return choices


def turn(orientations: BlockOrientations, table: VariantTable, choices: NDArray[np.int8]) -> None:
    """Replace each point by its chosen variant."""
    _turn(orientations, table, np.flatnonzero(choices), choices)


def _error_rates(
    block: PaddedBlock,
    orientations: BlockOrientations,
    table: VariantTable,
    windows: VariantWindows,
) -> NDArray[np.float32]:
    """Return the share of confused points around each pixel."""
    shares = np.ones((2, block.size), np.float32)  # the lowest of any direction, and the mean
    shares[1] = 0
    directions = (
        block.offsets(windows.lines).T,
        block.offsets(windows.lines.opposites_in(windows.near)).T,
    )
    for forward, backward in zip(*directions, strict=True):
        flags = np.zeros((2, block.size), np.int16)
        _find_triples(orientations, table, np.array([forward, backward]), flags)
        grid = flags.reshape(2, *extent(block.outer))
        triples, enclosed = _box_sums(grid, windows.rate_radius).reshape(2, -1)
        share = enclosed / np.maximum(triples, 1).astype(np.float32)
        np.minimum(shares[0], share, out=shares[0])
        shares[1] += share / np.float32(len(windows.lines.vectors))
    # The lowest share is too low by chance, and a thin twin raises the mean.
    share = np.minimum(shares[1], 2 * shares[0])
    # At the error rate f, the share of enclosed points is f (1 − f).
    rates = 0.5 - np.sqrt(np.maximum(0.25 - share, 0))
    return np.asarray(np.minimum(rates, _HIGHEST_RATE) * (orientations.phase > 0), np.float32)


def _box_sums(counts: NDArray[np.int16], radius: int) -> NDArray[np.int16]:
    """Return the sums over boxes along all axes but the first."""
    for axis in range(1, counts.ndim):
        sums = counts.copy()
        source, target = np.moveaxis(counts, axis, 0), np.moveaxis(sums, axis, 0)
        for shift in range(1, radius + 1):
            target[shift:] += source[:-shift]
            target[:-shift] += source[shift:]
        counts = sums
    return counts


@helper
def _copy_of(orientations: BlockOrientations, table: VariantTable, i: Any, j: Any) -> int:
    """Return which copy of a variant of the point i the point j is, or −1."""
    other_phase, phase = orientations.phase[j], int(orientations.phase[i])
    if other_phase > 0:
        q = orientations.q
        difference = product(inverse(get_quaternion(q, i)), get_quaternion(q, j))
        copies, phases = table.copies[phase], table.copy_phases[phase]
        for first in range(0, table.copy_counts[phase], LANES):
            is_near = (
                absolute(dot(load_quaternions(copies, first), difference)) > table.least_cosine
            )
            found = to_bits(is_near & (load(phases, first) == other_phase))
            if found:
                return first + lowest_bit(found)  # type: ignore[no-any-return]
    return -1


@kernel
def _find_triples(
    orientations: BlockOrientations, table: VariantTable, offsets: Any, flags: Any
) -> None:
    """Flag the points between two of their variants, and those between two that are not 0."""
    for i in range(len(orientations.phase)):
        phase = int(orientations.phase[i])
        if phase > 0 and table.counts[phase] > 1:
            parity = orientations.parity[i]
            a = _copy_of(orientations, table, i, i + offsets[0, parity])
            b = _copy_of(orientations, table, i, i + offsets[1, parity])
            if a >= 0 and b >= 0:
                flags[0, i] = 1
                flags[1, i] = min(table.copy_variants[phase, a], table.copy_variants[phase, b]) > 0


@kernel
def _start(
    orientations: BlockOrientations,
    table: VariantTable,
    points: _Points,
    offsets: Any,
    sizes: Any,
    heights: Any,
) -> None:
    """Fill `heights` from the votes in each point's window, and `points.copies`."""
    near_count = points.copies.shape[1]
    for row in range(len(points.pixels)):
        i, votes, rate = points.pixels[row], heights[row], points.rates[row]
        around, phase = offsets[orientations.parity[i]], int(orientations.phase[i])
        for n in range(near_count):
            points.copies[row, n] = _copy_of(orientations, table, i, i + around[n])
        done = total = 0
        for size in sizes:
            for n in range(done, size):
                if n < near_count:
                    copy = points.copies[row, n]
                else:
                    copy = _copy_of(orientations, table, i, i + around[n])
                if copy >= 0:
                    votes[table.copy_variants[phase, copy]] += 1
                    total += 1
            done = size
            # If the leading variant were wrong, it would have the share `rate` of the votes.
            most = largest(votes, len(votes))
            excess = most - rate * total
            if 2 * most > total and excess**2 > _SIGNIFICANCE**2 * rate * (1 - rate) * total:
                break
        for k in range(len(votes)):
            votes[k] *= FULL_HEIGHT / total


@kernel
def _sum_neighbours(
    orientations: BlockOrientations,
    table: VariantTable,
    points: _Points,
    offsets: Any,
    weights: Any,
    values: Any,
    certain: float,
    sums: Any,
) -> None:
    """Find the weighted mean of the values that the related neighbours have for each variant.

    A neighbour that cannot change has the value `certain` for its variant 0.
    """
    for row in range(len(points.pixels)):
        i = points.pixels[row]
        around, phase = offsets[orientations.parity[i]], int(orientations.phase[i])
        own, total = sums[row], np.float32(0)
        own[:] = 0
        for n in range(len(weights)):
            copy = points.copies[row, n]
            if copy < 0:
                continue
            total += weights[n]
            other = points.rows[np.uintp(i + around[n])]
            if other < 0:
                own[table.copy_variants[phase, copy]] += weights[n] * certain
                continue
            for k in range(table.counts[phase]):
                theirs = table.same[phase, copy, k]
                if theirs >= 0:
                    own[k] += weights[n] * values[np.uintp(other), np.uintp(theirs)]
        for k in range(len(own)):
            own[k] /= total


@kernel
def _project(heights: Any) -> None:
    """Lower each point's heights until the greatest is that of W = 1, and apply the floor."""
    for own in heights:
        lower(own, len(own), largest(own, len(own)))


@kernel
def _to_probabilities(heights: Any) -> None:
    """Turn heights into probabilities. A variant at 0 has no support, and gets none."""
    for own in heights:
        softmax(own, len(own), 1, largest(own, len(own)), own, 0)


@kernel
def _mean_field(rates: Any, values: Any) -> None:
    """Turn the neighbours' mean probabilities into each point's new ones, in place."""
    for row in range(len(values)):
        own = values[row]
        for k in range(len(own)):
            own[k] *= _POLISHING_STRENGTH
        own[0] += math.log((1 - rates[row]) / rates[row])
        softmax(own, len(own), 1, largest(own, len(own)), own, 0)


@kernel
def _turn(orientations: BlockOrientations, table: VariantTable, pixels: Any, choices: Any) -> None:
    for i in pixels:
        phase = int(orientations.phase[i])
        rotation = get_quaternion(table.rotations[phase], choices[i])
        put_quaternion(orientations.q, i, product(get_quaternion(orientations.q, i), rotation))
        orientations.phase[i] = table.phases[phase, choices[i]]
