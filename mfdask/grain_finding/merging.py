"""What needs the whole map: pieces to regions, and labels to grains. No pixel is seen here."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.crystal.misorientation import Symmetries, align
from mfdask.grain_finding.cleaning import RegionSums
from mfdask.grain_finding.linking import ChunkRegions
from mfdask.grain_finding.union_find import components

_NOWHERE = np.iinfo(np.int64).max


@dataclass(frozen=True)
class Regions:
    """Numbered by their first pixels."""

    of_pieces: list[NDArray[np.int32]]  # for each chunk; -1 where the region is too small
    reference: NDArray[np.float32]
    phase: NDArray[np.int16]


@dataclass(frozen=True)
class Borders:
    pairs: NDArray[np.int32]  # sorted, each with the lower number first
    sides: NDArray[np.int64]  # (pair, direction)

    def between(self, groups: NDArray[np.int32]) -> "Borders":
        """The borders that are left when each member has joined its group, or gone (-1)."""
        return Borders(*_by_pair(groups[self.pairs], self.sides))


@dataclass(frozen=True)
class Grains:
    """Numbered by their first pixels."""

    of_labels: NDArray[np.int32]  # -1 for a speck with no grain to join
    absorbed: NDArray[np.bool_]  # per label: whether it is a speck, whose orientation is lost
    priors: NDArray[np.float32]  # per label: its mean orientation
    pixels: NDArray[np.int64]
    first: NDArray[np.int64]
    orientation: NDArray[np.float32]
    phase: NDArray[np.int16]
    borders: Borders


def join_pieces(chunks: Sequence[ChunkRegions], least: int) -> Regions:
    """The regions of at least so many pixels."""
    starts = np.cumsum([0, *(len(pieces.pixels) for pieces in chunks)])
    whole = ChunkRegions(*map(np.concatenate, zip(*chunks, strict=True)))
    anchored = whole.anchored + np.repeat(starts[:-1], [len(each.anchors) for each in chunks])
    order = np.argsort(whole.anchors)
    shared = np.flatnonzero(np.diff(whole.anchors[order]) == 0)
    groups = components(starts[-1], anchored[order[shared]], anchored[order[shared + 1]])
    first = np.where(whole.pixels > 0, whole.first, _NOWHERE)
    groups[total(groups, whole.pixels)[groups] < least] = -1
    groups, heads = _in_order(groups, first)
    return Regions(np.split(groups, starts[1:-1]), whole.orientation[heads], whole.phase[heads])


def merge(
    tallies: Sequence[RegionSums], phase: NDArray[np.int16], min_size: int, symmetry: Symmetries
) -> Grains:
    """Join labels whose border is mostly below the threshold, and give specks to a neighbour."""
    whole = RegionSums(*map(np.concatenate, zip(*tallies, strict=True)))
    pixels, sums = total(whole.labels, whole.pixels), total(whole.labels, whole.quaternions)
    first = np.full(len(pixels), _NOWHERE)
    np.minimum.at(first, whole.labels, whole.first)
    pairs, votes = _by_pair(whole.pairs, np.column_stack([whole.sides, whole.low]))
    del whole
    groups, borders = _vote(len(pixels), pairs, votes), Borders(pairs, votes[:, :-1])

    sizes = total(groups, pixels)
    # A map with nothing but specks keeps its largest.
    speck = sizes < min(min_size, sizes.max())
    absorbed = speck[groups]
    groups, heads = _in_order(_absorb(speck, borders.between(groups))[groups], first)

    lengths = np.linalg.norm(sums, axis=1, keepdims=True)
    priors, own = (sums / lengths).astype(np.float32), np.flatnonzero(~absorbed)
    largest = own[_least(groups[own], -pixels[own])]
    copies = align(priors[own], priors[largest[groups[own]]], phase[own], symmetry)[0]
    means = total(groups[own], copies * lengths[own])
    means /= np.copysign(np.linalg.norm(means, axis=1), means[:, 0])[:, None]
    return Grains(
        *(groups, absorbed, priors, total(groups[groups >= 0], pixels[groups >= 0]), first[heads]),
        *(means.astype(np.float32), phase[largest], borders.between(groups)),
    )


def total(groups: NDArray[Any], values: NDArray[Any]) -> NDArray[Any]:
    """The sum of the rows of each group."""
    count, kind = groups.max(initial=-1) + 1, np.result_type(values, np.int64)
    sums = np.zeros((count, *values.shape[1:]), kind, order="F")
    for column in np.ndindex(values.shape[1:]):
        np.add.at(sums[:, *column], groups, values[:, *column].astype(kind))
    return sums


def _vote(count: int, pairs: NDArray[np.int32], votes: NDArray[np.int64]) -> NDArray[np.int32]:
    """Each label's group. `votes` are the sides in each direction, and last the low ones.

    A small label between two grains may be close to both. So in each round a group joins only
    across its best border, towards a group with more border; then the votes are counted anew.
    """
    groups = np.arange(count, dtype=np.int32)
    votes = np.column_stack([votes[:, :-1].sum(axis=1), votes[:, -1]])
    while (won := np.flatnonzero(2 * votes[:, 1] > votes[:, 0])).size:
        extent = total(pairs.ravel(), np.repeat(votes[:, 0], 2))
        a, b = pairs[won].T
        lesser = np.where(extent[a] < extent[b], a, b)
        best = won[_least(lesser, votes[won, 0] - 2 * votes[won, 1])]
        joined = components(int(groups.max()) + 1, *pairs[best].T)
        groups, (pairs, votes) = joined[groups], _by_pair(joined[pairs], votes)
    return groups


def _absorb(speck: NDArray[np.bool_], borders: Borders) -> NDArray[np.int32]:
    """Whom each group belongs to: a speck, to the grain with which it shares the most border."""
    owner = np.where(speck, -1, np.arange(len(speck))).astype(np.int32)
    pairs = np.concatenate([borders.pairs, borders.pairs[:, ::-1]])
    sides = np.tile(borders.sides.sum(axis=1), 2)
    while True:
        waiting = owner[pairs[:, 0]] < 0
        pairs, sides = pairs[waiting], sides[waiting]
        offers = np.flatnonzero(owner[pairs[:, 1]] >= 0)
        if not offers.size:
            return owner
        best = offers[_least(pairs[offers, 0], -sides[offers])]
        owner[pairs[best, 0]] = owner[pairs[best, 1]]


def _least(groups: NDArray[Any], keys: NDArray[Any]) -> NDArray[np.intp]:
    """For each group that occurs, its first member with the least key."""
    order = np.lexsort((keys, groups))
    return order[np.diff(groups[order], prepend=-1) != 0]


def _in_order(groups: NDArray[np.int32], first: NDArray[np.int64]) -> tuple[Any, NDArray[np.intp]]:
    """The groups (or -1) numbered by their first pixels, and the member that has that pixel."""
    heads = _least(groups, first)
    heads = heads[np.argsort(first[heads])]
    numbers = np.full(groups.max(initial=-1) + 2, -1, np.int32)
    numbers[groups[heads]] = np.arange(len(heads))
    return numbers[groups], heads


def _by_pair(pairs: NDArray[np.int32], values: NDArray[Any]) -> tuple[Any, NDArray[np.int64]]:
    low, high = np.minimum(*pairs.T), np.maximum(*pairs.T)
    real = (low >= 0) & (low != high)
    keys, rows = np.unique(low[real].astype(np.int64) << 32 | high[real], return_inverse=True)
    pairs = np.column_stack([keys >> 32, keys & 0xFFFFFFFF]).astype(np.int32)
    return pairs, total(rows, values[real])
