"""Colours and other vectors."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import kernel
from mfdask.compiled.lanes import LANES, aligned, full, load, sqrt, store
from mfdask.manifolds.base import Manifold, columns


class Euclidean(Manifold):
    """Numbers or vectors of any length, with the norm of the difference (not its square)."""

    name = "euclidean"

    def distance(self, points: NDArray[Any], priors: NDArray[Any]) -> NDArray[Any]:
        points = np.asarray(points)
        dtype = np.float32 if points.dtype == np.float32 else np.float64
        components = columns(points, dtype)
        result = aligned((len(priors), components.shape[1]), dtype)
        centres = np.array(priors, dtype, order="C").reshape(len(priors), len(components))
        _norms(components, centres, result)
        return result[:, : len(points)].T

    def mean(self, points: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(points.mean(axis=0, dtype=np.float64))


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
