"""The weighted average of a padded plane, one axis after the other."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper
from mfdask.compiled.lanes import LANES, aligned, load, store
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
def _along(source: Any, start: int, step: int, weights: Any, target: Any, runs: Any) -> None:
    """Average over pixels `step` apart. `runs` is (how many, their length, their pitch)."""
    count, length, pitch = runs
    radius = len(weights) - 1
    # The common radii stand written out, so that their weights stay in registers.
    centre, first, second = weights[0], weights[min(1, radius)], weights[min(2, radius)]
    for run in range(count):
        for i in range(length // LANES):
            at = start + run * pitch + i * LANES
            result = load(source, at) * centre
            if radius > 0:
                result += (load(source, at - step) + load(source, at + step)) * first
            if radius > 1:
                result += (load(source, at - 2 * step) + load(source, at + 2 * step)) * second
            for n in range(3, radius + 1):
                result += (load(source, at - n * step) + load(source, at + n * step)) * weights[n]
            store(target, run * length + i * LANES, result)


@helper
def _average_one(near: Surroundings, weights: Taps, target: Any) -> None:
    """Write the average of `near.padded` to `target`."""
    depth, height, width = near.padded.shape
    row = near.x.side
    sheet = near.y.side * row
    _along(near.padded, near.x.rim, 1, weights.x, weights.rows, (depth * height, row, width))
    sheets = weights.sheets if near.z.radius else target
    runs = depth, sheet, height * row
    _along(weights.rows, near.y.radius * row, row, weights.y, sheets, runs)
    if near.z.radius:
        runs = 1, near.z.side * sheet, 0
        _along(sheets, near.z.radius * sheet, sheet, weights.z, target, runs)


@average.register(Taps)
def _average(
    weights: Taps, near: Surroundings, planes: Planes, tile: int, count: int, values: Any
) -> None:
    at = position(near, tile)
    for n in range(count):
        gather(near, planes, at, near.labels[n])
        _average_one(near, weights, values[n])
