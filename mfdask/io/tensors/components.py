"""Turning an array whose last axis holds the components of tensors into a field of matrices."""

import math
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError, format_shape
from mfdask.io.arrays.blockwise import is_blockwise, without_dim
from mfdask.io.arrays.lazy import check_shape_and_dtype, plan_chunks
from mfdask.io.tensors.order import NO_TENSORS, ORDERS, choose_order, parse_order
from mfdask.workers.array_parts import ArrayParts

_SAMPLED_CHUNKS = 16
_MAX_VOXELS_PER_CHUNK = 2048
# The search for usable voxels ends after about this many, so that it takes the same time in any
# volume. Of very large chunks, a few are read all the same.
_MAX_VOXELS_READ = 2**26
_LEAST_CHUNKS_READ = 3


def _chunks_to_read(values: da.Array) -> int:
    return max(_MAX_VOXELS_READ // math.prod(values.chunksize[:-1]), _LEAST_CHUNKS_READ)


def is_searched_whole(values: da.Array) -> bool:
    """Return whether an empty sample shows that `values` has no usable voxel at all."""
    return bool(values.npartitions <= _chunks_to_read(values))


def _chunk_order(values: da.Array) -> list[tuple[int, ...]]:
    """Return the chunks to visit, in a fixed random order. Tissue is likeliest in the centre."""
    numbers = np.random.default_rng(0).permutation(values.npartitions)[: _chunks_to_read(values)]
    order = [tuple(map(int, np.unravel_index(number, values.numblocks))) for number in numbers]
    centre = tuple(count // 2 for count in values.numblocks)
    return order if centre in order else [*order, centre]


def _chunk(parts: ArrayParts, index: tuple[int, ...]) -> Any:
    """Return one chunk as a lazy object, whose graph is made without listing the other chunks."""
    if not is_blockwise(parts.array):
        return parts.array.blocks[index]
    box = tuple(slice(edges[i], edges[i + 1]) for edges, i in zip(parts.edges, index, strict=True))
    return dask.delayed(partial(parts.part(box).compute, index))()


def sample_voxels(values: da.Array, scheduler: Any = dask.get) -> NDArray[Any]:
    """Return finite, non-zero voxels from all over `values`, with the shape (voxels, components).

    The last axis of `values` must be one chunk. A bounded number of chunks is visited, until enough
    of them have held usable voxels. Each contributes in proportion to how many it holds, so that a
    corner with some noise cannot outweigh the tissue.
    """
    parts = ArrayParts(values)
    found: list[tuple[int, NDArray[Any]]] = []
    for index in _chunk_order(values):
        chunk = _chunk(parts, index).compute(scheduler=scheduler)
        if not chunk.any():
            continue
        voxels = chunk.reshape(-1, values.shape[-1])
        usable = np.flatnonzero(np.isfinite(voxels).all(axis=1) & voxels.any(axis=1))
        if len(usable):
            picked = np.random.default_rng(0).permutation(usable)[:_MAX_VOXELS_PER_CHUNK]
            found.append((len(usable), voxels[picked].astype(np.float64)))
        if len(found) == _SAMPLED_CHUNKS:
            break
    fraction = min(1, _MAX_VOXELS_PER_CHUNK / max((count for count, _ in found), default=1))
    shares = [voxels[: int(np.ceil(count * fraction))] for count, voxels in found]
    return np.concatenate([np.empty((0, values.shape[-1])), *shares])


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
    if array.chunks is None:
        sides = plan_chunks(array.shape, array.dtype.itemsize, unsplit_axes=[array.ndim - 1])
        array = array.chunk(dict(zip(array.dims, sides, strict=True)))
    values = array.data.rechunk({-1: -1})
    # The caller's array may live on a cluster, so the caller's scheduler must do the sampling.
    voxels = sample_voxels(values, scheduler=None)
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
