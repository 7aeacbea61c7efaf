"""Uniform weights, written ``uniform:SIZE``."""

import numpy as np

from mfdask.errors import InputError
from mfdask.grid.geometry import Grid
from mfdask.specs import parse_settings, per_axis
from mfdask.weights.hexagonal import Hexagonal, hexagonal, same_on_both_axes
from mfdask.weights.separable import Separable, odd_size, separable


def uniform(settings: str, grid: Grid) -> Separable | Hexagonal:
    """Return equal weights in a box, or in a hexagon if the grid is hexagonal."""
    given = parse_settings(settings, ["size"])
    if not given:
        raise InputError("the size is missing; give it after a colon, as in uniform:5")
    sizes = per_axis("size", given["size"], len(grid.shape), read=odd_size)
    if grid.hexagonal:
        return hexagonal(grid, same_on_both_axes("size", sizes) // 2, np.ones_like)
    return separable((np.ones(size) for size in sizes), grid.shape)
