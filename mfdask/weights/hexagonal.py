"""Weights on a hexagonal grid, which follow the true distances between its pixels."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.grid.geometry import Grid

T = TypeVar("T")


@dataclass(frozen=True)
class Hexagonal:
    """Weights on a hexagonal grid. Even and odd rows have their neighbours at different offsets."""

    offsets: NDArray[np.intp]  # (row parity, neighbour, 2): the offset in rows and columns
    values: NDArray[np.float64]  # the weight of each neighbour

    @property
    def radius(self) -> tuple[int, ...]:
        return tuple(np.abs(self.offsets).max(axis=(0, 1)).tolist())


def hexagonal(
    grid: Grid, rings: int, profile: Callable[[NDArray[np.float64]], NDArray[np.float64]]
) -> Hexagonal:
    """Return weights for the `rings` rings of pixels around a pixel, and the pixel itself.

    `profile` maps distances, in steps of the grid, to weights, which are then normalised.
    """
    # Every other row is shifted by half a step, so positions along a row are counted in half steps.
    rows, half_steps = (a.ravel() for a in np.mgrid[-rings : rings + 1, -2 * rings : 2 * rings + 1])
    chosen = ((rows + half_steps) % 2 == 0) & (np.abs(rows) + np.abs(half_steps) <= 2 * rings)
    rows = rows[chosen]
    half_steps = half_steps[chosen]
    values = profile(np.hypot(rows * math.sqrt(3) / 2, half_steps / 2))
    shifted = [grid.hexagonal == "even", grid.hexagonal == "odd"]
    offsets = np.array([np.column_stack([rows, (half_steps + s) // 2]) for s in shifted])
    return Hexagonal(offsets[:, values > 1e-12], values[values > 1e-12] / values.sum())


def same_on_both_axes(name: str, values: tuple[T, ...]) -> T:
    """Return the one value of a setting, and refuse values that differ between the axes."""
    if values[0] != values[-1]:
        raise InputError(
            f"on a hexagonal grid, {name} cannot differ between the axes; give one value"
        )
    return values[0]
