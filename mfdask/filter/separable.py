"""The weighted average of a padded plane, one axis after the other."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper
from mfdask.compiled.lanes import LANES, aligned, fma, load, store
from mfdask.filter.planes import Planes
from mfdask.filter.short_rows import locate_rows, short_rows
from mfdask.filter.surroundings import Surroundings, gather, position
from mfdask.filter.sweep import average


class Taps(NamedTuple):
    """Symmetric weights per axis, from the centre outwards, and room for the partial averages."""

    z: NDArray[Any]
    y: NDArray[Any]
    x: NDArray[Any]
    rows: NDArray[Any]
    sheets: NDArray[Any]
    places: NDArray[np.uint32]  # what `locate_rows` finds


def taps(profiles: tuple[NDArray[np.float64], ...], near: Surroundings) -> Taps:
    dtype = near.padded.dtype
    halves = [profile[len(profile) // 2 :].astype(dtype) for profile in profiles]
    z, y, x = [np.ones(1, dtype)] * (3 - len(halves)) + halves
    rows, sheets = aligned((2, near.padded.size), dtype)
    return Taps(z, y, x, rows, sheets, np.empty((2, near.padded[..., 0].size), np.uint32))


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


@average.register(Taps)
def _average(
    weights: Taps, near: Surroundings, planes: Planes, tile: int, count: int, values: Any
) -> None:
    at, (z, y, x) = position(near, tile), (near.z, near.y, near.x)
    _, height, width = near.padded.shape
    row, sheet = x.side, y.side * x.side
    locate_rows(near, at, weights.places)
    for n in range(count):
        # Only what the label's span needs is averaged: some sheets of a volume, or some rows.
        first, stop = near.spans[n, 0], near.spans[n, 1]
        if z.side > 1:
            rows = range(first * height, (stop + 2 * z.radius) * height)
            depth, length = stop - first + 2 * z.radius, sheet
        else:
            rows, depth, length = range(first, stop + 2 * y.radius), 1, (stop - first) * row
        if near.at_edge[at[2]] or not short_rows(
            near, planes.heights, n, weights.places, rows, weights.x, weights.rows
        ):
            gather(near, planes, at, near.labels[n], near.padded)
            runs = rows.start * width + x.rim, 1, rows.stop - rows.start, row, width
            _along(near.padded, weights.x, weights.rows, runs)
        result = values[n][first * near.slice_size :]
        sheets = weights.sheets if z.radius else result
        _along(weights.rows, weights.y, sheets, (y.radius * row, row, depth, length, height * row))
        if z.radius:
            runs = z.radius * sheet, sheet, 1, (stop - first) * sheet, 0
            _along(sheets, weights.z, result, runs)
