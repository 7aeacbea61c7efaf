"""From a block of stored values to points on the manifold."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

# The manifolds whose pixels hold a number for each class, and that take no priors.
SCORES = ("distances", "probabilities", "logits")


class Transform(Protocol):
    """Computes each pixel's point from the values around it."""

    @property
    def radius(self) -> int: ...

    @property
    def point_shape(self) -> tuple[int, ...]: ...

    def __call__(self, values: NDArray[Any]) -> NDArray[Any]: ...


def divisor_of(stored: DTypeLike) -> int:
    """What scales an integer image to [0, 1]. Wider integers fill no range, and stay."""
    dtype: np.dtype[Any] = np.dtype(stored)
    return int(np.iinfo(dtype).max) if dtype.kind in "iu" and dtype.itemsize <= 2 else 1


@dataclass(frozen=True)
class Features:
    ndim: int  # of the grid
    stored_shape: tuple[int, ...]  # of one pixel
    stored_dtype: np.dtype[Any]
    zero_is_outside: bool = False
    transform: Transform | None = None

    @property
    def divisor(self) -> int:
        return divisor_of(self.stored_dtype)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(self.stored_dtype, np.float32)

    @property
    def point_shape(self) -> tuple[int, ...]:
        return self.transform.point_shape if self.transform else self.stored_shape

    @property
    def halo(self) -> tuple[int, ...]:
        return (self.transform.radius if self.transform else 0,) * self.ndim

    @property
    def point_bytes(self) -> int:
        return self.dtype.itemsize * math.prod(self.point_shape)

    @property
    def working_bytes(self) -> int:
        """Per pixel: the block as stored, as floats, its flags, and what a transform needs."""
        stored = (self.stored_dtype.itemsize + self.dtype.itemsize + 1) * math.prod(
            self.stored_shape
        )
        return stored + 8 + (6 * self.point_bytes if self.transform else 0)

    def __call__(
        self, stored: NDArray[Any], mask: NDArray[Any] | None
    ) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        """The points, and which pixels are in the domain."""
        grid = stored.shape[: self.ndim]
        inside = np.ones(grid, np.bool_) if mask is None else mask.astype(np.bool_)
        if self.zero_is_outside:
            # Reducing a short axis is slow, and the first component mostly decides.
            components = stored.reshape(*grid, -1)
            unsure = inside & (components[..., 0] == 0)
            inside[unsure] = components[unsure].any(axis=-1)
        points = stored.astype(self.dtype, copy=self.divisor != 1)
        if self.divisor != 1:
            points /= self.divisor
        if self.transform:
            with np.errstate(all="ignore"):
                points = self.transform(points)
        return points, inside


@dataclass(frozen=True)
class Evidence:
    """The data on a block's pixels."""

    points: NDArray[Any]
    inside: NDArray[np.bool_]
    marks: NDArray[np.int16] | None = None  # the class that a user drew, or -1
