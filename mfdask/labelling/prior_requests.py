"""The ways in which a user can give priors.

`parse_request` finds out what was given, and `bind` checks it against the field. Priors that depend
on the field's pixels are found later, by `prior_search`.
"""

import hashlib
import numbers
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import (
    InputError,
    about,
    real_number,
    unknown_choice,
    warn,
    whole_number,
)
from mfdask.features.colour import Lab
from mfdask.features.tensors import TensorPart
from mfdask.grid.dimensions import grid_of, role_of
from mfdask.io.arrays.blockwise import select
from mfdask.io.netcdf_files import restored
from mfdask.io.options import ReadOptions
from mfdask.io.prior_table import is_table, read_prior_table
from mfdask.io.results import is_result, open_result
from mfdask.io.shapes import is_geojson
from mfdask.jobs.arrays import as_array, as_dask, is_path
from mfdask.jobs.identity import digest_of, in_slabs
from mfdask.jobs.inputs import Input
from mfdask.jobs.options import FieldOptions
from mfdask.labelling.channels import (
    CHANNEL_MANIFOLDS,
    channel_dim_of,
    in_order_of,
    in_scale_of,
    names_along,
)
from mfdask.labelling.earlier_models import earlier_priors
from mfdask.labelling.fitted import Priors
from mfdask.labelling.options import MODEL_SETTINGS
from mfdask.labelling.scribbles import Marks, in_region, is_mostly_unmarked, read_marks
from mfdask.manifolds import Distances, Euclidean
from mfdask.manifolds.base import usable
from mfdask.manifolds.spd import Hermitian
from mfdask.priors import check_count
from mfdask.priors.cube import cube
from mfdask.specs import is_prior_spec, split_kind
from mfdask.storage import Location
from mfdask.storage.input_files import register_input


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
    channel_names: list[str] | None = None  # of given priors
    # `bind` sets the next two: the priors if they do not depend on the pixels, and the marks.
    ready: Priors | None = None
    marks: Marks | None = None

    @property
    def class_numbers(self) -> NDArray[np.int16]:
        """The user's number for each class of scribbles."""
        return np.zeros(1, np.int16) if self.marks is None else self.marks.numbers

    @property
    def class_names(self) -> list[str] | None:
        """The names of the classes, if the marks or the earlier result have any."""
        if self.earlier_result is not None:
            return self.earlier_result.attrs.get("class_names")
        return self.marks.names if self.marks else None

    @property
    def earlier_choice(self) -> dict[str, Any] | None:
        """What `auto` chose for the result that the priors come from, if it did."""
        return None if self.earlier_result is None else self.earlier_result.attrs.get("auto_choice")

    @property
    def earlier_options(self) -> dict[str, Any]:
        """The settings that were given to `fit`, if the priors come from its model."""
        attrs = {} if self.earlier_result is None else self.earlier_result.attrs
        return {
            name: attrs[name] for name in MODEL_SETTINGS if name in attrs.get("given_settings", ())
        }

    def manifold_for(self, array: xr.DataArray) -> str | None:
        """Return the manifold that an earlier result passes on to a field, if the user names none.

        Only manifolds without settings are passed on.
        """
        kind = None if self.earlier_result is None else self.earlier_result.attrs.get("manifold")
        # A file says that it holds tensors, but not which part of them counts.
        if kind in ("eigenvalues", "axis"):
            return str(kind)
        is_model = self.earlier_result is not None and "given_settings" in self.earlier_result.attrs
        is_open = (is_model or self.earlier_choice) and "manifold" not in array.attrs
        return kind if is_open and kind in ("cielab", "spd", "texture") else None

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
            content = np.ascontiguousarray(_in_double(self.value)).tobytes()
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
        if self.earlier_choice and self.ready:
            shapes = self.ready.shapes and asdict(self.ready.shapes)
            arrays = self.ready.scoring_arrays.values()
            facts["model_of_priors_digest"] = digest_of([self.earlier_choice, shapes, *arrays])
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
    if isinstance(priors, xr.Dataset):
        text = priors.encoding.get("mfdask_source", text)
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
            earlier = restored(priors) if isinstance(priors, xr.Dataset) else open_result(priors)
            if "priors" not in earlier:
                raise InputError(
                    "this Dataset has no variable 'priors'; give a result of mfdask, or an array"
                )
            values = earlier["priors"]
            channels = earlier.attrs.get("channel_names") or names_along(values, values.dims[-1])
            return PriorRequest("given", text, values.values, earlier, channel_names=channels)
        if is_path(priors):
            file = Location.of(priors)
            if file.is_local and not file.path.exists():
                # A single letter before the colon is a drive on Windows.
                if setting and len(kind) > 1:
                    raise unknown_choice("kind", kind, ["cube", "cover"])
                raise InputError("no such file; give a file, a number, cube:N or cover:RADIUS")
            if is_geojson(priors):
                return PriorRequest("scribbles", text, priors)
            if is_table(file.name):
                register_input(file)
                return _request_for_array(text, read_prior_table(file.path))
    array = as_array(priors, ReadOptions(), indices=True)
    is_image_file = "point_dims" in array.attrs and is_path(priors)
    if is_image_file or _looks_like_scribbles(array, field):
        return PriorRequest("scribbles", text, array)
    with about(f"priors {text}" if is_path(priors) else "priors"):
        return _request_for_array(text, array)


def _looks_like_scribbles(array: xr.DataArray, field: xr.DataArray) -> bool:
    """Return whether an array holds whole numbers, mostly 0, on what can be the field's grid."""
    long = [dim for dim in array.dims if array.sizes[dim] > 1]
    if len(long) > 1 and all(role_of(array, dim) in ("space", "time") for dim in long):
        return True
    if len(long) < array.ndim and len(long) > 1:
        # Programs such as ilastik add axes of length 1.
        key = [slice(None) if dim in long else 0 for dim in array.dims]
        array = xr.DataArray(select(as_dask(array, array.ndim), *key))
    field = grid_of(field, [dim for dim in field.dims if field.sizes[dim] > 1 or len(long) < 2])
    if Counter(array.shape) - Counter(field.shape):
        return False
    has_leading_axes = array.ndim > 1 and array.shape == field.shape[: array.ndim]
    if has_leading_axes and array.dtype.kind in "iub" and array.shape[-1] > 4:
        return True
    if array.size < (9 if has_leading_axes else 24) or array.ndim < field.ndim - 2:
        return False
    return is_mostly_unmarked(as_dask(array, array.ndim))


def _request_for_array(text: str, table: xr.DataArray) -> PriorRequest:
    check_count(len(table))
    if not table.size:
        raise InputError("there is no column of numbers; give one prior per row")
    names = names_along(table, table.dims[-1]) if table.ndim == 2 else None
    return PriorRequest("given", text, _in_double(table.values), channel_names=names)


def fitted_to(request: PriorRequest, array: xr.DataArray, options: FieldOptions) -> xr.DataArray:
    """Return a field with the channels and the scale that given priors were made for."""
    earlier = request.earlier_result
    kind = options.manifold or array.attrs.get("manifold") or "euclidean"
    if request.kind != "given" or str(getattr(kind, "name", kind)).lower() not in CHANNEL_MANIFOLDS:
        return array
    dim = channel_dim_of(array, options.channel_dim)
    if request.channel_names:
        array = in_order_of(array, dim, request.channel_names, subject=f"priors {request.text}")
    is_of_channels = earlier is not None and earlier.attrs.get("manifold") in CHANNEL_MANIFOLDS
    return in_scale_of(array, dim, earlier) if earlier is not None and is_of_channels else array


def _in_double(values: NDArray[Any]) -> NDArray[Any]:
    return values.astype(np.complex128 if np.iscomplexobj(values) else np.float64)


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
            if not isinstance(manifold, Euclidean) or source.kind == "eigenvalues":
                raise InputError(
                    f"a cube is for colours, but this field's manifold is {source.kind}; give a "
                    "number of priors, a file or cover:RADIUS"
                )
            request.ready = Priors(_as_points(cube(request.value, features.point_shape), source))
        elif request.kind == "given":
            request.ready = _given_priors(request, source)
        elif request.kind == "scribbles":
            marks = read_marks(request.value, source.target)
            request.marks = in_region(marks) if source.region else marks
            return replace(source, field=replace(source.field, marks=request.marks.image))
    return source


def _as_points(values: NDArray[Any], source: Input) -> NDArray[Any]:
    """Return typed values as points of the manifold. For cielab, priors are typed as RGB."""
    return Lab()(values) if source.kind == "cielab" else values


def _in_scale_of_pixels(values: NDArray[Any], source: Input) -> NDArray[Any]:
    """Return priors that are typed in an integer image's own range, scaled as the image is."""
    divisor = source.field.features.divisor
    is_in_own_range = divisor > 1 and np.abs(values).max() > 1.5 and source.kind != "texture"
    return values / divisor if is_in_own_range else values


def _given_priors(request: PriorRequest, source: Input) -> Priors:
    """Check priors from an array, a table or a result, and bring them into the field's form."""
    manifold, features = source.field.manifold, source.field.features
    if np.iscomplexobj(request.value) and not isinstance(manifold, Hermitian):
        raise InputError("they are complex, but the field is real; give real priors")
    earlier, values = request.earlier_result, request.value
    if earlier is not None and earlier.attrs.get("manifold", source.kind) != source.kind:
        raise InputError(
            f"this result's manifold is {earlier.attrs['manifold']}, but the field's is "
            f"{source.kind}; give other priors, or another --manifold"
        )
    if earlier is None and source.kind == "axis":
        names = [name.lower() for name in request.channel_names or ()]
        values = values[:, np.argsort(names)] if names and set(names) <= set("xyz") else values
    part = features.transform if isinstance(features.transform, TensorPart) else None
    if earlier is None and part:
        values = part.of_priors(_in_scale_of_pixels(values, source))
    values = np.asarray(manifold.conform(values, features.point_shape), np.float64)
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
    if earlier is None:
        return Priors(values if part else _as_points(_in_scale_of_pixels(values, source), source))
    return earlier_priors(earlier, values, source)
