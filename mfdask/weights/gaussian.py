"""Gaussian weights, written ``gaussian:SIGMA[UNIT][,size=SIZE]``."""

import math
import re
from functools import partial

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError, real_number, unknown_choice, warn
from mfdask.grid.geometry import Grid
from mfdask.grid.units import MILLIMETRES, millimetres
from mfdask.specs import parse_settings, per_axis
from mfdask.weights.hexagonal import Hexagonal, hexagonal, same_on_both_axes
from mfdask.weights.separable import MAX_SIZE, Separable, odd_size, separable


def gaussian(settings: str, grid: Grid) -> Separable | Hexagonal:
    """Return the Gaussian weights that the text after ``gaussian:`` describes.

    Unless a size is given, they are cut at the radius floor(3σ).
    """
    ndim = len(grid.shape)
    given = parse_settings(settings, ["sigma", "size"])
    if "sigma" not in given:
        raise InputError("sigma is missing; give it after a colon, as in gaussian:0.8")
    numbers, unit = _split_unit(given["sigma"])
    sigmas = per_axis("sigma", numbers, ndim, read=partial(real_number, zero=True))
    if unit:
        if (length := millimetres(unit)) is None:
            raise unknown_choice("unit of length", unit, MILLIMETRES)
        if grid.millimetres is None:
            raise InputError(
                "the field does not say how large its pixels are, as a length along each axis; "
                f"give sigma in pixels, without {unit}"
            )
        # Files store spacings as float32. Rounding keeps that error from moving the cut at 3σ.
        axes = zip(sigmas, grid.millimetres, grid.shape, strict=True)
        sigmas = tuple(round(s * length / step, 5) if n > 1 else 0.0 for s, step, n in axes)
    if "size" in given:
        radii = [size // 2 for size in per_axis("size", given["size"], ndim, read=odd_size)]
    elif 3 * max(sigmas) >= MAX_SIZE // 2 + 1:
        raise InputError(
            f"a sigma of {max(sigmas):g} pixels makes the neighbourhood wider than the limit of "
            f"{MAX_SIZE} pixels; give a smaller sigma, or cut the Gaussian with ',size=N'"
        )
    else:
        radii = [math.floor(3 * sigma) for sigma in sigmas]
        if max(sigmas) > 0 and not any(radii):
            warn(
                f"gaussian:{settings} is cut at 3 sigma, which leaves one pixel, so it smooths "
                "nothing; add ',size=3' or give a larger sigma"
            )
    if grid.hexagonal:
        sigma = max(same_on_both_axes("sigma", sigmas), 1e-3)
        rings = same_on_both_axes("size", tuple(radii))
        return hexagonal(grid, rings, lambda distance: np.exp(-0.5 * (distance / sigma) ** 2))
    return separable(map(gaussian_profile, sigmas, radii), grid.shape)


def _split_unit(text: str) -> tuple[str, str]:
    """Split a text such as ``0.5x1um`` into its numbers and its unit, which may be empty."""
    match = re.fullmatch(r"(.*[0-9.]) *([^\W\d_]+)", text)
    if not match or match[2] in ("e", "x"):
        return text, ""
    return match[1], "" if match[2] in ("px", "pixel", "pixels") else match[2]


def gaussian_profile(sigma: float, radius: int) -> NDArray[np.float64]:
    """Return exp(-x²/2σ²) for x from -radius to radius, without its negligible ends."""
    if sigma < 1e-3:
        return np.ones(1)
    profile = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    # Smaller weights change no float32 sum, and their products are subnormal and slow.
    return profile[profile > 1e-12]
