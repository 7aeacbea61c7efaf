"""Weights on a hexagonal grid, by the true distances between its points."""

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
    offsets: NDArray[np.intp]  # (row parity, tap, 2): rows and columns to each neighbour
    strengths: NDArray[np.float64]

    @property
    def radius(self) -> tuple[int, ...]:
        return tuple(np.abs(self.offsets).max(axis=(0, 1)).tolist())


def hexagonal(
    grid: Grid, rings: int, profile: Callable[[NDArray[np.float64]], NDArray[np.float64]]
) -> Hexagonal:
    """Weigh the points within `rings` steps by `profile` of their distance, in steps."""
    rows, halves = (a.ravel() for a in np.mgrid[-rings : rings + 1, -2 * rings : 2 * rings + 1])
    chosen = ((rows + halves) % 2 == 0) & (np.abs(rows) + np.abs(halves) <= 2 * rings)
    rows, halves = rows[chosen], halves[chosen]
    strengths = profile(np.hypot(rows * math.sqrt(3) / 2, halves / 2))
    shifted = [grid.hexagonal == "even", grid.hexagonal == "odd"]
    offsets = np.array([np.column_stack([rows, (halves + s) // 2]) for s in shifted])
    return Hexagonal(offsets[:, strengths > 1e-12], strengths[strengths > 1e-12] / strengths.sum())


def same_on_both_axes(name: str, values: tuple[T, ...]) -> T:
    if values[0] != values[-1]:
        raise InputError(f"on a hexagonal grid, {name} cannot differ between the axes")
    return values[0]
