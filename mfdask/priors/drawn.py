"""Priors from the pixels that a user has marked.

If the marked pixels of a class form several clusters, the class gets a prior for each cluster.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.manifolds.base import Manifold, distance_rows

# The most marked pixels of each class that are used.
SAMPLE_SIZE = 1024
# A class is halved at most this many times in a row, which gives up to eight clusters.
_MAX_DEPTH = 3
_MIN_CLUSTER_SIZE = 8
# The halves of one Gaussian are 2.7 of their own standard deviations apart, and those of a uniform
# distribution 3.5. Only halves that are further apart than this are two clusters.
_MIN_SEPARATION = 4.0
# A point is a gross outlier if it lies this many times as far out as the rest of its class.
_GROSS = 5.0


def are_ordinary(manifold: Manifold, points: NDArray[Any], classes: NDArray[Any]) -> NDArray[Any]:
    """Return which points are no gross outliers in their class, as hot pixels are.

    Outliers are at most a tenth of a class, or one of five, and too few to form a cluster.
    """
    kept = np.ones(len(points), np.bool_)
    for number in np.unique(classes):
        own = np.flatnonzero(classes == number)
        most = min(max(len(own) // 10, len(own) >= 5), _MIN_CLUSTER_SIZE - 1)
        rows = distance_rows(manifold, points[own], points[own[:16]].astype(np.float64))
        from_middle = rows[np.median(rows, axis=1).argmin()]
        reach = np.sort(from_middle)[-1 - most]
        kept[own] = from_middle <= _GROSS * reach
    return kept


def cluster_means(
    manifold: Manifold, points: NDArray[Any], depth: int = _MAX_DEPTH
) -> list[NDArray[Any]]:
    """Return the mean of each distinct cluster among the points of one class.

    The points are halved by k-means with two centres, and so is each half, up to `depth` times.
    """
    mean = np.asarray(manifold.mean(points), np.float64)
    if not depth or len(points) < 2 * _MIN_CLUSTER_SIZE:
        return [mean]
    start = _far_point(manifold, points, mean)
    centres = np.array([start, _far_point(manifold, points, start)])
    for _ in range(8):
        squares = np.square(distance_rows(manifold, points, centres), dtype=np.float64)
        in_second = squares[1] < squares[0]
        if min(in_second.sum(), (~in_second).sum()) < _MIN_CLUSTER_SIZE:
            return [mean]
        centres = np.array([manifold.mean(points[~in_second]), manifold.mean(points[in_second])])
    # The difference of the squared distances gives the position along the line through the centres.
    position = squares[0] - squares[1]
    gap = position[in_second].mean() - position[~in_second].mean()
    spread = np.sqrt(np.mean([position[in_second].var(), position[~in_second].var()]))
    means = cluster_means(manifold, points[~in_second], depth - 1)
    means += cluster_means(manifold, points[in_second], depth - 1)
    # Three clusters in a row can look like one uniform distribution, and show only in the halves.
    return means if gap > _MIN_SEPARATION * spread or len(means) > 2 else [mean]


def _far_point(manifold: Manifold, points: NDArray[Any], origin: NDArray[Any]) -> NDArray[Any]:
    """Return a point that is far from `origin`, but not so far that it may be an outlier."""
    distances = distance_rows(manifold, points, origin[None])[0]
    return points[int(np.argsort(distances, kind="stable")[int(0.97 * len(distances))])]
