"""Joining several arrays on one grid, such as a Dataset's variables, as the channels of a field."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError, about
from mfdask.features import divisor_of, is_nodata
from mfdask.grid.dimensions import channel_dims, grid_of
from mfdask.grid.position import POSITION_ATTRS
from mfdask.io.arrays.blockwise import append_channels, select, with_chunks
from mfdask.io.arrays.matching import match
from mfdask.io.arrays.placing import gathered
from mfdask.io.nodata import nodata_of

# The joined field takes these from its first part. Others, such as units, describe only that part.
_KEPT_ATTRS = (*POSITION_ATTRS, "format", "nifti", "nrrd", "grid_mapping", "z_is_time", "hexagonal")
# A field of floats has this attribute if its values were divided: one number, or one per channel.
DIVIDED_BY = "divided_by"


def field_variables(dataset: xr.Dataset) -> list[str]:
    """Return the data variables that can be fields. Scalars and cell bounds describe the grid."""
    bounds = {str(variable.attrs.get("bounds")) for variable in dataset.variables.values()}
    return [str(name) for name, each in dataset.items() if each.ndim and name not in bounds]


def as_channels(
    parts: Mapping[str, xr.DataArray], lazy: Callable[[xr.DataArray, int], da.Array]
) -> xr.DataArray:
    """Return the field that has the channels of all the named parts along ``variable``.

    `lazy(array, ndim)` returns the values of an array with `ndim` grid axes as a Dask array.
    """
    (first_name, first), *_ = parts.items()
    if len(parts) == 1:
        return first
    grid = [dim for dim in first.dims if dim not in _own_channels(first)]
    blocks, names, masks, divisors = [], [], [], []
    nodata = [nodata_of(part) for part in parts.values()]
    is_alike = (
        len({(part.dtype, str(value)) for part, value in zip(parts.values(), nodata, strict=True)})
        == 1
    )
    for (name, part), value in zip(parts.items(), nodata, strict=True):
        part = _on_grid_of(first, part, lazy, names=(name, first_name))
        values = lazy(part.transpose(*grid, ...), len(grid))
        values = values if values.ndim > len(grid) else select(values, ..., None)
        if not is_alike:
            dtype = np.result_type(np.float32, *(each.dtype for each in parts.values()))
            values = as_floats(values, divisor_of(part.dtype), nodata=value, dtype=dtype)
        blocks.append(values)
        count = values.shape[-1]
        divisors += [1 if is_alike else divisor_of(part.dtype)] * count
        names += [f"{name} {n + 1}" for n in range(count)] if count > 1 else [name]
        if "mask" in part.coords and set(part["mask"].dims) == set(grid):
            masks.append(lazy(part["mask"].transpose(*grid), len(grid)).astype(bool))
    coords: dict[Any, Any] = {
        name: coord.variable
        for name, coord in first.coords.items()
        if set(coord.dims) <= set(grid) and name != "band"
    }
    for mask in masks[1:]:
        masks[0] = masks[0] & with_chunks(mask, masks[0].chunks)
    if masks:
        coords["mask"] = grid, masks[0]
    attrs = {key: first.attrs[key] for key in _KEPT_ATTRS if key in first.attrs}
    attrs |= {"point_dims": ["variable"], "notes": [f"The channels are {', '.join(names)}."]}
    if any(value is not None for value in nodata):
        attrs["nodata"] = str(nodata[0] if is_alike else math.nan)
    if max(divisors) > 1:
        attrs[DIVIDED_BY] = divisors
    coords["variable"] = names
    return xr.DataArray(append_channels(*blocks), coords, [*grid, "variable"], "field", attrs)


def _own_channels(part: xr.DataArray) -> list[Any]:
    stated = part.attrs.get("point_dims")
    return (
        list(stated) if stated is not None and set(stated) <= set(part.dims) else channel_dims(part)
    )


def _on_grid_of(
    first: xr.DataArray,
    part: xr.DataArray,
    lazy: Callable[[xr.DataArray, int], da.Array],
    *,
    names: tuple[str, str],
) -> xr.DataArray:
    """Return a part with the pixels in the order of the first. It may be flipped or permuted."""
    if len(_own_channels(part)) > 1 or "variable" in part.dims:
        raise InputError(f"{names[0]} has matrices or variables as pixels, and cannot be a channel")
    own, grid = (
        grid_of(each, [dim for dim in each.dims if dim not in _own_channels(each)])
        for each in (part, first)
    )
    advice = "channels must lie on one grid, so choose only some, or resample them"
    if set(own.dims) != set(grid.dims) or sorted(own.shape) != sorted(grid.shape):
        shown = [", ".join(f"{dim}: {n}" for dim, n in each.sizes.items()) for each in (own, grid)]
        raise InputError(f"{names[0]} has ({shown[0]}), but {names[1]} ({shown[1]}); {advice}")
    with about(f"{names[0]} and {names[1]} have different positions in space; the first"):
        found = match(own, grid, repeats=False)
    if found.misfit or found.reprojection or found.covered < 1:
        raise InputError(f"{names[0]} and {names[1]} have different positions in space; {advice}")
    if found.keeps_indices(own) and all(dim == other for dim, other, _ in found.axes):
        return part
    chunks = dict(
        zip(grid.dims, lazy(first.transpose(*grid.dims, ...), grid.ndim).chunks, strict=False)
    )

    def placed(array: xr.DataArray) -> tuple[Any, da.Array]:
        array = array.transpose(*own.dims, ...)
        values = gathered(lazy(array, own.ndim), own.dims, found, chunks, fill=0, location=names[0])
        return (*grid.dims, *array.dims[own.ndim :]), values

    dims, values = placed(part)
    has_mask = "mask" in part.coords and set(part["mask"].dims) == set(own.dims)
    coords = {"mask": placed(part["mask"])} if has_mask else {}
    return xr.DataArray(values, coords, dims, attrs=part.attrs)


def as_floats(values: da.Array, divisors: Any, *, nodata: float | None, dtype: Any) -> da.Array:
    """Divide by one number, or by one for each channel, and turn the no-data value into NaN."""
    convert = partial(_as_floats, divisors=np.asarray(divisors, dtype), nodata=nodata)
    values = values.rechunk({-1: -1}) if np.ndim(divisors) else values
    return values.map_blocks(convert, meta=np.empty((0,) * values.ndim, dtype))


def _as_floats(block: NDArray[Any], divisors: NDArray[Any], nodata: float | None) -> NDArray[Any]:
    values = np.asarray(block.astype(divisors.dtype) / divisors)
    if nodata is not None:
        values[is_nodata(block, nodata)] = np.nan
    return values
