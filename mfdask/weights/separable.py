"""Weights that are the same at every pixel, and a product of one profile per axis."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError, whole_number

MAX_SIZE = 255


@dataclass(frozen=True)
class Separable:
    profiles: tuple[NDArray[np.float64], ...]  # symmetric, of odd length, and summing to 1

    @property
    def radius(self) -> tuple[int, ...]:
        return tuple(len(profile) // 2 for profile in self.profiles)


def separable(profiles: Iterable[NDArray[np.float64]], shape: tuple[int, ...]) -> Separable:
    """Normalise the profiles. Along an axis of length 1, every tap mirrors the same pixel."""
    return Separable(
        tuple(p / p.sum() if n > 1 else np.ones(1) for p, n in zip(profiles, shape, strict=True))
    )


def odd_size(name: str, value: Any) -> int:
    """The side of a window around a pixel."""
    size = whole_number(name, value)
    if size % 2 == 0:
        raise InputError(f"{name} must be odd, so that the pixel is in the middle, not {size}")
    if size > MAX_SIZE:
        raise InputError(f"{name} {size} is past the limit of {MAX_SIZE} pixels")
    return size
