"""How the stored values of pixels become points on the manifold."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mfdask.grid.boxes import Box, Shape

# On these manifolds a pixel holds one score for each class, so they take no priors.
SCORE_MANIFOLDS = ("distances", "probabilities", "logits")
# These manifolds take tensors, and axis also vectors. A pixel of zeros is outside the domain.
TENSOR_MANIFOLDS = ("spd", "eigenvalues", "axis")


class Transform(Protocol):
    """A function that computes each pixel's point from the values at and around the pixel.

    It maps an array of shape ``(*grid, *stored_shape)`` to one of shape ``(*grid, *point_shape)``.
    """

    @property
    def radius(self) -> int:
        """How many pixels on each side of a pixel are read."""

    @property
    def point_shape(self) -> tuple[int, ...]:
        """The shape of one computed point."""

    def __call__(self, values: NDArray[Any]) -> NDArray[Any]: ...


def divisor_of(stored: DTypeLike) -> int:
    """Return the divisor that scales an 8- or 16-bit integer image to [0, 1].

    It is 1 for other types, since images with wider integers do not fill their type's range.
    """
    dtype: np.dtype[Any] = np.dtype(stored)
    return int(np.iinfo(dtype).max) if dtype.kind in "iu" and dtype.itemsize <= 2 else 1


def is_nodata(stored: NDArray[Any], nodata: float) -> NDArray[np.bool_]:
    """Return which of the stored values equal a no-data value, which may be NaN."""
    if math.isnan(nodata):
        return np.asarray(np.isnan(stored))
    return np.asarray(stored == stored.dtype.type(nodata))


class Place(NamedTuple):
    """Where a block lies in the grid."""

    box: Box
    shape: Shape  # of the whole grid

    def inner(self, halo: Shape) -> Box:
        """Return the part of the block whose halo lies in the block, or beyond the grid."""
        return tuple(
            slice(width * (span.start > 0), span.stop - span.start - width * (span.stop < length))
            for span, width, length in zip(self.box, halo, self.shape, strict=True)
        )


@dataclass(frozen=True)
class Features:
    """The rule by which a field's stored values become points. Call it on a block of pixels."""

    ndim: int  # the number of axes of the grid
    stored_shape: tuple[int, ...]  # the shape of one stored pixel
    stored_dtype: np.dtype[Any]
    zero_is_outside: bool = False  # whether an all-zero pixel is masked, as tensors are
    transform: Transform | None = None
    stack_ndim: int = 0  # how many of the grid's first axes count slices that are labelled apart
    nodata: float | None = None  # a pixel that has this value in every component is masked

    def neighbourhood_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape of one slice of a grid, with 1 along the stack axes."""
        return (1,) * self.stack_ndim + shape[self.stack_ndim :]

    @property
    def divisor(self) -> int:
        return divisor_of(self.stored_dtype)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The floating-point type of the points."""
        return np.finfo(self._value_dtype).dtype

    @property
    def _value_dtype(self) -> np.dtype[Any]:
        """The type of the values before the transform. Unlike that of points, it can be complex."""
        return np.result_type(self.stored_dtype, np.float32)

    @property
    def point_shape(self) -> tuple[int, ...]:
        return self.transform.point_shape if self.transform else self.stored_shape

    @property
    def halo(self) -> tuple[int, ...]:
        """How many pixels around a pixel, along each axis, are needed to compute its point."""
        radius = self.transform.radius if self.transform else 0
        return (0,) * self.stack_ndim + (radius,) * (self.ndim - self.stack_ndim)

    @property
    def point_bytes(self) -> int:
        return self.dtype.itemsize * math.prod(self.point_shape)

    @property
    def working_bytes(self) -> int:
        """The bytes of memory that a call needs per pixel.

        They hold the values as stored and as floats, their flags, and the work arrays of a
        transform.
        """
        per_component = self.stored_dtype.itemsize + self._value_dtype.itemsize + 1
        per_component += 0 if self.nodata is None else 2
        stored = per_component * math.prod(self.stored_shape)
        return stored + 8 + (6 * self.point_bytes if self.transform else 0)

    def __call__(
        self, stored: NDArray[Any], mask: NDArray[Any] | None, place: Place | None = None
    ) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        """Return the points of a block of pixels, and which of the pixels are in the domain."""
        grid = stored.shape[: self.ndim]
        inside = np.ones(grid, np.bool_) if mask is None else mask.astype(np.bool_)
        if self.zero_is_outside:
            # Reducing over a short axis is slow, so only pixels whose first component is 0 are
            # examined further.
            components = stored.reshape(*grid, -1)
            unsure = inside & (components[..., 0] == 0)
            inside[unsure] = components[unsure].any(axis=-1)
        points = stored.astype(self._value_dtype, copy=self.divisor != 1)
        if self.divisor != 1:
            points /= self.divisor
        if self.nodata is not None and (absent := is_nodata(stored, self.nodata)).any():
            flags = absent.reshape(*grid, -1)
            is_outside = flags[..., 0].copy()
            is_outside[is_outside] = flags[is_outside].all(axis=-1)
            inside &= ~is_outside
            # One channel of a valid 8-bit colour may well be 0. Otherwise the pixel is missing.
            points = points.copy() if points is stored else points
            points[is_outside if self.stored_dtype == np.uint8 else absent] = np.nan
        if self.transform:
            with np.errstate(all="ignore"):
                points = self._transformed(points, self.transform)
        return points, inside

    def _transformed(self, values: NDArray[Any], transform: Transform) -> NDArray[Any]:
        if not (self.stack_ndim and transform.radius):
            return transform(values)
        points = np.empty(values.shape[: self.ndim] + self.point_shape, self.dtype)
        for index in np.ndindex(values.shape[: self.stack_ndim]):
            points[index] = transform(values[index])
        return points


@dataclass(frozen=True)
class Evidence:
    """What the input says about a block of pixels: their points, the domain, and any scribbles."""

    points: NDArray[Any]
    inside: NDArray[np.bool_]  # which pixels are in the domain
    marks: NDArray[np.int16] | None = None  # the class that a user drew on each pixel, or -1
