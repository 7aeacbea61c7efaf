"""Checking the values of points, and summing up what the grid and the phases depend on."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.io.ebsd.scan import ANGLES, AXES, PointBatch, PointError

_MAX_DISTINCT_COORDINATES = 1 << 20
_MAX_COORDINATE = 1e9
_MAX_PHASES = 255
_MAX_PHASE_NUMBER = 65535
CHECK_THE_FILE = "correct the value, or export the map again"

# Where a point is: the number of its piece of the scan, and its `PointBatch.numbers` there.
Place = tuple[int, int]


@dataclass
class PointSummary:
    """What is known about consecutive points of a scan. Phase numbers are those of the file."""

    count: int = 0
    qualities: list[str] = field(default_factory=list)
    """The names of the first point's qualities."""
    distinct_coordinates: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    """The sorted values that the coordinates take along each axis."""
    is_sorted: bool = True
    """Whether the points are sorted by z, then y, then x, and no two have the same position."""
    first_position: tuple[float, ...] = ()
    last_position: tuple[float, ...] = ()
    largest_angles: dict[int, float] = field(default_factory=dict)
    """The largest Euler angle, in the file's unit, under each phase number that occurs."""
    largest_angle_places: dict[int, Place] = field(default_factory=dict)
    first_places: dict[int, Place] = field(default_factory=dict)
    """Where each phase number first occurs."""
    unindexed_count: int = 0
    zero_angles_count: int = 0
    """The number of indexed points with the angles 0, 0, 0."""

    def add(self, batch: PointBatch, piece: int) -> NDArray[np.int32]:
        """Check and add the next points. Return their phase numbers, with -1 if unindexed."""
        own = PointSummary(len(batch), batch.qualities)
        coordinates = {
            axis: values.astype(np.float64, copy=False)
            for axis, values in batch.columns.items()
            if axis in AXES
        }
        for axis, values in coordinates.items():
            # In a raster, y and z repeat the point before, and x repeats the point a row before.
            lag = max(len(self.distinct_coordinates.get(axis, ())), 1) if axis == "x" else 1
            own.distinct_coordinates[axis] = _checked_coordinates(axis, values, batch, lag)
        columns = [coordinates[axis] for axis in AXES if axis in coordinates]
        own.is_sorted = self.is_sorted and _are_sorted(columns)
        own.first_position, own.last_position = (
            tuple(float(column[i]) for column in columns) for i in (0, -1)
        )
        numbers = own._find_phases(batch, piece)
        self.merge(own)
        return numbers

    def merge(self, later: "PointSummary") -> None:
        """Add the summary of the points that follow."""
        if not later.count:
            return
        for axis, values in later.distinct_coordinates.items():
            known = np.unique(np.concatenate([self.distinct_coordinates.get(axis, ()), values]))
            if len(known) > _MAX_DISTINCT_COORDINATES:
                raise InputError(
                    f"the points lie on no grid, as {axis} takes over a million different values; "
                    f"check that the right column is read as {axis}"
                )
            self.distinct_coordinates[axis] = known
        if len(self.first_places | later.first_places) > _MAX_PHASES + 1:
            raise InputError(
                f"the phase column holds over {_MAX_PHASES} different numbers; check that the "
                "right column is read as the phase"
            )
        if not self.count:
            self.qualities, self.first_position = later.qualities, later.first_position
        self.is_sorted &= later.is_sorted and later.first_position > self.last_position
        self.last_position = later.last_position
        for number, angle in later.largest_angles.items():
            self.first_places.setdefault(number, later.first_places[number])
            if angle > self.largest_angles.get(number, -1):
                self.largest_angles[number] = angle
                self.largest_angle_places[number] = later.largest_angle_places[number]
        self.unindexed_count += later.unindexed_count
        self.zero_angles_count += later.zero_angles_count
        self.count += later.count

    def _find_phases(self, batch: PointBatch, piece: int) -> NDArray[np.int32]:
        phi1, Phi, phi2 = (np.abs(batch.columns[name]) for name in ANGLES)
        largest = np.maximum(np.maximum(phi1, Phi), phi2)
        phase = batch.columns["phase"] if "phase" in batch.columns else np.ones(len(batch))
        indexed = (phase >= 0) & ~np.isnan(largest)
        phase = np.where(indexed, phase.astype(np.float64, copy=False), -1.0)
        if (invalid := (phase > _MAX_PHASE_NUMBER) | (phase != np.rint(phase))).any():
            index = int(invalid.argmax())
            raise PointError(
                int(batch.numbers[index]),
                f": {phase[index]:g} is not a valid phase number, which is a whole number up to "
                f"{_MAX_PHASE_NUMBER:,}; {CHECK_THE_FILE}",
            )
        numbers = phase.astype(np.int32)
        # `merge` refuses this many numbers, so the rest need no work.
        for number in _occurring(numbers)[: _MAX_PHASES + 2]:
            is_in_phase = numbers == number
            index = int(np.where(is_in_phase, largest, -1.0).argmax())
            self.first_places[number] = piece, int(batch.numbers[is_in_phase.argmax()])
            self.largest_angles[number] = float(largest[index])
            self.largest_angle_places[number] = piece, int(batch.numbers[index])
        self.unindexed_count = len(batch) - int(np.count_nonzero(indexed))
        self.zero_angles_count = int(np.count_nonzero(indexed & (largest == 0)))
        return numbers


def _checked_coordinates(axis: str, values: Any, batch: PointBatch, lag: int) -> Any:
    """Return the values without those that repeat the one `lag` before, so few are left to sort."""
    candidates = np.concatenate([values[:lag], values[lag:][values[lag:] != values[:-lag]]])
    if not np.abs(candidates).max() < _MAX_COORDINATE:
        index = int(np.argmin(np.abs(values) < _MAX_COORDINATE))
        fault = f": {axis} = {values[index]:g} is not a valid position; {CHECK_THE_FILE}"
        raise PointError(int(batch.numbers[index]), fault)
    return candidates


def _occurring(numbers: NDArray[np.int32]) -> list[int]:
    """Return the phase numbers from 0 upwards that occur."""
    if (highest := int(numbers.max())) < 8:
        return [number for number in range(highest + 1) if (numbers == number).any()]
    return np.flatnonzero(np.bincount(numbers + 1)[1:]).tolist()


def _are_sorted(columns: list[NDArray[np.float64]]) -> bool:
    """Return whether each point comes after the one before. The slowest axis is the first."""
    rises = columns[-1][1:] > columns[-1][:-1]
    for values in reversed(columns[:-1]):
        rises = (values[1:] > values[:-1]) | (rises & (values[1:] == values[:-1]))
    return bool(rises.all())
