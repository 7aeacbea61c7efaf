"""Points on disk, in the file's order, and what was learnt about them on the way there."""

import math
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.io.ebsd.scan import ANGLES, BATCH, Points

_WINDOW = 1 << 24
_MOST_POSITIONS = 1 << 20
_MOST_PHASES = 255
_FARTHEST = 1e9
LARGEST_PHASE = 65535
_TWO_TURNS = 720.1

T = TypeVar("T")


@dataclass(frozen=True)
class Column:
    """A flat array in a bare file. Only a window is ever mapped, which bounds resident memory."""

    path: Path
    dtype: np.dtype[Any]

    def append(self, values: NDArray[Any]) -> None:
        with self.path.open("ab") as file, np.errstate(over="ignore"):
            file.write(np.ascontiguousarray(values, self.dtype).data)

    def overwrite(self, start: int, values: NDArray[Any]) -> None:
        with self.path.open("r+b") as file:
            file.seek(start * self.dtype.itemsize)
            file.write(np.ascontiguousarray(values, self.dtype).data)

    def allocate(self, length: int) -> None:
        with self.path.open("wb") as file:
            file.truncate(length * self.dtype.itemsize)

    def read(self, start: int, count: int) -> NDArray[Any]:
        return np.fromfile(self.path, self.dtype, count, offset=start * self.dtype.itemsize)

    def take(self, indices: NDArray[np.int64]) -> NDArray[Any]:
        values = np.empty(len(indices), self.dtype)
        for window, chosen, local in self._windows(indices, "r"):
            values[chosen] = window.take(local)
        return values

    def box(self, shape: tuple[int, ...], key: tuple[slice, ...]) -> NDArray[Any]:
        """A part of the array, seen as a grid. The first slice must have step 1."""
        start, stop, _ = key[0].indices(shape[0])
        values = np.empty(
            [len(range(n)[part]) for n, part in zip(shape, key, strict=True)], self.dtype
        )
        stride = math.prod(shape[1:]) * self.dtype.itemsize
        band = max(_WINDOW // stride, 1)
        for first in range(start, stop, band):
            rows = min(band, stop - first)
            window = np.memmap(self.path, self.dtype, "r", first * stride, (rows, *shape[1:]))
            values[first - start :][:rows] = window[:, *key[1:]]
        return values

    def put(self, indices: NDArray[np.int64], values: NDArray[Any]) -> None:
        for window, chosen, local in self._windows(indices, "r+"):
            window[local] = values[chosen]

    def _windows(self, indices: NDArray[np.int64], mode: Any) -> Iterator[tuple[Any, Any, Any]]:
        if not len(indices):
            return
        size = self.dtype.itemsize
        groups: list[Any] = [slice(None)]
        if np.ptp(indices) * size >= _WINDOW:
            keys = indices // (_WINDOW // size)
            order = np.argsort(keys, kind="stable")
            groups = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
        for chosen in groups:
            wanted = indices[chosen]
            first, last = int(wanted.min()), int(wanted.max())
            window = np.memmap(self.path, self.dtype, mode, first * size, (last - first + 1,))
            yield np.asarray(window), chosen, wanted - first


class Spool:
    """Writes batches of points to a folder, and checks them."""

    def __init__(self, folder: Path, batches: Iterable[Points]) -> None:
        self.folder = folder
        self.count = 0
        # Five float32 for each point: three angles, a blank and the phase, until `orientations`.
        self.records = Column(folder / "orientations", np.dtype("V20"))
        self.coordinates: dict[str, Column] = {}
        self.qualities: dict[str, Column] = {}
        self.positions: dict[str, NDArray[np.float64]] = {}
        """The distinct coordinates along each axis, sorted."""
        self.largest: dict[int, float] = {}
        """The largest angle under each phase number."""
        self.first_place: dict[int, str] = {}
        self.largest_place: dict[int, str] = {}
        self.unindexed = 0
        self.zeros = 0
        for points in _ahead(batches):
            if len(points):
                self._add(points)
        if not self.count:
            raise InputError("the file has a header but no points")

    def _add(self, points: Points) -> None:
        if not self.count:
            for i, name in enumerate(points.columns):
                if name in ("x", "y", "z"):
                    self.coordinates[name] = Column(self.folder / name, np.dtype("f8"))
                    self.positions[name] = np.empty(0)
                elif name not in (*ANGLES, "phase"):
                    self.qualities[name] = Column(self.folder / f"quality{i}", np.dtype("f4"))
        for axis, column in self.coordinates.items():
            self._survey(axis, points)
            column.append(points.columns[axis])
        for name, column in self.qualities.items():
            column.append(points.columns.get(name, np.broadcast_to(np.nan, len(points))))
        self.records.append(self._records(points).view("V20"))
        self.count += len(points)

    def _survey(self, axis: str, points: Points) -> None:
        values = points.columns[axis].astype(np.float64, copy=False)
        # In a raster, most values repeat the one before, or the one a row before.
        lag = max(len(self.positions[axis]), 1) if axis == "x" else 1
        changes = values[lag:][values[lag:] != values[:-lag]]
        known = np.unique(np.concatenate([self.positions[axis], values[:lag], changes]))
        if not (known[0] > -_FARTHEST and known[-1] < _FARTHEST):
            index = int(np.argmin(np.abs(values) < _FARTHEST))
            raise InputError(f"{points.place(index)}: {axis} = {values[index]:g} is no position")
        if len(known) > _MOST_POSITIONS:
            raise InputError(f"the points lie on no grid: {axis} takes over a million values")
        self.positions[axis] = known

    def _records(self, points: Points) -> NDArray[np.float32]:
        first, tilt, last = (np.abs(points.columns[name]) for name in ANGLES)
        largest = np.maximum(np.maximum(first, tilt), last)
        phase = points.columns.get("phase", np.ones(len(points)))
        indexed = (phase >= 0) & ~np.isnan(largest)
        phase = np.where(indexed, phase.astype(np.float64, copy=False), -1.0)
        if (odd := (phase > LARGEST_PHASE) | (phase != np.rint(phase))).any():
            index = int(odd.argmax())
            raise InputError(f"{points.place(index)}: {phase[index]:g} is no phase number")
        numbers = phase.astype(np.intp)
        for number in np.flatnonzero(np.bincount(numbers + 1)[1:]).tolist():
            own = np.where(numbers == number, largest, -1.0)
            if number not in self.largest:
                self.first_place[number] = points.place(int(np.argmax(own >= 0)))
                if len(self.largest) > _MOST_PHASES:
                    raise InputError(f"the phase column holds over {_MOST_PHASES} numbers")
            index = int(own.argmax())
            if own[index] > self.largest.get(number, -1):
                self.largest[number] = float(own[index])
                self.largest_place[number] = points.place(index)
        self.unindexed += len(points) - int(np.count_nonzero(indexed))
        self.zeros += int(np.count_nonzero(indexed & (largest == 0)))
        records = np.zeros((len(points), 5), np.float32)
        with np.errstate(over="ignore"):
            for i, name in enumerate(ANGLES):
                records[:, i] = points.columns[name]
        records[:, 4] = phase
        return records

    def largest_angle(self, numbers: Iterable[int]) -> tuple[float, str]:
        """The largest angle under these phase numbers, and its place in the file."""
        found = ((self.largest[n], self.largest_place[n]) for n in numbers if n in self.largest)
        angle, place = max(found, default=(0.0, ""))
        if angle > _TWO_TURNS or math.isnan(angle):
            raise InputError(f"{place}: {angle:g} is no Euler angle")
        return angle, place

    def orientations(self, numbering: dict[int, int], radians: float) -> Column:
        """Replace the angles by (w, x, y, z, phase). `radians` is the size of their unit."""
        # The last entry answers for -1, the mark of an unindexed point.
        phases = np.full(max(numbering) + 2, np.nan, np.float32)
        for number, phase in numbering.items():
            phases[number] = phase or np.nan
        starts = range(0, self.count, BATCH)
        batches = (_quaternions(self.records.read(at, BATCH), phases, radians) for at in starts)
        for start, values in zip(starts, _ahead(batches), strict=True):
            self.records.overwrite(start, values.view("V20"))
        return self.records


def _quaternions(records: NDArray[Any], phases: NDArray[np.float32], radians: float) -> Any:
    values = records.view(np.float32).reshape(-1, 5)
    phase = phases[values[:, 4].astype(np.intp)]
    # NaN angles make all of the quaternion NaN, and hide any junk in unindexed points.
    half = np.where(np.isnan(phase), np.float32(np.nan), np.float32(radians / 2))
    first, tilt, last = (values[:, i] * half for i in range(3))
    cos, sin, plus, minus = np.cos(tilt), np.sin(tilt), first + last, first - last
    parts = cos * np.cos(plus), sin * np.cos(minus), sin * np.sin(minus), cos * np.sin(plus)
    return np.stack([*parts, phase], axis=-1)


def _ahead(batches: Iterable[T]) -> Iterator[T]:
    """The next batch is made while the caller writes this one; both release the GIL."""
    source = iter(batches)
    with ThreadPoolExecutor(1) as maker:
        coming = maker.submit(next, source, None)
        while (batch := coming.result()) is not None:
            coming = maker.submit(next, source, None)
            yield batch
