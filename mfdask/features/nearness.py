"""The part of a distance that says how far a pixel lies from its class, for `position`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.elementary import log
from mfdask.compiled.jit import kernel
from mfdask.compiled.lanes import LANES, aligned_empty, fma, full, load, minimum, sqrt, store

# Within about this many pixels of an anchor, coming nearer gains little.
_NEAR = 2.0
# No value can win a pixel for a prior that lies this many times as far away as another does, unless
# that is within its extent. A background is marked here and there, and also fills the gaps.
_FARTHEST = 2.5


@dataclass(frozen=True)
class Nearness:
    """A prior's cost is power × log(2 + the distance to its nearest anchor).

    Only ratios of distances then matter, so one power suits a thalamus and a satellite scene.
    """

    anchors: NDArray[np.float64]  # (priors, anchors, axes), as indices; some may be repeated
    spacing: NDArray[np.float64]  # along each axis, as a multiple of the least
    power: NDArray[np.float64]  # one number
    extent: NDArray[np.float64]  # for each prior, the radius over which its marks are scattered

    def added_to(self, distances: NDArray[Any], positions: NDArray[Any]) -> NDArray[np.float64]:
        """Return the (priors, n) distances of some pixels with their costs."""
        lengths, logs = self.lengths(positions)
        totals = np.minimum(distances, 1e38) + self.power * logs
        is_far = (lengths > _FARTHEST * lengths.min(axis=0)) & (lengths > self.extent[:, None])
        best = np.where(is_far, np.inf, totals).min(axis=0)
        return np.where(is_far, np.maximum(totals, best + self.power), totals)

    def lengths(self, positions: NDArray[Any]) -> NDArray[np.float64]:
        """Return 2 + the distance to each prior, and its logarithm, as (2, priors, n).

        The pixels' indices are the columns of `positions`.
        """
        axes, count = positions.shape
        columns = np.zeros((3, count + -count % LANES))
        columns[:axes, :count] = positions * self.spacing[:, None]
        anchors = np.zeros((*self.anchors.shape[:2], 3))
        anchors[..., :axes] = self.anchors * self.spacing
        result = aligned_empty((2, len(anchors), columns.shape[1]), np.float64)
        _log_distances(columns, anchors, result)
        return result[..., :count]


@kernel
def _log_distances(columns: Any, anchors: Any, result: Any) -> None:
    count = columns.shape[1]
    for i in range(0, count, LANES):
        z, y, x = load(columns, i), load(columns, count + i), load(columns, 2 * count + i)
        for k in range(len(anchors)):
            least = full(result, np.inf)
            for n in range(anchors.shape[1]):
                a, b, c = z - anchors[k, n, 0], y - anchors[k, n, 1], x - anchors[k, n, 2]
                least = minimum(least, fma(a, a, fma(b, b, c * c)))
            store(result, k * count + i, sqrt(least) + _NEAR)
            store(result, (len(anchors) + k) * count + i, log(sqrt(least) + _NEAR))
