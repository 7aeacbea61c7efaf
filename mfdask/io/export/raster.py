"""Preparing a field for image formats, which store planes of rows of pixels."""

from collections.abc import Hashable
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from mfdask.grid.georeference import map_dims
from mfdask.grid.position import EvenAxis, even_axis, position_of
from mfdask.grid.units import MILLIMETRES
from mfdask.io.arrays.blockwise import append_channels, select
from mfdask.io.arrays.lazy import lazy_values


def ordered_grid_dims(array: xr.DataArray, order: str) -> list[Hashable]:
    """Return the dimensions of the grid, in an `order` such as "zyx".

    If any of them is not called x, y or z, they keep the order that they have in the array.
    Dimensions that count separate slices lie beyond z.
    """
    each = [dim for dim in array.attrs.get("each", ()) if dim in array.dims]
    dims = [dim for dim in array.dims if dim not in (*array.attrs["point_dims"], *each)]
    dims = [dim for dim in order if dim in dims] if set(dims) <= set(order) else dims
    return [*each, *dims] if order.startswith("z") else [*dims, *each]


def in_common_type(values: da.Array) -> da.Array:
    """Widen booleans and 16-bit floats, which NIfTI, NRRD and VTK lack."""
    return values.astype({"b1": "u1", "f2": "f4"}.get(values.dtype.str[1:], values.dtype))


def has_frames(array: xr.DataArray) -> bool:
    """Return whether the first axis of `image_values` counts separate images or volumes."""
    return len(array.attrs.get("each", ())) == 1 and len(ordered_grid_dims(array, "zyx")) > 2


def with_map_last(array: xr.DataArray) -> xr.DataArray:
    """Return an array on the Earth with y and x as the rows and the columns."""
    dims = map_dims(array)
    return array if dims is None else array.transpose(..., *dims, *array.attrs["point_dims"])


def image_axes(array: xr.DataArray) -> list[EvenAxis]:
    """Return the axes (z,) y, x of `image_values`. One without even coordinates has steps of 1.

    Images have no directions, so a scan is measured along its own axes from the world's origin.
    """
    dims = ordered_grid_dims(array, "zyx")
    axes = [even_axis(array, dim) or EvenAxis() for dim in dims]
    position = position_of(array)
    nearest = np.abs(position.directions).argmax(axis=0)
    signs = np.sign(position.directions[nearest, range(3)]) if position.space == "map" else 1
    starts, steps = position.affine[:3, 3] @ position.directions * signs, position.sizes * signs
    for n, dim in enumerate(position.dims):
        if position.space != "plain" and dim in dims and position.is_stated[n]:
            unit = position.units[nearest[n]]
            known = unit if unit in MILLIMETRES else None
            axes[dims.index(dim)] = EvenAxis(float(starts[n]) + 0.0, float(steps[n]), known)
    return [EvenAxis()] * (2 - len(axes)) + axes


def image_values(array: xr.DataArray) -> da.Array:
    """Return the values on the axes (z,) y, x, channel. A line becomes an image of one row."""
    grid_dims = ordered_grid_dims(array, "zyx")
    point_dims = array.attrs["point_dims"]
    values = lazy_values(array.variable.transpose(*grid_dims, *point_dims))
    values = values if point_dims else select(values, ..., None)
    return select(values, None) if len(grid_dims) == 1 else values


def image_values_with_alpha(field: xr.DataArray) -> tuple[da.Array, bool]:
    """Return the `image_values` of a field, and whether an alpha channel was added to them.

    It is added to a grey or RGB field that has a mask, and is transparent outside the domain.
    """
    values = image_values(field)
    if values.dtype.kind == "b":
        values = values.astype(np.uint8)
    if "mask" not in field.coords or values.shape[-1] not in (1, 3):
        return values, False
    grid_sizes = {dim: field.sizes[dim] for dim in ordered_grid_dims(field, "zyx")}
    mask = field.coords["mask"].variable.set_dims(grid_sizes)
    inside = image_values(xr.DataArray(mask, attrs={**field.attrs, "point_dims": []}))
    opaque: Any = 1 if values.dtype.kind == "f" else np.iinfo(values.dtype).max
    alpha = (inside != 0).astype(values.dtype) * values.dtype.type(opaque)
    return append_channels(values, alpha), True
