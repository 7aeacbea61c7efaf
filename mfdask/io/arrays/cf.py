"""Which values of a variable are valid, and what they stand for, by the CF conventions.

xarray undoes the packing and finds the declared fill values. The two other rules of the netCDF
library are added here: the valid range, and the value of places that were never written.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

_FILL_KEYS = ("_FillValue", "missing_value")
_PACKING_KEYS = ("scale_factor", "add_offset")
_RANGE_KEYS = ("valid_range", "valid_min", "valid_max")
_ENCODING_KEYS = (*_FILL_KEYS, *_PACKING_KEYS, "_Unsigned")
KEYS = (*_FILL_KEYS, *_PACKING_KEYS, *_RANGE_KEYS)
# netCDF gives these to what was never written. Bytes have no value to spare, so GDAL takes none.
_UNWRITTEN = {"i2": -32767, "u2": 65535, "i4": -(2**31) + 1, "u4": 2**32 - 1, "i8": -(2**63) + 2}
_UNWRITTEN |= {"u8": 2**64 - 2, "f4": 15 << 119, "f8": 15 << 119}


@dataclass(frozen=True)
class Decoded:
    """The values of a variable. Floats are NaN where they are not valid."""

    values: da.Array
    attrs: dict[Any, Any]  # without those that have been applied
    inside: da.Array | None  # False for a value that lies outside the domain
    fills: list[Any]  # the declared fill values


def decode(
    stored: da.Array, attrs: Mapping[Any, Any], *, is_netcdf: bool, keeps_all: bool
) -> Decoded:
    """Decode a variable. With `keeps_all`, every value is taken as valid.

    Plain integers stay integers. A fill value in floats is missing, as xarray shows it, and any
    other value that is not valid lies outside the domain.
    """
    encoding = {key: attrs[key] for key in _ENCODING_KEYS if key in attrs}
    rest = {key: item for key, item in attrs.items() if key not in (*encoding, *_RANGE_KEYS)}
    if keeps_all:
        encoding = {key: item for key, item in encoding.items() if key not in _FILL_KEYS}
    # A fill value of NaN, which differs from itself, needs no treatment.
    fills = [fill for key in _FILL_KEYS for fill in np.ravel(encoding.get(key, [])) if fill == fill]
    is_packed = any(encoding.get(k, n) != n for k, n in zip(_PACKING_KEYS, (1, 0), strict=True))
    is_float = stored.dtype.kind == "f" or any(key in encoding for key in _PACKING_KEYS)
    numbers = _by_xarray(stored, {key: encoding[key] for key in encoding.keys() & {"_Unsigned"}})
    unwritten = _UNWRITTEN.get(stored.dtype.str[1:])
    if keeps_all or not is_netcdf or "_FillValue" in attrs:
        unwritten = None
    limits = None if keeps_all else _limits(attrs, stored.dtype, numbers.dtype, is_packed=is_packed)
    if not (is_float or fills or limits):
        nodata = {} if unwritten is None else {"nodata": unwritten}
        return Decoded(numbers, nodata | rest, None, [])
    values = _by_xarray(stored, encoding) if fills or encoding.keys() & _PACKING_KEYS else stored
    inside = None
    if limits or unwritten is not None:
        is_valid = partial(_is_valid, limits=limits, unwritten=unwritten, stored=stored.dtype)
        inside = numbers.map_blocks(is_valid, meta=np.empty((0,) * stored.ndim, bool))
    if not is_float:
        has_value = values == values  # Only NaN differs from itself.
        return Decoded(numbers, rest, has_value if inside is None else has_value & inside, fills)
    values = values.astype(np.result_type(stored.dtype, np.float32))
    if inside is None:
        return Decoded(values, rest, None, fills)
    is_missing = values != values
    return Decoded(da.where(inside, values, np.float32(np.nan)), rest, inside | is_missing, fills)


def decode_coordinate(stored: xr.Variable) -> xr.Variable:
    """Return a coordinate without its packing. It stays lazy if it is."""
    attrs = {key: item for key, item in stored.attrs.items() if key not in _ENCODING_KEYS}
    if not stored.attrs.keys() & _PACKING_KEYS or stored.dtype.kind not in "iuf":
        stored.attrs.pop("_FillValue", None)
        return stored
    encoding = {key: stored.attrs[key] for key in _ENCODING_KEYS if key in stored.attrs}
    # In single precision, the coordinates of a map would be off by a part of a pixel.
    encoding |= {key: np.float64(encoding[key]) for key in _PACKING_KEYS if key in encoding}
    attrs = {key: item for key, item in attrs.items() if key not in _RANGE_KEYS}
    return xr.Variable(stored.dims, _by_xarray(stored.data, encoding), attrs)


def with_valid_range(array: xr.DataArray) -> xr.DataArray:
    """Mask what lies outside the valid range of an array that xarray has opened and decoded."""
    stored = np.dtype(array.encoding.get("dtype", array.dtype))
    is_packed = bool(array.encoding.keys() & _PACKING_KEYS)
    kind = {"true": "u", "false": "i"}.get(str(array.encoding.get("_Unsigned")).lower())
    numbers = np.dtype(f"{kind}{stored.itemsize}") if kind and stored.kind in "iu" else stored
    limits = _limits(array.attrs, stored, numbers, is_packed=is_packed)
    if not limits or "source" not in array.encoding:
        return array
    # Half a step more on each side keeps the rounding of unpacked values from mattering.
    margin = np.array([-0.5, 0.5]) * (is_packed and stored.kind in "iu")
    scale, offset = array.encoding.get("scale_factor", 1), array.encoding.get("add_offset", 0)
    low, high = np.sort((np.array(limits, float) + margin) * scale + offset)
    inside = ~((array.variable < low) | (array.variable > high))
    if "mask" in array.coords:
        inside = inside & array["mask"].variable.astype(bool)
    attrs = {key: item for key, item in array.attrs.items() if key not in _RANGE_KEYS}
    if array.dtype.kind == "f":
        array = array.copy(data=array.variable.where(inside).data)
    return (
        array.drop_attrs(deep=False)
        .assign_attrs(attrs)
        .assign_coords(mask=(array.dims, inside.data))
    )


def _by_xarray(stored: Any, encoding: Mapping[str, Any]) -> Any:
    if not encoding:
        return stored
    dims = [f"axis {axis}" for axis in range(stored.ndim)]
    with warnings.catch_warnings():
        # xarray remarks on a variable that has two fill values.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        return xr.decode_cf(xr.Dataset({"values": (dims, stored, encoding)}))["values"].data


def _limits(
    attrs: Mapping[Any, Any], stored: np.dtype[Any], numbers: np.dtype[Any], *, is_packed: bool
) -> tuple[Any, Any] | None:
    """Return the lowest and the highest valid one of the stored `numbers`, if they are stated."""
    limits: list[Any] = [attrs.get("valid_min"), attrs.get("valid_max")]
    if np.size(attrs.get("valid_range", ())) == 2:
        limits = list(np.ravel(attrs["valid_range"]))
    for side, (given, endless) in enumerate(zip(limits, (-np.inf, np.inf), strict=True)):
        limit = np.ravel(given)[0]
        # Some writers state the range of the unpacked values, which they give away by its type.
        is_unpacked = is_packed and stored.kind != "f" and np.asarray(limit).dtype.kind == "f"
        if np.asarray(limit).dtype.kind not in "iuf" or is_unpacked:
            limits[side] = endless
        elif stored.kind == "f":
            with np.errstate(over="ignore"):
                limits[side] = stored.type(limit)
        else:
            is_recast = numbers != stored and limit.dtype.kind != "f"
            limits[side] = limit.astype(numbers) if is_recast else limit
    return None if limits == [-np.inf, np.inf] else (limits[0], limits[1])


def _is_valid(
    block: NDArray[Any], *, limits: Any, unwritten: int | None, stored: np.dtype[Any]
) -> NDArray[np.bool_]:
    low, high = limits or (-np.inf, np.inf)
    is_invalid = (block < low) | (block > high)
    if unwritten is not None:
        is_invalid |= block.view(stored) == stored.type(unwritten)
    return np.asarray(~is_invalid)
