"""Finding the priors that a request asks for.

`survey_for` reads the field and draws a sample of its pixels, and `find` returns the priors.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.survey import Survey, Surveyor
from mfdask.errors import (
    InputError,
    about,
    format_shape,
    warn,
)
from mfdask.features.filter_bank import FilterBank
from mfdask.filter.model import FilterSettings, Model
from mfdask.filter.scaling import warn_if_scale_is_far_off
from mfdask.io.options import ReadOptions
from mfdask.jobs.arrays import as_array
from mfdask.jobs.inputs import Input, load_input
from mfdask.jobs.options import FieldOptions
from mfdask.labelling.earlier_models import in_frame_of
from mfdask.labelling.fitted import Priors
from mfdask.labelling.prior_requests import PriorRequest
from mfdask.manifolds import SPD, Euclidean
from mfdask.priors import cover, drawn, kmeans

# The pixels in the sample if no priors are learned from it. They only serve checks and plans.
_SAMPLE_SIZE = 4096
# The number of an example image's pixels that its mean is taken over.
_EXAMPLE_SAMPLE_SIZE = 2048


def survey_for(request: PriorRequest, surveyor: Surveyor) -> Survey:
    """Survey the field, and draw the sample of pixels that the request needs."""
    if request.kind == "count" and not request.ready:
        field = surveyor.field
        offsets = kmeans.patch_offsets(field.features.neighbourhood_shape(field.shape))
        return surveyor.sample(kmeans.sample_size(request.value), offsets)
    if request.kind == "scribbles":
        return surveyor.sample(drawn.SAMPLE_SIZE, groups=len(request.class_numbers))
    return surveyor.sample(cover.SAMPLE_SIZE if request.kind == "cover" else _SAMPLE_SIZE)


def find(
    request: PriorRequest,
    source: Input,
    *,
    surveyor: Surveyor,
    survey: Survey,
    settings: FilterSettings,
    mean: str,
) -> Priors:
    """Return the priors of a surveyed field. `mean` is the kind of mean for example images."""
    manifold = source.field.manifold
    with about(f"priors {request.text}"):
        if request.ready:
            _warn_of_other_unit(request.ready, survey.points, source)
            return request.ready
        if request.kind == "cover":
            values = cover.cover(surveyor, survey, request.value * manifold.unit)
            if len(values) == 1:
                warn(f"one prior covers all of {source.name}; give a smaller radius for more")
            return Priors(values)
        if request.kind == "examples":
            means = [
                _mean_of_example(example, source, surveyor=surveyor, mean=mean)
                for example in request.value
            ]
            return Priors(np.array(means))
        if request.kind == "scribbles":
            check_marked(request, survey)
            groups = range(len(request.class_numbers))
            kept = drawn.are_ordinary(manifold, survey.points, survey.groups)
            by_class = [
                drawn.cluster_means(manifold, survey.points[kept & (survey.groups == n)])
                for n in groups
            ]
            classes = np.repeat(groups, list(map(len, by_class))).astype(np.int16)
            return Priors(np.concatenate(by_class), classes, request.class_numbers)
        offsets = kmeans.patch_offsets(source.grid.shape)
        values = kmeans.kmeans(
            manifold,
            survey.patches,
            pooled=kmeans.pooled_offsets(offsets, settings.init_weights),
            count=request.value,
            seed=surveyor.seed,
        )
    warn_if_too_few(values, request, source)
    return Priors(values)


def check_marked(request: PriorRequest, survey: Survey) -> None:
    """Refuse scribbles with a class of which the survey has found no valid pixel."""
    if len(empty := request.class_numbers[survey.eligible == 0]):
        raise InputError(
            f"class {empty[0]} marks only masked or missing pixels, or none of this field; mark "
            "some valid ones"
        )


def warn_if_too_few(values: NDArray[Any], request: PriorRequest, source: Input) -> None:
    """Warn if fewer priors were learned than were asked for."""
    if len(values) < request.value:
        warn(
            f"only {len(values)} distinct priors were found in {source.name}, and not the "
            f"{request.value} that were asked for"
        )


def _mean_of_example(given: Any, source: Input, *, surveyor: Surveyor, mean: str) -> NDArray[Any]:
    """Return the mean of an example image, in the frame of the field."""
    sample, attrs = sample_of_example(given, source, surveyor)
    points, manifold = sample.points, source.field.manifold
    points = points[drawn.are_ordinary(manifold, points, sample.groups)]
    if mean == "arithmetic" and source.kind == "axis":
        raise InputError("axes have no sign, and so no arithmetic mean; leave out sample_mean")
    centre = points.mean(axis=0, dtype=float) if mean == "arithmetic" else manifold.mean(points)
    return in_frame_of(source, centre, attrs)


def sample_of_example(
    given: Any, source: Input, surveyor: Surveyor
) -> tuple[Survey, dict[Any, Any]]:
    """Return a sample of an example image, which is read as the field is, and its attributes."""
    manifold, features = source.field.manifold, source.field.features
    array = as_array(given, ReadOptions())
    options = FieldOptions(
        # Only the name of a manifold brings its transform along, as for cielab and texture.
        manifold=source.kind if features.transform or source.kind == "axis" else manifold,
        ndim=None if "point_dims" in array.attrs else array.ndim - len(features.stored_shape),
    )
    example = load_input(array, options, ReadOptions())
    if isinstance(features.transform, FilterBank):
        example = with_filter_bank(example)
    shape = example.field.features.point_shape
    if shape != features.point_shape:
        raise InputError(
            f"{example.name} has pixels of shape {format_shape(shape)}, but the field's have "
            f"shape {format_shape(features.point_shape)}; give a sample of the same kind"
        )
    sample = replace(surveyor, field=example.field).sample(_EXAMPLE_SAMPLE_SIZE)
    if not len(sample.points):
        raise InputError(f"{example.name} has no valid pixel; all are masked or missing")
    return sample, example.array.attrs


def with_filter_bank(source: Input) -> Input:
    """Return a texture with the features of `auto` in place of the region covariances."""
    field = source.field
    bank = FilterBank(source.grid.shape, math.prod(field.features.stored_shape))
    features = replace(field.features, transform=bank)
    return replace(source, field=replace(field, features=features, manifold=Euclidean()))


def warn_of_scale(model: Model, sample: NDArray[Any], source: Input) -> None:
    """Warn if the scale is far off, as when a 16-bit image fills little of its range."""
    divisor, scale = source.field.features.divisor, model.scale
    if divisor > 255 and source.kind == "euclidean" and 0 < (span := np.ptp(sample)) * scale < 0.1:
        warn(
            f"the integers of {source.name} are divided by {divisor}, which leaves them a range of "
            f"only {span:.2g}, so small structures will be lost; give --auto, or about "
            f"--scale {1 / span:.0f}"
        )
    else:
        warn_if_scale_is_far_off(model, sample)


def _traces(points: NDArray[Any]) -> NDArray[Any]:
    """Return the traces of tensors, which are given as matrices or by their log eigenvalues."""
    points = points.astype(np.float64)
    return np.exp(points).sum(axis=1) if points.ndim == 2 else np.trace(points, axis1=1, axis2=2)


def _warn_of_other_unit(given: Priors, sample: NDArray[Any], source: Input) -> None:
    """Warn if given priors are far from the range of a sample of the field's pixels."""
    manifold, priors = source.field.manifold, given.values
    if isinstance(manifold, Euclidean) and source.kind != "eigenvalues":
        low, high = float(sample.min()), float(sample.max())
        margin = 3 * max(high - low, abs(high), abs(low))
        too_small = 0 < 20 * np.abs(priors).max() < high - low
        if too_small and given.context:
            # Classes that differ only in their surroundings can all have means near 0.
            channels = given.context.channels(manifold, sample, np.ones(len(sample), np.bool_))
            too_small = bool(np.median(np.abs(channels[0])) > 5)
        if margin and (priors.min() < low - margin or priors.max() > high + margin or too_small):
            warn(
                f"the priors ({priors.min():.3g} to {priors.max():.3g}) are far from the range of "
                f"the data ({low:.3g} to {high:.3g}); are they in another unit?"
            )
    elif isinstance(manifold, SPD | Euclidean):
        prior_size, data_size = np.median(_traces(priors)), np.median(_traces(sample))
        if not 0.02 < prior_size / data_size < 50:
            warn(
                f"the priors are {prior_size / data_size:.2g} times as large as the field's "
                "tensors; are they in another unit?"
            )
