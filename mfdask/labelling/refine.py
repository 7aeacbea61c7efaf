"""Refining the priors: each moves to the mean of its region, and useless ones are dropped.

A prior's region is the set of pixels that the filter gave to it.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.filter.model import Model
from mfdask.labelling.final_state import FinalState
from mfdask.manifolds.base import Manifold, batches, distance_rows
from mfdask.manifolds.euclidean import Euclidean

MAX_ROUNDS = 8
# Both are shares of the mean distance from pixels to their prior. The priors have settled if none
# moves further than the first, and two priors count as one if they are within the second.
_SETTLED_WITHIN = 0.02
_COINCIDENT_WITHIN = 0.05
# A prior is dropped if its region is no larger than this share of an average region.
_LEAST_SUPPORT = 1e-3


@dataclass(frozen=True)
class _DistanceAndTangent:
    """A measure that gives each point's distance from its prior, and then its tangent vector."""

    manifold: Manifold
    priors: NDArray[Any]
    max_distances: NDArray[np.float64]  # for each prior; points further from it are left out

    def __call__(self, points: NDArray[Any], region: int) -> NDArray[Any]:
        prior = self.priors[region]
        distances = distance_rows(self.manifold, points, prior[None])[0]
        near = distances <= self.max_distances[region]
        if not near.any():
            return np.empty((0, 0))
        return np.column_stack([distances[near], self.manifold.log(points[near], prior)])


def refined(
    final: FinalState, sample: NDArray[Any], assigned: NDArray[np.int16]
) -> tuple[Model, bool]:
    """Return the model with refined priors, and whether the priors had settled already.

    `sample` holds some of the field's points, and `assigned` the number of each one's prior.
    """
    model = final.model
    manifold, priors = model.manifold, model.priors
    # Outliers, and pixels of other classes along the border, must not pull a region's mean.
    max_distances = np.full(len(priors), np.inf)
    distances = distances_to_assigned(manifold, sample, priors, assigned=assigned)
    for region in np.flatnonzero(np.bincount(assigned, minlength=len(priors)) >= 16).tolist():
        low, high = np.quantile(distances[assigned == region], [0.25, 0.75])
        max_distances[region] = max(high + 3 * (high - low), 1.5 * high)
    means = final.means(_DistanceAndTangent(manifold, priors, max_distances), by_class=False)
    total = sum(count for count, _ in means.values())
    spread = sum(count * mean[0] for count, mean in means.values()) / max(total, 1)
    moved = priors.copy()
    support = np.zeros(len(priors), np.int64)
    for region, (count, mean) in means.items():
        moved[region] = manifold.exp(mean[1:], priors[region])
        support[region] = count
    classes = np.zeros(len(priors)) if model.classes is None else model.classes
    kept: list[int] = []
    for region in np.argsort(-support, kind="stable").tolist():
        same_class = [other for other in kept if classes[other] == classes[region]]
        # A drawn class always keeps the prior with the largest region.
        if same_class:
            if support[region] <= _LEAST_SUPPORT * total / len(priors):
                continue
            nearest = distance_rows(manifold, moved[same_class], moved[[region]]).min()
            if nearest <= _COINCIDENT_WITHIN * spread:
                continue
        kept.append(region)
    kept.sort()
    steps = distances_to_assigned(manifold, moved, priors, assigned=np.arange(len(priors)))
    # A smaller step is a rounding error. Only Euclidean distances shrink with the values.
    rounding = 1e-6
    if isinstance(manifold, Euclidean):
        rounding = min(rounding, 1e-3 * np.abs(priors).max())
    settled = len(kept) == len(priors) and steps.max() <= max(_SETTLED_WITHIN * spread, rounding)
    kept_classes = None if model.classes is None else model.classes[kept]
    shapes = model.shapes and model.shapes.of_priors(kept)
    return replace(model, priors=moved[kept], classes=kept_classes, shapes=shapes), bool(settled)


def distances_to_assigned(
    manifold: Manifold, points: NDArray[Any], priors: NDArray[Any], *, assigned: NDArray[Any]
) -> NDArray[np.float64]:
    """Return the distance from each point to the one prior whose number `assigned` gives."""
    result = np.empty(len(points))
    for batch in batches(len(points), len(priors)):
        rows = distance_rows(manifold, points[batch], priors)
        result[batch] = rows[assigned[batch], np.arange(rows.shape[1])]
    return result
