"""From a user's array or file to a field on a manifold."""

import logging
import math
import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from mfdask import manifolds
from mfdask.engine.field import Field
from mfdask.engine.sources import from_memory
from mfdask.errors import InputError, about, times, unknown, warn, whole
from mfdask.features import Features, Transform
from mfdask.features.colour import Lab
from mfdask.features.scores import Logits, Probabilities
from mfdask.features.texture import Texture
from mfdask.io.formats import read_field
from mfdask.io.options import ReadOptions
from mfdask.io.results import plain
from mfdask.manifolds import Distances, Euclidean, Manifold
from mfdask.weights import Grid

log = logging.getLogger(__name__)

MANIFOLDS = (
    *("euclidean", "cielab", "spd", "texture", "orientation"),
    *("distances", "probabilities", "logits"),
)
_SCORES = {"probabilities": Probabilities, "logits": Logits}
_CHANNEL_NAMES = {
    "c",
    "channel",
    "channels",
    "band",
    "bands",
    "rgb",
    "color",
    "colour",
    "component",
}
_MILLIMETRES = {"mm": 1, "millimeter": 1, "m": 1e3, "meter": 1e3, "µm": 1e-3, "um": 1e-3}
_MILLIMETRES |= {"micron": 1e-3, "micrometer": 1e-3, "nm": 1e-6, "nanometer": 1e-6, "cm": 10}


@dataclass(frozen=True)
class Input:
    array: xr.DataArray  # with the grid's dimensions first
    field: Field
    kind: str  # the manifold as the user names it
    path: str | None

    @property
    def name(self) -> str:
        return self.path or "the field"

    @property
    def dims(self) -> list[str]:
        return [str(dim) for dim in self.array.dims[: self.field.features.ndim]]

    @property
    def point_dims(self) -> list[str]:
        return [str(dim) for dim in self.array.dims[self.field.features.ndim :]]

    @property
    def steps(self) -> list[tuple[float, str]]:
        """The spacing and its unit along each axis: 1 and "" where the coordinates give none."""
        return [_step(self.array, dim) for dim in self.dims]

    @property
    def grid(self) -> Grid:
        sizes = [size * _MILLIMETRES.get(unit, math.nan) for size, unit in self.steps]
        sizes = [1.0 if n == 1 else size for size, n in zip(sizes, self.field.shape, strict=True)]
        known = tuple(sizes) if np.isfinite(sizes).all() else None
        return Grid(self.field.shape, known, self.array.attrs.get("hexagonal"))

    @property
    def coords(self) -> dict[Hashable, xr.Variable]:
        """The coordinates that a result keeps. A reader's quality columns are not among them."""
        columns = self.array.attrs.get("manifold") == "orientation" and "phases" in self.array.attrs
        return {
            name: coord.variable
            for name, coord in self.array.coords.items()
            if set(coord.dims) <= set(self.dims)
            and name != "mask"
            and not (columns and coord.ndim > 1)
        }

    @property
    def provenance(self) -> dict[str, Any]:
        return {
            "input": self.path,
            "input_dtype": self.array.dtype.name,
            "input_attrs": plain(self.array.attrs | {"point_dims": self.point_dims}),
        }

    def on_grid(self, given: Any, what: str, *, colours: bool = False) -> da.Array:
        """A mask or scribbles, as a lazy array on the grid: with `colours`, and a last axis."""
        array, shape = as_array(given, ReadOptions(), indices=True), self.field.shape
        if set(self.dims) <= set(array.dims):
            array = array.transpose(*self.dims, ...)
        values = lazy(array, min(len(shape), array.ndim))
        if [n for n in values.shape if n > 1] == [n for n in shape if n > 1]:
            values = values.reshape((*shape, 1))
        elif values.shape[:-1] != shape or values.shape[-1] > 4:
            raise InputError(f"{what} is {times(values.shape)}, but the field {times(shape)}")
        if "mask" in array.coords and array["mask"].size == math.prod(shape):
            values = da.where(lazy(array["mask"], len(shape)).reshape((*shape, 1)), values, 0)
        _compare_places(self.array, array, what)
        return values if colours else ((values != 0) & (values == values)).any(axis=-1)


def is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def as_array(given: Any, options: ReadOptions, *, indices: bool = False) -> xr.DataArray:
    """Whatever a user may give as a field, as a DataArray of numbers."""
    if is_path(given):
        array = read_field(given, options, indices=indices)
    elif isinstance(given, xr.Dataset):
        raise InputError(f"choose one variable of the Dataset: {', '.join(map(str, given))}")
    elif type(given).__name__ == "CrystalMap":
        from mfdask.io.ebsd.crystal_map import from_crystal_map

        array = from_crystal_map(given)
    elif isinstance(given, xr.DataArray):
        array = given
    elif isinstance(given, np.ma.MaskedArray):
        scale = Features(0, (), given.dtype).divisor
        array = xr.DataArray((given / np.float32(scale)).filled(np.nan))
    elif hasattr(given, "chunks") and not isinstance(given, da.Array):
        array = xr.DataArray(da.from_array(given, given.chunks or "auto"))
    else:
        try:
            array = xr.DataArray(given if isinstance(given, da.Array) else np.asarray(given))
        except ValueError as error:
            raise InputError(f"this is not an array: {error}") from error
    subject = given if is_path(given) else "the array"
    if array.dtype.kind not in "biuf" or array.dtype.itemsize > 8:
        raise InputError(f"{subject} holds {array.dtype}, and not real numbers")
    if not array.ndim or not array.size > 0:
        raise InputError(f"{subject} is empty (its shape is {times(array.shape)})")
    return array


def lazy(array: xr.DataArray, ndim: int) -> da.Array:
    """The values as a Dask array, with nothing read or copied."""
    if array.chunks is not None:
        return array.data
    side = {1: 2**20, 2: 512, 3: 64}.get(ndim, 8)
    if array.variable._in_memory:
        return from_memory(array.values, ndim, (side,) * ndim)
    return array.chunk(dict.fromkeys(array.dims[:ndim], side)).data


def load_input(
    given: Any,
    manifold: str | Manifold | None,
    options: ReadOptions,
    *,
    ndim: int | None = None,
    mask: Any = None,
    prior_shape: tuple[int, ...] | None = None,
    phase_distance: float | None = None,
) -> Input:
    """Open a field, and settle which axes are the grid's and which manifold it lies on."""
    array = as_array(given, options)
    path = array.encoding.get("mfdask_source")
    with about(path or "the field"):
        own = array.attrs.get("manifold")
        kind, space = _manifold(manifold, array.attrs, options, phase_distance)
        if kind == "spd" and array.shape[-1] == 6 and ndim in (None, array.ndim - 1):
            if array.ndim < 3 or array.shape[-2] != 6 or ndim or options.tensor_order:
                from mfdask.io.tensors import from_components

                array = from_components(
                    array.copy(data=lazy(array, array.ndim - 1)), options.tensor_order
                )
        array, grid = _arrange(array, kind, space, ndim, prior_shape)
        stored = array.shape[grid:]
        transform = _transform(kind, grid, stored)
        if isinstance(transform, Texture):
            space = transform.manifold
        features = Features(grid, stored, array.dtype, "spd" in (kind, own), transform)
        space.check(features.point_shape)
    for note in array.attrs.get("notes", []) if path else []:
        log.info(note)
    result = Input(array, Field(lazy(array, grid), features, space), kind, path)
    masks = [array["mask"].reset_coords(drop=True)] if "mask" in array.coords else []
    masks = [result.on_grid(each, "the field's own mask") for each in masks]
    if mask is not None:
        masks.append(result.on_grid(mask, f"the mask {mask}" if is_path(mask) else "the mask"))
    if not masks:
        return result
    domain = masks[0] if len(masks) == 1 else masks[0] & masks[1]
    return replace(result, field=replace(result.field, mask=domain))


def _manifold(
    given: str | Manifold | None,
    attrs: Mapping[Any, Any],
    options: ReadOptions,
    phase_distance: float | None,
) -> tuple[str, Manifold]:
    if not isinstance(given, str | None):
        if not isinstance(given, Manifold):
            raise InputError(f"manifold must be a name or an mfdask.Manifold, not {given!r}")
        kind, space = given.name, given
        if options.symmetry is None and phase_distance is None:
            return kind, space
        raise InputError("with a Manifold object, give its settings to the object itself")
    implied = "orientation" if options.symmetry else "euclidean"
    kind = str(given or attrs.get("manifold") or implied).strip().lower()
    if kind not in MANIFOLDS:
        raise unknown("manifold", kind, MANIFOLDS)
    settings = dict(attrs.get("manifold_settings", {})) if kind == attrs.get("manifold") else {}
    asked = {"symmetry": options.symmetry, "phase_distance": phase_distance}
    asked = {name: value for name, value in asked.items() if value is not None}
    if asked and kind != "orientation":
        raise InputError(f"{' and '.join(asked)}: only for orientations, and this is {kind}")
    # A reader of EBSD files has taken the symmetry already, and put it into the file's frame.
    settings = asked | settings if "phases" in attrs and not phase_distance else settings | asked
    if kind == "orientation" and "symmetry" not in settings:
        warn("no crystal symmetry is known, so none is used; give it with --symmetry")
    if kind in _SCORES:
        return kind, Distances()
    return kind, Euclidean() if kind in ("cielab", "texture") else manifolds.named(kind, settings)


def _transform(kind: str, ndim: int, stored: tuple[int, ...]) -> Transform | None:
    if kind == "cielab" and stored != (3,):
        raise InputError(f"cielab needs the three channels of RGB, not {times(stored)}")
    if kind in _SCORES:
        return _SCORES[kind](stored[0])
    return Lab() if kind == "cielab" else Texture(ndim) if kind == "texture" else None


def _arrange(
    array: xr.DataArray,
    kind: str,
    space: Manifold,
    ndim: int | None,
    prior_shape: tuple[int, ...] | None,
) -> tuple[xr.DataArray, int]:
    """The array with the grid's dimensions first, and their number."""
    named = array.attrs.get("point_dims")
    if named is None or not set(named) <= set(array.dims):
        named = [dim for dim in array.dims if str(dim).lower() in _CHANNEL_NAMES][:1] or None
    if named:
        array = array.transpose(..., *named)
    if ndim is not None:
        grid = whole("ndim", ndim)
    elif named is not None and space.point_ndim in (None, len(named)):
        grid = array.ndim - len(named)
    elif named == [] and space.point_ndim == 1:
        # The pages of a stack are its classes; a single image is one class against the rest.
        if array.ndim == 3 and array.shape[0] < min(array.shape[1:]) and "z" == array.dims[0]:
            warn(f"the {array.shape[0]} pages are read as slices; for classes, give --ndim 2")
        grid = array.ndim
    elif space.point_ndim is not None:
        grid = array.ndim - space.point_ndim
    elif prior_shape is not None and kind != "texture":
        array, grid = _match(array, prior_shape)
    else:
        channels = array.ndim > 3 or (array.ndim > 1 and array.shape[-1] <= 4)
        grid = array.ndim - channels
        if array.ndim == 3 and not channels and array.shape[-1] < min(array.shape[:2]):
            log.info("The array is read as a volume; if its last axis is channels, give --ndim 2.")
    if named == [] and ndim == array.ndim - 1 and space.point_ndim == 1:
        array = array.transpose(..., array.dims[0])
    if kind in _SCORES and grid == array.ndim:
        array = array.expand_dims("channel", -1)
    if not 1 <= grid <= min(3, array.ndim) or space.point_ndim not in (None, array.ndim - grid):
        raise InputError(
            f"an array of {times(array.shape)} is no grid of 1 to 3 axes followed by a pixel of "
            f"the manifold {kind}; --ndim says how many axes the grid has"
        )
    return array, grid


def _match(array: xr.DataArray, prior_shape: tuple[int, ...]) -> tuple[xr.DataArray, int]:
    size = math.prod(prior_shape)
    if (
        array.ndim > len(prior_shape)
        and array.shape[array.ndim - len(prior_shape) :] == prior_shape
    ):
        return array, array.ndim - len(prior_shape)
    if size == 1:
        return array, array.ndim
    if array.ndim > 2 and math.prod(array.shape[-2:]) == size:
        return array, array.ndim - 2
    matching = [dim for dim in array.dims if array.sizes[dim] == size]
    if len(matching) == 1 and array.ndim > 1 and not str(matching[0]).startswith("dim_"):
        return array.transpose(..., *matching), array.ndim - 1
    raise InputError(
        f"the array is {times(array.shape)}, and does not end in the shape of one prior, "
        f"{times(prior_shape)}"
    )


def _step(array: xr.DataArray, dim: str) -> tuple[float, str]:
    if dim not in array.coords or array[dim].dtype.kind not in "iuf" or array.sizes[dim] < 2:
        return 1.0, ""
    values = array[dim].values.astype(float)
    size = abs(values[-1] - values[0]) / (len(values) - 1)
    return (float(size), str(array[dim].attrs.get("units", ""))) if size > 0 else (1.0, "")


def _compare_places(field: xr.DataArray, other: xr.DataArray, what: str) -> None:
    if "affine" in field.attrs and "affine" in other.attrs:
        if not np.allclose(field.attrs["affine"], other.attrs["affine"], atol=0.01):
            warn(f"{what} has another position in space than the field; it is used voxel by voxel")
    for dim in set(field.indexes) & set(other.indexes):
        ours, theirs = field.indexes[dim], other.indexes[dim]
        if len(ours) > 1 and not ours.equals(theirs) and set(ours) == set(theirs):
            raise InputError(f"{what} has the field's {dim} coordinates in another order")
