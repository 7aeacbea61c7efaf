"""``cover:RADIUS``: priors at least that far apart, with every pixel within that distance of one.

The pixels are visited in a random order, which the seed fixes. A pixel becomes a prior if it is not
yet covered, that is, if no earlier prior is within the radius.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.lanes import LANES
from mfdask.engine.survey import Survey, Surveyor
from mfdask.errors import InputError
from mfdask.manifolds.base import DISTANCES_PER_BATCH, Manifold, distance_rows
from mfdask.priors import MAX_PRIORS

SAMPLE_SIZE = 1 << 14
_PRIORS_AT_ONCE = 16
_POINTS_AT_ONCE = 256


@dataclass(frozen=True)
class _Uncovered:
    """The test for points that have no prior within the radius."""

    manifold: Manifold
    priors: NDArray[Any]
    radius: float

    def __call__(self, points: NDArray[Any]) -> NDArray[np.bool_]:
        # The first priors cover most points, so few points are compared with the later ones.
        remaining = np.flatnonzero(~self._clearly_covered(points))
        for start in range(0, len(self.priors), _PRIORS_AT_ONCE):
            if len(remaining):
                priors = self.priors[start : start + _PRIORS_AT_ONCE]
                rows = distance_rows(self.manifold, points[remaining], priors)
                remaining = remaining[rows.min(axis=0) >= self.radius]
        result = np.zeros(len(points), np.bool_)
        result[remaining] = True
        return result

    def _clearly_covered(self, points: NDArray[Any]) -> NDArray[np.bool_]:
        """Return the points that the manifold's search finds near a prior, if it has a search."""
        covered = np.zeros(len(points), np.bool_)
        if search := self.manifold._search(self.priors, self.radius):
            size = max(DISTANCES_PER_BATCH // len(self.priors) // LANES, 1) * LANES
            for start in range(0, len(points) - size + 1, size):
                found, rows = search(points[start : start + size])
                # These distances have only the precision of float32.
                covered[start : start + size] = (rows[found] < 0.999 * self.radius).any(axis=0)
        return covered


def cover(surveyor: Surveyor, survey: Survey, radius: float) -> NDArray[Any]:
    """Return the priors of the cover. `radius` is a distance on the manifold.

    The sample of `survey` is the start of the random order. The field is then read again for the
    next pixels in that order that are still uncovered, until there are none. So the priors do not
    depend on the size of the samples.
    """
    manifold = surveyor.field.manifold
    priors: list[NDArray[Any]] = []
    while True:
        waiting = survey.points
        while len(waiting):
            batch, waiting = waiting[:_POINTS_AT_ONCE], waiting[_POINTS_AT_ONCE:]
            first_new = len(priors)
            close = distance_rows(manifold, batch, batch) < radius
            uncovered = np.ones(len(batch), np.bool_)
            for n in range(len(batch)):
                if uncovered[n]:
                    priors.append(batch[n].copy())
                    uncovered &= ~close[n]
            if len(priors) > MAX_PRIORS:
                raise InputError(
                    f"this cover needs more than {MAX_PRIORS} priors; use a larger radius"
                )
            is_uncovered = _Uncovered(manifold, np.array(priors[first_new:]), radius)
            waiting = waiting[is_uncovered(waiting)]
        if len(survey.points) == survey.eligible[0]:
            return np.array(priors, np.float64)
        size = 4 * SAMPLE_SIZE
        is_uncovered = _Uncovered(manifold, np.array(priors), radius)
        survey = surveyor.draw("Covering", size / survey.eligible, size, condition=is_uncovered)
