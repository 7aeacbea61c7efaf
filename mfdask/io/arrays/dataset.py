"""One variable of an xarray dataset, from Zarr or netCDF, as a field."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from mfdask.errors import InputError, unknown_choice
from mfdask.io.arrays.axes import CHANNELS
from mfdask.io.arrays.lazy import Box, check_values, component_axes, lazy_array, plan_chunks
from mfdask.io.results import to_json

# Xarray's own decoding would turn integer images with a fill value into floats.
AS_STORED: dict[str, Any] = {
    "chunks": None,
    "cache": False,
    "mask_and_scale": False,
    "decode_times": False,
    "decode_timedelta": False,
}

Reader = Callable[[str], Callable[[Box], Any]]


def choose(names: Sequence[str], wanted: str | None) -> str:
    """The variable that the user named, or else the only one."""
    if not names:
        raise InputError("holds no array")
    if wanted is not None and wanted not in names:
        raise unknown_choice("variable", wanted, names)
    if wanted is None and len(names) > 1:
        raise InputError(f"holds several arrays ({', '.join(names)}); name one with --variable")
    return wanted or names[0]


def field_of(
    dataset: xr.Dataset, wanted: str | None, reader: Reader, location: object, kind: str
) -> xr.DataArray:
    """`reader(name)` gives the function that reads boxes of that variable."""
    array = dataset[_variable(dataset, wanted)]
    check_values(array.shape, array.dtype)
    attrs = to_json(array.attrs)
    point_dims = attrs.get("point_dims")
    if point_dims is None:
        point_dims = [dim for dim in array.dims if str(dim).lower() in CHANNELS][:1] or None
    elif not isinstance(point_dims, list):
        # netCDF stores a list of one name as that name.
        point_dims = [point_dims] if point_dims else []
    if point_dims is None:
        whole: Collection[int] = component_axes(array.shape)
    elif all(dim in array.dims for dim in point_dims):
        whole = [array.dims.index(dim) for dim in point_dims]
        attrs["point_dims"] = point_dims
    else:
        raise InputError(f"its point_dims, {point_dims}, are not among its dimensions")

    def lazily(variable: xr.DataArray, whole: Collection[int]) -> da.Array:
        stored = variable.encoding.get("chunks") or variable.encoding.get("chunksizes")
        chunks = plan_chunks(variable.shape, variable.dtype.itemsize, whole, stored)
        read = reader(str(variable.name))
        return lazy_array(read, variable.shape, variable.dtype, chunks, location)

    coords = {}
    for name, coord in array.coords.items():
        large = coord.ndim > 1 and coord.dtype.kind in "biuf"
        data = lazily(coord, ()) if large else coord.to_numpy()
        coords[name] = xr.Variable(coord.dims, data, to_json(coord.attrs))
        coords[name].attrs.pop("_FillValue", None)
    notes = attrs.get("notes", [])
    attrs |= {"notes": notes if isinstance(notes, list) else [str(notes)]}
    attrs.setdefault("format", kind)
    values, present = _unpack(lazily(array, whole), array.attrs, attrs)
    field = xr.DataArray(values, coords, array.dims, name=array.name, attrs=attrs)
    if present is not None and "mask" not in coords:
        inside = xr.Variable(array.dims, present)
        if point_dims is None and array.ndim > 2 and whole:
            # A mask lies on the grid, and which axes those are is not yet known.
            field = field.copy(data=field.variable.where(inside).data)
        else:
            field.coords["mask"] = inside.any(point_dims) if point_dims else inside
    if field.sizes.get("time") == 1 and dataset.attrs.get("mfdask") is None:
        field = field.isel(time=0, drop=True)
    return field.transpose(..., *point_dims) if point_dims else field


def _variable(dataset: xr.Dataset, wanted: str | None) -> str:
    if wanted is not None and wanted in dataset.variables:
        return wanted
    # Scalars and cell bounds describe the grid, and are no candidates.
    bounds = {str(variable.attrs.get("bounds")) for variable in dataset.variables.values()}
    names = [str(name) for name, v in dataset.data_vars.items() if v.ndim and name not in bounds]
    return choose(sorted(names), wanted)


def _unpack(
    values: da.Array, stored: dict[Any, Any], attrs: dict[str, Any]
) -> tuple[da.Array, da.Array | None]:
    """Apply the CF conventions. For plain integers, also say where there is no fill value."""
    keys = ("_FillValue", "missing_value")
    fills = [fill for key in keys for fill in np.ravel(stored.get(key, [])) if fill == fill]
    present = ~da.isin(values, np.array(fills).astype(values.dtype)) if fills else None
    if str(attrs.pop("_Unsigned", "")).lower() == "true" and values.dtype.kind == "i":
        values = values.astype(f"u{values.dtype.itemsize}")
    for key in keys:
        attrs.pop(key, None)
    if "scale_factor" in attrs or "add_offset" in attrs:
        values = values.astype(np.result_type(values.dtype, np.float32))
        values = values * float(attrs.pop("scale_factor", 1)) + float(attrs.pop("add_offset", 0))
    if present is not None and values.dtype.kind == "f":
        return da.where(present, values, values.dtype.type(np.nan)), None
    return values, present
