"""The weighted average of a padded plane, one axis after the other."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper
from mfdask.compiled.lanes import LANES, aligned, fma, load, prefetch, store, window
from mfdask.filter.planes import Planes
from mfdask.filter.surroundings import Surroundings, gather, position
from mfdask.filter.sweep import average


class Taps(NamedTuple):
    """Symmetric weights per axis, from the centre outwards, and room for the partial averages."""

    z: NDArray[Any]
    y: NDArray[Any]
    x: NDArray[Any]
    rows: NDArray[Any]
    sheets: NDArray[Any]
    wests: NDArray[np.uint32]  # per padded row of the current tile: the neighbour to its left
    offsets: NDArray[np.uint32]  # and its place in their planes


def taps(profiles: tuple[NDArray[np.float64], ...], near: Surroundings) -> Taps:
    dtype = near.padded.dtype
    halves = [profile[len(profile) // 2 :].astype(dtype) for profile in profiles]
    z, y, x = [np.ones(1, dtype)] * (3 - len(halves)) + halves
    rows, sheets = aligned((2, near.padded.size), dtype)
    return Taps(z, y, x, rows, sheets, *np.empty((2, near.padded[..., 0].size), np.uint32))


@helper
def _pair(source: Any, at: int, step: int) -> Any:
    return load(source, at - step) + load(source, at + step)


@helper
def _runs(source: Any, weights: Any, radius: int, target: Any, runs: Any) -> None:
    start, step, count, length, pitch = runs
    centre, first = weights[0], weights[min(1, radius)]
    second, third = weights[min(2, radius)], weights[min(3, radius)]
    for run in range(count):
        for i in range(0, length, LANES):
            at = start + run * pitch + i
            result = load(source, at) * centre
            if radius > 0:
                result = fma(_pair(source, at, step), first, result)
            if radius > 1:
                result = fma(_pair(source, at, 2 * step), second, result)
            if radius > 2:
                result = fma(_pair(source, at, 3 * step), third, result)
            for n in range(4, radius + 1):
                result = fma(_pair(source, at, n * step), weights[np.uintp(n)], result)
            store(target, run * length + i, result)


@helper
def _along(source: Any, weights: Any, target: Any, runs: Any) -> None:
    """Average along one axis. `runs` is (start, step to a neighbour, how many, length, pitch)."""
    # The common radii get loops of their own, with the weights in registers.
    if len(weights) == 2:
        _runs(source, weights, 1, target, runs)
    elif len(weights) == 3:
        _runs(source, weights, 2, target, runs)
    else:
        _runs(source, weights, len(weights) - 1, target, runs)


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
def _short_rows(
    heights: Any, sources: Any, coming: Any, weights: Taps, rows: range, radius: int, vectors: int
) -> None:
    """`gather` and the average along the rows in one, for small radii and rows of 1 or 2 vectors.

    The rows that the label with the sources `coming` will be the first to read are fetched.
    """
    size, x = heights.shape[1], weights.x
    factors = x[0], x[1], x[min(2, radius)], x[min(3, radius)]
    for row in rows:
        west, offset = weights.wests[np.uintp(row)], weights.offsets[np.uintp(row)]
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
            store(
                weights.rows, to, _across(before, here, _beside(heights, own, 1), factors, radius)
            )
            own, to = own + LANES, to + LANES
            before, here = _beside(heights, own, -1), load(heights, own)
        store(weights.rows, to, _across(before, here, _after(here, right), factors, radius))


@average.register(Taps)
def _average(
    weights: Taps, near: Surroundings, planes: Planes, tile: int, count: int, values: Any
) -> None:
    at, (z, y, x) = position(near, tile), (near.z, near.y, near.x)
    depth, height, width = near.padded.shape
    for k in range(depth):
        for j in range(height):
            weights.wests[k * height + j] = z.neighbour[at[0], k] + y.neighbour[at[1], j]
            weights.offsets[k * height + j] = z.offset[at[0], k] + y.offset[at[1], j]
    row, sheet = x.side, y.side * x.side
    kind = 0 if near.at_edge[at[2]] or x.radius > 3 else 10 * x.radius + row // LANES
    for n in range(count):
        own, coming = near.sources[near.labels[n]], near.sources[near.labels[n + 1]]
        first, stop = near.spans[n, 0], near.spans[n, 1]
        if z.side > 1:
            rows = range(first * height, (stop + 2 * z.radius) * height)
            slices, length = stop - first + 2 * z.radius, sheet
        else:
            rows, slices, length = range(first, stop + 2 * y.radius), 1, (stop - first) * row
        if kind == 11:
            _short_rows(planes.heights, own, coming, weights, rows, 1, 1)
        elif kind == 21:
            _short_rows(planes.heights, own, coming, weights, rows, 2, 1)
        elif kind == 12:
            _short_rows(planes.heights, own, coming, weights, rows, 1, 2)
        elif kind == 22:
            _short_rows(planes.heights, own, coming, weights, rows, 2, 2)
        elif kind == 32:
            _short_rows(planes.heights, own, coming, weights, rows, 3, 2)
        else:
            gather(near, planes, at, near.labels[n], near.padded)
            runs = rows.start * width + x.rim, 1, rows.stop - rows.start, row, width
            _along(near.padded, weights.x, weights.rows, runs)
        result = values[n][first * near.slice_size :]
        sheets = weights.sheets if z.radius else result
        _along(weights.rows, weights.y, sheets, (y.radius * row, row, slices, length, height * row))
        if z.radius:
            _along(
                sheets, weights.z, result, (z.radius * sheet, sheet, 1, (stop - first) * sheet, 0)
            )
