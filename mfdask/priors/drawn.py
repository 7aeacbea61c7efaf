"""Priors from the pixels that a user has marked. A class of several looks gets one for each."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.manifolds.base import Manifold, distance_rows

SAMPLE = 1024
_DEPTH = 3
_FEWEST = 8
# Halving one Gaussian leaves its halves 2.7 of their standard deviations apart, and halving an
# even spread 3.5. Only what is further apart than that has two looks.
_SEPARATION = 4.0


def looks(manifold: Manifold, points: NDArray[Any], depth: int = _DEPTH) -> list[NDArray[Any]]:
    """The means of the distinct groups among the points of one class."""
    mean = np.asarray(manifold.mean(points), np.float64)
    if not depth or len(points) < 2 * _FEWEST:
        return [mean]
    # Start from a point that is far out, but no outlier, and the one as far out from that.
    first = points[_far_out(distance_rows(manifold, points, mean[None])[0])]
    halves = np.array([first, points[_far_out(distance_rows(manifold, points, first[None])[0])]])
    for _ in range(8):
        squares = np.square(distance_rows(manifold, points, halves), dtype=np.float64)
        second = squares[1] < squares[0]
        if min(second.sum(), (~second).sum()) < _FEWEST:
            return [mean]
        halves = np.array([manifold.mean(points[~second]), manifold.mean(points[second])])
    # The difference of squared distances is the position along the line through the two.
    position = squares[0] - squares[1]
    gap = position[second].mean() - position[~second].mean()
    spread = np.sqrt(np.mean([position[second].var(), position[~second].var()]))
    below = [
        *looks(manifold, points[~second], depth - 1),
        *looks(manifold, points[second], depth - 1),
    ]
    # Three looks in a row can halve like an even spread, and show only in the halves.
    return below if gap > _SEPARATION * spread or len(below) > 2 else [mean]


def _far_out(distances: NDArray[Any]) -> int:
    return int(np.argsort(distances, kind="stable")[int(0.97 * len(distances))])
