"""Turns a user's array or file into a field on a manifold."""

import dataclasses
import logging
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask import manifolds
from mfdask.engine.field import Field
from mfdask.engine.input_checksums import InputChecksums
from mfdask.engine.survey import Survey
from mfdask.errors import InputError, WarnedNote, about, format_shape, unknown_choice, warn
from mfdask.features import SCORE_MANIFOLDS, TENSOR_MANIFOLDS, Features, Transform
from mfdask.features.colour import Lab
from mfdask.features.hermitian import RealForm
from mfdask.features.scores import Logits, Probabilities
from mfdask.features.tensors import TensorPart
from mfdask.grid.dimensions import grid_of
from mfdask.grid.geometry import Grid
from mfdask.grid.georeference import map_dims, stated_grid_mapping, with_current_transform
from mfdask.grid.spacing import spacing
from mfdask.grid.units import millimetres
from mfdask.io.arrays.blockwise import with_chunks
from mfdask.io.arrays.region import Region, as_json, cut, parse_region
from mfdask.io.nodata import nodata_of
from mfdask.io.options import CAMINO_NOTE, ReadOptions
from mfdask.jobs.arrays import as_array, as_dask
from mfdask.jobs.axes import PixelHints, arrange_axes, with_current_shifted_rows, with_named_axes
from mfdask.jobs.identity import Identity, digest_of, geometry_facts, manifold_facts
from mfdask.jobs.options import MANIFOLDS, FieldOptions
from mfdask.jobs.overlays import Target, open_mask, own_mask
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
    region: Region = dataclasses.field(default_factory=dict)  # what `array` is of the whole input
    whole: Target | None = None  # the grid of the whole input, if there is a region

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

    @cached_property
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
    def relative_spacing(self) -> NDArray[np.float64]:
        """The spacing along `slice_dims` as a multiple of the least, or ones if it is not known."""
        is_long = np.array(self.grid.shape) > 1
        steps, units = self.grid.millimetres, np.array([unit or "" for _, unit in self.steps])
        has_coords = np.isin(self.slice_dims, list(map(str, self.array.coords)))
        if steps is None and len(set(units[is_long])) == 1 and has_coords[is_long].all():
            steps = tuple(size for size, _ in self.steps)
        if steps is None or self.grid.hexagonal or not is_long.any():
            return np.ones(len(is_long))
        return np.where(is_long, np.array(steps) / np.array(steps)[is_long].min(), 1)

    @property
    def slice_grid_digest(self) -> str:
        """A digest of the shape and the place of one slice."""
        ends = [
            self.array[dim].values[[0, -1]]
            for dim in self.slice_dims
            if dim in self.array.coords and self.array[dim].dtype.kind in "iuf"
        ]
        # Scans of one session differ in the last digits of their headers.
        places = [
            np.round(np.array(each, float), 3) + 0.0
            for each in (ends, self.array.attrs.get("affine", ()))
        ]
        return digest_of([self.grid.shape, *places])

    def was_misread(self, version: int) -> bool:
        """Return whether the release with this format version may have misread the input."""
        is_camino = CAMINO_NOTE in self.array.attrs.get("notes", ())
        has_nodata = self.field.features.nodata is not None
        if version == 1 and (is_camino or has_nodata):
            return True
        has_second_file = self.field.mask is not None or self.field.marks is not None
        is_decoded = self.array.attrs.get("format") not in (None, "NumPy array", "Zarr array")
        return version < 3 and (has_second_file or is_decoded or bool(map_dims(self.array)))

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
        region = {"region": as_json(self.region)} if self.region else {}
        return (
            Identity({})
            .with_options(region, {})
            .with_facts(
                shape=self.field.shape,
                input_digest=f"{survey.digest:016x}",
                input_dtype=self.array.dtype.name,
                hexagonal=self.grid.hexagonal,
                manifold=self.kind,
                manifold_settings=manifold.settings(),
                **manifold_facts(manifold, survey.points, priors),
                **geometry_facts(self.dims, coords, self.array.attrs),
            )
        )

    @property
    def target(self) -> Target:
        """The grid on which a mask or marks are laid."""
        chunks = self.field.values.chunks[: len(self.dims)]
        grid = grid_of(self.array, self.array.dims[: len(chunks)])
        return Target(grid, chunks, self.each, self.region, self.whole)

    def cut_to(self, given: Any) -> "Input":
        """Return the part of the input that the option `region` names. It must have no mask yet."""
        with about(self.name):
            region = parse_region(given, dict(zip(self.dims, self.field.shape, strict=True)))
        if not region:
            return self
        array = cut(self.array, region, self.slice_dims)
        field = replace(self.field, values=as_dask(array, len(self.dims)))
        return replace(self, array=array, field=field, region=region, whole=self.target)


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
        takes_part = space is not manifold and (
            kind == "eigenvalues"
            or (kind == "axis" and _holds_tensors(array, array.shape[stack_ndim:], ndim))
        )
        stored_on = manifolds.SPD() if takes_part else space
        if (
            (kind == "spd" or takes_part)
            and not is_complex
            and _holds_six_components(array.shape[stack_ndim:], ndim, options)
        ):
            from mfdask.io.tensors import from_components

            array = array.copy(data=as_dask(array, array.ndim - 1))
            array = from_components(array, options.tensor_order, stack_ndim)
        hints = PixelHints(
            kind, stored_on, holds_scores=kind in _CLASSIFIERS, ndim=ndim, prior_shape=prior_shape
        )
        array, grid_ndim = arrange_axes(array, stack_ndim, hints)
        array = with_current_transform(with_current_shifted_rows(array))
        pixel_shape = array.shape[grid_ndim:]
        transform: Transform | None = None
        if is_complex:
            space.check(pixel_shape)
            transform, space = RealForm(pixel_shape[0]), Hermitian()
        elif takes_part:
            stored_on.check(pixel_shape)
            transform = TensorPart("axis" if kind == "axis" else "eigenvalues", pixel_shape[0])
        # A Manifold object from the user gets the values as they are.
        elif space is not manifold:
            transform, space = _choose_transform(
                kind, space, grid_ndim=grid_ndim - stack_ndim, pixel_shape=pixel_shape
            )
        # In a volume of tensors, the background is stored as zeros.
        holds_tensors = kind in TENSOR_MANIFOLDS or kind_in_file in TENSOR_MANIFOLDS
        if kind == "axis" and "vector_to_world" in array.attrs:
            array = array.assign_attrs(tensor_to_world=array.attrs["vector_to_world"])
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
    result = Input(array, field, kind=kind, path=path).cut_to(field_options.region)
    array, field, masks = result.array, result.field, []
    if "mask" in array.coords:
        masks.append(own_mask(array, array.dims[:grid_ndim], field.values.chunks[:grid_ndim]))
    if mask is not None:
        masks.append(open_mask(mask, result.target))
    if not masks:
        return result
    domain = masks[0] if len(masks) == 1 else masks[0] & with_chunks(masks[1], masks[0].chunks)
    return replace(result, field=replace(result.field, mask=domain))


def _holds_tensors(array: xr.DataArray, shape: tuple[int, ...], ndim: int | None) -> bool:
    """Return whether an array of directions holds tensors. `shape` is that of one slice."""
    if shape[-1] == 6:
        return True
    if ndim is not None:
        return ndim == len(shape) - 2
    if array.attrs.get("point_dims"):
        return len(array.attrs["point_dims"]) == 2
    return len(shape) > 2 and shape[-1] == shape[-2]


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
    if kind in ("cielab", "eigenvalues", "texture"):
        return kind, Euclidean()
    return kind, manifolds.named(kind, settings)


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
