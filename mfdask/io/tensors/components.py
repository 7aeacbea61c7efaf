"""Turning an array whose last axis holds the components of tensors into a field of matrices."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from mfdask.errors import InputError, format_shape
from mfdask.io.arrays.blockwise import without_dim
from mfdask.io.arrays.lazy import check_shape_and_dtype, lazy_values
from mfdask.io.arrays.sampling import is_searched_whole, sample_pixels
from mfdask.io.tensors.order import NO_TENSORS, ORDERS, choose_order, parse_order


def components_to_matrices(values: da.Array, component_index: Any) -> da.Array:
    """Return floating-point matrices in place of the last axis of `values`.

    `component_index` gives the position of each matrix entry among the components.
    """
    component_index = np.asarray(component_index)
    rows, columns = component_index.shape
    dtype = np.result_type(values.dtype, np.float32)
    return values.astype(dtype).map_blocks(
        np.take,
        component_index,
        axis=-1,
        chunks=(*values.chunks[:-1], (rows,), (columns,)),
        new_axis=values.ndim,
        meta=np.empty((0,) * (values.ndim + 1), dtype),
    )


def tensor_field(
    matrices: da.Array, grid_dims: Any, *, coords: Any, attrs: dict[str, Any]
) -> xr.DataArray:
    """Return the field for `matrices`, which have the axes of the grid and then row and column."""
    attrs = attrs | {"manifold": "spd", "point_dims": ["row", "column"]}
    return xr.DataArray(matrices, coords, [*grid_dims, "row", "column"], name="field", attrs=attrs)


def from_components(array: xr.DataArray, order: str | None, stack_ndim: int = 0) -> xr.DataArray:
    """Return a field of tensors from an array whose last axis holds their six components."""
    given = parse_order(order)
    if given == NO_TENSORS:
        return array
    check_shape_and_dtype(array.shape, array.dtype)
    if array.ndim == 5 and array.shape[3] == 1 and not stack_ndim:
        # NIfTI's layout for symmetric matrices has a time axis of length 1 before the components.
        array = without_dim(array, array.dims[3])
    if array.shape[-1] != 6 or not 2 <= array.ndim - stack_ndim <= 4:
        raise InputError(
            "tensors need one to three axes for the grid and a last axis of six components, "
            f"but this array has the shape {format_shape(array.shape)}"
        )
    values = lazy_values(array, unsplit_axes=[array.ndim - 1]).rechunk({-1: -1})
    # The caller's array may live on a cluster, so the caller's scheduler must do the sampling.
    voxels = sample_pixels(values, scheduler=None)
    order, note = choose_order(
        voxels,
        given=given,
        expected="lower",
        in_header=False,
        searched_whole=is_searched_whole(values),
    )
    attrs = array.attrs | {"tensor_order": order, "notes": [*array.attrs.get("notes", []), note]}
    attrs.pop("manifold_settings", None)
    coords = {
        name: coord.variable
        for name, coord in array.coords.items()
        if array.dims[-1] not in coord.dims
    }
    matrices = components_to_matrices(values, ORDERS[order])
    return tensor_field(matrices, array.dims[:-1], coords=coords, attrs=attrs)
