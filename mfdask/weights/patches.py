"""``nonlocal:...``: each pixel's neighbours are those whose surroundings look most like its own."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError, real_number, whole_number
from mfdask.grid.geometry import Grid
from mfdask.specs import arguments, per_axis
from mfdask.weights.gaussian import bell
from mfdask.weights.separable import MAX_SIZE, Separable, odd_size, separable

_DEFAULTS = {"neighbors": "7", "window": "11", "patch": "3", "patch_sigma": "1", "sigma": "0.2"}
# A place in the window is stored in 16 bits.
_LARGEST_WINDOW = 2**16 - 1


@dataclass(frozen=True)
class Nonlocal:
    neighbors: int  # the paper's s_nl
    radius: tuple[int, ...]  # of the window
    patch: Separable
    sigma: float

    @property
    def reach(self) -> tuple[int, ...]:
        """The halo to build the graph: those who might pick a pixel, their picks, their patches."""
        return tuple(2 * r + p for r, p in zip(self.radius, self.patch.radius, strict=True))

    def offsets(self) -> NDArray[np.intp]:
        """The places in the window in the order that breaks ties: nearer first, then in C order."""
        window = np.argwhere(np.ones([2 * r + 1 for r in self.radius])) - self.radius
        return window[np.argsort(np.square(window).sum(axis=1), kind="stable")]


def nonlocal_weights(settings: str, grid: Grid) -> Nonlocal:
    if grid.hexagonal:
        raise InputError("patches need a square grid; on a hexagonal one use uniform or gaussian")
    given = _DEFAULTS | arguments(settings.replace("neighbours", "neighbors"), list(_DEFAULTS))
    ndim = len(grid.shape)
    window = per_axis("window", given["window"], ndim, odd_size)
    patch = per_axis("patch", given["patch"], ndim, lambda name, v: whole_number(name, v, least=0))
    widths = per_axis("patch_sigma", given["patch_sigma"], ndim, real_number)
    neighbors = whole_number("neighbors", given["neighbors"])
    if neighbors > math.prod(window):
        raise InputError(f"the window has {math.prod(window)} pixels, so not {neighbors} neighbors")
    if math.prod(window) > _LARGEST_WINDOW:
        raise InputError(f"the window is past the limit of {_LARGEST_WINDOW} pixels")
    if max(patch) > MAX_SIZE // 2:
        raise InputError(f"patch is a radius, and past its limit of {MAX_SIZE // 2}")
    return Nonlocal(
        neighbors,
        tuple(min(size // 2, n - 1) for size, n in zip(window, grid.shape, strict=True)),
        separable(map(bell, widths, patch), grid.shape),
        real_number("sigma", given["sigma"]),
    )
