"""Checking the values of points, and summing up what the grid and the phases depend on."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.io.ebsd.scan import ANGLES, AXES, PointBatch, PointError

_MAX_DISTINCT_COORDINATES = 1 << 20
_MAX_COORDINATE = 1e9
_MAX_PHASES = 255
_MAX_PHASE_NUMBER = 65535
CHECK_THE_FILE = "correct the value, or export the map again"

# Where a point is: the number of its piece of the scan, and `PointBatch.number` within that piece.
Place = tuple[int, int]


class InvalidValueError(PointError):
    """A point was read, but one of its values is impossible."""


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
        if not self.count:
            self.qualities = batch.qualities
        coordinates = {
            axis: values.astype(np.float64, copy=False)
            for axis, values in batch.columns.items()
            if axis in AXES
        }
        for axis, values in coordinates.items():
            self._add_coordinates(axis, values, batch.number)
        columns = [coordinates[axis] for axis in AXES if axis in coordinates]
        first, last = (tuple(float(column[i]) for column in columns) for i in (0, -1))
        self._add_positions(first, last, is_sorted=self.is_sorted and _are_sorted(columns))
        numbers = self._add_phases(batch, piece)
        self.count += len(batch)
        return numbers

    def merge(self, later: "PointSummary") -> None:
        """Add the summary of the points that follow."""
        if not self.count:
            self.qualities = later.qualities
        for axis, values in later.distinct_coordinates.items():
            self._add_distinct(axis, values)
        if later.count:
            self._add_positions(later.first_position, later.last_position, later.is_sorted)
        for number, angle in later.largest_angles.items():
            self._add_phase(number, later.first_places[number])
            if angle > self.largest_angles.get(number, -1):
                self.largest_angles[number] = angle
                self.largest_angle_places[number] = later.largest_angle_places[number]
        self.unindexed_count += later.unindexed_count
        self.zero_angles_count += later.zero_angles_count
        self.count += later.count

    def _add_positions(
        self, first: tuple[float, ...], last: tuple[float, ...], is_sorted: bool
    ) -> None:
        self.is_sorted &= is_sorted and first > self.last_position
        self.first_position = self.first_position or first
        self.last_position = last

    def _add_coordinates(self, axis: str, values: Any, number: Callable[[int], int]) -> None:
        # In a raster, y and z repeat the point before, and x repeats the point a row before.
        # Dropping those repeats leaves few values to sort.
        lag = max(len(self.distinct_coordinates.get(axis, ())), 1) if axis == "x" else 1
        changes = values[lag:][values[lag:] != values[:-lag]]
        candidates = np.concatenate([values[:lag], changes])
        if not np.abs(candidates).max() < _MAX_COORDINATE:
            index = int(np.argmin(np.abs(values) < _MAX_COORDINATE))
            raise InvalidValueError(
                number(index),
                f": {axis} = {values[index]:g} is not a valid position; {CHECK_THE_FILE}",
            )
        self._add_distinct(axis, candidates)

    def _add_distinct(self, axis: str, values: NDArray[np.float64]) -> None:
        known = np.unique(np.concatenate([self.distinct_coordinates.get(axis, ()), values]))
        if len(known) > _MAX_DISTINCT_COORDINATES:
            raise InvalidValueError(
                None,
                f"the points lie on no grid, as {axis} takes over a million different values; "
                f"check that the right column is read as {axis}",
            )
        self.distinct_coordinates[axis] = known

    def _add_phase(self, number: int, place: Place) -> None:
        if number not in self.first_places and len(self.first_places) > _MAX_PHASES:
            raise InvalidValueError(
                None,
                f"the phase column holds over {_MAX_PHASES} different numbers; check that the "
                "right column is read as the phase",
            )
        self.first_places.setdefault(number, place)

    def _add_phases(self, batch: PointBatch, piece: int) -> NDArray[np.int32]:
        phi1, Phi, phi2 = (np.abs(batch.columns[name]) for name in ANGLES)
        largest = np.maximum(np.maximum(phi1, Phi), phi2)
        phase = batch.columns["phase"] if "phase" in batch.columns else np.ones(len(batch))
        indexed = (phase >= 0) & ~np.isnan(largest)
        phase = np.where(indexed, phase.astype(np.float64, copy=False), -1.0)
        if (invalid := (phase > _MAX_PHASE_NUMBER) | (phase != np.rint(phase))).any():
            index = int(invalid.argmax())
            raise InvalidValueError(
                batch.number(index),
                f": {phase[index]:g} is not a valid phase number, which is a whole number up to "
                f"{_MAX_PHASE_NUMBER:,}; {CHECK_THE_FILE}",
            )
        numbers = phase.astype(np.int32)
        for number in _occurring(numbers):
            largest_in_phase = np.where(numbers == number, largest, -1.0)
            if number not in self.first_places:
                first = int(np.argmax(largest_in_phase >= 0))
                self._add_phase(number, (piece, batch.number(first)))
            index = int(largest_in_phase.argmax())
            if largest_in_phase[index] > self.largest_angles.get(number, -1):
                self.largest_angles[number] = float(largest_in_phase[index])
                self.largest_angle_places[number] = piece, batch.number(index)
        self.unindexed_count += len(batch) - int(np.count_nonzero(indexed))
        self.zero_angles_count += int(np.count_nonzero(indexed & (largest == 0)))
        return numbers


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
