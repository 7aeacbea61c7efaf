"""What a dimension of an array stands for, as its name or its CF attributes say."""

from collections.abc import Hashable, Sequence
from typing import Literal

import numpy as np
import xarray as xr

Role = Literal["space", "time", "channels"]

_X_NAMES = ("x", "lon", "longitude", "rlon", "easting", "west_east")
_Y_NAMES = ("y", "lat", "latitude", "rlat", "northing", "south_north")
_Z_NAMES = ("z", "depth", "height", "altitude", "level", "lev", "plev", "bottom_top")
_TIME_NAMES = ("t", "time", "times", "date", "valid_time")
_CHANNEL_NAMES = (
    *("channel", "channels", "c", "band", "bands", "rgb", "class", "classes", "color", "colour"),
    *("component", "components", "variable", "variables", "wavelength", "wavelengths"),
    *("feature", "features"),
)
_STANDARD_NAMES = {
    "X": ("longitude", "grid_longitude", "projection_x_coordinate"),
    "Y": ("latitude", "grid_latitude", "projection_y_coordinate"),
    "Z": ("depth", "height", "altitude", "air_pressure"),
}
_DEGREES = {"degrees_east": "X", "degree_east": "X", "degrees_north": "Y", "degree_north": "Y"}


def cf_axis(array: xr.DataArray, dim: Hashable) -> str | None:
    """Return X, Y, Z or T if the coordinate of a dimension has CF attributes that say so."""
    attrs = array.coords[dim].attrs if dim in array.coords else {}
    if (stated := str(attrs.get("axis")).upper()) in ("X", "Y", "Z", "T"):
        return stated
    for axis, names in _STANDARD_NAMES.items():
        if str(attrs.get("standard_name")) in names:
            return axis
    return "Z" if "positive" in attrs else _DEGREES.get(str(attrs.get("units")).lower())


def spatial_axis(array: xr.DataArray, dim: Hashable) -> str | None:
    """Return X, Y or Z if a dimension runs along that direction in space."""
    by_name = {"X": _X_NAMES, "Y": _Y_NAMES, "Z": _Z_NAMES}
    named = next((axis for axis, names in by_name.items() if str(dim).lower() in names), None)
    axis = cf_axis(array, dim) or named
    return None if axis == "T" else axis


def role_of(array: xr.DataArray, dim: Hashable) -> Role | None:
    """Return what a dimension stands for, or None if nothing says."""
    if spatial_axis(array, dim):
        return "space"
    name = str(dim).lower()
    if name in _TIME_NAMES or cf_axis(array, dim) == "T":
        return "time"
    if name in _CHANNEL_NAMES:
        return "channels"
    if dim not in array.coords:
        return None
    coord = array.coords[dim]
    is_time = coord.dtype.kind in "Mm" or " since " in str(coord.attrs.get("units"))
    return "time" if is_time or type(array.indexes.get(dim)).__name__ == "CFTimeIndex" else None


def channel_dims(array: xr.DataArray) -> list[Hashable]:
    """Return the dimensions whose names say that they hold the components of a pixel."""
    dims = [dim for dim in array.dims if role_of(array, dim) == "channels"]
    # A single spectrum is labelled along its wavelengths.
    return dims if len(dims) < array.ndim else []


def grid_of(array: xr.DataArray, dims: Sequence[Hashable]) -> xr.DataArray:
    """Return an array without values, which has the coordinates of `dims` and the attributes."""
    coords = {
        name: coord.variable for name, coord in array.coords.items() if set(coord.dims) <= set(dims)
    }
    nothing = np.broadcast_to(np.False_, [array.sizes[dim] for dim in dims])
    return xr.DataArray(nothing, coords, dims, attrs=array.attrs)
