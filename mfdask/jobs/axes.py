"""Which axes of an array are the grid's, and which are one pixel's."""

import logging
import math

import numpy as np
import xarray as xr

from mfdask.errors import InputError, format_shape, warn, whole_number
from mfdask.io.arrays.axes import CHANNELS
from mfdask.manifolds import Manifold

log = logging.getLogger(__name__)

_CHANNEL_NAMES = (*CHANNELS, "color", "colour", "component")


def arrange(
    array: xr.DataArray,
    kind: str,
    scores: bool,
    space: Manifold,
    ndim: int | None,
    prior_shape: tuple[int, ...] | None,
) -> tuple[xr.DataArray, int]:
    """The array with the grid's dimensions first, and their number."""
    named = array.attrs.get("point_dims")
    if named is None or not set(named) <= set(array.dims):
        named = [dim for dim in array.dims if str(dim).lower() in _CHANNEL_NAMES][:1] or None
    if named:
        array = array.transpose(..., *named)
    if ndim is not None:
        grid = whole_number("ndim", ndim)
    elif named is not None and space.point_ndim in (None, len(named)):
        grid = array.ndim - len(named)
    elif named == [] and space.point_ndim == 1:
        # An image without channels is one class against the rest, unless its pages are classes.
        if array.ndim == 3 and array.shape[0] < min(array.shape[1:]) and array.dims[0] == "z":
            warn(f"the {array.shape[0]} pages are read as slices; for classes, give --ndim 2")
        grid = array.ndim
    elif space.point_ndim is not None:
        grid = array.ndim - space.point_ndim
        square = array.ndim == 2 and array.shape[0] == array.shape[1]
        if scores and array.shape[-1] > 4 and (square or array.shape[-1] > array.shape[0]):
            warn(
                f"of {format_shape(array.shape)}, the last axis is read as {array.shape[-1]} "
                "classes; "
                "move the classes there, or for one map of probabilities give --ndim"
            )
    elif prior_shape is not None and kind != "texture":
        array, grid = _match(array, prior_shape)
    else:
        channels = array.ndim > 3 or (array.ndim > 1 and array.shape[-1] <= 4)
        grid = array.ndim - channels
        if array.ndim == 3 and not channels and array.shape[-1] < min(array.shape[:2]):
            log.info("The array is read as a volume; if its last axis is channels, give --ndim 2.")
    if named == [] and ndim == array.ndim - 1 and array.dims[0] == "z":
        array = array.transpose(..., array.dims[0])
    if scores and grid == array.ndim:
        array = array.expand_dims("channel", -1)
    if not 1 <= grid <= min(3, array.ndim) or space.point_ndim not in (None, array.ndim - grid):
        raise InputError(
            f"an array of {format_shape(array.shape)} is no grid of 1 to 3 axes followed by a "
            "pixel of "
            f"the manifold {kind}; --ndim says how many axes the grid has"
            + ", and tensors need --manifold spd"
            * (array.shape[-2:] == (3, 3) and kind != "spd")
        )
    return array, grid


def _match(array: xr.DataArray, prior_shape: tuple[int, ...]) -> tuple[xr.DataArray, int]:
    size = math.prod(prior_shape)
    if (
        array.ndim > len(prior_shape)
        and array.shape[array.ndim - len(prior_shape) :] == prior_shape
    ):
        return array, array.ndim - len(prior_shape)
    if size == 1:
        return array, array.ndim
    if array.ndim > 2 and math.prod(array.shape[-2:]) == size:
        return array, array.ndim - 2
    matching = [dim for dim in array.dims if array.sizes[dim] == size]
    if len(matching) == 1 and array.ndim > 1 and not str(matching[0]).startswith("dim_"):
        return array.transpose(..., *matching), array.ndim - 1
    raise InputError(
        f"the array is {format_shape(array.shape)}, and does not end in the shape of one prior, "
        f"{format_shape(prior_shape)}"
    )


def with_true_parity(array: xr.DataArray) -> xr.DataArray:
    """A hexagonal map whose attribute still names the shifted rows after it has been cropped."""
    shifted, first = array.attrs.get("hexagonal"), array.attrs.get("first_row")
    if not shifted or first is None or "y" not in array.coords:
        return array
    rows = (array["y"].values - first) / array.attrs["step"][-2]
    if "x" in array.dims[: array.get_axis_num("y")] or not np.allclose(np.diff(rows), 1, atol=0.1):
        raise InputError(
            "a hexagonal map must keep its rows as they follow, and before its columns"
        )
    if round(rows[0]) % 2:
        shifted = "even" if shifted == "odd" else "odd"
    return array.assign_attrs(hexagonal=shifted, first_row=float(array["y"][0]))
