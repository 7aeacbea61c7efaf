"""Microscopy's axes (time, channel, z, y, x, in any order) as a field's dimensions."""

from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from mfdask.errors import InputError, times

CHANNELS = ("channel", "channels", "c", "band", "bands", "rgb", "class", "classes")
_UNITS = {
    "m": ("meter", "metre"),
    "cm": ("centimeter", "centimetre"),
    "mm": ("millimeter", "millimetre"),
    "um": ("micrometer", "micrometre", "micron", "microns", "µm", "\u03bcm", "\\u00b5m"),
    "nm": ("nanometer", "nanometre"),
}
MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "nm": 1e-6}


def short_unit(unit: object) -> str | None:
    """One spelling for each unit of length. Other units pass unchanged."""
    word = str(unit or "").strip().lower()
    return next((short for short, names in _UNITS.items() if word in names), word or None)


def long_unit(short: str) -> str:
    return _UNITS[short][0]


def coordinate(
    dim: str, size: int, step: float, unit: object, start: float = 0.0
) -> tuple[str, Any, dict[str, str]]:
    short = short_unit(unit)
    return dim, start + step * np.arange(size), {"units": short} if short else {}


def spacing(array: xr.DataArray, dim: str) -> tuple[float, str]:
    """The mean step along `dim`, and its unit: 1 and "" where the coordinates give none."""
    if dim not in array.coords or array[dim].dtype.kind not in "iuf" or array.sizes[dim] < 2:
        return 1.0, ""
    values = array[dim].values
    step = abs(float(values[-1]) - float(values[0])) / (len(values) - 1)
    return (step, str(array[dim].attrs.get("units", ""))) if 0 < step < np.inf else (1.0, "")


def arrange(values: da.Array, roles: Sequence[str], notes: list[str]) -> da.Array:
    """`values` on the axes (z,) y, x, channel, where `roles` calls each "z", "y", "x" or "c".

    Axes of length 1 go. Any other axis, such as time, stands in for one that is absent.
    """
    kept = [role for role, size in zip(roles, values.shape, strict=True) if size > 1]
    values = values[tuple(slice(None) if size > 1 else 0 for size in values.shape)]
    for role in "yxc":
        if role not in kept:
            values, kept = values[..., None], [*kept, role]
    channels = [axis for axis, role in enumerate(kept) if role == "c"]
    plane = [kept.index("y"), kept.index("x")]
    stack = [axis for axis in range(len(kept)) if axis not in channels + plane]
    if len(stack) > 1:
        raise InputError(
            f"has {len(stack)} axes ({times(values.shape[axis] for axis in stack)}) besides y, x "
            "and the channels, and a grid has at most three; save one volume at a time"
        )
    if stack and kept[stack[0]] == "t":
        notes.append("The time axis is read as z.")
    values = values.transpose(stack + plane + channels)
    return values.reshape(*values.shape[: len(stack) + 2], -1) if len(channels) > 1 else values


def image_field(
    values: da.Array, coords: dict[str, Any], kind: str, notes: list[str]
) -> xr.DataArray:
    """The field for `values` on the axes (z,) y, x, channel. A single channel needs no axis."""
    grid = ["z", "y", "x"][1 - values.ndim :]
    point_dims = ["channel"] if values.shape[-1] > 1 else []
    attrs = {"format": kind, "point_dims": point_dims, "notes": notes}
    values = values if point_dims else values[..., 0]
    return xr.DataArray(values, coords, grid + point_dims, name="field", attrs=attrs)
