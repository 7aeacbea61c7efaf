"""Turns a user's array or file into a field on a manifold."""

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
from mfdask.features import SCORE_MANIFOLDS, Features, Transform, is_nodata
from mfdask.features.colour import Lab
from mfdask.features.hermitian import RealForm
from mfdask.features.scores import Logits, Probabilities
from mfdask.grid.geometry import Grid
from mfdask.grid.georeference import grid_mapping_of, stated_grid_mapping, with_current_transform
from mfdask.grid.spacing import spacing
from mfdask.grid.units import millimetres
from mfdask.io.arrays.blockwise import reduce_pixels, repeated, select, with_chunks, with_unit_axes
from mfdask.io.nodata import nodata_of
from mfdask.io.options import CAMINO_NOTE, ReadOptions
from mfdask.jobs.arrays import as_array, as_dask, is_path
from mfdask.jobs.axes import PixelHints, arrange_axes, with_current_shifted_rows, with_named_axes
from mfdask.jobs.identity import Identity, geometry_facts, manifold_facts
from mfdask.jobs.options import MANIFOLDS, FieldOptions
from mfdask.manifolds import Distances, Euclidean, Manifold
from mfdask.manifolds.spd import Hermitian

log = logging.getLogger(__name__)

_CLASSIFIERS = {"probabilities": Probabilities, "logits": Logits}


@dataclass(frozen=True)
class Input:
    """The opened input of a job: the array with its metadata, and the field that tasks read."""

    array: xr.DataArray  # with the grid's dimensions first
    field: Field
    kind: str  # the manifold as the user names it
    path: str | None  # None if the array did not come from a file

    @property
    def name(self) -> str:
        """What messages call the input."""
        return self.path or "the field"

    @property
    def dims(self) -> list[str]:
        """The names of the grid's dimensions."""
        return [str(dim) for dim in self.array.dims[: self.field.features.ndim]]

    @property
    def each(self) -> list[str]:
        """The first of `dims`, along which each index is labelled apart."""
        return self.dims[: self.field.features.stack_ndim]

    @property
    def slice_dims(self) -> list[str]:
        """The rest of `dims`, along which pixels are neighbours."""
        return self.dims[self.field.features.stack_ndim :]

    @property
    def point_dims(self) -> list[str]:
        """The names of the dimensions that hold the values of one pixel."""
        return [str(dim) for dim in self.array.dims[self.field.features.ndim :]]

    @property
    def steps(self) -> list[tuple[float, str]]:
        """The spacing and its unit along each of `slice_dims`."""
        return [spacing(self.array, dim) for dim in self.slice_dims]

    @property
    def grid(self) -> Grid:
        """The shape of one slice, and its spacing in millimetres if all its units are known."""
        shape = self.field.shape[len(self.each) :]
        sizes = [size * (millimetres(unit) or math.nan) for size, unit in self.steps]
        sizes = [1.0 if n == 1 else size for size, n in zip(sizes, shape, strict=True)]
        known = tuple(sizes) if np.isfinite(sizes).all() else None
        return Grid(shape, known, self.array.attrs.get("hexagonal"))

    @property
    def was_misread(self) -> bool:
        """Whether the release with format version 1 took this input for other values or places."""
        is_camino = CAMINO_NOTE in self.array.attrs.get("notes", ())
        has_nodata = self.field.features.nodata is not None
        return is_camino or has_nodata or grid_mapping_of(self.array) is not None

    @property
    def coords(self) -> dict[Hashable, xr.Variable]:
        """The coordinates that a result keeps. A reader's quality columns are not among them."""
        attrs = self.array.attrs
        is_ebsd_map = attrs.get("manifold") == "orientation" and "phases" in attrs
        return {
            name: coord.variable
            for name, coord in self.array.coords.items()
            if set(coord.dims) <= set(self.dims)
            and name != "mask"
            and not (is_ebsd_map and coord.ndim > 1)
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
        """Open a mask or an image of scribbles, as a lazy array on the grid of this input.

        The result is True where the image is not 0. With `colours`, it holds the image's values
        instead, with the channels on a last axis, and NaN where the image is transparent. `what`
        names the image in messages. A mask is repeated along the dimensions that it lacks.
        """
        array = as_array(given, ReadOptions(), indices=True)
        if array.dtype.kind == "c":
            raise InputError(f"{what} holds {array.dtype}, and not real numbers")
        shape = self.field.shape
        own_dims = [dim for dim in self.dims if array.sizes.get(dim, 1) > 1]
        sizes = dict(zip(self.dims, shape, strict=True))
        is_named = not any(dim.startswith("dim_") for dim in own_dims)
        if is_named and not colours and math.prod(sizes[d] for d in own_dims) == array.size > 1:
            array = array.transpose(*own_dims, ...)
            shape = tuple(size if dim in own_dims else 1 for dim, size in sizes.items())
        elif not colours and self.each and array.size <= 4 * math.prod(self.grid.shape):
            if array.size < math.prod(shape) or array.ndim < len(shape):
                shape = self.field.features.neighbourhood_shape(shape)
        elif set(self.dims) <= set(array.dims):
            array = array.transpose(*self.dims, ...)
        values = as_dask(array, min(len(shape), array.ndim))
        if [n for n in values.shape if n > 1] == [n for n in shape if n > 1]:
            values = with_unit_axes(values, (*shape, 1))
        elif values.shape[:-1] != shape or values.shape[-1] > 4:
            raise InputError(
                f"{what} is {format_shape(values.shape)}, but the field "
                f"{format_shape(self.field.shape)}; both must be on the same grid"
            )
        if (nodata := nodata_of(array)) is not None:
            absent = values.map_blocks(is_nodata, nodata, meta=np.empty((0,) * values.ndim, bool))
            is_outside = select(reduce_pixels(np.all, absent, dtype=bool), ..., None)
            values = da.where(is_outside, np.float32(np.nan), values)
        if "mask" in array.coords and array["mask"].size == math.prod(shape):
            opaque = with_unit_axes(as_dask(array["mask"], len(shape)), (*shape, 1))
            opaque = with_chunks(opaque, (*values.chunks[:-1], (1,)))
            values = da.where(opaque, values, np.float32(np.nan))
        _check_same_position(self.array, array, what)
        if colours:
            return values
        is_number = values == values  # Only NaN differs from itself.
        inside = reduce_pixels(np.any, (values != 0) & is_number, dtype=bool)
        return repeated(inside, self.field.values.chunks)


def read_options_for(manifold: str | Manifold | None, options: ReadOptions) -> ReadOptions:
    """Return the options for reading. In a file of class scores, no channel is transparency."""
    return replace(options, opaque=str(manifold).strip().lower() in SCORE_MANIFOLDS)


def load_input(
    given: Any,
    field_options: FieldOptions,
    options: ReadOptions,
    *,
    prior_shape: tuple[int, ...] | None = None,
) -> Input:
    """Open a field, and decide which axes are the grid's and which manifold it lies on."""
    manifold, ndim, mask = field_options.manifold, field_options.ndim, field_options.mask
    array = as_array(given, read_options_for(manifold, options))
    path = array.encoding.get("mfdask_source")
    with about(path or "the field"):
        array, stack_ndim = with_named_axes(
            array, each=field_options.each, channel_dim=field_options.channel_dim
        )
        kind_in_file = array.attrs.get("manifold")
        is_complex = array.dtype.kind == "c"
        if is_complex and manifold is None and array.ndim > 2 and len(set(array.shape[-2:])) == 1:
            manifold = "spd"
        kind, space = _choose_manifold(
            manifold, array.attrs, options, phase_distance=field_options.phase_distance
        )
        if is_complex and type(space) is not manifolds.SPD:
            raise InputError(
                f"it holds {array.dtype}, and not real numbers; complex numbers must form "
                "Hermitian matrices in the last two axes, on the manifold spd"
            )
        if (
            kind == "spd"
            and not is_complex
            and _holds_six_components(array.shape[stack_ndim:], ndim, options)
        ):
            from mfdask.io.tensors import from_components

            array = array.copy(data=as_dask(array, array.ndim - 1))
            array = from_components(array, options.tensor_order, stack_ndim)
        hints = PixelHints(
            kind, space, holds_scores=kind in _CLASSIFIERS, ndim=ndim, prior_shape=prior_shape
        )
        array, grid_ndim = arrange_axes(array, stack_ndim, hints)
        array = with_current_transform(with_current_shifted_rows(array))
        pixel_shape = array.shape[grid_ndim:]
        transform: Transform | None = None
        if is_complex:
            space.check(pixel_shape)
            transform, space = RealForm(pixel_shape[0]), Hermitian()
        # A Manifold object from the user gets the values as they are.
        elif space is not manifold:
            transform, space = _choose_transform(
                kind, space, grid_ndim=grid_ndim - stack_ndim, pixel_shape=pixel_shape
            )
        # In a volume of tensors, the background is stored as zeros.
        holds_tensors = "spd" in (kind, kind_in_file)
        features = Features(
            grid_ndim,
            pixel_shape,
            array.dtype,
            zero_is_outside=holds_tensors,
            transform=transform,
            stack_ndim=stack_ndim,
            nodata=nodata_of(array),
        )
        space.check(features.point_shape)
    for note in array.attrs.get("notes", []) if path else []:
        if not isinstance(note, WarnedNote):
            log.info(note, extra={"once": True})
    if features.nodata is not None:
        log.info(f"Pixels of the value {features.nodata:g} are left out.", extra={"once": True})
    if (lost := stated_grid_mapping(array)) and lost not in array.coords:
        warn(
            f"the field names {lost} as its grid mapping but lacks that coordinate, so the result "
            "has no CRS; open the file with decode_coords='all', or give the Dataset"
        )
    checksums = InputChecksums(f"the input {path}" if path else "the input")
    field = Field(as_dask(array, grid_ndim), features, space, checksums=checksums)
    result = Input(array, field, kind=kind, path=path)
    masks = []
    if "mask" in array.coords:
        masks.append(result.on_grid(_own_mask(result), "the field's own mask"))
    if mask is not None:
        masks.append(result.on_grid(mask, f"the mask {mask}" if is_path(mask) else "the mask"))
    if not masks:
        return result
    domain = masks[0] if len(masks) == 1 else masks[0] & with_chunks(masks[1], masks[0].chunks)
    return replace(result, field=replace(result.field, mask=domain))


def _own_mask(source: Input) -> xr.DataArray:
    """Return the coordinate ``mask``. A pixel is inside if any of its components is."""
    mask = source.array["mask"].variable
    grid_dims = [dim for dim in source.dims if dim in mask.dims]
    if not math.prod(mask.sizes[dim] for dim in grid_dims) > 1:
        sizes = dict(zip(source.dims, source.field.shape, strict=True))
        mask, grid_dims = mask.set_dims({**mask.sizes, **sizes}), source.dims
    mask = mask.transpose(*grid_dims, ...)
    if mask.ndim == len(grid_dims):
        return xr.DataArray(mask)
    values = as_dask(xr.DataArray(mask), len(grid_dims))
    inside = reduce_pixels(np.any, values, dtype=bool, axes=range(len(grid_dims), mask.ndim))
    return xr.DataArray(inside, dims=grid_dims)


def _holds_six_components(shape: tuple[int, ...], ndim: int | None, options: ReadOptions) -> bool:
    """Return whether the last axis holds the six distinct entries of a symmetric 3×3 tensor."""
    # Two last axes of 6 are taken to be a 6×6 matrix, unless an option says otherwise.
    is_matrix = shape[-2:] == (6, 6) and len(shape) > 2 and not (ndim or options.tensor_order)
    return shape[-1] == 6 and ndim in (None, len(shape) - 1) and not is_matrix


def _choose_manifold(
    given: str | Manifold | None,
    attrs: Mapping[Any, Any],
    options: ReadOptions,
    *,
    phase_distance: float | None,
) -> tuple[str, Manifold]:
    """Return the name of the manifold and the manifold. The user's choice overrides the file's."""
    if not isinstance(given, str | None):
        if not isinstance(given, Manifold):
            raise InputError(f"manifold must be a name or an mfdask.Manifold, not {given!r}")
        if options.symmetry is None and phase_distance is None:
            return given.name, given
        raise InputError(
            "symmetry and phase_distance cannot be combined with a Manifold object; give its "
            "settings to the object itself"
        )
    implied = "orientation" if options.symmetry else "euclidean"
    kind = str(given or attrs.get("manifold") or implied).strip().lower()
    if kind not in MANIFOLDS:
        raise unknown_choice("manifold", kind, MANIFOLDS)
    settings = dict(attrs.get("manifold_settings", {})) if kind == attrs.get("manifold") else {}
    asked = {"symmetry": options.symmetry, "phase_distance": phase_distance}
    asked = {name: value for name, value in asked.items() if value is not None}
    if asked and kind != "orientation":
        raise InputError(
            f"{' and '.join(asked)} can be given only for orientations, but the manifold is {kind}"
        )
    if isinstance(options.symmetry, str) and settings.get("symmetry"):
        from mfdask.io.ebsd.frames import override_laue_classes

        asked["symmetry"] = ",".join(override_laue_classes(attrs, options.symmetry))
    settings |= asked
    if kind == "orientation" and "symmetry" not in settings:
        warn("no crystal symmetry is known, so none is used; give it with --symmetry")
    if kind in _CLASSIFIERS:
        return kind, Distances()
    return kind, Euclidean() if kind in ("cielab", "texture") else manifolds.named(kind, settings)


def _choose_transform(
    kind: str, space: Manifold, *, grid_ndim: int, pixel_shape: tuple[int, ...]
) -> tuple[Transform | None, Manifold]:
    """Return the transform from stored values to points, if any, and the manifold of the points."""
    if kind == "texture":
        from mfdask.features.texture import Texture

        return Texture(grid_ndim), Texture(grid_ndim).manifold
    if kind == "cielab" and pixel_shape != (3,):
        raise InputError(f"cielab needs the three channels of RGB, not {format_shape(pixel_shape)}")
    if kind in _CLASSIFIERS:
        return _CLASSIFIERS[kind](pixel_shape[0]), space
    return Lab() if kind == "cielab" else None, space


def _check_same_position(field: xr.DataArray, other: xr.DataArray, what: str) -> None:
    """Warn if a mask or an image lies elsewhere than the field, and refuse a flipped axis."""
    affines = [each.attrs["affine"] for each in (field, other) if "affine" in each.attrs]
    if affines and not np.allclose(affines[0], affines[-1], atol=0.01):
        warn(f"{what} has another position in space than the field; it is used voxel by voxel")
    for dim in set(field.indexes) & set(other.indexes):
        ours, theirs = field.indexes[dim], other.indexes[dim]
        if len(ours) > 1 and not ours.equals(theirs) and set(ours) == set(theirs):
            raise InputError(
                f"{what} has the field's {dim} coordinates in another order; sort both the same way"
            )
