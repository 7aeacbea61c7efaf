"""Dask arrays over spooled points. They hold only paths, so they travel to any worker."""

import math
import uuid
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from mfdask.io.ebsd.grid import ScanGrid
from mfdask.io.ebsd.spool import Column

CHUNK_SIDE = {2: 512, 3: 64}


def floats(grid: ScanGrid, column: Column, tail: tuple[int, ...] = ()) -> Any:
    """A column on the grid, with NaN in empty cells. `tail` is the shape of one of its entries."""
    return _array(_OnGrid(grid, column, np.dtype(np.float32), grid.shape + tail))


def mask(grid: ScanGrid) -> Any:
    return _array(_OnGrid(grid, None, np.dtype(np.bool_), grid.shape))


@dataclass(frozen=True)
class _OnGrid:
    """What `from_array` needs of an array: a shape, a type, and slices."""

    grid: ScanGrid
    column: Column | None  # None for whether a cell has a point
    dtype: np.dtype[Any]
    shape: tuple[int, ...]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: Any) -> NDArray[Any]:
        key = key if isinstance(key, tuple) else (key,)
        key += (slice(None),) * (self.ndim - len(key))
        grid, split = self.grid, len(self.grid.shape)
        box, rest = key[:split], key[split:]
        if self.column is None:
            return self._points(box) >= 0
        in_order = grid.points is None and grid.count == math.prod(grid.shape)
        if in_order and all(isinstance(part, slice) and part.step in (None, 1) for part in box):
            return self._unpacked(self.column.box(grid.shape, box))[..., *rest]
        points = self._points(box)
        # Empty cells first get the value of a point nearby.
        entries = self.column.take(np.where(points < 0, points.max(initial=0), points).ravel())
        values = self._unpacked(entries.reshape(points.shape))
        values[points < 0] = np.nan
        return values[..., *rest]

    def _points(self, box: tuple[Any, ...]) -> NDArray[np.int64]:
        cells = np.zeros((), np.int64)
        for length, part in zip(self.grid.shape, box, strict=True):
            cells = np.add.outer(cells * length, np.arange(length)[part])
        return self.grid.points_in(np.ravel(cells)).reshape(np.shape(cells))

    def _unpacked(self, entries: NDArray[Any]) -> NDArray[np.float32]:
        tail = self.shape[len(self.grid.shape) :]
        return entries.ravel().view(np.float32).reshape(entries.shape + tail)


def _array(source: _OnGrid) -> Any:
    ndim = len(source.grid.shape)
    return da.from_array(
        source,
        chunks=(CHUNK_SIDE[ndim],) * ndim + source.shape[ndim:],
        name=f"ebsd-{uuid.uuid4().hex}",
        fancy=False,
        meta=np.empty((0,) * source.ndim, source.dtype),
    )
