"""k-means as `auto` runs it: with quick means of matrices, and the same result in any unit."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.manifolds import SPD, Euclidean, Manifold
from mfdask.manifolds.class_shapes import holds_matrices, origin_at, tangent_columns
from mfdask.priors.kmeans import POINTS_PER_MEAN, kmeans

# Values of integer images often lie exactly on k-means's limit for outliers. Without a margin,
# rounding would decide on which side they fall, and so the unit of the field would matter.
MARGIN = 1e-4
# The points in each mean, where means are quick. More points vary less with the sample.
_POINTS_PER_QUICK_MEAN = 8192
# The steps from the log-Euclidean mean towards the Riemannian one, and the longest step. A longer
# one would overshoot, and is not taken.
_STEPS, _LONGEST_STEP = 2, 0.5


def cluster(
    manifold: Manifold, patches: NDArray[Any], *, pooled: NDArray[np.bool_], count: int, seed: int
) -> NDArray[Any]:
    """Return up to `count` priors. The arguments are those of `kmeans`."""
    is_quick = holds_matrices(manifold) or type(manifold) is Euclidean
    return kmeans(
        _QuickMeans(manifold) if holds_matrices(manifold) else manifold,
        patches,
        pooled=pooled,
        count=count,
        seed=seed,
        margin=MARGIN,
        points_per_mean=_POINTS_PER_QUICK_MEAN if is_quick else POINTS_PER_MEAN,
    )


class _QuickMeans(SPD):
    """Matrices whose mean takes a fixed number of steps, with compiled logarithms."""

    def __init__(self, exact: Manifold) -> None:
        self._exact = exact

    def distance(self, points: NDArray[Any], priors: NDArray[Any]) -> NDArray[Any]:
        return self._exact.distance(points, priors)

    def pairs(self, points: NDArray[Any]) -> Callable[[int], NDArray[Any]]:
        return self._exact.pairs(points)

    def mean(self, points: NDArray[Any]) -> NDArray[Any]:
        identity = np.eye(points.shape[-1])
        mean = self.exp(self._mean_tangent(points, identity), identity)
        for _ in range(_STEPS):
            step = self._mean_tangent(points, mean)
            if not np.linalg.norm(step) < _LONGEST_STEP:
                break
            mean = self.exp(step, mean)
        return mean

    def _mean_tangent(self, points: NDArray[Any], base: NDArray[Any]) -> NDArray[np.float64]:
        columns = tangent_columns(self._exact, points, origin_at(self._exact, base))
        return columns[:, : len(points)].mean(axis=1)
