"""Operations on Dask arrays that keep their graphs small.

Dask's own slicing, reshaping and rechunking list a task for every block, which the driver would
have to do for the whole field. These add only a rule, from which a worker derives its own tasks.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray

from mfdask.internals.dask import is_rule
from mfdask.io.arrays.computing import read_from
from mfdask.io.arrays.lazy import lazy_array
from mfdask.workers.array_parts import ArrayParts

_WHOLE = slice(None)


def is_blockwise(values: da.Array) -> bool:
    """Return whether the graph of an array consists of rules, and lists no blocks."""
    graph = values.dask
    return all(
        is_rule(layer) or (len(layer) == 1 and not graph.dependencies[name])
        for name, layer in graph.layers.items()
    )


def select(values: da.Array, *key: Any) -> da.Array:
    """Return ``values[key]``. Axes that are indexed or cut must be short, as those of a pixel are.

    The key may hold integers, slices, one list, None for a new axis, and one Ellipsis.
    """
    at = key.index(...) if ... in key else len(key)
    skipped = values.ndim - sum(item is not None and item is not ... for item in key)
    key = (*key[:at], *[_WHOLE] * skipped, *key[at + 1 :])
    if all(item == _WHOLE for item in key):
        return values
    axes = iter(range(values.ndim))
    new_axes: dict[int, int] = {}
    kept, lengths, joined = [], {}, {}
    for item in key:
        axis = values.ndim + len(new_axes) if item is None else next(axes)
        if item is None:
            new_axes[axis] = 1
        elif item != _WHOLE:
            joined[axis] = -1
            if not isinstance(item, slice | list):
                continue
            lengths[axis] = len(np.arange(values.shape[axis])[item])
        kept.append(axis)
    return da.blockwise(
        partial(_item, key=key),
        kept,
        values.rechunk(joined),
        range(values.ndim),
        new_axes=new_axes,
        adjust_chunks=lengths,
        concatenate=True,
        meta=np.empty((0,) * len(kept), values.dtype),
    )


def _item(block: NDArray[Any], key: tuple[Any, ...]) -> NDArray[Any]:
    return block[key]


def without_dim(array: xr.DataArray, dim: Hashable, *, keep_coords: bool = False) -> xr.DataArray:
    """Return an array without one of its dimensions, which has the length 1."""
    result = array.isel({dim: 0}, drop=not keep_coords)
    if array.chunks is None:
        return result
    return result.copy(deep=False, data=select(array.data, *[_WHOLE] * array.dims.index(dim), 0))


def with_unit_dim(array: xr.DataArray, dim: Hashable, *, first: bool) -> xr.DataArray:
    """Return an array with one more dimension, of length 1, as its first or its last."""
    result = array.expand_dims([dim], 0 if first else -1)
    if array.chunks is None:
        return result
    return result.copy(deep=False, data=select(array.data, *((None,) if first else (..., None))))


def repeated(values: da.Array, chunks: tuple[tuple[int, ...], ...]) -> da.Array:
    """Return `values` repeated along its axes of length 1, which take on these chunks."""
    new = [axis for axis, size in enumerate(values.shape) if size == 1 < sum(chunks[axis])]
    if not new:
        return values
    kept = [axis for axis in range(values.ndim) if axis not in new]
    sizes = tuple(chunks[axis] for axis in new)
    return da.blockwise(
        partial(_repeated_block, axes=tuple(new)),
        range(values.ndim),
        select(values, *(0 if axis in new else _WHOLE for axis in range(values.ndim))),
        kept,
        da.empty(tuple(map(sum, sizes)), chunks=sizes, dtype=bool),
        new,
        meta=np.empty((0,) * values.ndim, values.dtype),
    )


def _repeated_block(block: NDArray[Any], like: NDArray[Any], axes: tuple[int, ...]) -> NDArray[Any]:
    block = np.expand_dims(block, axes)
    sizes = dict(enumerate(block.shape)) | dict(zip(axes, like.shape, strict=True))
    return np.broadcast_to(block, tuple(sizes.values()))


def reduce_pixels(
    function: Callable[..., Any], values: da.Array, *, dtype: DTypeLike, axes: Sequence[int] = (-1,)
) -> da.Array:
    """Apply a reduction such as `numpy.any` along the short axes that hold a pixel's values."""
    axes = tuple(axis % values.ndim for axis in axes)
    meta = np.empty((0,) * (values.ndim - len(axes)), dtype)
    return values.map_blocks(partial(function, axis=axes), drop_axis=axes, meta=meta)


def map_pixels(
    function: Callable[..., Any], values: da.Array, *, channels: int, dtype: DTypeLike
) -> da.Array:
    """Apply to each chunk a function that gives every pixel `channels` values of type `dtype`."""
    chunks = (*values.chunks[:-1], (channels,))
    return values.map_blocks(function, chunks=chunks, meta=np.empty((0,) * values.ndim, dtype))


def append_channels(first: da.Array, *others: da.Array) -> da.Array:
    """Return arrays of one type, joined along their short last axis."""
    grid = [f"axis {axis}" for axis in range(first.ndim - 1)]
    operands: list[Any] = []
    for number, part in enumerate((first, *others)):
        operands += [with_chunks(part, (*first.chunks[:-1], part.chunks[-1])), [*grid, str(number)]]
    return da.blockwise(
        _joined,
        [*grid, "all"],
        *operands,
        new_axes={"all": sum(part.shape[-1] for part in (first, *others))},
        concatenate=True,
        meta=np.empty((0,) * first.ndim, first.dtype),
    )


def _joined(*parts: NDArray[Any]) -> NDArray[Any]:
    return np.concatenate(parts, axis=-1)


def with_chunks(values: da.Array, chunks: tuple[tuple[int, ...], ...]) -> da.Array:
    """Return `values` in other chunks. A block is computed for each new chunk that it touches."""
    if values.chunks == chunks or not is_blockwise(values):
        return values.rechunk(chunks)
    read = partial(read_from, ArrayParts(values))
    return lazy_array(read, values.shape, values.dtype, chunks=chunks, location=None)
