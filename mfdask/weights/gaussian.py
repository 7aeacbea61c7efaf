"""``gaussian:SIGMA[mm][,size=SIZE]``: cut at radius floor(3σ) unless a size is given."""

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError, real_number, warn
from mfdask.grid.geometry import Grid
from mfdask.specs import arguments, per_axis
from mfdask.weights.hexagonal import Hexagonal, hexagonal, same_on_both_axes
from mfdask.weights.separable import MAX_SIZE, Separable, odd_size, separable


def gaussian(settings: str, grid: Grid) -> Separable | Hexagonal:
    ndim = len(grid.shape)
    given = arguments(settings, ["sigma", "size"])
    if "sigma" not in given:
        raise InputError("sigma is missing, as in gaussian:0.8")
    sigmas = per_axis(
        "sigma", given["sigma"].removesuffix("mm"), ndim, partial(real_number, zero=True)
    )
    if given["sigma"].endswith("mm"):
        if grid.millimetres is None:
            raise InputError(
                "the field does not say how large its pixels are; give sigma in pixels"
            )
        # Spacings are stored as float32, which must not decide the cut at 3σ.
        sigmas = tuple(round(s / step, 5) for s, step in zip(sigmas, grid.millimetres, strict=True))
    if "size" in given:
        radii = [size // 2 for size in per_axis("size", given["size"], ndim, odd_size)]
    elif 3 * max(sigmas) >= MAX_SIZE // 2 + 1:
        raise InputError(f"sigma {max(sigmas):g} spans more than the limit of {MAX_SIZE} pixels")
    else:
        radii = [math.floor(3 * sigma) for sigma in sigmas]
        if max(sigmas) > 0 and not any(radii):
            warn(f"gaussian:{settings} is cut to one pixel and smooths nothing; add ',size=3'")
    if grid.hexagonal:
        sigma = max(same_on_both_axes("sigma", sigmas), 1e-3)
        rings = same_on_both_axes("size", tuple(radii))
        return hexagonal(grid, rings, lambda distance: np.exp(-0.5 * (distance / sigma) ** 2))
    return separable(map(bell, sigmas, radii), grid.shape)


def bell(sigma: float, radius: int) -> NDArray[np.float64]:
    """exp(-x²/2σ²) for x from -radius to radius."""
    if sigma < 1e-3:
        return np.ones(1)
    profile = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    # Smaller weights change no float32 sum, and their products are subnormal and slow.
    return profile[profile > 1e-12]
