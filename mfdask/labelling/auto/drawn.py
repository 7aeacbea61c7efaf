"""The classes of marks or of example images. Held-out marks decide which model they get."""

import math
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from mfdask.grid.boxes import Shape
from mfdask.labelling.auto.chart import (
    ClassModel,
    Floats,
    TangentSpace,
    can_have_shapes,
    find_basis,
    fit_classes,
)
from mfdask.labelling.auto.choice import Classes
from mfdask.labelling.prior_requests import Priors
from mfdask.manifolds import Euclidean, Manifold
from mfdask.manifolds.base import any_component, distance_rows, replace_missing
from mfdask.priors.drawn import SAMPLE_SIZE, cluster_means

_FOLDS = 5
# A class with fewer separate marks has each of them cut into pieces, to hold these out.
_FEWEST_MARKS = 3
# The sample of marked pixels with their neighbours should stay below this size.
_SAMPLE_BYTES = 6 << 20
# The most held-out pixels that are judged.
_MOST_JUDGED = 1536
# The neighbours of a marked pixel lie in rings. Averaging the distances up to each ring stands for
# Gaussian weights of these widths. In a volume, a ring has fewer neighbours along each axis.
_RING_RADII = (0, 1, 2, 4)
_RING_SIGMAS = (0.0, 0.65, 1.2, 1.8)
_RING_SIGMAS_IN_VOLUME = (0.0, 0.5, 0.8, 1.2)
_USUAL_RING = 2
# Marks lie inside regions, so they do not show what smoothing costs at borders. This share of wrong
# pixels is charged for each pixel of the ring's radius.
_BORDER_COST = 0.01
# The standard errors that a model with more parameters must gain, and those that another ring than
# the usual one must gain. Both must also gain this share of the pixels.
_MODEL_SIGNIFICANCE, _RING_SIGNIFICANCE = 0.5, 1.0
_LEAST_GAIN = 0.005


@dataclass(frozen=True)
class Marked:
    """A sample of the marked pixels."""

    patches: NDArray[Any]  # (n, offsets, *point), with NaN for a neighbour that is not valid
    offsets: NDArray[np.intp]
    classes: NDArray[Any]  # from 0
    marks: NDArray[np.intp]  # the number of the mark, or piece of one, that is held out together


def ring_offsets(shape: Shape) -> NDArray[np.intp]:
    """Return the offsets of a pixel and of the neighbours in its rings."""
    steps = np.argwhere(np.ones([3 if n > 1 else 1 for n in shape])) - [int(n > 1) for n in shape]
    lengths = np.abs(steps).sum(axis=1)
    steps = steps[(lengths > 0) & (lengths <= (1 if len(steps) == 27 else 2))]
    return np.concatenate(
        [np.zeros((1, len(shape)), np.intp), *(r * steps for r in _RING_RADII[1:])]
    )


def sample_size(class_count: int, patch_bytes: int) -> int:
    """Return how many marked pixels of each class to sample."""
    return min(max(_SAMPLE_BYTES // (class_count * patch_bytes), 48), SAMPLE_SIZE)


def separate_marks(positions: NDArray[Any], classes: NDArray[Any]) -> NDArray[np.intp]:
    """Number the marks that sampled pixels at these positions belong to, class after class."""
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    marks = np.zeros(len(classes), np.intp)
    first = 0
    for number in np.unique(classes):
        own = np.flatnonzero(classes == number)
        tree = KDTree(positions[own])
        # A sample of a large mark has gaps, which must not break the mark up.
        spacing = np.median(tree.query(positions[own], 2)[0][:, 1]) if len(own) >= 48 else 1.0
        count, found = connected_components(tree.sparse_distance_matrix(tree, 3 * spacing))
        if count < _FEWEST_MARKS:
            pieces = np.zeros(len(own), np.intp)
            for mark in range(count):
                pieces[found == mark] = _slices(positions[own][found == mark]) + mark * _FOLDS
            found = pieces
        found = np.unique(found, return_inverse=True)[1]
        marks[own] = first + found
        first += int(found.max()) + 1
    return marks


def _slices(positions: NDArray[Any]) -> NDArray[np.intp]:
    """Cut a mark across its longest axis into one piece for each fold."""
    order = np.argsort(positions[:, np.ptp(positions, axis=0).argmax()], kind="stable")
    return np.argsort(order) * _FOLDS // len(order)


def choose_classes(
    manifold: Manifold,
    marked: Marked,
    *,
    points: NDArray[Any],
    pairs: NDArray[Any],
    with_shapes: bool,
    may_split: bool,
) -> Classes:
    """Return the simplest model of the classes that no other beats clearly on held-out marks.

    `points` are some of the field's, and `pairs` has pairs of them that mostly share a class.
    """
    judge = _Judge(manifold, marked, points=points, pairs=pairs, with_shapes=with_shapes)
    models: tuple[ClassModel, ...] = get_args(ClassModel) if len(judge.basis) else ("plain",)
    groupings = [marked.classes]
    if may_split and (clusters := _clusters(manifold, marked)) is not None:
        groupings.append(clusters)
    trials = [judge.trial(model, groups) for groups in groupings for model in models]
    # A class counts by how much of the field it covers, and not by how much of it was marked.
    shares = np.mean([trial.shares for trial in trials], axis=0)
    counts = np.bincount(marked.classes[judge.judged], minlength=len(shares))
    balanced = 1 / counts[marked.classes[judge.judged]] / len(shares)
    weights = balanced * (0.8 * len(shares) * shares + 0.2)[marked.classes[judge.judged]]
    scores = [trial.right[:3].mean(axis=0) * weights for trial in trials]
    top = max(scores, key=np.sum)
    best = next(
        trial
        for trial, score in zip(trials, scores, strict=True)
        if not _is_clear(top - score, marked.marks[judge.judged], _MODEL_SIGNIFICANCE)
    )
    right = best.right @ balanced
    ring = _ring(best.right * balanced, balanced, marked.marks[judge.judged])
    is_volume = marked.offsets.any(axis=0).sum() == 3
    return Classes(
        judge.priors(best),
        model=best.model,
        reason=f"it gets {right[ring]:.0%} of held-out marks right",
        least_sigma=(_RING_SIGMAS_IN_VOLUME if is_volume else _RING_SIGMAS)[ring],
    )


def _ring(right: Floats, weights: Floats, marks: NDArray[np.intp]) -> int:
    """Return the ring up to which to smooth. `right` has each pixel's weight where it is right.

    Few marks decide this poorly, so the usual ring stays unless another is clearly better.
    """
    scores = right - _BORDER_COST * np.outer(_RING_RADII, weights)
    for ring in np.argsort(-scores.sum(axis=1), kind="stable").tolist():
        if _is_clear(scores[ring] - scores[_USUAL_RING], marks, _RING_SIGNIFICANCE):
            return ring
    return _USUAL_RING


def _is_clear(gains: Floats, marks: NDArray[np.intp], significance: float) -> bool:
    """Return whether pixels' gains sum to more than chance, if each mark is one observation."""
    by_mark = np.bincount(np.unique(marks, return_inverse=True)[1], gains)
    error = by_mark.std() * math.sqrt(len(by_mark))
    return bool(by_mark.sum() > max(significance * error, _LEAST_GAIN))


def _clusters(manifold: Manifold, marked: Marked) -> NDArray[np.intp] | None:
    """Return each pixel's cluster, or None if no class needs more than one prior.

    A class is split only if one mean would give a whole cluster of it to other classes.
    """
    points, classes = marked.patches[:, 0], marked.classes
    numbers = range(classes.max() + 1)
    means = np.array([manifold.mean(points[classes == n]) for n in numbers])
    is_lost = distance_rows(manifold, points, means).argmin(axis=0) != classes
    clusters = np.zeros(len(points), np.intp)
    first = 0
    for number in numbers:
        own = np.flatnonzero(classes == number)
        found = np.zeros(len(own), np.intp)
        if is_lost[own].sum() >= 8:
            centres = np.array(cluster_means(manifold, points[own]))
            nearest = distance_rows(manifold, points[own], centres).argmin(axis=0)
            nearest = np.unique(nearest, return_inverse=True)[1]
            if (np.bincount(nearest, is_lost[own]) > 0.9 * np.bincount(nearest)).any():
                found = nearest
        clusters[own] = first + found
        first += int(found.max()) + 1
    return clusters if first > len(numbers) else None


@dataclass(frozen=True)
class _Trial:
    model: ClassModel
    groups: NDArray[Any]  # each marked pixel's prior
    right: Floats  # (rings, judged pixels): 1 where a held-out pixel got its class
    shares: Floats  # of the field's points that each class gets


class _Judge:
    """Fits models to some of the marks, and tries them on the others."""

    def __init__(
        self,
        manifold: Manifold,
        marked: Marked,
        *,
        points: NDArray[Any],
        pairs: NDArray[Any],
        with_shapes: bool,
    ) -> None:
        self.manifold, self.marked = manifold, marked
        classes = marked.classes
        count = classes.max() + 1
        each = max(_MOST_JUDGED // count, 16)
        self.judged = np.concatenate([np.flatnonzero(classes == n)[:each] for n in range(count)])
        around = marked.patches[self.judged].reshape(-1, *points.shape[1:])
        self.present = ~any_component(np.isnan(around))
        # The points that each fit is asked about: those around the marks, and then the field's.
        self.asked = np.concatenate([replace_missing(around, self.present), points[::8]])
        self.basis = np.empty((0, 0))
        if with_shapes and can_have_shapes(manifold, points, count) and pairs.shape[1]:
            self.space = space = TangentSpace.around(
                manifold, np.concatenate([points, around[:: len(marked.offsets)]])
            )
            self.vectors = space.vectors(marked.patches[:, 0])
            # A class of gross outliers, such as a fill value, is left to the plain distance.
            if np.isfinite(self.vectors).all():
                differences = space.vectors(pairs[0]) - space.vectors(pairs[1])
                self.basis = find_basis(
                    np.concatenate([space.vectors(points), self.vectors]),
                    differences,
                    mixed_units=type(manifold) is Euclidean,
                )
                self.coordinates = self.vectors @ self.basis.T
                self.asked_coordinates = space.vectors(self.asked) @ self.basis.T

    def trial(self, model: ClassModel, groups: NDArray[Any]) -> _Trial:
        marked = self.marked
        size = len(marked.offsets)
        radii = np.abs(marked.offsets).max(axis=1)
        rings = (radii <= np.array(_RING_RADII)[:, None]) * self.present.reshape(-1, 1, size)
        folds = marked.marks % _FOLDS
        right = np.zeros((len(_RING_RADII), len(self.judged)))
        shares = np.zeros(marked.classes.max() + 1)
        for fold in range(_FOLDS):
            # A class keeps its pixels if it would have none left.
            kept = (folds != fold) | ~np.isin(marked.classes, marked.classes[folds != fold])
            members = [np.flatnonzero(kept & (groups == n)) for n in np.unique(groups[kept])]
            classes = marked.classes[[pixels[0] for pixels in members]]
            held = np.flatnonzero(folds[self.judged] == fold)
            around = (held[:, None] * size + np.arange(size)).ravel()
            asked = np.append(around, np.arange(len(self.present), len(self.asked)))
            rows = np.minimum(self._distances(model, members, asked), 1e300, dtype=np.float64)
            near = rows[:, : len(around)].reshape(len(rows), len(held), size)
            winners = np.einsum("kno,nro->rnk", near, rings[held]).argmin(axis=2)
            right[:, held] = classes[winners] == marked.classes[self.judged[held]]
            shares += np.bincount(
                classes[rows[:, len(around) :].argmin(axis=0)], minlength=len(shares)
            )
        return _Trial(model, groups, right=right, shares=shares / shares.sum())

    def _distances(
        self, model: ClassModel, members: list[NDArray[np.intp]], asked: NDArray[np.intp]
    ) -> NDArray[Any]:
        if model == "plain":
            means = self._means([pixels[:128] for pixels in members])
            return distance_rows(self.manifold, self.asked[asked], means)
        fit = fit_classes([self.coordinates[pixels] for pixels in members], model, self.basis)
        return fit.distances(self.asked_coordinates[asked])

    def _means(self, members: list[NDArray[np.intp]]) -> Floats:
        points = self.marked.patches[:, 0]
        return np.array([self.manifold.mean(points[pixels]) for pixels in members], np.float64)

    def priors(self, trial: _Trial) -> Priors:
        """Return the priors of a trial's model, fitted to all marks."""
        members = [np.flatnonzero(trial.groups == n) for n in range(trial.groups.max() + 1)]
        classes = self.marked.classes[[pixels[0] for pixels in members]].astype(np.int16)
        if trial.model == "plain":
            return Priors(self._means(members), classes)
        fit = fit_classes([self.coordinates[pixels] for pixels in members], trial.model, self.basis)
        means = [self.space.point(self.vectors[pixels].mean(axis=0)) for pixels in members]
        return Priors(np.array(means), classes, shapes=fit.shapes(self.space, self.basis))
