"""Reading one variable of an xarray Dataset, from Zarr or netCDF, as a field."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from mfdask.errors import InputError, unknown_choice
from mfdask.grid.dimensions import channel_dims, role_of
from mfdask.grid.georeference import with_crs_of, with_grid_mapping
from mfdask.io.arrays import cf
from mfdask.io.arrays.blockwise import reduce_pixels, without_dim
from mfdask.io.arrays.channels import as_channels, field_variables
from mfdask.io.arrays.lazy import BoxReader, check_shape_and_dtype, guess_component_axes, lazy_array
from mfdask.io.nodata import IGNORE, nodata_of, parse_nodata, with_nodata
from mfdask.io.options import ReadOptions
from mfdask.io.results import to_json

# With these arguments xarray opens a Dataset as it is stored. Its own decoding would turn integer
# images that have a fill value into floats.
AS_STORED: dict[str, Any] = {
    "chunks": None,
    "cache": False,
    "mask_and_scale": False,
    "decode_times": False,
    "decode_timedelta": False,
    # An index would load every coordinate, before its size can be checked.
    "create_default_indexes": False,
}


def choose_variable(names: Sequence[str], wanted: str | None) -> str:
    """Return the name that the user gave with --variable, or else the only one of `names`."""
    if not names:
        raise InputError("there is no array in it")
    if wanted is not None and wanted not in names:
        raise unknown_choice("variable", wanted, names)
    if wanted is None and len(names) > 1:
        raise InputError(
            f"there are several arrays in it ({', '.join(names)}); name one with --variable"
        )
    return wanted or names[0]


def field_from_dataset(
    dataset: xr.Dataset,
    options: ReadOptions,
    *,
    reader_for: Callable[[str], BoxReader],
    location: object,
    format_name: str,
    most_coordinate_bytes: int = 2**30,
) -> xr.DataArray:
    """Return the wanted variables, or the only one, of a Dataset that was opened `AS_STORED`.

    `reader_for(name)` returns the function that reads boxes of a variable. Errors name `location`.
    """
    parts = {}
    for name in _variable_names(dataset, options.variable):
        array = with_crs_of(with_grid_mapping(dataset[name], dataset), dataset[name].attrs)
        for dim, coord in array.coords.variables.items():
            if coord.ndim == 1 and coord.nbytes > most_coordinate_bytes:
                raise InputError(
                    f"the coordinate {dim} has {coord.size:,} values, too many to hold in memory; "
                    "check whether the file is damaged, or save it without that coordinate"
                )
        parts[name] = _read_variable(
            array,
            parse_nodata(options.nodata),
            reader_for=reader_for,
            location=location,
            # mfdask writes every value, and may write any.
            is_netcdf=format_name == "netCDF" and "mfdask" not in dataset.attrs,
        )
    if len(parts) > 1:
        parts = {name: with_nodata(part, options.nodata) for name, part in parts.items()}
    field = as_channels(parts, lambda array, _: da.asarray(array.data))
    if len(parts) > 1 and field.attrs.get("nodata") == "nan":
        field.encoding["_FillValue"] = [f for p in parts.values() for f in p.encoding["_FillValue"]]
    field.attrs.setdefault("format", format_name)
    if field.sizes.get("time") == 1 and dataset.attrs.get("mfdask") is None:
        return without_dim(field, "time", keep_coords=True)
    return field


def _read_variable(
    array: xr.DataArray,
    nodata: float | str | None,
    *,
    reader_for: Callable[[str], BoxReader],
    location: object,
    is_netcdf: bool,
) -> xr.DataArray:
    check_shape_and_dtype(array.shape, array.dtype)
    point_dims = _point_dims(array, to_json(array.attrs.get("point_dims")))
    if point_dims is None:
        guessed = guess_component_axes(array.shape)
        component_axes = [n for n in guessed if role_of(array, array.dims[n]) != "space"]
    else:
        component_axes = [array.dims.index(dim) for dim in point_dims]

    def lazy_variable(variable: xr.DataArray, unsplit_axes: Collection[int]) -> da.Array:
        return lazy_array(
            reader_for(str(variable.name)),
            variable.shape,
            variable.dtype,
            location=location,
            unsplit_axes=unsplit_axes,
            stored_chunks=variable.encoding.get("chunks") or variable.encoding.get("chunksizes"),
        )

    coords = {}
    for name, coord in array.coords.items():
        is_large = coord.ndim > 1 and coord.dtype.kind in "biuf"
        data = lazy_variable(coord, unsplit_axes=()) if is_large else coord.to_numpy()
        coords[name] = cf.decode_coordinate(xr.Variable(coord.dims, data, coord.attrs))
        coords[name].attrs = to_json(coords[name].attrs)
    stored = lazy_variable(array, component_axes)
    decoded = cf.decode(stored, array.attrs, is_netcdf=is_netcdf, keeps_all=nodata == IGNORE)
    attrs = to_json(decoded.attrs) | ({} if point_dims is None else {"point_dims": point_dims})
    notes = attrs.get("notes", [])
    attrs["notes"] = notes if isinstance(notes, list) else [str(notes)]
    field = xr.DataArray(decoded.values, coords, array.dims, name=array.name, attrs=attrs)
    field.encoding["_FillValue"] = fills = decoded.fills
    if fills and nodata_of(field) in fills and field.dtype.kind == "f":
        field.attrs["nodata"] = "nan"
    if decoded.inside is not None and ("mask" not in coords or field.dtype.kind != "f"):
        inside = xr.Variable(array.dims, decoded.inside)
        if "mask" in coords:
            inside = inside & (coords["mask"] != 0) & coords["mask"].notnull()
        has_integer_fills = fills and field.dtype.kind != "f"
        if has_integer_fills and point_dims is None and array.ndim > 2 and component_axes:
            # It is not yet known which axes form the grid, so fill values become NaN.
            field = field.copy(data=field.variable.where(inside).data)
        else:
            field.coords["mask"] = _any_component(inside, point_dims) if point_dims else inside
            if has_integer_fills and point_dims:
                # A pixel is then missing if only some of its components are fill values.
                field.attrs.setdefault("nodata", to_json(fills[0]))
    return field.transpose(..., *point_dims) if point_dims else field


def _any_component(inside: xr.Variable, point_dims: list[Any]) -> xr.Variable:
    axes = [inside.dims.index(dim) for dim in point_dims]
    grid_dims = [dim for dim in inside.dims if dim not in point_dims]
    return xr.Variable(grid_dims, reduce_pixels(np.any, inside.data, dtype=bool, axes=axes))


def _variable_names(dataset: xr.Dataset, wanted: str | None) -> list[str]:
    if wanted is not None and wanted in dataset.variables:
        return [wanted]
    names = sorted(field_variables(dataset))
    if wanted is None and len(names) > 1:
        raise InputError(
            f"there are several arrays in it ({', '.join(names)}); name one with --variable, or "
            f"several as channels, as in --variable {','.join(names[:2])}"
        )
    words = [None] if wanted is None else [word.strip() for word in wanted.split(",")]
    return [choose_variable(names, word) for word in words]


def _point_dims(array: xr.DataArray, stated: Any) -> list[Any] | None:
    """Return the dimensions of one pixel's value, or None if they are not known.

    `stated` is the attribute ``point_dims``. Without it, the names of the dimensions decide.
    """
    if stated is None:
        return channel_dims(array) or None
    if not isinstance(stated, list):
        # netCDF stores a list of one name as that name.
        stated = [stated] if stated else []
    if not all(dim in array.dims for dim in stated):
        raise InputError(
            f"the attribute point_dims is {stated}, but the variable has the dimensions "
            f"{list(array.dims)}; correct or remove the attribute"
        )
    return stated
