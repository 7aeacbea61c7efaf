"""Preparing a field for NIfTI and NRRD: voxels along x, y and z, and their position in the world.

World coordinates are RAS: x points to the subject's right, y to the front (anterior) and z upwards
(superior).
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.grid.units import MILLIMETRES
from mfdask.io.arrays.blockwise import select
from mfdask.io.export.raster import ExportAxis, even_axis, ordered_grid_dims
from mfdask.io.export.staging import lazy_values

# Neither NIfTI nor NRRD has booleans or 16-bit floats.
_WIDER_TYPES = {"b1": "u1", "f2": "f4"}


@dataclass(frozen=True, eq=False)
class Placement:
    """The position of a grid in the world."""

    affine: NDArray[Any]
    """The 4 x 4 matrix that takes voxel indices to RAS coordinates."""
    in_millimetres: bool
    """Whether the coordinates are millimetres. Otherwise their unit is not known."""
    same_as_input: bool = False
    """Whether the header of the input file still describes this grid, which a crop would change."""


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
    return values.astype(_WIDER_TYPES.get(values.dtype.str[1:], values.dtype))


def placement_of(array: xr.DataArray) -> Placement:
    """Return where an array lies: according to its input file or else to its coordinates."""
    dims = _xyz_dims(array)
    axes = [even_axis(array, dim) for dim in dims]
    has_unit = any(axis is not None and axis.unit for axis in axes)
    if "affine" in array.attrs and ("nifti" in array.attrs or "nrrd" in array.attrs):
        affine = np.array(array.attrs["affine"], float)
        crop = _crop_transform(affine, axes, [array.sizes.get(dim, 1) for dim in dims])
        return Placement(affine @ crop, has_unit, same_as_input=np.array_equal(crop, np.eye(4)))
    affine = np.eye(4)
    # ITK gives a plain image these directions, so the labels will lie on top of that image.
    for n, sign in enumerate((-1, -1, 1)):
        axis = axes[n] or ExportAxis()
        scale = MILLIMETRES.get(axis.unit or "", 1.0) * sign
        affine[n, n] = axis.step * scale
        affine[n, 3] = axis.start * scale
    # Adding 0.0 turns -0.0 into 0.0.
    return Placement(affine + 0.0, has_unit)


def _crop_transform(
    affine: NDArray[Any], axes: list[ExportAxis | None], sizes: list[int]
) -> NDArray[Any]:
    """Return the 4 x 4 matrix that takes an array's indices to those of the file it was read from.

    A cropped array keeps the attributes of the whole, so only its coordinates tell where it lies.
    """
    crop = np.eye(4)
    for n, (axis, size) in enumerate(zip(axes, sizes, strict=True)):
        if axis is not None:
            voxel_size = np.linalg.norm(affine[:3, n])
            in_voxels = np.array([axis.step if size > 1 else voxel_size, axis.start]) / voxel_size
            rounded = np.rint(in_voxels)
            step, start = np.where(np.abs(in_voxels - rounded) < 1e-4, rounded, in_voxels)
            crop[n, n] = step
            crop[n, 3] = start
    return crop


def tensor_to_world(field: xr.DataArray, placement: Placement) -> NDArray[Any]:
    """Return the matrix M for which M D Mᵀ is a tensor D of the field in RAS coordinates.

    Tensors whose frame is not known are taken to be given along the axes of the grid.
    """
    directions = placement.affine[:3, :3] / np.linalg.norm(placement.affine[:3, :3], axis=0)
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
