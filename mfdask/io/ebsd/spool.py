"""Points on disk, in the file's order, and what was learnt about them on the way there."""

import math
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.io.ebsd.scan import ANGLES, Points

_WINDOW = 1 << 24
_MOST_POSITIONS = 1 << 20
_MOST_PHASES = 255
_FARTHEST = 1e9
LARGEST_PHASE = 65535
_TWO_TURNS = 720.1


@dataclass(frozen=True)
class Column:
    """A flat array in a bare file. Only a window is ever mapped, which bounds resident memory."""

    path: Path
    dtype: np.dtype[Any]

    def append(self, values: NDArray[Any]) -> None:
        with self.path.open("ab") as file, np.errstate(over="ignore"):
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
        # A point's three angles and its phase, as float32, are read together.
        self.orientations = Column(folder / "orientations", np.dtype("V16"))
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
        # The next batch is parsed while this one is written; both release the GIL.
        source = iter(batches)
        with ThreadPoolExecutor(1) as reader:
            ahead = reader.submit(next, source, None)
            while (points := ahead.result()) is not None:
                ahead = reader.submit(next, source, None)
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
        self.orientations.append(self._records(points).view("V16"))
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
        records = np.empty((len(points), 4), np.float32)
        with np.errstate(over="ignore"):
            for i, name in enumerate(ANGLES):
                records[:, i] = points.columns[name]
        records[:, 3] = phase
        return records

    def largest_angle(self, numbers: Iterable[int]) -> tuple[float, str]:
        """The largest angle under these phase numbers, and its place in the file."""
        found = ((self.largest[n], self.largest_place[n]) for n in numbers if n in self.largest)
        angle, place = max(found, default=(0.0, ""))
        if angle > _TWO_TURNS or math.isnan(angle):
            raise InputError(f"{place}: {angle:g} is no Euler angle")
        return angle, place
