"""Dask arrays that read unpacked points. They hold only paths, so they can go to any worker."""

import math
import uuid
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from mfdask.io.ebsd.disk_array import DiskArray
from mfdask.io.ebsd.grid import ScanGrid

# The side of a chunk in points, for 2-D and for 3-D maps.
CHUNK_SIDE = {2: 512, 3: 64}


def float_array(grid: ScanGrid, column: DiskArray, point_shape: tuple[int, ...] = ()) -> Any:
    """Return a column as a float32 array on the grid, with NaN in the cells that have no point."""
    shape = grid.shape + point_shape
    return _as_dask(_GriddedColumn(grid, column, dtype=np.dtype(np.float32), shape=shape))


def mask_array(grid: ScanGrid) -> Any:
    """Return an array that is True in the cells that have a point."""
    return _as_dask(_GriddedColumn(grid, None, dtype=np.dtype(np.bool_), shape=grid.shape))


@dataclass(frozen=True)
class _GriddedColumn:
    """A column arranged on the grid, with as much of an array's interface as Dask needs."""

    grid: ScanGrid
    column: DiskArray | None
    """The values in the file's order, or None for the mask."""
    dtype: np.dtype[Any]
    shape: tuple[int, ...]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: Any) -> NDArray[Any]:
        key = key if isinstance(key, tuple) else (key,)
        key += (slice(None),) * (self.ndim - len(key))
        grid = self.grid
        box, components = key[: len(grid.shape)], key[len(grid.shape) :]
        if self.column is None:
            return self._points_in(box) >= 0
        is_full_raster = grid.cell_to_point is None and grid.point_count == math.prod(grid.shape)
        is_plain_box = all(isinstance(part, slice) and part.step in (None, 1) for part in box)
        if is_full_raster and is_plain_box:
            return self._as_floats(self.column.read_box(grid.shape, box))[..., *components]
        points = self._points_in(box)
        # Empty cells first read another point of the box, so that no further part is mapped.
        entries = self.column.take(np.where(points < 0, points.max(initial=0), points).ravel())
        values = self._as_floats(entries.reshape(points.shape))
        values[points < 0] = np.nan
        return values[..., *components]

    def _points_in(self, box: tuple[Any, ...]) -> NDArray[np.int64]:
        """Return the number of the point in each cell of a box, or -1 for an empty cell."""
        cells = np.zeros((), np.int64)
        for length, part in zip(self.grid.shape, box, strict=True):
            cells = np.add.outer(cells * length, np.arange(length)[part])
        return self.grid.points_in(np.ravel(cells)).reshape(np.shape(cells))

    def _as_floats(self, entries: NDArray[Any]) -> NDArray[np.float32]:
        point_shape = self.shape[len(self.grid.shape) :]
        return entries.ravel().view(np.float32).reshape(entries.shape + point_shape)


def _as_dask(source: _GriddedColumn) -> Any:
    ndim = len(source.grid.shape)
    return da.from_array(
        source,
        chunks=(CHUNK_SIDE[ndim],) * ndim + source.shape[ndim:],
        name=f"ebsd-{uuid.uuid4().hex}",
        fancy=False,
        meta=np.empty((0,) * source.ndim, source.dtype),
    )
