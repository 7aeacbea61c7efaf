"""The average with separable weights, computed along one axis after the other."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper
from mfdask.compiled.lanes import LANES, aligned_empty, fma, load, store
from mfdask.filter.nearby_tiles import NearbyTiles, gather, tile_position
from mfdask.filter.planes import PlanePool
from mfdask.filter.short_rows import average_rows_directly, locate_rows
from mfdask.filter.sweep import average
from mfdask.weights import Separable


class SeparableAverage(NamedTuple):
    """Separable weights, and the work arrays for averaging with them.

    `z`, `y` and `x` hold the symmetric weights along each axis, from the centre outwards.
    """

    z: NDArray[Any]
    y: NDArray[Any]
    x: NDArray[Any]
    after_x: NDArray[Any]  # a plane after the average along x
    after_y: NDArray[Any]  # a plane after the average along y too
    row_sources: NDArray[np.uint32]  # where each padded row comes from, as `locate_rows` sets it


def separable_average(weights: Separable, nearby: NearbyTiles, _: object) -> SeparableAverage:
    """Prepare the average with separable weights."""
    dtype = nearby.padded.dtype
    halves = [profile[len(profile) // 2 :].astype(dtype) for profile in weights.profiles]
    z, y, x = [np.ones(1, dtype)] * (3 - len(halves)) + halves
    after_x, after_y = aligned_empty((2, nearby.padded.size), dtype)
    return SeparableAverage(
        z=z,
        y=y,
        x=x,
        after_x=after_x,
        after_y=after_y,
        row_sources=np.empty((2, nearby.padded[..., 0].size), np.uint32),
    )


@helper
def _pair_sum(source: Any, at: int, step: int) -> Any:
    """Return the sum of the two vectors that lie `step` before and after the index `at`."""
    return load(source, at - step) + load(source, at + step)


@helper
def _along_with_radius(source: Any, weights: Any, radius: int, target: Any, runs: Any) -> None:
    """Do the work of `_along` for one radius, which the compiler can treat as a constant."""
    start, step, count, length, pitch = runs
    centre = weights[0]
    first = weights[min(1, radius)]
    second = weights[min(2, radius)]
    third = weights[min(3, radius)]
    for run in range(count):
        for i in range(0, length, LANES):
            at = start + run * pitch + i
            result = load(source, at) * centre
            if radius > 0:
                result = fma(_pair_sum(source, at, step), first, result)
            if radius > 1:
                result = fma(_pair_sum(source, at, 2 * step), second, result)
            if radius > 2:
                result = fma(_pair_sum(source, at, 3 * step), third, result)
            for n in range(4, radius + 1):
                result = fma(_pair_sum(source, at, n * step), weights[np.uintp(n)], result)
            store(target, run * length + i, result)


@helper
def _along(source: Any, weights: Any, target: Any, runs: Any) -> None:
    """Average `source` along one axis, and write the result to `target` without gaps.

    `runs` describes the runs of consecutive values to compute. It is the tuple (index of the first
    run, step to a neighbour along the axis, number of runs, length of a run, step from one run to
    the next).
    """
    # The common radii get loops of their own, with the weights in registers.
    if len(weights) == 2:
        _along_with_radius(source, weights, 1, target, runs)
    elif len(weights) == 3:
        _along_with_radius(source, weights, 2, target, runs)
    else:
        _along_with_radius(source, weights, len(weights) - 1, target, runs)


@average.register(SeparableAverage)
def _average(
    weights: SeparableAverage,
    nearby: NearbyTiles,
    pool: PlanePool,
    tile: int,
    n_nearby: int,
    values: Any,
) -> None:
    """Average each nearby label along x, then y, then z."""
    at = tile_position(nearby, tile)
    z, y, x = nearby.z, nearby.y, nearby.x
    _, height, width = nearby.padded.shape
    row_length = x.side
    sheet_size = y.side * x.side
    locate_rows(nearby, at, weights.row_sources)
    for n in range(n_nearby):
        # Only the part that the label's span needs is averaged: some sheets (z slices) of a 3-D
        # tile, or some rows of a flat one.
        first = nearby.spans[n, 0]
        stop = nearby.spans[n, 1]
        if z.side > 1:
            rows = range(first * height, (stop + 2 * z.radius) * height)
            depth = stop - first + 2 * z.radius
            length = sheet_size
        else:
            rows = range(first, stop + 2 * y.radius)
            depth = 1
            length = (stop - first) * row_length
        if nearby.at_edge[at[2]] or not average_rows_directly(
            nearby, pool.heights, n, weights.row_sources, rows, weights.x, weights.after_x
        ):
            gather(nearby, pool, at, nearby.labels[n], nearby.padded)
            x_runs = rows.start * width + x.padding, 1, rows.stop - rows.start, row_length, width
            _along(nearby.padded, weights.x, weights.after_x, x_runs)
        result = values[n][first * nearby.slice_size :]
        after_y = weights.after_y if z.radius else result
        y_runs = y.radius * row_length, row_length, depth, length, height * row_length
        _along(weights.after_x, weights.y, after_y, y_runs)
        if z.radius:
            z_runs = z.radius * sheet_size, sheet_size, 1, (stop - first) * sheet_size, 0
            _along(after_y, weights.z, result, z_runs)
