"""A field as medical formats see it: voxels along x, y and z, placed in the world."""

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.grid.units import MILLIMETRES
from mfdask.io.export.raster import ExportAxis, axis_of, grid_dims
from mfdask.io.export.staging import lazy_values


@dataclass(frozen=True, eq=False)
class Placement:
    """`affine` takes indices to RAS. It is `original` if the input's header still describes it."""

    affine: NDArray[Any]
    in_millimetres: bool
    original: bool = False


def _dims(array: xr.DataArray) -> list[Any]:
    """The dimension along each of the three axes. One that the array lacks has length 1."""
    dims = grid_dims(array, "xyz")
    return list("xyz") if set(dims) <= set("xyz") else [*dims, None, None][:3]


def voxels(array: xr.DataArray) -> da.Array:
    """The values on the axes x, y, z, then those of a voxel's value."""
    dims = _dims(array)
    present = [dim for dim in dims if dim in array.dims]
    values = lazy_values(array.variable.transpose(*present, *array.attrs["point_dims"]))
    values = values[tuple(slice(None) if dim in present else None for dim in dims)]
    # Neither format has these types.
    return values.astype({"b1": "u1", "f2": "f4"}.get(values.dtype.str[1:], values.dtype))


def placement_of(array: xr.DataArray) -> Placement:
    dims = _dims(array)
    axes = [axis_of(array, dim) for dim in dims]
    known = any(axis is not None and axis.unit for axis in axes)
    if "affine" in array.attrs and ("nifti" in array.attrs or "nrrd" in array.attrs):
        affine = np.array(array.attrs["affine"], float)
        part = _part_of_grid(affine, axes, [array.sizes.get(dim, 1) for dim in dims])
        return Placement(affine @ part, known, np.array_equal(part, np.eye(4)))
    affine = np.eye(4)
    for n, axis in enumerate(axis or ExportAxis() for axis in axes):
        # ITK gives a plain image these directions, so the labels will lie on top of it.
        scale = MILLIMETRES.get(axis.unit or "", 1.0) * (1 if n == 2 else -1)
        affine[n, n], affine[n, 3] = axis.step * scale, axis.start * scale
    return Placement(affine + 0.0, known)


def _part_of_grid(
    affine: NDArray[Any], axes: list[ExportAxis | None], sizes: list[int]
) -> NDArray[Any]:
    """The map from these indices to the file's. A crop keeps the attributes, and only its
    coordinates tell where it lies."""
    part = np.eye(4)
    for n, (axis, size) in enumerate(zip(axes, sizes, strict=True)):
        if axis is not None:
            spacing = np.linalg.norm(affine[:3, n])
            found = np.array([axis.step if size > 1 else spacing, axis.start]) / spacing
            whole = np.rint(found)
            part[n, n], part[n, 3] = np.where(np.abs(found - whole) < 1e-4, whole, found)
    return part


def frame_of(field: xr.DataArray, place: Placement) -> NDArray[Any]:
    """M with RAS tensor = M D M'. Tensors of unknown frame are taken to be in the grid's axes."""
    axes = place.affine[:3, :3] / np.linalg.norm(place.affine[:3, :3], axis=0)
    return np.array(field.attrs.get("tensor_to_world", axes), float)


def components(matrices: da.Array, index: Any, turn: NDArray[Any] | None = None) -> da.Array:
    """The inverse of reading: each entry of `turn` D `turn`' goes to the component at `index`."""
    _, entries = np.unique(index, return_index=True)
    dtype = np.result_type(matrices.dtype, np.float32)
    return matrices.rechunk({3: -1, 4: -1}).map_blocks(
        _pack,
        entries,
        turn,
        dtype,
        drop_axis=4,
        chunks=(*matrices.chunks[:3], (len(entries),)),
        meta=np.empty((0,) * 4, dtype),
    )


def _pack(matrices: NDArray[Any], entries: NDArray[Any], turn: Any, dtype: Any) -> NDArray[Any]:
    if turn is not None:
        with np.errstate(invalid="ignore"):
            matrices = turn @ matrices @ turn.T
    return matrices.reshape(*matrices.shape[:3], -1)[..., entries].astype(dtype)
