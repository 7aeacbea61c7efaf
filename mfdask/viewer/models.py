"""The models of the preview: the one that `fit` finds, and a quick one for the latest stroke."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.field import Field
from mfdask.engine.hashing import random_keys
from mfdask.grid.boxes import box_around
from mfdask.jobs.inputs import Input
from mfdask.jobs.life_cycle import request_for
from mfdask.jobs.options import RunOptions
from mfdask.jobs.session import session
from mfdask.labelling.auto import context, drawn, position
from mfdask.labelling.auto.crops import crop_boxes, read_crop
from mfdask.labelling.auto.held_out import Marked
from mfdask.labelling.auto.smoothing import gaussian_for, scale_for
from mfdask.labelling.auto.training import Trainer
from mfdask.labelling.auto.trials import typical_gap
from mfdask.labelling.fitted import Priors
from mfdask.labelling.options import LabelOptions
from mfdask.labelling.prior_search import with_filter_bank
from mfdask.priors.drawn import SAMPLE_SIZE, are_ordinary
from mfdask.viewer.fields import OpenField
from mfdask.viewer.recipe import Recipe, SampledFit
from mfdask.workers import using_workers

# Until `auto` has chosen, the weights have this width.
_FIRST_SIGMA = 0.8
# A quick model measures the field's noise and spread in crops of this many pixels.
_PIXELS = 1 << 15


@dataclass(frozen=True)
class Fitted:
    """All that the filter needs to label a part of a field."""

    source: Input
    priors: Priors
    options: LabelOptions  # with the weights, the scale and the cutoff
    noise: float | None = None  # the spread of the distances, if the labels are polished
    summary: str = ""


def fit(field: OpenField, recipe: Recipe) -> Fitted:
    """Return the model that would be saved."""
    # A new thread for each fit would leave freed memory in one more of the allocator's heaps.
    with session(RunOptions(workers=1), []) as work, using_workers(None):
        job = SampledFit(request_for(SampledFit, recipe.fit_keywords(field)), work)
        job.prepare(job.survey(), None)
    assert job.choice is not None
    return Fitted(
        replace(job.source, field=replace(job.source.field, marks=None)),
        job.priors,
        replace(job.used, scale=job.model.scale),
        noise=job.choice.noise if job.choice.polish else None,
        summary=job.choice.describe(job.options),
    )


class QuickFitter:
    """Fits the drawn classes again, and keeps the choices that `auto` has made for `earlier`.

    That leaves out the held-out marks and the trials, which take most of the time of `fit`.
    """

    def __init__(self, field: OpenField, recipe: Recipe, earlier: Fitted | None = None) -> None:
        self.recipe, self._earlier = recipe, earlier
        source = field.source_on(recipe.manifold)
        self._source = with_filter_bank(source) if source.kind == "texture" else source
        # What has been read of the marked pixels, by their flat indices.
        self._points: dict[int, Any] = {}
        self._descriptions: dict[int, Any] = {}

    def fit(self, indices: NDArray[np.intp], numbers: NDArray[Any]) -> Fitted | None:
        """Fit the pixels at the flat `indices`. Return None unless two classes have valid ones."""
        source, field, earlier = self._source, self._source.field, self._earlier
        # As in a survey, a pixel's key decides, so a new stroke leaves most of the sample as it is.
        order = np.argsort(random_keys(indices, 0))
        sampled = np.concatenate([order[numbers[order] == n][:SAMPLE_SIZE] for n in set(numbers)])
        indices, numbers = indices[sampled], numbers[sampled]
        points = self._looked_up(self._points, indices, lambda at: _points_at(field, at))
        kept = ~np.isnan(points).reshape(len(points), -1).any(axis=1)
        labels, classes = np.unique(numbers[kept], return_inverse=True)
        if len(labels) < 2:
            return None
        is_ordinary = are_ordinary(field.manifold, points[kept], classes)
        indices, points = indices[kept][is_ordinary], points[kept][is_ordinary]
        marked = Marked(points[:, None], classes[is_ordinary], self._positions(indices))
        if earlier and earlier.priors.context:
            priors = self._by_context(earlier.priors, marked, indices, labels)
        else:
            priors = self._by_value(marked, indices)
        priors = replace(priors, numbers=labels.astype(np.int16))
        if self.recipe.position and earlier:
            priors = position.near_marks(field.manifold, priors, marked, source.relative_spacing)
        if earlier:
            return replace(earlier, priors=priors, summary="")
        weights = gaussian_for(self.recipe.sigma or _FIRST_SIGMA, source)
        scale = scale_for(typical_gap(priors.distances(field.manifold, points)))
        return Fitted(source, priors, LabelOptions(weights=weights, scale=scale))

    def _by_value(self, marked: Marked, indices: NDArray[np.intp]) -> Priors:
        field, earlier = self._source.field, self._earlier
        fitter = drawn.ValueFitter(field.manifold)
        if earlier is None or earlier.priors.shapes:
            features = field.features
            boxes = crop_boxes(
                field.shape,
                indices,
                pixels=_PIXELS,
                halo=features.halo,
                stack_ndim=features.stack_ndim,
            )
            crops = [read_crop(field, box) for box in boxes]
            count = marked.classes.max() + 1
            fitter = drawn.ValueFitter.with_shapes(field, marked.points, count, crops)
        return fitter.fit(marked.points, marked.classes, drawn.clusters_of(field.manifold, marked))

    def _by_context(
        self, earlier: Priors, marked: Marked, indices: NDArray[np.intp], labels: NDArray[Any]
    ) -> Priors:
        field, old = self._source.field, earlier.context
        assert old is not None
        rows = self._looked_up(
            self._descriptions, indices, lambda at: context.describe(field, old, at)
        )
        classifier = Trainer(old, rows, seed=0).fit(rows, marked.classes)
        # The classes keep their shares of the field, and a new one gets a usual share.
        offsets = dict(zip(earlier.labels.tolist(), old.classifier.offset, strict=True))
        offset = [offsets.get(n, old.classifier.offset.mean()) for n in labels.tolist()]
        new = replace(old, classifier=replace(classifier, offset=np.array(offset, np.float32)))
        # With a context, the filter takes only the number of the priors.
        values = marked.points[np.unique(marked.classes, return_index=True)[1]]
        return Priors(values, np.arange(len(labels), dtype=np.int16), context=new)

    def _positions(self, indices: Any) -> NDArray[np.intp]:
        return np.column_stack(np.unravel_index(indices, self._source.field.shape))

    def _looked_up(
        self, known: dict[int, Any], indices: NDArray[np.intp], read: Callable[[Any], Any]
    ) -> NDArray[Any]:
        """Return a row for each pixel. Those that are not `known` yet are read, and added."""
        if new := [n for n in indices.tolist() if n not in known]:
            known.update(zip(new, read(self._positions(new)), strict=True))
        return np.array([known[n] for n in indices.tolist()])


def _points_at(field: Field, positions: NDArray[np.intp]) -> NDArray[Any]:
    """Return the points of some pixels, with NaN for those that are masked or missing."""
    features = field.features
    points = np.full((len(positions), *features.point_shape), np.nan, features.dtype)
    for members in context.by_cell(field, positions):
        crop = read_crop(field, box_around(positions[members]))
        within = positions[members] - positions[members].min(axis=0)
        at = tuple(within.T[features.stack_ndim :])
        points[members[crop.known[at]]] = crop.points[at][crop.known[at]]
    return points
