"""Joining several arrays on one grid, such as a Dataset's variables, as the channels of a field."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.features import divisor_of, is_nodata
from mfdask.grid.dimensions import channel_dims
from mfdask.grid.georeference import grid_mapping_of, transform_of, wkt_of
from mfdask.io.arrays.blockwise import append_channels, select, with_chunks
from mfdask.io.nodata import nodata_of

# The joined field takes these from its first part. Others, such as units, describe only that part.
_KEPT_ATTRS = ("format", "affine", "nifti", "nrrd", "grid_mapping", "z_is_time", "hexagonal")


def field_variables(dataset: xr.Dataset) -> list[str]:
    """Return the data variables that can be fields. Scalars and cell bounds describe the grid."""
    bounds = {str(variable.attrs.get("bounds")) for variable in dataset.variables.values()}
    return [str(name) for name, each in dataset.items() if each.ndim and name not in bounds]


def as_channels(
    parts: Mapping[str, xr.DataArray], lazy: Callable[[xr.DataArray, int], da.Array]
) -> xr.DataArray:
    """Return the field that has the channels of all the named parts along ``variable``.

    `lazy(array, ndim)` returns the values of an array with so many grid axes as a Dask array.
    """
    (first_name, first), *_ = parts.items()
    if len(parts) == 1:
        return first
    grid = [dim for dim in first.dims if dim not in _own_channels(first)]
    blocks, names, masks = [], [], []
    nodata = [nodata_of(part) for part in parts.values()]
    is_alike = (
        len({(part.dtype, str(value)) for part, value in zip(parts.values(), nodata, strict=True)})
        == 1
    )
    for (name, part), value in zip(parts.items(), nodata, strict=True):
        _check_same_grid(part, first, names=(name, first_name))
        values = lazy(part.transpose(*grid, ...), len(grid))
        values = values if values.ndim > len(grid) else select(values, ..., None)
        if not is_alike:
            dtype = np.result_type(np.float32, *(each.dtype for each in parts.values()))
            convert = partial(_as_floats, nodata=value, dtype=dtype)
            values = values.map_blocks(convert, meta=np.empty((0,) * values.ndim, dtype))
        blocks.append(values)
        count = values.shape[-1]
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
    coords["variable"] = names
    return xr.DataArray(append_channels(*blocks), coords, [*grid, "variable"], "field", attrs)


def _own_channels(part: xr.DataArray) -> list[Any]:
    stated = part.attrs.get("point_dims")
    return (
        list(stated) if stated is not None and set(stated) <= set(part.dims) else channel_dims(part)
    )


def _check_same_grid(part: xr.DataArray, first: xr.DataArray, *, names: tuple[str, str]) -> None:
    sizes = [
        {dim: size for dim, size in each.sizes.items() if dim not in _own_channels(each)}
        for each in (part, first)
    ]
    advice = "channels must lie on one grid, so choose only some, or resample them"
    if len(_own_channels(part)) > 1 or "variable" in part.dims:
        raise InputError(f"{names[0]} has matrices or variables as pixels, and cannot be a channel")
    if sizes[0] != sizes[1]:
        shown = [", ".join(f"{dim}: {size}" for dim, size in each.items()) for each in sizes]
        raise InputError(f"{names[0]} has ({shown[0]}), but {names[1]} ({shown[1]}); {advice}")
    for dim in set(sizes[0]) & set(part.coords) & set(first.coords):
        ours, theirs = part[dim].values, first[dim].values
        if ours.dtype.kind == theirs.dtype.kind == "f":
            is_same = np.allclose(ours, theirs, rtol=0, atol=0.01 * np.ptp(theirs) / len(theirs))
        else:
            is_same = np.array_equal(ours, theirs)
        if not is_same:
            raise InputError(f"{names[0]} and {names[1]} differ in the coordinate {dim}; {advice}")
    affines = [each.attrs["affine"] for each in (part, first) if "affine" in each.attrs]
    systems = {wkt_of(each) for each in (part, first) if grid_mapping_of(each) is not None}
    # Only a rotated grid has no coordinates that would have shown a difference above.
    transforms = [t for each in (part, first) if (t := transform_of(each)) and (t[2] or t[4])]
    is_moved = affines and not np.allclose(affines[0], affines[-1], atol=0.01)
    if len(systems) > 1 or is_moved or not np.allclose(transforms[:1], transforms[-1:], rtol=1e-9):
        raise InputError(f"{names[0]} and {names[1]} have different positions in space; {advice}")


def _as_floats(block: NDArray[Any], nodata: float | None, dtype: np.dtype[Any]) -> NDArray[Any]:
    """Scale integers as the filter would, and turn the no-data value into NaN."""
    values = block.astype(dtype) / dtype.type(divisor_of(block.dtype))
    if nodata is not None:
        values[is_nodata(block, nodata)] = np.nan
    return np.asarray(values)
