"""Weights that are the same at every pixel, and are the product of one profile for each axis."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError, whole_number

# The largest side of a neighbourhood, in pixels.
MAX_SIZE = 255


@dataclass(frozen=True)
class Separable:
    """Weights that can be applied along one axis after the other."""

    profiles: tuple[NDArray[np.float64], ...]  # each is symmetric, has odd length and sums to 1

    @property
    def radius(self) -> tuple[int, ...]:
        return tuple(len(profile) // 2 for profile in self.profiles)


def separable(profiles: Iterable[NDArray[np.float64]], shape: tuple[int, ...]) -> Separable:
    """Return the weights with these profiles, normalised, on a grid of this shape.

    An axis of length 1 needs no averaging, because every neighbour along it is the mirrored pixel
    itself.
    """
    return Separable(
        tuple(p / p.sum() if n > 1 else np.ones(1) for p, n in zip(profiles, shape, strict=True))
    )


def odd_size(name: str, value: Any) -> int:
    """Return `value` as the side of a neighbourhood, and refuse one that is even or too large."""
    size = whole_number(name, value)
    if size % 2 == 0:
        raise InputError(f"{name} must be odd, so that the pixel is in the middle, not {size}")
    if size > MAX_SIZE:
        raise InputError(
            f"{name} {size} is above the limit of {MAX_SIZE} pixels; give a smaller one"
        )
    return size
