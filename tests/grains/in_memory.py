"""A plain reference for `mfdask.microstructure.merging`, which holds every table in memory.

Its means hold only for regions and grains that are not bent, so it says which are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.union_find import components
from mfdask.crystal.misorientation import Symmetries, align
from mfdask.grain_finding.cleaning import RegionSums
from mfdask.grain_finding.linking import ChunkRegions
from mfdask.grain_finding.means import CELLS

# This stands for the first pixel of something that has no pixels, so that it is sorted last.
_NO_PIXEL = np.iinfo(np.int64).max


@dataclass(frozen=True)
class LinkedRegions:
    """The regions of the whole map, numbered in the order of their first pixels."""

    # For each chunk, the region of each of its parts, or −1 if that region is too small.
    of_parts: list[NDArray[np.int32]]
    reference: NDArray[np.float32]  # the averaged orientation of each region's first pixel
    phase: NDArray[np.int16]


@dataclass(frozen=True)
class Boundaries:
    """The pairs of regions or grains that touch, and how many pixel sides each pair shares."""

    pairs: NDArray[np.int32]  # sorted, and each with the lower number first
    sides: NDArray[np.int64]  # (pair, direction)

    def between(self, groups: NDArray[np.int32]) -> "Boundaries":
        """Return the boundaries between groups, given each member's group or −1 for none."""
        pairs, sides = _sum_by_pair(groups[self.pairs], self.sides)
        return Boundaries(pairs, sides)


@dataclass(frozen=True)
class Grains:
    """The grains of the whole map, numbered in the order of their first pixels."""

    # These have one row for each region.
    of_regions: NDArray[np.int32]  # its grain, or −1 if it was too small and had none to join
    absorbed: NDArray[np.bool_]  # whether its own grain was too small, so its orientation is lost
    priors: NDArray[np.float32]  # its mean orientation
    bent_regions: NDArray[np.bool_]
    # These have one row for each grain.
    pixels: NDArray[np.int64]  # the number of its pixels
    first: NDArray[np.int64]  # the flat grid index of its first pixel
    orientation: NDArray[np.float32]
    phase: NDArray[np.int16]
    bent: NDArray[np.bool_]

    boundaries: Boundaries


def join_parts(chunks: Sequence[ChunkRegions], min_region_size: int) -> LinkedRegions:
    """Join the parts that share an anchor, and return the regions that have enough pixels."""
    starts = np.cumsum([0, *(len(chunk.pixels) for chunk in chunks)])
    parts = ChunkRegions._make(map(np.concatenate, zip(*chunks, strict=True)))
    anchor_counts = [len(chunk.anchors) for chunk in chunks]
    anchor_parts = parts.anchor_parts + np.repeat(starts[:-1], anchor_counts)
    order = np.argsort(parts.anchors)
    shared = np.flatnonzero(np.diff(parts.anchors[order]) == 0)
    regions = components(starts[-1], anchor_parts[order[shared]], anchor_parts[order[shared + 1]])
    first = np.where(parts.pixels > 0, parts.first, _NO_PIXEL)
    regions[_sum_by_group(regions, parts.pixels)[regions] < min_region_size] = -1
    regions, first_parts = _number_by_first_pixel(regions, first)
    return LinkedRegions(
        of_parts=np.split(regions, starts[1:-1]),
        reference=parts.orientation[first_parts],
        phase=parts.phase[first_parts],
    )


def merge_regions(
    chunks: Sequence[RegionSums], phase: NDArray[np.int16], *, min_size: int, symmetry: Symmetries
) -> Grains:
    """Merge regions into grains. `phase` has one entry for each region.

    Two regions merge if most of their boundary is below the threshold angle. After that, a grain
    with fewer than `min_size` pixels joins a neighbour.
    """
    rows = RegionSums._make(map(np.concatenate, zip(*chunks, strict=True)))
    pixels = _sum_by_group(rows.labels, rows.pixels)
    quaternions = _sum_by_group(rows.labels, rows.quaternions)
    first = np.full(len(pixels), _NO_PIXEL)
    np.minimum.at(first, rows.labels, rows.first)
    pairs, votes = _sum_by_pair(rows.pairs, np.column_stack([rows.sides, rows.low_sides]))
    bent_regions = np.isin(np.arange(len(pixels)), rows.cells // CELLS)
    del rows
    boundaries = Boundaries(pairs, sides=votes[:, :-1])
    groups = _merge_by_vote(len(pixels), pairs, votes)

    sizes = _sum_by_group(groups, pixels)
    # If every grain is too small, the largest ones stay.
    too_small = sizes < min(min_size, sizes.max())
    absorbed = too_small[groups]
    groups = _absorb_small(too_small, boundaries.between(groups))[groups]
    grain, first_regions = _number_by_first_pixel(groups, first)

    # A grain's mean is taken over the symmetric copies that are nearest to its largest region.
    norms = np.maximum(np.linalg.norm(quaternions, axis=1, keepdims=True), 1)
    priors = (quaternions / norms).astype(np.float32)
    kept = np.flatnonzero(~absorbed)
    largest = kept[_argmin_by_group(grain[kept], -pixels[kept])]
    targets = priors[largest[grain[kept]]]
    copies, angles = align(priors[kept], targets, phase[kept], symmetry=symmetry)
    means = _sum_by_group(grain[kept], copies * norms[kept])
    means /= np.copysign(np.maximum(np.linalg.norm(means, axis=1), 1), means[:, 0])[:, None]
    return Grains(
        of_regions=grain,
        absorbed=absorbed,
        priors=priors,
        bent_regions=bent_regions,
        bent=_sum_by_group(grain[kept], (angles > 14.99) | bent_regions[kept]) > 0,
        pixels=_sum_by_group(grain[grain >= 0], pixels[grain >= 0]),
        first=first[first_regions],
        orientation=means.astype(np.float32),
        phase=phase[largest],
        boundaries=boundaries.between(grain),
    )


def _merge_by_vote(
    count: int, pairs: NDArray[np.int32], votes: NDArray[np.int64]
) -> NDArray[np.int32]:
    """Return a group for each of `count` regions, merging where most shared sides are low.

    For each pair, `votes` has the number of shared sides in each direction, and then the number
    of those that are below the threshold angle.

    A small region between two grains may be similar to both, and must not connect them. So in
    each round a group merges only across its best boundary, and only into a group with at least
    as long a perimeter. Then the votes are counted again.
    """
    groups = np.arange(count, dtype=np.int32)
    # From here on, column 0 counts all the sides, and column 1 the low ones.
    votes = np.column_stack([votes[:, :-1].sum(axis=1), votes[:, -1]])
    while (mostly_low := np.flatnonzero(2 * votes[:, 1] > votes[:, 0])).size:
        perimeter = _sum_by_group(pairs.ravel(), np.repeat(votes[:, 0], 2))
        a, b = pairs[mostly_low].T
        smaller = np.where(perimeter[a] < perimeter[b], a, b)
        high_minus_low = votes[mostly_low, 0] - 2 * votes[mostly_low, 1]
        best = pairs[mostly_low[_argmin_by_group(smaller, high_minus_low)]]
        merged = components(int(groups.max()) + 1, best[:, 0], best[:, 1])
        groups = merged[groups]
        pairs, votes = _sum_by_pair(merged[pairs], votes)
    return groups


def _absorb_small(too_small: NDArray[np.bool_], boundaries: Boundaries) -> NDArray[np.int32]:
    """Return the group that each group ends up in, or −1 if it has none to join.

    A group that is too small follows the neighbour with which it shares the most sides, among the
    neighbours that are large enough or have already joined such a group.
    """
    owner = np.where(too_small, -1, np.arange(len(too_small))).astype(np.int32)
    pairs = np.concatenate([boundaries.pairs, boundaries.pairs[:, ::-1]])
    sides = np.tile(boundaries.sides.sum(axis=1), 2)
    while True:
        waiting = owner[pairs[:, 0]] < 0
        pairs, sides = pairs[waiting], sides[waiting]
        possible = np.flatnonzero(owner[pairs[:, 1]] >= 0)
        if not possible.size:
            return owner
        best = possible[_argmin_by_group(pairs[possible, 0], -sides[possible])]
        owner[pairs[best, 0]] = owner[pairs[best, 1]]


def _sum_by_group(groups: NDArray[Any], values: NDArray[Any]) -> NDArray[Any]:
    """Return the sum of the rows of `values` for each group."""
    count = groups.max(initial=-1) + 1
    dtype = np.result_type(values, np.int64)
    sums = np.zeros((count, *values.shape[1:]), dtype, order="F")
    for column in np.ndindex(values.shape[1:]):
        np.add.at(sums[:, *column], groups, values[:, *column].astype(dtype))
    return sums


def _argmin_by_group(groups: NDArray[Any], keys: NDArray[Any]) -> NDArray[np.intp]:
    """Return, for each group from 0 that occurs, its first member with the smallest key."""
    order = np.lexsort((keys, groups))
    return order[np.diff(groups[order], prepend=-1) != 0]


def _number_by_first_pixel(
    groups: NDArray[np.int32], first: NDArray[np.int64]
) -> tuple[Any, NDArray[np.intp]]:
    """Renumber groups in the order of their first pixels. The group −1 keeps its number.

    This returns each member's new group, and for each group the member with its first pixel.
    """
    first_members = _argmin_by_group(groups, first)
    first_members = first_members[np.argsort(first[first_members])]
    numbers = np.full(groups.max(initial=-1) + 2, -1, np.int32)
    numbers[groups[first_members]] = np.arange(len(first_members))
    return numbers[groups], first_members


def _sum_by_pair(pairs: NDArray[np.int32], values: NDArray[Any]) -> tuple[Any, NDArray[np.int64]]:
    """Return the distinct unordered pairs, and the sum of `values` for each.

    Pairs with −1, or with the same number twice, are left out.
    """
    lower = np.minimum(pairs[:, 0], pairs[:, 1])
    higher = np.maximum(pairs[:, 0], pairs[:, 1])
    valid = (lower >= 0) & (lower != higher)
    keys, rows = np.unique(lower[valid].astype(np.int64) << 32 | higher[valid], return_inverse=True)
    pairs = np.column_stack([keys >> 32, keys & 0xFFFFFFFF]).astype(np.int32)
    return pairs, _sum_by_group(rows, values[valid])
