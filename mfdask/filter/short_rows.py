"""The average along x for small radii, read straight from the pool of planes.

This saves the copy that `gather` makes. It cannot mirror, so it is not used at the left and right
edges of the grid.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper
from mfdask.compiled.lanes import LANES, fma, lanes_from, load, prefetch, store
from mfdask.filter.nearby_tiles import NearbyTiles


@helper
def locate_rows(nearby: NearbyTiles, at: Any, row_sources: NDArray[np.uint32]) -> None:
    """Find where each padded row of the tile at the position `at` comes from.

    `row_sources[0]` gets the index, among the nearby tiles, of the tile to the left of the one that
    holds the row. `row_sources[1]` gets the row's offset in a plane.
    """
    depth, height, _ = nearby.padded.shape
    for k in range(depth):
        for j in range(height):
            row_sources[0, k * height + j] = (
                nearby.z.neighbour[at[0], k] + nearby.y.neighbour[at[1], j]
            )
            row_sources[1, k * height + j] = nearby.z.offset[at[0], k] + nearby.y.offset[at[1], j]


@helper
def _before(left: Any, here: Any) -> Any:
    """Return the pixels 1, 2 and 3 to the left of the vector `here`, which follows `left`."""
    return lanes_from(left, here, 15), lanes_from(left, here, 14), lanes_from(left, here, 13)


@helper
def _after(here: Any, right: Any) -> Any:
    """Return the pixels 1, 2 and 3 to the right of the vector `here`, which `right` follows."""
    return lanes_from(here, right, 1), lanes_from(here, right, 2), lanes_from(here, right, 3)


@helper
def _beside(heights: Any, at: int, step: int) -> Any:
    """Load the vectors that start 1, 2 and 3 steps from the index `at`."""
    return load(heights, at + step), load(heights, at + 2 * step), load(heights, at + 3 * step)


@helper
def _weighted_sum(before: Any, here: Any, after: Any, weights: Any, radius: int) -> Any:
    """Return the weighted average of a vector and its neighbours on both sides."""
    result = fma(before[0] + after[0], weights[1], here * weights[0])
    if radius > 1:
        result = fma(before[1] + after[1], weights[2], result)
    if radius > 2:
        result = fma(before[2] + after[2], weights[3], result)
    return result


@helper
def _average_rows(arguments: Any, radius: int, vectors: int) -> None:
    """Average rows that are `vectors` vectors long.

    Each call passes constants for `radius` and `vectors`, so each gets a loop of its own.
    """
    heights, slots, next_slots, row_sources, rows, x, target = arguments
    size = heights.shape[1]
    left_tiles = row_sources[0]
    offsets = row_sources[1]
    weights = x[0], x[1], x[min(2, radius)], x[min(3, radius)]
    for row in rows:
        left_tile = left_tiles[np.uintp(row)]
        offset = offsets[np.uintp(row)]
        own = slots[left_tile + 1] * size + offset
        to = (row - rows.start) * vectors * LANES
        left = load(heights, slots[left_tile] * size + offset + (vectors - 1) * LANES)
        here = load(heights, own)
        right = load(heights, slots[left_tile + 2] * size + offset)
        next_own = next_slots[left_tile + 1] * size + offset
        next_right = next_slots[left_tile + 2] * size + offset
        prefetch(heights, next_own)
        prefetch(heights, next_right)
        before = _before(left, here)
        if vectors == 2:
            prefetch(heights, next_own + LANES)
            prefetch(heights, next_right + LANES)
            # Inside a row the neighbours are loaded, not shuffled, so that both kinds of unit in
            # the processor share the work.
            after = _beside(heights, own, 1)
            store(target, to, _weighted_sum(before, here, after, weights, radius))
            own = own + LANES
            to = to + LANES
            before = _beside(heights, own, -1)
            here = load(heights, own)
        store(target, to, _weighted_sum(before, here, _after(here, right), weights, radius))


@helper
def average_rows_directly(
    nearby: NearbyTiles,
    heights: Any,
    n: int,
    row_sources: Any,
    rows: range,
    weights: Any,
    target: Any,
) -> bool:
    """Average the padded `rows` of the label `nearby.labels[n]` along x, into `target`.

    The rows of the next label are prefetched meanwhile. If there is no loop for this radius and
    length of a row, nothing is done and False is returned.
    """
    slots = nearby.slots[nearby.labels[n]]
    next_slots = nearby.slots[nearby.labels[n + 1]]
    arguments = heights, slots, next_slots, row_sources, rows, weights, target
    radius = nearby.x.radius
    vectors = nearby.x.side // LANES
    if radius == 1 and vectors == 1:
        _average_rows(arguments, 1, 1)
    elif radius == 2 and vectors == 1:
        _average_rows(arguments, 2, 1)
    elif radius == 1 and vectors == 2:
        _average_rows(arguments, 1, 2)
    elif radius == 2 and vectors == 2:
        _average_rows(arguments, 2, 2)
    elif radius == 3 and vectors == 2:
        _average_rows(arguments, 3, 2)
    else:
        return False
    return True
