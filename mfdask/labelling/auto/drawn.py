"""Classes of marks or of example images that are known by a pixel's own value."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.field import Field
from mfdask.features.filter_bank import POOLING, FilterBank
from mfdask.grid.boxes import Shape
from mfdask.labelling.auto.chart import (
    TangentSpace,
    can_have_shapes,
    find_basis,
    fit_classes,
)
from mfdask.labelling.auto.choice import Classes
from mfdask.labelling.auto.crops import POINTS, Crop, neighbour_pairs, read_crop, some_points
from mfdask.labelling.auto.held_out import Marked
from mfdask.labelling.fitted import Priors
from mfdask.manifolds import Euclidean, Manifold
from mfdask.manifolds.base import any_component, distance_rows, replace_missing
from mfdask.priors.drawn import SAMPLE_SIZE, cluster_means

# The sample of marked pixels with their neighbours should stay below this size.
_SAMPLE_BYTES = 6 << 20
# Errors of held-out marks are noise if neighbours leave at most this part of them, and at most this
# share of all marks.
_NOT_MENDED, _MOST_WRONG = 2 / 3, 0.1
# Where context gives a class this probability, value must give the same class this often.
_SURE, _LEAST_AGREEMENT = 0.95, 0.85
# Texture features of pixels this far apart come from different pixels.
_TEXTURE_LAG = round(3 * POOLING)


def neighbour_offsets(shape: Shape) -> NDArray[np.intp]:
    """Return the offsets of a pixel, and of the neighbours that stand for the filter's weights."""
    steps = np.argwhere(np.ones([3 if n > 1 else 1 for n in shape])) - [int(n > 1) for n in shape]
    lengths = np.abs(steps).sum(axis=1)
    steps = steps[(lengths > 0) & (lengths <= (1 if len(steps) == 27 else 2))]
    return np.concatenate([np.zeros((1, len(shape)), np.intp), steps, 2 * steps])


def sample_size(class_count: int, patch_bytes: int) -> int:
    """Return how many marked pixels of each class to sample."""
    return min(max(_SAMPLE_BYTES // (class_count * patch_bytes), 48), SAMPLE_SIZE)


@dataclass(frozen=True)
class ValueFitter:
    """Gives each class a prior, and where the manifold allows it a shape."""

    manifold: Manifold
    space: TangentSpace | None = None
    basis: Any = None

    @classmethod
    def with_shapes(
        cls, field: Field, drawn: NDArray[Any], count: int, crops: list[Crop]
    ) -> "ValueFitter":
        """Return the fitter for the points `drawn`, of `count` classes, given a field's crops."""
        manifold = field.manifold
        lag = _TEXTURE_LAG if isinstance(field.features.transform, FilterBank) else 1
        # The two points of a pair mostly share a class.
        pairs = neighbour_pairs(crops, POINTS, lag)
        if not (can_have_shapes(manifold, drawn, count) and pairs.shape[1]):
            return cls(manifold)
        points = np.concatenate([some_points(crops, POINTS), drawn])
        space = TangentSpace.around(manifold, points)
        # A class of gross outliers, such as a fill value, is left to the plain distance.
        if not np.isfinite(space.vectors(drawn)).all():
            return cls(manifold)
        basis = find_basis(
            space.vectors(points),
            space.vectors(pairs[0]) - space.vectors(pairs[1]),
            mixed_units=type(manifold) is Euclidean,
        )
        return cls(manifold, space, basis) if len(basis) else cls(manifold)

    def fit(self, points: NDArray[Any], classes: NDArray[Any], groups: NDArray[Any]) -> Priors:
        """Return a prior for each group of the points. A group lies within one class."""
        members = [np.flatnonzero(groups == n) for n in np.unique(groups)]
        owners = classes[[pixels[0] for pixels in members]].astype(np.int16)
        if self.space is None:
            means = [self.manifold.mean(points[pixels]) for pixels in members]
            return Priors(np.array(means, np.float64), owners)
        vectors = self.space.vectors(points)
        fit = fit_classes([vectors[pixels] @ self.basis.T for pixels in members])
        means = [self.space.point(vectors[pixels].mean(axis=0)) for pixels in members]
        return Priors(np.array(means), owners, shapes=fit.shapes(self.space, self.basis))

    def fit_classes(self, marked: Marked, others: NDArray[Any]) -> Classes:
        """Fit the marks' classes. `others` are some points of the field."""
        groups = clusters_of(self.manifold, marked)
        priors = self.fit(marked.points, marked.classes, groups)
        assert priors.classes is not None
        given = priors.classes[priors.distances(self.manifold, others[::8]).argmin(axis=0)]
        shares = np.bincount(given, minlength=marked.classes.max() + 1) / len(given)
        # A cluster that is held out whole cannot be found, so each keeps some of its pixels.
        clustered = replace(marked, classes=groups)
        alone, smoothed = self._held_out(clustered, marked.classes) == marked.classes
        wrong, left = (1 - marked.share_right(r, np.ones(len(shares))) for r in (alone, smoothed))
        estimate = marked.estimate(smoothed if left < wrong else alone, shares)
        return Classes(
            priors,
            "own" if priors.shapes else "plain",
            held_out=None if clustered.is_alone.any() else estimate,
            is_flawless=bool(alone.all()),
            needs_neighbours=not alone.all() and left <= min(_NOT_MENDED * wrong, _MOST_WRONG),
        )

    def _held_out(self, marked: Marked, classes: NDArray[Any]) -> NDArray[np.int16]:
        """Return the classes that held-out pixels get alone, and together with their neighbours."""
        found = np.zeros((2, len(classes)), np.int16)
        for kept, held in marked.folds():
            priors = self.fit(marked.points[kept], classes[kept], marked.classes[kept])
            around = marked.patches[held].reshape(-1, *marked.points.shape[1:])
            present = ~any_component(np.isnan(around))
            rows = priors.distances(self.manifold, replace_missing(around, present))
            rows = np.minimum(rows, 1e300, dtype=np.float64) * present
            rows = rows.reshape(len(rows), -1, marked.patches.shape[1])
            assert priors.classes is not None
            found[:, held] = priors.classes[np.argmin([rows[..., 0], rows.sum(axis=2)], axis=1)]
        return found


def value_suffices(
    by_value: Classes, by_context: Priors, *, field: Field, crops: list[Crop]
) -> bool:
    """Return whether a pixel's value tells the classes apart, but for noise.

    Value is then the better guide at borders. Wrongly taken, it loses far more than context does,
    and a few marks can be right by luck. So it must also agree with context on the field.
    """
    from scipy.ndimage import uniform_filter
    from scipy.special import softmax

    priors = by_value.priors
    assert priors.classes is not None
    if not (by_value.needs_neighbours or by_value.is_flawless):
        return False
    sure = equal = 0
    for crop in crops:
        rows = np.zeros((*crop.known.shape, len(priors.values)))
        # A running mean would carry the rounding error of an outlier's distance along its row.
        distances = priors.distances(field.manifold, crop.points[crop.known]).astype(np.float64)
        rows[crop.known] = np.minimum(distances, 1e6 * np.median(distances)).T
        side = (3 if crop.known.ndim == 3 else 5) if by_value.needs_neighbours else 1
        ours = uniform_filter(rows, (side,) * crop.known.ndim + (1,))[crop.known].argmin(axis=1)
        scored = read_crop(by_context.field_to_filter(field), crop.box)
        is_sure = softmax(-scored.points[crop.known], axis=1) > _SURE
        sure += int(is_sure.sum())
        equal += int(is_sure[np.arange(len(ours)), priors.classes[ours]].sum())
    return equal >= _LEAST_AGREEMENT * sure


def clusters_of(manifold: Manifold, marked: Marked) -> NDArray[np.intp]:
    """Return each pixel's cluster.

    A class is split only if one mean would give a whole cluster of it to other classes.
    """
    points, classes = marked.points, marked.classes
    numbers = range(classes.max() + 1)
    means = np.array([manifold.mean(points[classes == n]) for n in numbers])
    is_lost = distance_rows(manifold, points, means).argmin(axis=0) != classes
    clusters = np.zeros(len(points), np.intp)
    first = 0
    for number in numbers:
        own = np.flatnonzero(classes == number)
        found = np.zeros(len(own), np.intp)
        if is_lost[own].any():
            centres = np.array(cluster_means(manifold, points[own]))
            nearest = distance_rows(manifold, points[own], centres).argmin(axis=0)
            nearest = np.unique(nearest, return_inverse=True)[1]
            if (np.bincount(nearest, is_lost[own]) > 0.9 * np.bincount(nearest)).any():
                found = nearest
        clusters[own] = first + found
        first += int(found.max()) + 1
    return clusters
