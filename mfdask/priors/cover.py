"""``cover:RADIUS``: priors at least that far apart, with every pixel within that distance of one.

The pixels are visited in a seeded random order, and one becomes a prior if none so far is near.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.survey import Survey, Surveyor
from mfdask.errors import InputError
from mfdask.manifolds.base import Manifold, distance_rows
from mfdask.priors import MAX_PRIORS

SAMPLE = 1 << 14
_GROUP = 16


@dataclass(frozen=True)
class Uncovered:
    manifold: Manifold
    priors: NDArray[Any]
    radius: float

    def __call__(self, points: NDArray[Any]) -> NDArray[np.bool_]:
        # The first priors cover most, so few points meet the later ones.
        left = np.arange(len(points))
        for start in range(0, len(self.priors), _GROUP):
            if len(left):
                rows = distance_rows(
                    self.manifold, points[left], self.priors[start : start + _GROUP]
                )
                left = left[rows.min(axis=0) >= self.radius]
        result = np.zeros(len(points), np.bool_)
        result[left] = True
        return result


def cover(surveyor: Surveyor, survey: Survey, radius: float) -> NDArray[Any]:
    """`survey` starts the order; further ones draw from the pixels that are still uncovered."""
    manifold = surveyor.field.manifold
    priors: list[NDArray[Any]] = []
    while True:
        # A sample is the start of the order among the uncovered, however many it lets through.
        waiting = survey.points
        while len(waiting):
            head, waiting, known = waiting[:256], waiting[256:], len(priors)
            close = distance_rows(manifold, head, head) < radius
            free = np.ones(len(head), np.bool_)
            for n in range(len(head)):
                if free[n]:
                    priors.append(head[n].copy())
                    free &= ~close[n]
            if len(priors) > MAX_PRIORS:
                raise InputError(f"this needs more than {MAX_PRIORS} priors; use a larger radius")
            waiting = waiting[Uncovered(manifold, np.array(priors[known:]), radius)(waiting)]
        if len(survey.points) == survey.eligible[0]:
            return np.array(priors, np.float64)
        uncovered = Uncovered(manifold, np.array(priors), radius)
        shares = 4 * SAMPLE / survey.eligible
        survey = surveyor.draw("Covering", shares, 4 * SAMPLE, condition=uncovered)
