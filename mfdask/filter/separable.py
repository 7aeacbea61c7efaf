"""The weighted average of a padded plane, one axis after the other."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper
from mfdask.compiled.lanes import LANES, aligned, load, store, window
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


def taps(profiles: tuple[NDArray[np.float64], ...], near: Surroundings) -> Taps:
    dtype = near.padded.dtype
    halves = [profile[len(profile) // 2 :].astype(dtype) for profile in profiles]
    z, y, x = [np.ones(1, dtype)] * (3 - len(halves)) + halves
    rows, sheets = aligned((2, near.padded.size), dtype)
    return Taps(z, y, x, rows, sheets)


@helper
def _runs(
    source: Any, start: int, step: int, weights: Any, radius: int, target: Any, runs: Any
) -> None:
    count, length, pitch = runs
    centre, first, second = weights[0], weights[min(1, radius)], weights[min(2, radius)]
    # One flat loop: a run can be a single vector, and is not worth a loop of its own.
    at, left = start, length
    for to in range(0, count * length, LANES):
        result = load(source, at) * centre
        if radius > 0:
            result += (load(source, at - step) + load(source, at + step)) * first
        if radius > 1:
            result += (load(source, at - 2 * step) + load(source, at + 2 * step)) * second
        for n in range(3, radius + 1):
            result += (load(source, at - n * step) + load(source, at + n * step)) * weights[
                np.uintp(n)
            ]
        store(target, to, result)
        at, left = (
            (at + LANES, left - LANES) if left > LANES else (at + LANES + pitch - length, length)
        )


@helper
def _along(source: Any, start: int, step: int, weights: Any, target: Any, runs: Any) -> None:
    """Average over pixels `step` apart. `runs` is (how many, their length, their pitch)."""
    # The common radii get loops of their own, with the weights in registers.
    if len(weights) == 2:
        _runs(source, start, step, weights, 1, target, runs)
    elif len(weights) == 3:
        _runs(source, start, step, weights, 2, target, runs)
    else:
        _runs(source, start, step, weights, len(weights) - 1, target, runs)


@helper
def _short_rows(near: Surroundings, planes: Planes, at: Any, label: int, weights: Taps) -> None:
    """`gather` and the average along the rows in one, to the same bits, for a radius of 1 or 2."""
    z, y, x = near.z, near.y, near.x
    depth, height, _ = near.padded.shape
    size, last = planes.heights.shape[1], x.side - LANES
    centre, first, second = weights.x[0], weights.x[1], weights.x[x.radius]
    sources, neighbours, offsets = near.sources[label], y.neighbour[at[1]], y.offset[at[1]]
    to = 0
    for k in range(depth):
        for j in range(height):
            west = np.uintp(z.neighbour[at[0], k] + neighbours[j])
            offset = z.offset[at[0], k] + offsets[j]
            own = sources[west + np.uintp(1)] * size + offset
            left = load(planes.heights, sources[west] * size + offset + last)
            here = load(planes.heights, own)
            beyond = sources[west + np.uintp(2)] * size + offset
            for i in range(0, x.side, LANES):
                right = load(planes.heights, own + i + LANES if i < last else beyond)
                result = here * centre + (window(left, here, 15) + window(here, right, 1)) * first
                if x.radius == 2:
                    result += (window(left, here, 14) + window(here, right, 2)) * second
                store(weights.rows, to, result)
                left, here, to = here, right, to + LANES


@average.register(Taps)
def _average(
    weights: Taps, near: Surroundings, planes: Planes, tile: int, count: int, values: Any
) -> None:
    at = position(near, tile)
    depth, height, width = near.padded.shape
    row = near.x.side
    sheet = near.y.side * row
    for n in range(count):
        if 0 < near.x.radius <= 2 and not near.at_edge[at[2]]:
            _short_rows(near, planes, at, near.labels[n], weights)
        else:
            gather(near, planes, at, near.labels[n])
            _along(
                near.padded, near.x.rim, 1, weights.x, weights.rows, (depth * height, row, width)
            )
        sheets = weights.sheets if near.z.radius else values[n]
        _along(
            weights.rows, near.y.radius * row, row, weights.y, sheets, (depth, sheet, height * row)
        )
        if near.z.radius:
            runs = 1, near.z.side * sheet, 0
            _along(sheets, near.z.radius * sheet, sheet, weights.z, values[n], runs)
