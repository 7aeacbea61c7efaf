"""The Euclidean manifold, for colours and other vectors."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper, kernel
from mfdask.compiled.lanes import (
    LANES,
    aligned_empty,
    any_lane,
    full,
    is_double,
    load,
    minimum,
    sqrt,
    store,
    where,
)
from mfdask.manifolds.base import Manifold, as_columns, pair_function

FLOAT32_MAX = float(np.finfo(np.float32).max)
# A float32 sum of squares outside these limits may have lost digits, or has overflowed.
_LEAST_SQUARE = 2.0**-100
_LARGEST_SQUARE = 2.0**126
# These factors bring any such difference into range. They are powers of two, so they round nothing.
_SCALE_UP = 2.0**100
_SCALE_DOWN = 2.0**-80


class Euclidean(Manifold):
    """Numbers or vectors of any length, such as grey values, colours or spectra.

    The distance is the norm of the difference, not its square. The constructor has no parameters.

    Examples
    --------
    >>> import mfdask
    >>> points = [[3.0, 4.0], [0.0, 1.0]]
    >>> priors = [[0.0, 0.0]]
    >>> mfdask.Euclidean().distance(points, priors).tolist()
    [[5.0], [1.0]]
    """

    name = "euclidean"

    def distance(self, points: NDArray[Any], priors: NDArray[Any]) -> NDArray[Any]:
        points = np.asarray(points)
        dtype = _precision(points)
        components = as_columns(points, dtype)
        result = aligned_empty((len(priors), components.shape[1]), dtype)
        contiguous: NDArray[Any] = np.array(priors, dtype, order="C")
        _norms(components, contiguous.reshape(len(priors), len(components)), result)
        return result[:, : len(points)].T

    def log(self, points: NDArray[Any], base: NDArray[Any]) -> NDArray[Any]:
        return (points - base).reshape(len(points), -1)

    def exp(self, vector: NDArray[Any], base: NDArray[Any]) -> NDArray[Any]:
        return base + vector.reshape(np.shape(base))

    def pairs(self, points: NDArray[Any]) -> Callable[[int], NDArray[Any]]:
        return pair_function(
            _pair_norms, as_columns(points, _precision(points), LANES), len(points)
        )

    def mean(self, points: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(points.mean(axis=0, dtype=np.float64))


def _precision(points: NDArray[Any]) -> type:
    """Return the type in which distances between these points are computed."""
    return np.float32 if points.dtype == np.float32 else np.float64


@helper
def _out_of_range(square: Any) -> bool:
    """Return whether a float32 sum of squares must be computed again with scaling, in any lane."""
    return (
        not is_double(square)
        and (any_lane(square < _LEAST_SQUARE) | any_lane(square > _LARGEST_SQUARE)) != 0
    )


@helper
def _scale_factors(square: Any) -> Any:
    """Return the factors that bring each lane's sum of squares into range.

    The first multiplies the points before they are subtracted, and the second multiplies their
    difference.
    """
    one = full(square, 1.0)
    before = where(square > _LARGEST_SQUARE, _SCALE_DOWN, one)
    after = where(square < _LEAST_SQUARE, _SCALE_UP, one)
    return before, after


@helper
def _unscaled_norm(square: Any, before: Any, after: Any) -> Any:
    """Return the norm from a scaled sum of squares, limited to the largest float32."""
    return minimum(sqrt(square) / (before * after), FLOAT32_MAX)


@kernel
def _norms(components: Any, priors: Any, result: Any) -> None:
    """Set `result[k, i]` to the distance between point i and prior k."""
    count = result.shape[1]
    for k in range(len(priors)):
        for i in range(0, count, LANES):
            square = full(result, 0.0)
            for c in range(len(components)):
                difference = load(components, c * count + i) - priors[k, c]
                square += difference * difference
            store(result, k * count + i, sqrt(square))
            if _out_of_range(square):
                before, after = _scale_factors(square)
                square = full(result, 0.0)
                for c in range(len(components)):
                    component = load(components, c * count + i)
                    difference = (component * before - before * priors[k, c]) * after
                    square += difference * difference
                store(result, k * count + i, _unscaled_norm(square, before, after))


@kernel
def _pair_norms(components: Any, shift: int, result: Any) -> None:
    """Set `result[i]` to the distance between the points i and i + shift."""
    for i in range(0, len(result), LANES):
        square = full(result, 0.0)
        for row in components:
            difference = load(row, i) - load(row, i + shift)
            square += difference * difference
        store(result, i, sqrt(square))
        if _out_of_range(square):
            before, after = _scale_factors(square)
            square = full(result, 0.0)
            for row in components:
                difference = (load(row, i) * before - load(row, i + shift) * before) * after
                square += difference * difference
            store(result, i, _unscaled_norm(square, before, after))
