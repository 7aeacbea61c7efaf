"""Preparing a field for NIfTI and NRRD: voxels along x, y and z, their position, and tensors."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import warn
from mfdask.grid.dimensions import spatial_axis
from mfdask.grid.position import LPS_TO_RAS, Position, position_of
from mfdask.io.arrays.blockwise import select
from mfdask.io.arrays.lazy import lazy_values
from mfdask.io.export.raster import in_common_type, ordered_grid_dims


def _xyz_dims(array: xr.DataArray) -> list[Any]:
    """Return the dimension for each of the file's three axes. The array may lack some of them."""
    dims = ordered_grid_dims(array, "xyz")
    return list("xyz") if set(dims) <= set("xyz") else [*dims, None, None][:3]


def voxel_values(array: xr.DataArray) -> da.Array:
    """Return the values on the axes x, y, z, followed by the axes of one voxel's value.

    An axis of the grid that the array lacks gets the length 1.
    """
    dims = _xyz_dims(array)
    present = [dim for dim in dims if dim in array.dims]
    values = lazy_values(array.variable.transpose(*present, *array.attrs["point_dims"]))
    values = select(values, *(slice(None) if dim in present else None for dim in dims))
    return in_common_type(values)


def voxel_position(array: xr.DataArray) -> Position:
    """Return where the `voxel_values` lie, in millimetres if their unit is known."""
    position = position_of(array, _xyz_dims(array))
    for dim, is_stated in zip(position.dims, position.is_stated, strict=True):
        is_length = dim in array.coords and array[dim].dtype.kind in "iuf"
        if is_length and not is_stated and spatial_axis(array, dim):
            warn(f"the coordinates along {dim} are not evenly spaced, so the file counts pixels")
    return position.in_units(["mm"] * 3)


def tensor_to_world(field: xr.DataArray, position: Position) -> NDArray[Any]:
    """Return the matrix M for which M D Mᵀ is a tensor D of the field in RAS coordinates.

    Tensors whose frame is not known are taken to be given along the axes of the grid.
    """
    directions = LPS_TO_RAS[:3, :3] @ position.directions
    return np.array(field.attrs.get("tensor_to_world", directions), float)


def matrices_to_components(
    matrices: da.Array, component_index: Any, rotation: NDArray[Any] | None = None
) -> da.Array:
    """Return the matrices with their two axes replaced by one axis of components.

    `component_index` gives the position of each matrix entry among the components. With a
    `rotation` R, each matrix D is first replaced by R D Rᵀ.
    """
    _, entries = np.unique(component_index, return_index=True)
    dtype = np.result_type(matrices.dtype, np.float32)
    return matrices.rechunk({3: -1, 4: -1}).map_blocks(
        partial(_pick_entries, entries=entries, rotation=rotation, dtype=dtype),
        drop_axis=4,
        chunks=(*matrices.chunks[:3], (len(entries),)),
        meta=np.empty((0,) * 4, dtype),
    )


def _pick_entries(
    matrices: NDArray[Any], *, entries: NDArray[Any], rotation: Any, dtype: Any
) -> NDArray[Any]:
    if rotation is not None:
        with np.errstate(invalid="ignore"):
            matrices = rotation @ matrices @ rotation.T
    return matrices.reshape(*matrices.shape[:3], -1)[..., entries].astype(dtype)
