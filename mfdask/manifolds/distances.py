"""The manifold for input that already holds the distances to the labels."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.manifolds.base import Manifold, any_component

# An infinite distance counts as this much when two pixels are compared.
_FAR = 100.0


class Distances(Manifold):
    """Pixels that hold their K distances, such as -log of a classifier's probabilities.

    There are no real priors. Prior k is the number k, which selects a pixel's entry k.
    """

    name = "distances"
    point_ndim = 1

    def distance(self, points: NDArray[Any], priors: NDArray[Any]) -> NDArray[Any]:
        return points[:, np.asarray(priors, np.intp)]

    def valid(self, points: NDArray[Any]) -> NDArray[np.bool_]:
        # An infinite distance (a probability of 0) is valid if the pixel has a finite one too.
        return ~any_component(np.isneginf(points)) & (points.min(axis=1) < np.inf)

    def pairs(self, points: NDArray[Any]) -> Callable[[int], NDArray[Any]]:
        """Compare two pixels by the largest difference between their distances to one label.

        By the triangle inequality this is a lower bound on their distance, and no more is known.
        """
        # Clipping to half the range of float32 keeps every difference finite.
        finite = np.clip(np.where(np.isinf(points), _FAR, points), -1.7e38, 1.7e38)
        rows = np.ascontiguousarray(finite.T)
        return lambda shift: np.abs(rows[:, :-shift] - rows[:, shift:]).max(axis=0)
