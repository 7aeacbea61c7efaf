"""Dask arrays over spooled points. They hold only paths, so they travel to any worker."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from mfdask.io.ebsd.grid import Grid
from mfdask.io.ebsd.spool import Column

CHUNK_SIDE = {2: 512, 3: 64}

Lookup = Callable[[NDArray[np.int64]], NDArray[Any]]


def orientations(grid: Grid, records: Column, numbering: dict[int, int], radians: float) -> Any:
    """(w, x, y, z, phase) on the grid. `radians` is the size of the file's unit of angle."""
    # The last entry answers for -1, the spool's mark of an unindexed point.
    phases = np.full(max(numbering) + 2, np.nan, np.float32)
    for number, phase in numbering.items():
        phases[number] = phase or np.nan
    return _array(grid, partial(_orientations, records, phases, radians), np.float32, (5,))


def quality(grid: Grid, column: Column) -> Any:
    return _array(grid, partial(_quality, column), np.float32)


def mask(grid: Grid) -> Any:
    return _array(grid, _measured, np.bool_)


def _orientations(
    records: Column, phases: NDArray[np.float32], radians: float, points: NDArray[np.int64]
) -> NDArray[np.float32]:
    values = _gather(records, points).view(np.float32).reshape(-1, 4)
    phase = phases[values[:, 3].astype(np.intp)]
    phase[points < 0] = np.nan
    # NaN angles make all of the quaternion NaN, and hide any junk in unindexed points.
    half = np.where(np.isnan(phase), np.float32(np.nan), np.float32(radians / 2))
    first, tilt, last = (values[:, i] * half for i in range(3))
    cos, sin, plus, minus = np.cos(tilt), np.sin(tilt), first + last, first - last
    parts = cos * np.cos(plus), sin * np.cos(minus), sin * np.sin(minus), cos * np.sin(plus)
    return np.stack([*parts, phase], axis=-1)


def _quality(column: Column, points: NDArray[np.int64]) -> NDArray[np.float32]:
    values = _gather(column, points)
    values[points < 0] = np.nan
    return values


def _measured(points: NDArray[np.int64]) -> NDArray[np.bool_]:
    return points >= 0


def _gather(column: Column, points: NDArray[np.int64]) -> NDArray[Any]:
    """Empty cells get the value of a point nearby, for the caller to blank."""
    return column.take(np.where(points < 0, points.max(initial=0), points))


@dataclass(frozen=True)
class _OnGrid:
    """What `from_array` needs of an array: a shape, a type, and slices."""

    grid: Grid
    lookup: Lookup
    dtype: np.dtype[Any]
    shape: tuple[int, ...]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: Any) -> NDArray[Any]:
        key = key if isinstance(key, tuple) else (key,)
        key += (slice(None),) * (self.ndim - len(key))
        cells = np.zeros((), np.int64)
        for length, part in zip(self.grid.shape, key, strict=False):
            cells = np.add.outer(cells * length, np.arange(length)[part])
        values = self.lookup(self.grid.points_in(np.ravel(cells)))
        return values.reshape(np.shape(cells) + values.shape[1:])[..., *key[len(self.grid.shape) :]]


def _array(grid: Grid, lookup: Lookup, dtype: Any, tail: tuple[int, ...] = ()) -> Any:
    source = _OnGrid(grid, lookup, np.dtype(dtype), grid.shape + tail)
    return da.from_array(
        source,
        chunks=(CHUNK_SIDE[len(grid.shape)],) * len(grid.shape) + tail,
        name=f"ebsd-{uuid.uuid4().hex}",
        fancy=False,
        meta=np.empty((0,) * source.ndim, dtype),
    )
