"""Moving each prior to the mean of its region."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.filter.model import Model
from mfdask.labelling.regions import FinalState
from mfdask.manifolds.base import Manifold, batches, distance_rows
from mfdask.manifolds.euclidean import Euclidean

ROUNDS = 8
# Priors have settled, or coincide, within this share of the distance from pixels to their prior.
_SETTLED, _COINCIDENT = 0.02, 0.05
# A prior needs this share of the pixels that it would have if all regions were equal.
_SUPPORT = 1e-3


@dataclass(frozen=True)
class Tangents:
    """For a region's points within `reach` of its base: the distance, then the tangent vector."""

    manifold: Manifold
    bases: NDArray[Any]
    reach: NDArray[np.float64]

    def __call__(self, points: NDArray[Any], region: int) -> NDArray[Any]:
        base = self.bases[region]
        distances = distance_rows(self.manifold, points, base[None])[0]
        near = distances <= self.reach[region]
        if not near.any():
            return np.empty((0, 0))
        return np.column_stack([distances[near], self.manifold.log(points[near], base)])


def refined(
    regions: FinalState, sample: NDArray[Any], owners: NDArray[np.int16]
) -> tuple[Model, bool]:
    """The model with its priors moved and thinned out, and whether they had settled already.

    `owners` are the winning priors of the points in `sample`.
    """
    model = regions.model
    manifold, priors = model.manifold, model.priors
    # Outliers, and the seams of other classes, are no part of a region's mean.
    reach = np.full(len(priors), np.inf)
    distances = own_distances(manifold, sample, priors, owners)
    for region in np.flatnonzero(np.bincount(owners, minlength=len(priors)) >= 16).tolist():
        low, high = np.quantile(distances[owners == region], [0.25, 0.75])
        reach[region] = max(high + 3 * (high - low), 1.5 * high)
    means = regions.means(Tangents(manifold, priors, reach), by_class=False)
    total = sum(count for count, _ in means.values())
    spread = sum(count * mean[0] for count, mean in means.values()) / max(total, 1)
    moved = priors.copy()
    for region, (_, mean) in means.items():
        moved[region] = manifold.exp(mean[1:], priors[region])
    support = np.array([means.get(region, (0,))[0] for region in range(len(priors))])
    classes = np.zeros(len(priors)) if model.classes is None else model.classes
    kept: list[int] = []
    for region in np.argsort(-support, kind="stable").tolist():
        rivals = [other for other in kept if classes[other] == classes[region]]
        # A drawn class always keeps its first prior.
        if rivals and (
            support[region] <= _SUPPORT * total / len(priors)
            or distance_rows(manifold, moved[rivals], moved[[region]]).min() <= _COINCIDENT * spread
        ):
            continue
        kept.append(region)
    kept.sort()
    steps = own_distances(manifold, moved, priors, np.arange(len(priors)))
    # A step below this is rounding. Only Euclidean distances shrink with the values.
    rounding = 1e-6
    if isinstance(manifold, Euclidean):
        rounding = min(rounding, 1e-3 * np.abs(priors).max())
    settled = len(kept) == len(priors) and steps.max() <= max(_SETTLED * spread, rounding)
    remaining = None if model.classes is None else model.classes[kept]
    return replace(model, priors=moved[kept], classes=remaining), bool(settled)


def own_distances(
    manifold: Manifold, points: NDArray[Any], priors: NDArray[Any], owners: NDArray[Any]
) -> NDArray[np.float64]:
    """The distance from each point to the one prior that `owners` names."""
    result = np.empty(len(points))
    for run in batches(len(points), len(priors)):
        rows = distance_rows(manifold, points[run], priors)
        result[run] = rows[owners[run], np.arange(rows.shape[1])]
    return result
