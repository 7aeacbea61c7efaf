"""Putting the axes of a microscope image (time, channel, z, y, x) into the order of a field."""

from collections.abc import Sequence
from typing import Any

import dask.array as da
import xarray as xr

from mfdask.errors import InputError, format_shape
from mfdask.io.arrays.blockwise import select

IMAGE_DIMS = ["time", "z", "y", "x"]
_TIME_AS_Z = "The time axis is read as z."


def channel_axes(roles: Sequence[str]) -> list[int]:
    return [axis for axis, role in enumerate(roles) if role == "c"]


def to_image_axes(values: da.Array, roles: Sequence[str], notes: list[str]) -> da.Array:
    """Return `values` on the axes ((time,) z,) y, x, channel.

    `roles` has a letter for each axis: "z", "y", "x", "c" for channels, "t" for time, or any other.
    Axes of length 1 are dropped, and several axes of channels are merged. One axis that is neither
    y, x nor channels becomes z. If that is time, a sentence is added to `notes`. Time keeps an
    axis of its own only beside such a z.
    """
    kept = [role for role, size in zip(roles, values.shape, strict=True) if size > 1]
    values = select(values, *(slice(None) if size > 1 else 0 for size in values.shape))
    for role in "yxc":
        if role not in kept:
            values = select(values, ..., None)
            kept.append(role)
    channels = channel_axes(kept)
    plane_axes = [kept.index("y"), kept.index("x")]
    stack_axes = [axis for axis in range(len(kept)) if axis not in channels + plane_axes]
    stack_axes.sort(key=lambda axis: kept[axis] != "t")
    if len(stack_axes) > 1 + ("t" in kept):
        sizes = format_shape(values.shape[axis] for axis in stack_axes)
        raise InputError(
            f"the image has {len(stack_axes)} axes ({sizes}) besides y, x and the channels, but a "
            "grid has at most three axes; save one volume at a time"
        )
    if len(stack_axes) == 1 and "t" in kept:
        notes.append(_TIME_AS_Z)
    values = values.transpose(stack_axes + plane_axes + channels)
    if len(channels) > 1:
        grid_shape = values.shape[: len(stack_axes) + 2]
        return values.reshape(*grid_shape, -1)
    return values


def image_field(
    values: da.Array,
    coords: dict[str, Any],
    *,
    format_name: str,
    notes: list[str],
    names: Sequence[str] | None = None,
) -> xr.DataArray:
    """Return the field for `values` on the axes ((time,) z,) y, x, channel.

    An image with one channel gets no channel axis. `names` are kept if each channel has its own.
    """
    if names and all(names) and len(set(names)) == len(names) == values.shape[-1] > 1:
        coords = coords | {"channel": list(names)}
    grid_dims = IMAGE_DIMS[1 - values.ndim :]
    point_dims = ["channel"] if values.shape[-1] > 1 else []
    attrs: dict[str, Any] = {"format": format_name, "point_dims": point_dims, "notes": notes}
    if _TIME_AS_Z in notes:
        attrs["z_is_time"] = True
    values = values if point_dims else select(values, ..., 0)
    return xr.DataArray(values, coords, grid_dims + point_dims, name="field", attrs=attrs)
