"""The no-data value, with which a raster marks the pixels that lie outside its domain."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from mfdask.errors import InputError

IGNORE = "none"
# These attributes can declare the value, and the first of them decides.
_KEYS = ("nodata", "_FillValue", "missing_value", "nodatavals")


def parse_nodata(given: Any) -> float | str | None:
    """Return the option `nodata` as a number, as `IGNORE`, or as None if it is not given."""
    if given is None or str(given).strip().lower() == IGNORE:
        return given and IGNORE
    try:
        return float(given)
    except (TypeError, ValueError):
        raise InputError(f"nodata must be a number, nan or none, not {given!r}") from None


def without_nodata(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    return {key: item for key, item in attrs.items() if key not in _KEYS}


def with_nodata(array: xr.DataArray, given: Any) -> xr.DataArray:
    """Return the array with the option `nodata` in place of any value that it declares."""
    value = parse_nodata(given)
    if value is None:
        return array
    array = array.copy(deep=False)
    array.attrs = without_nodata(array.attrs)
    array.encoding = {
        key: item for key, item in array.encoding.items() if key not in ("dtype", "rasterio_dtype")
    }
    if isinstance(value, float):
        # Opening the file may have turned this value into NaN already.
        replaced = [array.encoding.get(key, ()) for key in ("_FillValue", "missing_value")]
        if array.dtype.kind == "f" and any(np.isclose(value, each).any() for each in replaced):
            value = math.nan
        if not _can_hold(array.dtype, value):
            raise InputError(f"nodata is {given}, but values of type {array.dtype} cannot be that")
        array.attrs["nodata"] = value if math.isfinite(value) else str(value)
    return array


def nodata_of(array: xr.DataArray) -> float | None:
    """Return the no-data value that an array declares, if its type can hold that."""
    declared = [array.attrs[key] for key in _KEYS if array.attrs.get(key) is not None]
    was_integer = np.dtype(array.encoding.get("dtype", float)).kind in "iu"
    has_fill = any(array.encoding.get(key) is not None for key in ("_FillValue", "missing_value"))
    if has_fill and (was_integer or "rasterio_dtype" in array.encoding):
        # xarray, or rioxarray with masked=True, has turned the file's value into NaN.
        declared.append(math.nan)
    try:
        value = float(np.ravel(declared[0])[0])
    except (IndexError, TypeError, ValueError):
        return None
    return value if _can_hold(array.dtype, value) else None


def _can_hold(dtype: np.dtype[Any], value: float) -> bool:
    if dtype.kind in "fc":
        with np.errstate(over="ignore"):
            return bool(np.isinf(dtype.type(value)) == math.isinf(value))
    limits = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return value.is_integer() and limits[0] <= value <= limits[1]
