"""Decides which axes of an array form the grid, and which hold the values of one pixel."""

import logging
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mfdask.errors import InputError, format_shape, unknown_choice, warn, whole_number
from mfdask.grid.dimensions import cf_axis, channel_dims, role_of
from mfdask.io.arrays.blockwise import with_unit_dim, without_dim
from mfdask.manifolds import Manifold

log = logging.getLogger(__name__)

Dims = list[Hashable]


def with_named_axes(
    array: xr.DataArray, *, each: Any, channel_dim: Any
) -> tuple[xr.DataArray, int]:
    """Put the dimensions `each` first and `channel_dim` last, and count the first.

    Both are names with commas between them, or lists of names. A number is a position.
    """
    if array.attrs.get("z_is_time") and "z" in array.dims and "time" in words(each):
        array = array.rename(z="time")
    for name in words(each):
        if name in array.coords and not array.coords[name].ndim:
            array = with_unit_dim(array, name, first=True)
    stack, pixel = _dims_named(array, each, "each"), _dims_named(array, channel_dim, "channel_dim")
    if len({*stack, *pixel}) < len(stack) + len(pixel):
        raise InputError("each and channel_dim may name a dimension only once")
    if len(stack) + len(pixel) >= array.ndim:
        raise InputError(
            f"each and channel_dim name all of its dimensions ({_listed(array.dims)}), so none is "
            "left to label along"
        )
    if not stack and not pixel:
        return array, 0
    array = array.transpose(*sorted(stack, key=array.dims.index), ..., *pixel)
    stated = pixel or array.attrs.get("point_dims")
    if stated is not None:
        array = array.assign_attrs(point_dims=[dim for dim in stated if dim not in stack])
    return array, len(stack)


def words(given: Any) -> list[Any]:
    """Return the names in a text with commas, or in a list."""
    if isinstance(given, str):
        return [word.strip() for word in given.split(",")]
    return [] if given is None else list(given) if isinstance(given, Sequence) else [given]


def _dims_named(array: xr.DataArray, given: Any, option: str) -> Dims:
    known: dict[str, Hashable] = {str(n): dim for n, dim in enumerate(array.dims)}
    known |= {str(dim): dim for dim in array.dims}
    for word in words(given):
        if str(word) not in known:
            raise unknown_choice(f"dimension for {option}", word, map(str, array.dims))
    return [known[str(word)] for word in words(given)]


def _listed(dims: Sequence[Hashable]) -> str:
    return ", ".join(map(str, dims))


@dataclass(frozen=True)
class PixelHints:
    """What is known about one pixel, apart from what the array says."""

    kind: str  # the user's name for `manifold`
    manifold: Manifold
    holds_scores: bool  # whether the values are those of a classifier
    ndim: int | None  # the number of axes that the user says a slice has
    prior_shape: tuple[int, ...] | None


def arrange_axes(
    array: xr.DataArray, stack_ndim: int, hints: PixelHints
) -> tuple[xr.DataArray, int]:
    """Return the array with the grid's dimensions first, and the number of those dimensions.

    The first `stack_ndim` dimensions stay where they are, and count as part of the grid.
    """
    dims = list(array.dims[stack_ndim:])
    pixel = _pixel_dims(array, dims, hints)
    grid = [dim for dim in dims if dim not in pixel]
    if hints.ndim is not None:
        # Channels that the user counts as an axis of the grid are its last.
        grid.sort(key=(_stated_dims(array, dims) or ()).__contains__)
    if len(grid) > 3 and hints.ndim is None:
        # The longest stays if all have the length 1.
        for dim in sorted(grid, key=array.sizes.__getitem__)[:-1]:
            if array.sizes[dim] == 1:
                array = without_dim(array, dim, keep_coords=True)
                grid.remove(dim)
    array = array.transpose(..., *grid, *pixel)
    if hints.holds_scores and not pixel:
        pixel = ["class" if "channel" in array.dims else "channel"]
        array = with_unit_dim(array, pixel[0], first=False)
    if not 1 <= len(grid) <= 3 or hints.manifold.point_ndim not in (None, len(pixel)):
        raise _no_grid_error(array, grid, hints)
    return array, stack_ndim + len(grid)


def _no_grid_error(array: xr.DataArray, grid: Dims, hints: PixelHints) -> InputError:
    if len(grid) > 3 and hints.ndim is None:
        others = [dim for dim in grid if role_of(array, dim) != "space"] or grid
        times = [dim for dim in others if role_of(array, dim) == "time"]
        example = ",".join(
            map(str, (times + [d for d in others if d not in times])[: len(grid) - 3])
        )
        return InputError(
            f"its grid would have the {len(grid)} axes {_listed(grid)}, but the filter smooths "
            f"along 1 to 3 axes; give --each {example} to label each index of that apart, or "
            "--channel-dim for an axis that holds the values of a pixel"
        )
    may_be_tensors = array.shape[-2:] == (3, 3) and hints.manifold.point_ndim != 2
    hint = ", and tensors need --manifold spd" if may_be_tensors else ""
    return InputError(
        f"an array of {format_shape(array.shape)} cannot be read as a grid of 1 to 3 axes "
        f"followed by the values of a pixel on the manifold {hints.kind}; --ndim says how many "
        f"axes the grid has{hint}"
    )


def _stated_dims(array: xr.DataArray, dims: Dims) -> Dims | None:
    """Return the dimensions that an array names for a pixel: [] for a number, or else None."""
    stated = array.attrs.get("point_dims")
    if stated is None or not set(stated) <= set(dims):
        return [dim for dim in channel_dims(array) if dim in dims] or None
    return list(stated)


def _pixel_dims(array: xr.DataArray, dims: Dims, hints: PixelHints) -> Dims:
    """Return those of `dims` that hold the values of one pixel.

    The first of these that is known decides: the user's `ndim`, the names of the dimensions, the
    manifold, the shape of one prior, and the length of the last axis.
    """
    stated = _stated_dims(array, dims)
    dims = [dim for dim in dims if dim not in (stated or ())] + list(stated or ())
    shape = tuple(array.sizes[dim] for dim in dims)
    point_ndim = hints.manifold.point_ndim
    if hints.ndim is not None:
        ndim = whole_number("ndim", hints.ndim)
        if ndim > len(dims):
            raise _no_grid_error(array, dims, hints)
        # The user may say that the pages of a stack are the values of a pixel, and not slices.
        has_pages = stated == [] and ndim == len(dims) - 1 and dims[0] == "z"
        return dims[:1] if has_pages else dims[ndim:]
    if stated is not None and point_ndim in (None, len(stated)):
        return list(stated)
    if stated == [] and point_ndim == 1:
        # An image without channels is one class against the rest, unless its pages are classes.
        if len(dims) == 3 and shape[0] < min(shape[1:]) and dims[0] == "z":
            warn(
                f"the {shape[0]} pages are read as slices of a volume; if they are classes, "
                "give --ndim 2"
            )
        return []
    # The two axes of a matrix may well be called x and y.
    free = [d for d in dims if role_of(array, d) != "space" and cf_axis(array, d) != "T"]
    free = dims if point_ndim == 2 else free
    if point_ndim is not None:
        is_square = len(dims) == 2 and shape[0] == shape[1]
        is_long = shape[-1] > 4 and (is_square or shape[-1] > shape[0])
        if hints.holds_scores and is_long and dims[-1] in free:
            warn(
                f"the array is {format_shape(shape)}, and its last axis is read as {shape[-1]} "
                "classes; move the classes to the last axis, or for one map of probabilities give "
                "--ndim"
            )
        free = [dim for dim in free if dim == dims[-1] or role_of(array, dim) != "time"]
        return free[-point_ndim:] if point_ndim else []
    if hints.prior_shape is not None and hints.kind != "texture":
        return _dims_like_prior(array, dims, free=free, prior_shape=hints.prior_shape)
    long = [dim for dim in dims if array.sizes[dim] > 1]
    if long and (
        len(dims) > 4 or (len(dims) == 4 and shape[0] == 1 and shape[-1] > 4 and len(long) < 3)
    ):
        # Only the axes of length 1 give the array this number of axes.
        dims, shape = long, tuple(n for n in shape if n > 1)
    has_channels = len(shape) > 3 or (len(shape) > 1 and shape[-1] <= 4)
    if dims[-1] not in free or not has_channels:
        is_short = len(dims) == 3 and shape[-1] < min(shape[:2])
        if is_short and dims[-1] in free:
            log.info("The array is read as a volume; if its last axis is channels, give --ndim 2.")
        return []
    if role_of(array, dims[-1]) == "time" and shape[-1] > 1:
        warn(
            f"the last axis, {dims[-1]}, is read as the values of a pixel; give --each {dims[-1]} "
            f"to label each time apart, or --channel-dim {dims[-1]} to keep this reading"
        )
    return dims[-1:]


def _dims_like_prior(
    array: xr.DataArray, dims: Dims, *, free: Dims, prior_shape: tuple[int, ...]
) -> Dims:
    """Return the dimensions that have the shape of one prior. Only those in `free` can."""
    shape = tuple(array.sizes[dim] for dim in dims)
    size = math.prod(prior_shape)
    start = len(dims) - len(prior_shape)
    if start > 0 and shape[start:] == prior_shape and set(dims[start:]) <= set(free):
        return dims[start:]
    if size == 1:
        return []
    if len(dims) > 2 and math.prod(shape[-2:]) == size and set(dims[-2:]) <= set(free):
        return dims[-2:]
    matching = [dim for dim in free if array.sizes[dim] == size]
    if len(matching) == 1 and len(dims) > 1 and not str(matching[0]).startswith("dim_"):
        return matching
    along_space = "" if free == dims else ", and axes in space hold no such values"
    raise InputError(
        f"the array is {format_shape(shape)}, and does not end in the shape of one prior, "
        f"{format_shape(prior_shape)}; each prior needs as many values as a pixel has{along_space}"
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
