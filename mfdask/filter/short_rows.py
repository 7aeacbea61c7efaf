"""`gather` and the average along the rows in one, for small radii, away from the field's edges."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper
from mfdask.compiled.lanes import LANES, fma, load, prefetch, store, window
from mfdask.filter.surroundings import Surroundings


@helper
def locate_rows(near: Surroundings, at: Any, places: NDArray[np.uint32]) -> None:
    """For each padded row of a tile: the neighbour to its left, and its offset in their planes."""
    depth, height, _ = near.padded.shape
    for k in range(depth):
        for j in range(height):
            places[0, k * height + j] = near.z.neighbour[at[0], k] + near.y.neighbour[at[1], j]
            places[1, k * height + j] = near.z.offset[at[0], k] + near.y.offset[at[1], j]


@helper
def _before(left: Any, here: Any) -> Any:
    return window(left, here, 15), window(left, here, 14), window(left, here, 13)


@helper
def _after(here: Any, right: Any) -> Any:
    return window(here, right, 1), window(here, right, 2), window(here, right, 3)


@helper
def _beside(heights: Any, at: int, step: int) -> Any:
    return load(heights, at + step), load(heights, at + 2 * step), load(heights, at + 3 * step)


@helper
def _across(before: Any, here: Any, after: Any, weights: Any, radius: int) -> Any:
    result = fma(before[0] + after[0], weights[1], here * weights[0])
    if radius > 1:
        result = fma(before[1] + after[1], weights[2], result)
    if radius > 2:
        result = fma(before[2] + after[2], weights[3], result)
    return result


@helper
def _rows(task: Any, radius: int, vectors: int) -> None:
    heights, sources, coming, places, rows, x, target = task
    size, wests, offsets = heights.shape[1], places[0], places[1]
    weights = x[0], x[1], x[min(2, radius)], x[min(3, radius)]
    for row in rows:
        west, offset = wests[np.uintp(row)], offsets[np.uintp(row)]
        own, to = sources[west + 1] * size + offset, (row - rows.start) * vectors * LANES
        left = load(heights, sources[west] * size + offset + (vectors - 1) * LANES)
        here, right = load(heights, own), load(heights, sources[west + 2] * size + offset)
        soon, east = coming[west + 1] * size + offset, coming[west + 2] * size + offset
        prefetch(heights, soon)
        prefetch(heights, east)
        before = _before(left, here)
        if vectors == 2:
            prefetch(heights, soon + LANES)
            prefetch(heights, east + LANES)
            # Within a row, loading again shares the work with the units that shuffle.
            store(target, to, _across(before, here, _beside(heights, own, 1), weights, radius))
            own, to = own + LANES, to + LANES
            before, here = _beside(heights, own, -1), load(heights, own)
        store(target, to, _across(before, here, _after(here, right), weights, radius))


@helper
def short_rows(
    near: Surroundings, heights: Any, n: int, places: Any, rows: range, weights: Any, target: Any
) -> bool:
    """Average these padded `rows` of label `near.labels[n]`, and fetch those of the next label.

    Returns False, and does nothing, unless there is a loop for this radius and length of a row.
    """
    own, coming = near.sources[near.labels[n]], near.sources[near.labels[n + 1]]
    task = heights, own, coming, places, rows, weights, target
    radius, vectors = near.x.radius, near.x.side // LANES
    if radius == 1 and vectors == 1:
        _rows(task, 1, 1)
    elif radius == 2 and vectors == 1:
        _rows(task, 2, 1)
    elif radius == 1 and vectors == 2:
        _rows(task, 1, 2)
    elif radius == 2 and vectors == 2:
        _rows(task, 2, 2)
    elif radius == 3 and vectors == 2:
        _rows(task, 3, 2)
    else:
        return False
    return True
