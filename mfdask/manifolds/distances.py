"""Input that is the distances themselves."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.manifolds.base import Manifold, anywhere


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
