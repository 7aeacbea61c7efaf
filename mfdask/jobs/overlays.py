"""Masks and marks: opening such a second file, and laying it on the grid of a field."""

import logging
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError, about, format_shape, warn
from mfdask.features import is_nodata
from mfdask.grid.dimensions import channel_dims, grid_of
from mfdask.io.arrays.blockwise import reduce_pixels, repeated, select, with_chunks
from mfdask.io.arrays.computing import on_boxes
from mfdask.io.arrays.matching import Match, match
from mfdask.io.arrays.placing import gathered, transposed
from mfdask.io.arrays.region import Region, box_of, cut_values
from mfdask.io.nodata import nodata_of
from mfdask.io.options import ReadOptions
from mfdask.io.scratch import opening_workers
from mfdask.io.shapes import Shapes, is_geojson, read_shapes
from mfdask.jobs.arrays import as_array, as_dask, is_path
from mfdask.workers import using_workers

log = logging.getLogger(__name__)

_LUMA = (299, 587, 114)
# Matplotlib's usual colours show 0 as this one.
_VIRIDIS_ZERO = (68, 1, 84)
# A lossy picture with less contrast than this, out of 255, is no picture of two colours.
_LEAST_CONTRAST = 32


@dataclass(frozen=True)
class Target:
    """The grid on which a second file is laid."""

    grid: xr.DataArray  # as `grid_of` returns it
    chunks: tuple[tuple[int, ...], ...]
    each: Sequence[str]  # the dimensions that count separate slices
    region: Region = field(default_factory=dict)  # what `grid` is of the whole input
    whole: "Target | None" = None  # the grid of the whole input, if there is a region

    def cut(self, values: da.Array) -> da.Array:
        """Return the region's part of values on the whole grid."""
        sizes = dict(zip(self.grid.dims, values.shape, strict=True))
        return cut_values(values, box_of(self.region, sizes))

    def shapes(self, path: Any, *, classes: bool) -> Shapes:
        """Draw a GeoJSON file on the grid. Indices in it are those of the whole input."""
        shapes = read_shapes(path, (self.whole or self).grid, classes=classes)
        return replace(shapes, image=self.cut(shapes.image))


@dataclass(frozen=True)
class Overlay:
    """A second file on its own grid, and the way from there to the field's."""

    values: da.Array  # with the channels on a last axis, and NaN where the file has no value
    file: xr.DataArray  # its grid
    match: Match
    target: Target
    what: str  # what messages call it
    format: str  # empty unless it is a picture file of 8 bits, as a painting program saves it
    part: Target | None = None  # the region to which `target` is cut

    @classmethod
    def open(cls, given: Any, target: Target, what: str, *, repeats: bool) -> "Overlay":
        """Open a file or an array. With `repeats`, it may lack dimensions of the field.

        With a region, it is laid on the whole input and cut alike, or else it must fit the region.
        """
        array = as_array(given, ReadOptions(), indices=True)
        if target.whole is None:
            return cls._on(array, target, what, repeats=repeats)
        try:
            return replace(cls._on(array, target.whole, what, repeats=repeats), part=target)
        except InputError:
            with suppress(InputError):
                return cls._on(array, target, what, repeats=repeats)
            raise

    @classmethod
    def _on(cls, array: xr.DataArray, target: Target, what: str, *, repeats: bool) -> "Overlay":
        if array.dtype.kind == "c":
            raise InputError(f"{what} holds {array.dtype}, and not real numbers")
        channel = _channel_dims(array, target)
        array = array.transpose(..., *channel)
        file = grid_of(array, [dim for dim in array.dims if dim not in channel])
        try:
            found = match(file, target.grid, repeats=repeats, each=target.each)
        except InputError as error:
            raise InputError(f"{what} {error}") from None
        if found.misfit:
            warn(
                f"{what} has another position in space than the field, and cannot be placed by it "
                f"because {found.misfit}; it is used pixel by pixel"
            )
        values = as_dask(array, file.ndim)
        values = values if channel else select(values, ..., None)
        if (nodata := nodata_of(array)) is not None:
            absent = values.map_blocks(is_nodata, nodata, meta=np.empty((0,) * values.ndim, bool))
            is_outside = select(reduce_pixels(np.all, absent, dtype=bool), ..., None)
            values = da.where(is_outside, np.float32(np.nan), values)
        if "mask" in array.coords and array["mask"].ndim:
            opaque = own_mask(array, file.dims, values.chunks[:-1])
            opaque = with_chunks(opaque, values.chunks[:-1])
            values = da.where(select(opaque, ..., None), values, np.float32(np.nan))
        kind = str(array.attrs.get("format"))
        is_picture = array.dtype == np.uint8 and kind.endswith("image") and "MRtrix" not in kind
        return cls(values, file, found, target, what, format=kind if is_picture else "")

    @property
    def is_in_place(self) -> bool:
        """Whether each of the file's pixels has the index of the field's pixel that it lies on."""
        dims, grid = self.file.dims, self.target.grid
        if self.file.shape != grid.shape or not self.match.keeps_indices(self.file):
            return False
        # Axes of different lengths show whether they are turned.
        probe = da.zeros(tuple(range(2, 2 + len(dims))))
        return bool(transposed(probe, dims, self.match, grid.dims).shape == probe.shape)

    def placed(self, values: da.Array, fill: Any) -> da.Array:
        """Return one value for each of the file's pixels as one for each of the field's."""
        values = self._on_target(values, fill)
        return self.part.cut(values) if self.part else values

    def _on_target(self, values: da.Array, fill: Any) -> da.Array:
        dims, chunks = self.target.grid.dims, self.target.chunks
        if self.match.keeps_indices(self.file):
            return repeated(transposed(values, self.file.dims, self.match, dims), chunks)
        how = "reprojected" if self.match.reprojection else "placed by its position"
        covered = "" if self.match.covered == 1 else f", and covers {self.match.covered:.0%} of it"
        log.info(f"On the field, {self.what} is {how}{covered}.", extra={"once": True})
        by_dim = dict(zip(dims, chunks, strict=True))
        values = gathered(values, self.file.dims, self.match, by_dim, fill=fill, location=self.what)
        return repeated(values, chunks)


def _channel_dims(array: xr.DataArray, target: Target) -> list[Hashable]:
    """Return the dimension that holds a second file's colours, if it has one."""
    grid = target.grid
    long = [size for size in array.shape if size > 1]
    shapes = [
        [size for dim, size in grid.sizes.items() if size > 1 and dim not in left_out]
        for left_out in ((), target.each)
    ]
    has_field_dims = set(array.dims) <= {
        dim for dim in grid.dims if not str(dim).startswith("dim_")
    }
    if long in shapes or has_field_dims or array.ndim < 2:
        return []
    stated = array.attrs.get("point_dims")
    if stated is None or not set(stated) <= set(array.dims):
        stated = channel_dims(array) or [dim for dim in array.dims[-1:] if array.sizes[dim] <= 4]
    stated = [dim for dim in stated if array.sizes[dim] > 1]
    if len(stated) > 1 or any(array.sizes[dim] > 4 for dim in stated):
        shape = format_shape(array.sizes[dim] for dim in stated)
        raise InputError(f"a pixel of a mask or of marks has one value or a colour, not {shape}")
    return stated


def own_mask(
    array: xr.DataArray, dims: Sequence[Hashable], chunks: tuple[tuple[int, ...], ...]
) -> da.Array:
    """Return the coordinate ``mask`` on `dims`. A pixel is inside if any of its components is."""
    mask = array["mask"].variable
    own = [dim for dim in dims if dim in mask.dims]
    mask = mask.transpose(*own, ...)
    values = as_dask(xr.DataArray(mask), len(own)) if own else da.asarray(mask.values)
    values = select(values, ..., None)
    inside = reduce_pixels(_is_set, values, dtype=bool, axes=range(len(own), values.ndim))
    return repeated(select(inside, *(slice(None) if dim in own else None for dim in dims)), chunks)


def _is_set(block: NDArray[Any], axis: Any) -> NDArray[np.bool_]:
    # Only NaN differs from itself.
    return np.asarray(((block != 0) & (block == block)).any(axis=axis))


def open_mask(given: Any, target: Target) -> da.Array:
    """Return the option `mask` as an array on the field's grid that is True in the domain."""
    what = f"the mask {given}" if is_path(given) else "the mask"
    if is_geojson(given):
        with about(what):
            image = target.shapes(given, classes=False).image
        return repeated(image >= 0, target.chunks)
    overlay = Overlay.open(given, target, what, repeats=True)
    darkest = _darkest_outside(overlay)
    is_inside = _is_set if darkest is None else partial(_is_brighter, darkest)
    return overlay.placed(reduce_pixels(is_inside, overlay.values, dtype=bool), fill=False)


def _darkest_outside(overlay: Overlay) -> float | None:
    """Return the brightness up to which a picture is outside, or None if that is where it is 0."""
    is_lossy = "JPEG" in overlay.format or "WEBP" in overlay.format
    if not (is_lossy or (overlay.format and overlay.values.shape[-1] == 3)):
        return None
    with using_workers(opening_workers()):
        ranges = list(on_boxes(_brightness_range, [overlay.values], ndim=overlay.file.ndim))
    lows, highs, are_opaque = zip(*ranges, strict=True)
    low, high, is_opaque = float(min(lows)), float(max(highs)), all(are_opaque)
    if is_lossy and high - low > _LEAST_CONTRAST * sum(_LUMA):
        return (low + high) / 2
    if high == 0 and not is_opaque:
        return -1  # Black was painted on a transparent layer.
    if is_lossy or not (is_opaque and 0 < low < high):
        return None
    if low != np.dot(_VIRIDIS_ZERO, _LUMA):
        warn(
            f"{overlay.what} has no black pixel, so its darkest colour is left out; to be sure, "
            "paint the outside black"
        )
    return low


def _brightness(block: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(block @ np.array(_LUMA if block.shape[-1] == 3 else [sum(_LUMA)], "f4"))


def _brightness_range(_: object, block: NDArray[Any]) -> tuple[float, float, bool]:
    """Return the least and the greatest brightness in a block, and whether all of it is opaque."""
    values = _brightness(block)
    shown = values[values == values]
    return float(shown.min(initial=np.inf)), float(shown.max(initial=0)), shown.size == values.size


def _is_brighter(limit: float, block: NDArray[Any], axis: Any) -> NDArray[np.bool_]:
    return np.asarray(_brightness(block) > limit)
