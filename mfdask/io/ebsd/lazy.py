"""Dask arrays that read unpacked points. They hold only paths, so they can go to any worker.

The scratch files are the job's own and do not shrink, so they can be mapped into the memory.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from mfdask.grid.boxes import Box, extent, flat_indices
from mfdask.io.arrays.lazy import lazy_array
from mfdask.io.arrays.raw import RawArray
from mfdask.io.ebsd.grid import ScanGrid
from mfdask.io.ebsd.placing import groups_of

# The side of a chunk in points, for 2-D and for 3-D maps.
CHUNK_SIDE = {2: 512, 3: 64}
# Mapped pages count as resident memory, so only about this much of a file is mapped at a time.
_MAPPED_BYTES = 1 << 24


def on_grid(grid: ScanGrid, column: RawArray | None = None) -> da.Array:
    """Return a column of the points on the grid, with NaN in the cells that have no point.

    Without a column, return an array that is True in the cells that have one.
    """
    point_shape, dtype = (column.shape[1:], column.dtype) if column else ((), np.dtype(bool))
    chunks = (CHUNK_SIDE[len(grid.shape)],) * len(grid.shape) + point_shape
    read = partial(_read, grid, column)
    return lazy_array(read, grid.shape + point_shape, dtype, chunks=chunks, location=None)


def _read(grid: ScanGrid, column: RawArray | None, box: Box) -> NDArray[Any]:
    cells = box[: len(grid.shape)]
    if grid.cell_to_point:
        points = _read_box(grid.cell_to_point, grid.shape, cells).ravel() - 1
    elif column and grid.point_count == math.prod(grid.shape):
        return _read_box(column, grid.shape + column.shape[1:], box)
    else:
        points = flat_indices(cells, grid.shape)
        points[points >= grid.point_count] = -1
    if column is None:
        return (points >= 0).reshape(extent(box))
    # Empty cells first read another point of the box, so that no further part is mapped.
    values = _take(column, np.where(points < 0, points.max(initial=0), points))
    values[points < 0] = np.nan
    return values.reshape(extent(box))


def _mapped(array: RawArray, start: int, stop: int) -> NDArray[Any]:
    """Map a range of an array's first axis."""
    offset, shape = start * array.nbytes // array.shape[0], (stop - start, *array.shape[1:])
    return np.asarray(np.memmap(array.path, array.dtype, "r", offset, shape))


def _rows_at_a_time(array: RawArray) -> int:
    return max(_MAPPED_BYTES * array.shape[0] // array.nbytes, 1)


def _read_box(array: RawArray, shape: tuple[int, ...], box: Box) -> NDArray[Any]:
    """Return ``array.reshape(shape)[box]``."""
    array = replace(array, shape=shape)
    values = np.empty(extent(box), array.dtype)
    for start in range(box[0].start, box[0].stop, rows := _rows_at_a_time(array)):
        stop = min(start + rows, box[0].stop)
        values[start - box[0].start :][:rows] = _mapped(array, start, stop)[:, *box[1:]]
    return values


def _take(column: RawArray, points: NDArray[np.int64]) -> NDArray[Any]:
    """Return the values of some points, which may be in any order."""
    first, last = int(points.min()), int(points.max())
    if last - first < _rows_at_a_time(column):
        return _mapped(column, first, last + 1).take(points - first, axis=0)
    values = np.empty((len(points), *column.shape[1:]), column.dtype)
    for chosen in groups_of(points // _rows_at_a_time(column)):
        values[chosen] = _take(column, points[chosen])
    return values
