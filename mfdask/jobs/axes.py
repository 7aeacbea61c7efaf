"""Decides which axes of an array form the grid, and which hold the values of one pixel."""

import logging
import math

import numpy as np
import xarray as xr

from mfdask.errors import InputError, format_shape, warn, whole_number
from mfdask.io.arrays.axes import CHANNEL_DIMS
from mfdask.io.arrays.blockwise import with_channel_dim
from mfdask.manifolds import Manifold

log = logging.getLogger(__name__)

_CHANNEL_NAMES = (*CHANNEL_DIMS, "color", "colour", "component")


def arrange_axes(
    array: xr.DataArray,
    *,
    kind: str,
    holds_scores: bool,
    manifold: Manifold,
    ndim: int | None,
    prior_shape: tuple[int, ...] | None,
) -> tuple[xr.DataArray, int]:
    """Return the array with the grid's dimensions first, and the number of those dimensions.

    `kind` is the user's name for `manifold`, and `holds_scores` says that the values are those of a
    classifier. The first of these that is known decides: the user's `ndim`, the names of the
    dimensions, the manifold, the shape of one prior, and the length of the last axis.
    """
    # None means that the pixel's dimensions are not known, and [] that a pixel is one number.
    pixel_dims = array.attrs.get("point_dims")
    if pixel_dims is None or not set(pixel_dims) <= set(array.dims):
        channel_dims = [dim for dim in array.dims if str(dim).lower() in _CHANNEL_NAMES]
        pixel_dims = channel_dims[:1] or None
    if pixel_dims:
        array = array.transpose(..., *pixel_dims)
    if ndim is not None:
        grid_ndim = whole_number("ndim", ndim)
    elif pixel_dims is not None and manifold.point_ndim in (None, len(pixel_dims)):
        grid_ndim = array.ndim - len(pixel_dims)
    elif pixel_dims == [] and manifold.point_ndim == 1:
        # An image without channels is one class against the rest, unless its pages are classes.
        if array.ndim == 3 and array.shape[0] < min(array.shape[1:]) and array.dims[0] == "z":
            warn(
                f"the {array.shape[0]} pages are read as slices of a volume; if they are classes, "
                "give --ndim 2"
            )
        grid_ndim = array.ndim
    elif manifold.point_ndim is not None:
        grid_ndim = array.ndim - manifold.point_ndim
        square = array.ndim == 2 and array.shape[0] == array.shape[1]
        if holds_scores and array.shape[-1] > 4 and (square or array.shape[-1] > array.shape[0]):
            warn(
                f"the array is {format_shape(array.shape)}, and its last axis is read as "
                f"{array.shape[-1]} classes; move the classes to the last axis, or for one map of "
                "probabilities give --ndim"
            )
    elif prior_shape is not None and kind != "texture":
        array, grid_ndim = _match_prior_shape(array, prior_shape)
    else:
        has_channels = array.ndim > 3 or (array.ndim > 1 and array.shape[-1] <= 4)
        grid_ndim = array.ndim - 1 if has_channels else array.ndim
        if array.ndim == 3 and not has_channels and array.shape[-1] < min(array.shape[:2]):
            log.info("The array is read as a volume; if its last axis is channels, give --ndim 2.")
    if pixel_dims == [] and ndim == array.ndim - 1 and array.dims[0] == "z":
        # The user says that the pages of a stack are the values of a pixel, and not slices.
        array = array.transpose(..., array.dims[0])
    if holds_scores and grid_ndim == array.ndim:
        array = with_channel_dim(array)
    pixel_fits = manifold.point_ndim in (None, array.ndim - grid_ndim)
    if not 1 <= grid_ndim <= min(3, array.ndim) or not pixel_fits:
        may_be_tensors = array.shape[-2:] == (3, 3) and kind != "spd"
        hint = ", and tensors need --manifold spd" if may_be_tensors else ""
        raise InputError(
            f"an array of {format_shape(array.shape)} cannot be read as a grid of 1 to 3 axes "
            f"followed by the values of a pixel on the manifold {kind}; --ndim says how many axes "
            f"the grid has{hint}"
        )
    return array, grid_ndim


def _match_prior_shape(
    array: xr.DataArray, prior_shape: tuple[int, ...]
) -> tuple[xr.DataArray, int]:
    """Find the axes that have the shape of one prior. Return the same as `arrange_axes`."""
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
        f"{format_shape(prior_shape)}; each prior needs as many values as a pixel has"
    )


def with_current_shifted_rows(array: xr.DataArray) -> xr.DataArray:
    """Correct the attribute that says whether the odd or the even rows of a map are shifted.

    On a hexagonal grid the two swap if an odd number of rows has been cropped from the start.
    """
    shifted = array.attrs.get("hexagonal")
    first = array.attrs.get("first_row")
    if not shifted or first is None or "y" not in array.coords:
        return array
    rows = (array["y"].values - first) / array.attrs["step"][-2]
    if "x" in array.dims[: array.get_axis_num("y")] or not np.allclose(np.diff(rows), 1, atol=0.1):
        raise InputError(
            "a hexagonal map must keep its rows in order and without gaps, and y must come before "
            "x; crop it only with slices of step 1, and do not transpose it"
        )
    if round(rows[0]) % 2:
        shifted = "even" if shifted == "odd" else "odd"
    return array.assign_attrs(hexagonal=shifted, first_row=float(array["y"][0]))
