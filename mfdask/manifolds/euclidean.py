"""Colours and other vectors."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper, kernel
from mfdask.compiled.lanes import (
    LANES,
    aligned,
    any_lane,
    full,
    is_double,
    load,
    minimum,
    sqrt,
    store,
    where,
)
from mfdask.manifolds.base import Manifold, columns, shifted

FLOAT32_MAX = float(np.finfo(np.float32).max)
# A float32 sum of squares outside these limits may have lost digits, or has overflowed.
_LEAST_SQUARE, _LARGEST_SQUARE = 2.0**-100, 2.0**126
# These bring any such difference into range. As powers of two, they change no digit.
_GROW, _SHRINK = 2.0**100, 2.0**-80


class Euclidean(Manifold):
    """Numbers or vectors of any length, with the norm of the difference (not its square)."""

    name = "euclidean"

    def distance(self, points: NDArray[Any], priors: NDArray[Any]) -> NDArray[Any]:
        points = np.asarray(points)
        dtype = _precision(points)
        components = columns(points, dtype)
        result = aligned((len(priors), components.shape[1]), dtype)
        centres: NDArray[Any] = np.array(priors, dtype, order="C").reshape(
            len(priors), len(components)
        )
        _norms(components, centres, result)
        return result[:, : len(points)].T

    def log(self, points: NDArray[Any], base: NDArray[Any]) -> NDArray[Any]:
        return (points - base).reshape(len(points), -1)

    def exp(self, vector: NDArray[Any], base: NDArray[Any]) -> NDArray[Any]:
        return base + vector.reshape(np.shape(base))

    def pairs(self, points: NDArray[Any]) -> Callable[[int], NDArray[Any]]:
        return shifted(_pair_norms, columns(points, _precision(points), LANES), len(points))

    def mean(self, points: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(points.mean(axis=0, dtype=np.float64))


def _precision(points: NDArray[Any]) -> type:
    return np.float32 if points.dtype == np.float32 else np.float64


@helper
def _out_of_range(square: Any) -> bool:
    return (
        not is_double(square)
        and (any_lane(square < _LEAST_SQUARE) | any_lane(square > _LARGEST_SQUARE)) != 0
    )


@helper
def _factors(square: Any) -> Any:
    """For each lane, what to multiply its points by, and what to multiply their difference by."""
    one = full(square, 1.0)
    return where(square > _LARGEST_SQUARE, _SHRINK, one), where(square < _LEAST_SQUARE, _GROW, one)


@helper
def _unscaled(square: Any, before: Any, after: Any) -> Any:
    """The norm from a scaled sum of squares. What float32 cannot hold becomes its largest value."""
    return minimum(sqrt(square) / (before * after), FLOAT32_MAX)


@kernel
def _norms(components: Any, priors: Any, result: Any) -> None:
    count = result.shape[1]
    for k in range(len(priors)):
        for i in range(0, count, LANES):
            square = full(result, 0.0)
            for c in range(len(components)):
                difference = load(components, c * count + i) - priors[k, c]
                square += difference * difference
            store(result, k * count + i, sqrt(square))
            if _out_of_range(square):
                before, after = _factors(square)
                square = full(result, 0.0)
                for c in range(len(components)):
                    own = load(components, c * count + i)
                    difference = (own * before - before * priors[k, c]) * after
                    square += difference * difference
                store(result, k * count + i, _unscaled(square, before, after))


@kernel
def _pair_norms(components: Any, shift: int, result: Any) -> None:
    for i in range(0, len(result), LANES):
        square = full(result, 0.0)
        for row in components:
            difference = load(row, i) - load(row, i + shift)
            square += difference * difference
        store(result, i, sqrt(square))
        if _out_of_range(square):
            before, after = _factors(square)
            square = full(result, 0.0)
            for row in components:
                difference = (load(row, i) * before - load(row, i + shift) * before) * after
                square += difference * difference
            store(result, i, _unscaled(square, before, after))
