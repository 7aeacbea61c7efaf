"""What a user can mean by "priors", and how each becomes an array."""

import hashlib
import numbers
import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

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
from mfdask.io.numbers import is_table, read_rows
from mfdask.io.options import ReadOptions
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
from mfdask.storage.input_files import note_input

_SAMPLE = 4096


@dataclass(frozen=True)
class Priors:
    values: NDArray[Any]
    # Where classes were drawn: the class of each prior, from 0, and the user's number for each.
    classes: NDArray[np.int16] | None = None
    numbers: NDArray[np.int16] | None = None


@dataclass
class PriorRequest:
    """Priors as asked for. Those that can be had without the data are `ready` after `bind`."""

    kind: str  # "given", "count", "cube", "cover", "samples", "marks" or "none"
    text: str
    value: Any = None
    earlier: xr.Dataset | None = None
    ready: Priors | None = None
    numbers: NDArray[np.int16] = field(default_factory=lambda: np.zeros(1, np.int16))

    @property
    def point_shape(self) -> tuple[int, ...] | None:
        """The shape of one prior, where that is known before the field is."""
        return self.value.shape[1:] if self.kind == "given" else None

    @property
    def count(self) -> int | None:
        """At most how many there will be."""
        if self.ready:
            return len(self.ready.values)
        return {"count": self.value, "samples": self.kind == "samples" and len(self.value)}.get(
            self.kind
        )

    @property
    def identity(self) -> dict[str, Any]:
        if self.kind == "given":
            content = np.ascontiguousarray(self.value, np.float64).tobytes()
            return {"set_of_priors_digest": hashlib.sha256(content).hexdigest()[:16]}
        if self.kind == "samples":
            digest = hashlib.sha256()
            for array in self._samples:
                for values in in_slabs(array):
                    digest.update(values.tobytes())
            return {"set_of_samples_digest": digest.hexdigest()[:16]}
        # Marks are in the input's digest.
        return {} if self.kind == "marks" else {"priors_from": self.text}

    @property
    def facts(self) -> dict[str, Any]:
        """What else decides the priors, beside the values that `identity` covers."""
        drawn = self.numbers if self.kind == "marks" else self.ready and self.ready.numbers
        facts: dict[str, Any] = {"class_numbers": drawn}
        if self.kind == "given":
            # The priors of an earlier result come with their classes and their frame, and are
            # never scaled.
            earlier = (
                self.earlier.attrs.get("input_attrs", {}) if self.earlier is not None else None
            )
            origin = [earlier is None, (earlier or {}).get("tensor_to_world")]
            facts["origin_of_priors_digest"] = digest_of(
                [*origin, self.ready and self.ready.classes]
            )
        if self.kind == "samples":
            facts["layout_of_samples_digest"] = digest_of(list(map(_layout, self._samples)))
        return facts

    @cached_property
    def _samples(self) -> list[xr.DataArray]:
        arrays = []
        for sample in self.value:
            with about(f"sample {sample}" if is_path(sample) else "a sample"):
                arrays.append(as_array(sample, ReadOptions()))
        return arrays


def _layout(sample: xr.DataArray) -> list[Any]:
    mask = in_slabs(sample["mask"]) if "mask" in sample.coords else ()
    checksums = [zlib.crc32(values.tobytes()) for values in mask]
    return [sample.shape, sample.dtype.name, sample.attrs.get("tensor_to_world"), checksums]


def parse_request(priors: Any, samples: Sequence[Any] | None, field: xr.DataArray) -> PriorRequest:
    if samples is not None and len(samples):
        if priors is not None:
            raise InputError("give either priors or samples, not both")
        names = [str(sample) if is_path(sample) else "an array" for sample in samples]
        return PriorRequest("samples", f"samples: {', '.join(names)}", list(samples))
    if priors is None:
        return PriorRequest("none", "classes")
    text = str(priors) if is_path(priors) or isinstance(priors, numbers.Number) else "an array"
    with about(f"priors {text}" if text != "an array" else "priors"):
        kind, setting = split_kind(text)
        if isinstance(priors, numbers.Number) or (isinstance(priors, str) and is_prior_spec(text)):
            if kind not in ("cube", "cover"):
                check_count(count := whole_number("their number", priors))
                return PriorRequest("count", str(count), count)
            value = (
                whole_number("N", setting, least=2)
                if kind == "cube"
                else real_number("the radius", setting)
            )
            return PriorRequest(kind, f"{kind}:{value:g}", value)
        if isinstance(priors, xr.Dataset) or (is_path(priors) and is_result(priors)):
            earlier = priors if isinstance(priors, xr.Dataset) else open_result(priors)
            if "priors" not in earlier:
                raise InputError("this Dataset is no result: it has no priors")
            return PriorRequest("given", text, earlier["priors"].values, earlier)
        if is_path(priors) and (file := Location.of(priors)).is_local and not file.path.exists():
            if setting and len(kind) > 1:
                raise unknown_choice("kind", kind, ["cube", "cover"])
            raise InputError("no such file; give a file, a number, cube:N or cover:RADIUS")
        if is_path(priors) and is_table(file.name):
            note_input(file)
            return _given(text, read_rows(file.path))
    array = as_array(priors, ReadOptions(), indices=True)
    if ("point_dims" in array.attrs and is_path(priors)) or _is_drawn_on(array, field):
        return PriorRequest("marks", text, array)
    with about(f"priors {text}" if is_path(priors) else "priors"):
        check_count(len(array))
        return _given(text, array.values)


def _is_drawn_on(array: xr.DataArray, field: xr.DataArray) -> bool:
    """Whether an array is scribbles: whole numbers, mostly 0, on what can be the field's grid."""
    if Counter(array.shape) - Counter(field.shape):
        return False
    leading = array.ndim > 1 and array.shape == field.shape[: array.ndim]
    if leading and array.dtype.kind in "iub" and array.shape[-1] > 4:
        return True
    if array.size < (9 if leading else 24) or array.ndim < field.ndim - 2:
        return False
    values = as_dask(array, array.ndim)
    unmarked, broken = (values == 0).mean(), (values % 1 > 0).any()
    return bool(((unmarked > 0.5) & ~broken).compute(scheduler="threads"))


def _given(text: str, values: NDArray[Any]) -> PriorRequest:
    check_count(len(values))
    if not values.size:
        raise InputError("there is no column of numbers")
    return PriorRequest("given", text, values.astype(np.float64))


def bind(request: PriorRequest, source: Input) -> Input:
    """Check the request against the field. Returns the field, with its marks if there are any."""
    manifold, features = source.field.manifold, source.field.features
    with about("priors" if request.text in ("an array", "classes") else f"priors {request.text}"):
        if isinstance(manifold, Distances):
            count = features.point_shape[0]
            check_count(count)
            if request.kind != "none" and (request.kind, request.count) != ("count", count):
                raise InputError(
                    f"the last axis says that there are {count} classes; give no priors"
                )
            request.ready = Priors(np.arange(count, dtype=np.float64))
        elif request.kind == "none":
            raise InputError(
                "none are given; give a number to find, a file, cube:N or cover:RADIUS"
            )
        elif request.kind == "cube":
            if not isinstance(manifold, Euclidean):
                raise InputError(f"a cube is for colours, and this field is {source.kind}")
            request.ready = Priors(_as_points(cube(request.value, features.point_shape), source))
        elif request.kind == "given":
            request.ready = _conform(request, source)
        elif request.kind == "marks":
            marks, request.numbers = read_marks(
                source.on_grid(request.value, "the image", colours=True)
            )
            return replace(source, field=replace(source.field, marks=marks))
    return source


def _as_points(values: NDArray[Any], source: Input) -> NDArray[Any]:
    return Lab()(values) if source.kind == "cielab" else values


def _conform(request: PriorRequest, source: Input) -> Priors:
    manifold, features, earlier = source.field.manifold, source.field.features, request.earlier
    values = np.asarray(manifold.conform(request.value, features.point_shape), np.float64)
    if len(bad := np.flatnonzero(~usable(manifold, values))):
        raise InputError(f"prior {bad[0]} (counted from 0) is not a valid point of {source.kind}")
    if len(np.unique(values, axis=0)) < len(values):
        warn("some priors are equal; the first of them wins, and the run may stall")
    if earlier is None:
        # Priors typed in the image's own range are scaled with it.
        scaled = features.divisor > 1 and np.abs(values).max() > 1.5 and source.kind != "texture"
        return Priors(_as_points(values / features.divisor if scaled else values, source))
    if earlier.attrs.get("manifold", source.kind) != source.kind:
        raise InputError(f"they are {earlier.attrs['manifold']}, but the field is {source.kind}")
    values = _in_frame(values, earlier.attrs.get("input_attrs", {}), source)
    if "prior_label" not in earlier.variables:
        return Priors(values)
    labels, classes = np.unique(earlier["prior_label"].values, return_inverse=True)
    return Priors(values, classes.astype(np.int16), labels.astype(np.int16))


def survey_for(request: PriorRequest, surveyor: Surveyor) -> Survey:
    """The first survey of a field, with the sample that the request needs."""
    if request.kind == "count" and not request.ready:
        offsets = kmeans.neighbourhood(surveyor.field.shape)
        return surveyor.sample(kmeans.sample_size(request.value), offsets)
    if request.kind == "marks":
        return surveyor.sample(drawn.SAMPLE, groups=len(request.numbers))
    return surveyor.sample(cover.SAMPLE if request.kind == "cover" else _SAMPLE)


def find(
    request: PriorRequest,
    source: Input,
    *,
    surveyor: Surveyor,
    survey: Survey,
    settings: FilterSettings,
    mean: str,
) -> Priors:
    """The priors, now that the field is surveyed."""
    manifold = source.field.manifold
    _check_contrast(survey.points, source, settings.scale)
    with about(f"priors {request.text}"):
        if request.ready:
            _check_range(request.ready.values, survey.points, source)
            return request.ready
        if request.kind == "cover":
            values = cover.cover(surveyor, survey, request.value * manifold.unit)
            if len(values) == 1:
                warn(f"one prior covers all of {source.name}; give a smaller radius for more")
            return Priors(values)
        if request.kind == "samples":
            return Priors(np.array([_mean(s, source, surveyor, mean) for s in request.value]))
        if request.kind == "marks":
            if len(empty := request.numbers[survey.eligible == 0]):
                raise InputError(f"class {empty[0]} marks only masked or missing pixels")
            groups = range(len(request.numbers))
            looks = [drawn.looks(manifold, survey.points[survey.groups == n]) for n in groups]
            classes = np.repeat(groups, list(map(len, looks))).astype(np.int16)
            return Priors(np.concatenate(looks), classes, request.numbers)
        pool = kmeans.pooled(kmeans.neighbourhood(source.field.shape), settings.init_weights)
        values = kmeans.kmeans(manifold, survey.patches, pool, request.value, surveyor.seed)
    if len(values) < request.value:
        warn(f"{source.name} has only {len(values)} distinct priors to find, not {request.value}")
    return Priors(values)


def _mean(sample: Any, source: Input, surveyor: Surveyor, mean: str) -> NDArray[Any]:
    manifold = source.field.manifold
    named = source.kind if source.field.features.transform else manifold
    array = as_array(sample, ReadOptions())
    ndim = array.ndim - len(source.field.features.stored_shape)
    own = load_input(
        array, FieldOptions(named, None if "point_dims" in array.attrs else ndim), ReadOptions()
    )
    shapes = [each.field.features.point_shape for each in (own, source)]
    if shapes[0] != shapes[1]:
        raise InputError(
            f"{own.name} has pixels of {format_shape(shapes[0])}, not {format_shape(shapes[1])}"
        )
    points = replace(surveyor, field=own.field).sample(_SAMPLE // 2).points
    if not len(points):
        raise InputError(f"{own.name} has no valid pixel")
    centre = points.mean(axis=0, dtype=float) if mean == "arithmetic" else manifold.mean(points)
    return _in_frame(centre, own.array.attrs, source)


def _in_frame(values: NDArray[Any], attrs: Mapping[Any, Any], source: Input) -> NDArray[Any]:
    """Tensors from a file with these attributes, turned into the frame of `source`."""
    theirs, ours = attrs.get("tensor_to_world"), source.array.attrs.get("tensor_to_world")
    if source.kind != "spd" or not ours or not theirs or np.allclose(ours, theirs):
        return values
    turn = np.linalg.solve(ours, theirs)
    return turn @ values @ turn.T


def _check_contrast(sample: NDArray[Any], source: Input, scale: float) -> None:
    divisor = source.field.features.divisor
    if divisor > 255 and source.kind == "euclidean" and 0 < (span := np.ptp(sample)) * scale < 0.1:
        warn(
            f"integers are divided by {divisor}, which leaves these a range of only {span:.2g}; "
            f"small structures will be lost without about --scale {1 / span:.0f}"
        )


def _check_range(priors: NDArray[Any], sample: NDArray[Any], source: Input) -> None:
    manifold = source.field.manifold
    if isinstance(manifold, Euclidean):
        low, high = float(sample.min()), float(sample.max())
        margin = 3 * max(high - low, abs(high), abs(low))
        squeezed = 0 < 20 * np.abs(priors).max() < high - low
        if margin and (priors.min() < low - margin or priors.max() > high + margin or squeezed):
            warn(
                f"the priors ({priors.min():.3g} to {priors.max():.3g}) are far from the range of "
                f"the data ({low:.3g} to {high:.3g}); are they in another unit?"
            )
    elif isinstance(manifold, SPD):
        sizes = [
            np.median(np.trace(each, axis1=1, axis2=2, dtype=float)) for each in (priors, sample)
        ]
        if not 0.02 < sizes[0] / sizes[1] < 50:
            warn(
                f"the priors are {sizes[0] / sizes[1]:.2g} times as large as the data, far from "
                "its range; are they in another unit?"
            )
