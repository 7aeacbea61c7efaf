"""Input that is the distances themselves."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.manifolds.base import Manifold, anywhere

_FAR = 100.0


class Distances(Manifold):
    """Each pixel is its K distances, such as -log of a classifier's probabilities.

    Prior k is the number k.
    """

    name = "distances"
    point_ndim = 1

    def distance(self, points: NDArray[Any], priors: NDArray[Any]) -> NDArray[Any]:
        return points[:, np.asarray(priors, np.intp)]

    def valid(self, points: NDArray[Any]) -> NDArray[np.bool_]:
        # A probability of 0 is an ordinary, infinite distance, as long as some label is left.
        return ~anywhere(np.isneginf(points)) & (points.min(axis=1) < np.inf)

    def pairs(self, points: NDArray[Any]) -> Callable[[int], NDArray[Any]]:
        """The largest difference to any prior: by the triangle inequality, all that is known."""
        # Half the range of float32 keeps every difference finite.
        finite = np.clip(np.where(np.isinf(points), _FAR, points), -1.7e38, 1.7e38)
        rows = np.ascontiguousarray(finite.T)
        return lambda shift: np.abs(rows[:, :-shift] - rows[:, shift:]).max(axis=0)
