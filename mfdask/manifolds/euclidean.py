"""Colours and other vectors."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import kernel
from mfdask.compiled.lanes import LANES, aligned, full, load, sqrt, store
from mfdask.manifolds.base import Manifold, columns, shifted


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


@kernel
def _pair_norms(components: Any, shift: int, result: Any) -> None:
    for i in range(0, len(result), LANES):
        square = full(result, 0.0)
        for row in components:
            difference = load(row, i) - load(row, i + shift)
            square += difference * difference
        store(result, i, sqrt(square))
