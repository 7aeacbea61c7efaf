"""The ways in which a user can give priors, and how each of them becomes an array.

There are four steps. `parse_request` finds out what was given, and `bind` checks it against the
field. `survey_for` reads the field and draws a sample of its pixels, and `find` returns the priors.
"""

import hashlib
import numbers
import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.engine.survey import Survey, Surveyor
from mfdask.errors import (
    InputError,
    about,
    format_shape,
    real_number,
    unknown_choice,
    warn,
    whole_number,
)
from mfdask.features.colour import Lab
from mfdask.filter.model import FilterSettings
from mfdask.io.options import ReadOptions
from mfdask.io.prior_table import is_table, read_prior_table
from mfdask.io.results import is_result, open_result
from mfdask.jobs.arrays import as_array, as_dask, is_path
from mfdask.jobs.identity import digest_of, in_slabs
from mfdask.jobs.inputs import Input, load_input
from mfdask.jobs.options import FieldOptions
from mfdask.labelling.scribbles import read_marks
from mfdask.manifolds import SPD, Distances, Euclidean
from mfdask.manifolds.base import usable
from mfdask.priors import check_count, cover, drawn, kmeans
from mfdask.priors.cube import cube
from mfdask.specs import is_prior_spec, split_kind
from mfdask.storage import Location
from mfdask.storage.input_files import register_input

# So many pixels are sampled if no priors are learned from them. They only serve checks and plans.
_SAMPLE_SIZE = 4096
# The mean of an example image is taken over so many of its pixels.
_EXAMPLE_SAMPLE_SIZE = 2048


@dataclass(frozen=True)
class Priors:
    """The priors of a job. Only priors from scribbles have `classes` and `numbers`."""

    values: NDArray[Any]  # (priors, *point)
    classes: NDArray[np.int16] | None = None  # each prior's class, counted from 0
    numbers: NDArray[np.int16] | None = None  # the user's number for each class


@dataclass
class PriorRequest:
    """The priors as the user asked for them.

    `value` depends on `kind`. It is the array of priors for "given", their number for "count", N
    for "cube", the radius for "cover", the example images for "examples", and the image for
    "scribbles". The kind "none" has no value.
    """

    kind: Literal["given", "count", "cube", "cover", "examples", "scribbles", "none"]
    text: str  # for messages, and for the result's attribute `priors_from`
    value: Any = None
    earlier_result: xr.Dataset | None = None  # the result that given priors come from
    # `bind` sets the next two: the priors if they do not depend on the field's pixels, and the
    # user's number for each class of scribbles.
    ready: Priors | None = None
    class_numbers: NDArray[np.int16] = field(default_factory=lambda: np.zeros(1, np.int16))

    @property
    def point_shape(self) -> tuple[int, ...] | None:
        """The shape of one prior, if that is known before the field is opened."""
        return self.value.shape[1:] if self.kind == "given" else None

    @property
    def count(self) -> int | None:
        """The most priors that there can be, or None if only the field's pixels can tell."""
        if self.ready:
            return len(self.ready.values)
        if self.kind == "examples":
            return len(self.value)
        return self.value if self.kind == "count" else None

    @property
    def identity(self) -> dict[str, Any]:
        """The entries that stand for the options `priors` and `samples` in the job's identity."""
        if self.kind == "given":
            content = np.ascontiguousarray(self.value, np.float64).tobytes()
            return {"set_of_priors_digest": hashlib.sha256(content).hexdigest()[:16]}
        if self.kind == "examples":
            digest = hashlib.sha256()
            for array in self._examples:
                for values in in_slabs(array):
                    digest.update(values.tobytes())
            return {"set_of_samples_digest": digest.hexdigest()[:16]}
        # The digest of the input already covers scribbles.
        return {} if self.kind == "scribbles" else {"priors_from": self.text}

    @property
    def facts(self) -> dict[str, Any]:
        """The further facts that decide the priors, besides the values that `identity` covers."""
        facts: dict[str, Any] = {"class_numbers": self.ready.numbers if self.ready else None}
        if self.kind == "scribbles":
            facts["class_numbers"] = self.class_numbers
        if self.kind == "given":
            # The priors of an earlier result come with their classes and their frame, and are
            # never scaled.
            earlier = self.earlier_result
            attrs = {} if earlier is None else earlier.attrs.get("input_attrs") or {}
            classes = self.ready.classes if self.ready else None
            origin = [earlier is None, attrs.get("tensor_to_world"), classes]
            facts["origin_of_priors_digest"] = digest_of(origin)
        if self.kind == "examples":
            facts["layout_of_samples_digest"] = digest_of(list(map(_layout, self._examples)))
        return facts

    @cached_property
    def _examples(self) -> list[xr.DataArray]:
        arrays = []
        for example in self.value:
            with about(f"sample {example}" if is_path(example) else "a sample"):
                arrays.append(as_array(example, ReadOptions()))
        return arrays


def _layout(example: xr.DataArray) -> list[Any]:
    """Return what decides the mean of an example image, apart from its values."""
    mask = in_slabs(example["mask"]) if "mask" in example.coords else ()
    checksums = [zlib.crc32(values.tobytes()) for values in mask]
    return [example.shape, example.dtype.name, example.attrs.get("tensor_to_world"), checksums]


def parse_request(priors: Any, examples: Sequence[Any] | None, field: xr.DataArray) -> PriorRequest:
    """Return what the options `priors` and `samples` ask for. Only the field's shape is used."""
    if examples is not None and len(examples):
        if priors is not None:
            raise InputError("give either priors or samples, not both")
        names = [str(example) if is_path(example) else "an array" for example in examples]
        return PriorRequest("examples", f"samples: {', '.join(names)}", list(examples))
    if priors is None:
        return PriorRequest("none", "classes")
    text = str(priors) if is_path(priors) or isinstance(priors, numbers.Number) else "an array"
    with about(f"priors {text}" if text != "an array" else "priors"):
        kind, setting = split_kind(text)
        if isinstance(priors, numbers.Number) or (isinstance(priors, str) and is_prior_spec(text)):
            if kind == "cube":
                levels = whole_number("N", setting, least=2)
                return PriorRequest("cube", f"cube:{levels:g}", levels)
            if kind == "cover":
                radius = real_number("the radius", setting)
                return PriorRequest("cover", f"cover:{radius:g}", radius)
            count = whole_number("the number of priors", priors)
            check_count(count)
            return PriorRequest("count", str(count), count)
        if isinstance(priors, xr.Dataset) or (is_path(priors) and is_result(priors)):
            earlier = priors if isinstance(priors, xr.Dataset) else open_result(priors)
            if "priors" not in earlier:
                raise InputError(
                    "this Dataset has no variable 'priors'; give a result of mfdask, or an array"
                )
            return PriorRequest("given", text, earlier["priors"].values, earlier_result=earlier)
        if is_path(priors):
            file = Location.of(priors)
            if file.is_local and not file.path.exists():
                # A single letter before the colon is a drive on Windows.
                if setting and len(kind) > 1:
                    raise unknown_choice("kind", kind, ["cube", "cover"])
                raise InputError("no such file; give a file, a number, cube:N or cover:RADIUS")
            if is_table(file.name):
                register_input(file)
                return _request_for_array(text, read_prior_table(file.path))
    array = as_array(priors, ReadOptions(), indices=True)
    is_image_file = "point_dims" in array.attrs and is_path(priors)
    if is_image_file or _looks_like_scribbles(array, field):
        return PriorRequest("scribbles", text, array)
    with about(f"priors {text}" if is_path(priors) else "priors"):
        check_count(len(array))
        return _request_for_array(text, array.values)


def _looks_like_scribbles(array: xr.DataArray, field: xr.DataArray) -> bool:
    """Return whether an array holds whole numbers, mostly 0, on what can be the field's grid."""
    if Counter(array.shape) - Counter(field.shape):
        return False
    has_leading_axes = array.ndim > 1 and array.shape == field.shape[: array.ndim]
    if has_leading_axes and array.dtype.kind in "iub" and array.shape[-1] > 4:
        return True
    if array.size < (9 if has_leading_axes else 24) or array.ndim < field.ndim - 2:
        return False
    values = as_dask(array, array.ndim)
    unmarked_share = (values == 0).mean()
    has_fractions = (values % 1 > 0).any()
    return bool(((unmarked_share > 0.5) & ~has_fractions).compute(scheduler="threads"))


def _request_for_array(text: str, values: NDArray[Any]) -> PriorRequest:
    check_count(len(values))
    if not values.size:
        raise InputError("there is no column of numbers; give one prior per row")
    return PriorRequest("given", text, values.astype(np.float64))


def bind(request: PriorRequest, source: Input) -> Input:
    """Check the request against the field, and fill in what follows from that.

    Return the input, to which the marks are added if the request is for scribbles.
    """
    manifold, features = source.field.manifold, source.field.features
    with about("priors" if request.text in ("an array", "classes") else f"priors {request.text}"):
        if isinstance(manifold, Distances):
            count = features.point_shape[0]
            check_count(count)
            if request.kind != "none" and (request.kind, request.count) != ("count", count):
                raise InputError(
                    f"the field's last axis already holds a score for each of {count} classes; "
                    "give no priors"
                )
            request.ready = Priors(np.arange(count, dtype=np.float64))
        elif request.kind == "none":
            raise InputError(
                "none are given; give the number of priors to learn, such as 20, or a file, "
                "cube:N or cover:RADIUS"
            )
        elif request.kind == "cube":
            if not isinstance(manifold, Euclidean):
                raise InputError(
                    f"a cube is for colours, but this field's manifold is {source.kind}; give a "
                    "number of priors, a file or cover:RADIUS"
                )
            request.ready = Priors(_as_points(cube(request.value, features.point_shape), source))
        elif request.kind == "given":
            request.ready = _given_priors(request, source)
        elif request.kind == "scribbles":
            image = source.on_grid(request.value, "the image", colours=True)
            marks, request.class_numbers = read_marks(image)
            return replace(source, field=replace(source.field, marks=marks))
    return source


def _as_points(values: NDArray[Any], source: Input) -> NDArray[Any]:
    """Return typed values as points of the manifold. For cielab, priors are typed as RGB."""
    return Lab()(values) if source.kind == "cielab" else values


def _given_priors(request: PriorRequest, source: Input) -> Priors:
    """Check priors from an array, a table or a result, and bring them into the field's form."""
    manifold, features = source.field.manifold, source.field.features
    values = np.asarray(manifold.conform(request.value, features.point_shape), np.float64)
    if len(invalid := np.flatnonzero(~usable(manifold, values))):
        raise InputError(
            f"prior {invalid[0]} (counted from 0) is not a valid point of the manifold "
            f"{source.kind}; correct it or leave it out"
        )
    if len(np.unique(values, axis=0)) < len(values):
        warn(
            "some priors are equal, so only the first of them gets pixels, and the filter may "
            "stall; give each prior only once"
        )
    earlier = request.earlier_result
    if earlier is None:
        # Priors that are typed in an integer image's own range are scaled as the image is.
        if features.divisor > 1 and np.abs(values).max() > 1.5 and source.kind != "texture":
            values = values / features.divisor
        return Priors(_as_points(values, source))
    if earlier.attrs.get("manifold", source.kind) != source.kind:
        raise InputError(
            f"this result's manifold is {earlier.attrs['manifold']}, but the field's is "
            f"{source.kind}; give other priors, or another --manifold"
        )
    values = _in_frame_of(source, values, earlier.attrs.get("input_attrs", {}))
    if "prior_label" not in earlier.variables:
        return Priors(values)
    labels, classes = np.unique(earlier["prior_label"].values, return_inverse=True)
    return Priors(values, classes.astype(np.int16), labels.astype(np.int16))


def survey_for(request: PriorRequest, surveyor: Surveyor) -> Survey:
    """Survey the field, and draw the sample of pixels that the request needs."""
    if request.kind == "count" and not request.ready:
        offsets = kmeans.patch_offsets(surveyor.field.shape)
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
    _warn_of_low_contrast(survey.points, source, settings.scale)
    with about(f"priors {request.text}"):
        if request.ready:
            _warn_of_other_unit(request.ready.values, survey.points, source)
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
            if len(empty := request.class_numbers[survey.eligible == 0]):
                raise InputError(
                    f"class {empty[0]} marks only masked or missing pixels; mark some valid ones"
                )
            groups = range(len(request.class_numbers))
            by_class = [
                drawn.cluster_means(manifold, survey.points[survey.groups == n]) for n in groups
            ]
            classes = np.repeat(groups, list(map(len, by_class))).astype(np.int16)
            return Priors(np.concatenate(by_class), classes, request.class_numbers)
        offsets = kmeans.patch_offsets(source.field.shape)
        values = kmeans.kmeans(
            manifold,
            survey.patches,
            pooled=kmeans.pooled_offsets(offsets, settings.init_weights),
            count=request.value,
            seed=surveyor.seed,
        )
    if len(values) < request.value:
        warn(
            f"only {len(values)} distinct priors were found in {source.name}, and not the "
            f"{request.value} that were asked for"
        )
    return Priors(values)


def _mean_of_example(given: Any, source: Input, *, surveyor: Surveyor, mean: str) -> NDArray[Any]:
    """Return the mean of an example image, which is read as the field is."""
    manifold, features = source.field.manifold, source.field.features
    array = as_array(given, ReadOptions())
    options = FieldOptions(
        # Only the name of a manifold brings its transform along, as for cielab and texture.
        manifold=source.kind if features.transform else manifold,
        ndim=None if "point_dims" in array.attrs else array.ndim - len(features.stored_shape),
    )
    example = load_input(array, options, ReadOptions())
    shape = example.field.features.point_shape
    if shape != features.point_shape:
        raise InputError(
            f"{example.name} has pixels of shape {format_shape(shape)}, but the field's have "
            f"shape {format_shape(features.point_shape)}; give a sample of the same kind"
        )
    points = replace(surveyor, field=example.field).sample(_EXAMPLE_SAMPLE_SIZE).points
    if not len(points):
        raise InputError(f"{example.name} has no valid pixel; all are masked or missing")
    centre = points.mean(axis=0, dtype=float) if mean == "arithmetic" else manifold.mean(points)
    return _in_frame_of(source, centre, example.array.attrs)


def _in_frame_of(source: Input, values: NDArray[Any], attrs: Mapping[Any, Any]) -> NDArray[Any]:
    """Rotate tensors from a file with `attrs` into the field's frame. Other values are kept."""
    theirs, ours = attrs.get("tensor_to_world"), source.array.attrs.get("tensor_to_world")
    if source.kind != "spd" or not ours or not theirs or np.allclose(ours, theirs):
        return values
    rotation = np.linalg.solve(ours, theirs)
    return rotation @ values @ rotation.T


def _warn_of_low_contrast(sample: NDArray[Any], source: Input, scale: float) -> None:
    """Warn if a 16-bit image fills so little of its range that the filter will smooth it away."""
    divisor = source.field.features.divisor
    if divisor > 255 and source.kind == "euclidean" and 0 < (span := np.ptp(sample)) * scale < 0.1:
        warn(
            f"the integers of {source.name} are divided by {divisor}, which leaves them a range of "
            f"only {span:.2g}, so small structures will be lost; give about --scale {1 / span:.0f}"
        )


def _warn_of_other_unit(priors: NDArray[Any], sample: NDArray[Any], source: Input) -> None:
    """Warn if given priors are far from the range of a sample of the field's pixels."""
    manifold = source.field.manifold
    if isinstance(manifold, Euclidean):
        low, high = float(sample.min()), float(sample.max())
        margin = 3 * max(high - low, abs(high), abs(low))
        too_small = 0 < 20 * np.abs(priors).max() < high - low
        if margin and (priors.min() < low - margin or priors.max() > high + margin or too_small):
            warn(
                f"the priors ({priors.min():.3g} to {priors.max():.3g}) are far from the range of "
                f"the data ({low:.3g} to {high:.3g}); are they in another unit?"
            )
    elif isinstance(manifold, SPD):
        prior_size, data_size = (
            np.median(np.trace(each, axis1=1, axis2=2, dtype=float)) for each in (priors, sample)
        )
        if not 0.02 < prior_size / data_size < 50:
            warn(
                f"the priors are {prior_size / data_size:.2g} times as large as the field's "
                "tensors; are they in another unit?"
            )
