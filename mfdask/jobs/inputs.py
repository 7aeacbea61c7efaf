"""From a user's array or file to a field on a manifold."""

import logging
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask import manifolds
from mfdask.engine.field import Field
from mfdask.engine.input_checksums import InputChecksums
from mfdask.engine.survey import Survey
from mfdask.errors import InputError, WarnedNote, about, format_shape, unknown_choice, warn
from mfdask.features import SCORES, Features, Transform
from mfdask.features.colour import Lab
from mfdask.features.scores import Logits, Probabilities
from mfdask.grid.geometry import Grid
from mfdask.grid.spacing import spacing
from mfdask.grid.units import millimetres
from mfdask.io.options import ReadOptions
from mfdask.jobs.arrays import as_array, as_dask, is_path
from mfdask.jobs.axes import arrange, with_true_parity
from mfdask.jobs.identity import Identity, geometry_facts, manifold_facts
from mfdask.jobs.options import MANIFOLDS, FieldOptions
from mfdask.manifolds import Distances, Euclidean, Manifold

log = logging.getLogger(__name__)

_CLASSIFIERS = {"probabilities": Probabilities, "logits": Logits}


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
        """The spacing and its unit along each axis."""
        return [spacing(self.array, dim) for dim in self.dims]

    @property
    def grid(self) -> Grid:
        sizes = [size * (millimetres(unit) or math.nan) for size, unit in self.steps]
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

    def identity(
        self, survey: Survey, coords: Mapping[Hashable, xr.Variable], priors: NDArray[Any] | None
    ) -> Identity:
        """Return what the input adds to a job's identity. `coords` are those of the result."""
        manifold = self.field.manifold
        return Identity({}).with_facts(
            shape=self.field.shape,
            input_digest=f"{survey.digest:016x}",
            input_dtype=self.array.dtype.name,
            hexagonal=self.grid.hexagonal,
            manifold=self.kind,
            manifold_settings=manifold.settings(),
            **manifold_facts(manifold, survey.points, priors),
            **geometry_facts(self.dims, coords, self.array.attrs),
        )

    def on_grid(self, given: Any, what: str, *, colours: bool = False) -> da.Array:
        """A mask or scribbles, as a lazy array on the grid: with `colours`, and a last axis.

        Colours are NaN where the image is transparent.
        """
        array, shape = as_array(given, ReadOptions(), indices=True), self.field.shape
        if set(self.dims) <= set(array.dims):
            array = array.transpose(*self.dims, ...)
        values = as_dask(array, min(len(shape), array.ndim))
        if [n for n in values.shape if n > 1] == [n for n in shape if n > 1]:
            values = values.reshape((*shape, 1))
        elif values.shape[:-1] != shape or values.shape[-1] > 4:
            raise InputError(
                f"{what} is {format_shape(values.shape)}, but the field {format_shape(shape)}"
            )
        if "mask" in array.coords and array["mask"].size == math.prod(shape):
            opaque = as_dask(array["mask"], len(shape)).reshape((*shape, 1))
            values = da.where(opaque, values, np.float32(np.nan))
        _compare_places(self.array, array, what)
        return values if colours else ((values != 0) & (values == values)).any(axis=-1)


def reading_for(manifold: str | Manifold | None, options: ReadOptions) -> ReadOptions:
    return replace(options, opaque=str(manifold).strip().lower() in SCORES)


def load_input(
    given: Any,
    field_options: FieldOptions,
    options: ReadOptions,
    *,
    prior_shape: tuple[int, ...] | None = None,
) -> Input:
    """Open a field, and decide which axes are the grid's and which manifold it lies on."""
    manifold, ndim, mask = field_options.manifold, field_options.ndim, field_options.mask
    array = as_array(given, reading_for(manifold, options))
    path = array.encoding.get("mfdask_source")
    with about(path or "the field"):
        own = array.attrs.get("manifold")
        kind, space = _manifold(manifold, array.attrs, options, field_options.phase_distance)
        square = (
            array.shape[-2:] == (6, 6) and array.ndim > 2 and not (ndim or options.tensor_order)
        )
        if kind == "spd" and array.shape[-1] == 6 and ndim in (None, array.ndim - 1) and not square:
            from mfdask.io.tensors import from_components

            array = array.copy(data=as_dask(array, array.ndim - 1))
            array = from_components(array, options.tensor_order)
        array, grid = arrange(array, kind, kind in _CLASSIFIERS, space, ndim, prior_shape)
        array = with_true_parity(array)
        stored = array.shape[grid:]
        transform = None
        if space is not manifold:
            transform, space = _transform(kind, grid, stored, space)
        features = Features(grid, stored, array.dtype, "spd" in (kind, own), transform)
        space.check(features.point_shape)
    for note in array.attrs.get("notes", []) if path else []:
        if not isinstance(note, WarnedNote):
            log.info(note, extra={"once": True})
    checksums = InputChecksums(f"the input {path}" if path else "the input")
    field = Field(as_dask(array, grid), features, space, checksums=checksums)
    result = Input(array, field, kind, path)
    masks = []
    if "mask" in array.coords:
        sizes = {dim: array.sizes[dim] for dim in array.dims[:grid]}
        masks.append(xr.DataArray(array["mask"].variable.set_dims(sizes)))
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
        raise unknown_choice("manifold", kind, MANIFOLDS)
    settings = dict(attrs.get("manifold_settings", {})) if kind == attrs.get("manifold") else {}
    asked = {"symmetry": options.symmetry, "phase_distance": phase_distance}
    asked = {name: value for name, value in asked.items() if value is not None}
    if asked and kind != "orientation":
        raise InputError(f"{' and '.join(asked)}: only for orientations, and this is {kind}")
    if isinstance(options.symmetry, str) and settings.get("symmetry"):
        from mfdask.io.ebsd.frames import overridden

        asked["symmetry"] = ",".join(overridden(attrs, options.symmetry))
    settings |= asked
    if kind == "orientation" and "symmetry" not in settings:
        warn("no crystal symmetry is known, so none is used; give it with --symmetry")
    if kind in _CLASSIFIERS:
        return kind, Distances()
    return kind, Euclidean() if kind in ("cielab", "texture") else manifolds.named(kind, settings)


def _transform(
    kind: str, ndim: int, stored: tuple[int, ...], space: Manifold
) -> tuple[Transform | None, Manifold]:
    """What makes points of the stored values, and the manifold that these lie on."""
    if kind == "texture":
        from mfdask.features.texture import Texture

        return Texture(ndim), Texture(ndim).manifold
    if kind == "cielab" and stored != (3,):
        raise InputError(f"cielab needs the three channels of RGB, not {format_shape(stored)}")
    if kind in _CLASSIFIERS:
        return _CLASSIFIERS[kind](stored[0]), space
    return Lab() if kind == "cielab" else None, space


def _compare_places(field: xr.DataArray, other: xr.DataArray, what: str) -> None:
    affines = [each.attrs["affine"] for each in (field, other) if "affine" in each.attrs]
    if affines and not np.allclose(affines[0], affines[-1], atol=0.01):
        warn(f"{what} has another position in space than the field; it is used voxel by voxel")
    for dim in set(field.indexes) & set(other.indexes):
        ours, theirs = field.indexes[dim], other.indexes[dim]
        if len(ours) > 1 and not ours.equals(theirs) and set(ours) == set(theirs):
            raise InputError(f"{what} has the field's {dim} coordinates in another order")
