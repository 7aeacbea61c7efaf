"""Microscopy's axes (time, channel, z, y, x, in any order) as a field's dimensions."""

from collections.abc import Sequence
from typing import Any

import dask.array as da
import xarray as xr

from mfdask.errors import InputError, format_shape

CHANNELS = ("channel", "channels", "c", "band", "bands", "rgb", "class", "classes")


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
            f"has {len(stack)} axes ({format_shape(values.shape[axis] for axis in stack)}) "
            "besides y, x "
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
