"""Unpacking the points of a scan into a scratch folder, and checking them on the way."""

import math
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.io.ebsd.disk_array import DiskArray
from mfdask.io.ebsd.scan import ANGLES, BATCH_SIZE, NO_POINTS, PointBatch

_MAX_DISTINCT_COORDINATES = 1 << 20
_MAX_COORDINATE = 1e9
_MAX_PHASES = 255
_MAX_PHASE_NUMBER = 65535
# No Euler angle exceeds two turns in degrees. The tenth allows for rounding.
_MAX_ANGLE = 720.1
# A record is five float32 values, which are moved as one entry.
_RECORD = np.dtype("V20")
_CHECK_THE_FILE = "correct the value, or export the map again"

T = TypeVar("T")


class UnpackedPoints:
    """The points of a scan on disk, in the file's order, with a summary of their values.

    Creating this object reads all the batches. Phase numbers are those of the file.
    """

    def __init__(self, folder: Path, batches: Iterable[PointBatch]) -> None:
        self.folder = folder
        self.count = 0
        self.records = DiskArray(folder / "orientations", _RECORD)
        """Each point's (phi1, Phi, phi2, 0, phase), until `convert_to_quaternions` is called."""
        self.coordinates: dict[str, DiskArray] = {}
        self.qualities: dict[str, DiskArray] = {}
        self.distinct_coordinates: dict[str, NDArray[np.float64]] = {}
        """The sorted values that the coordinates take along each axis."""
        self.largest_angles: dict[int, float] = {}
        """The largest Euler angle, in the file's unit, under each phase number that occurs."""
        self.largest_angle_places: dict[int, str] = {}
        """Where in the file each of `largest_angles` is."""
        self.first_places: dict[int, str] = {}
        """Where in the file each phase number first occurs."""
        self.unindexed_count = 0
        self.zero_angles_count = 0
        """The number of indexed points with the angles 0, 0, 0."""
        for batch in _prefetched(batches):
            if len(batch):
                self._add(batch)
        if not self.count:
            raise InputError(NO_POINTS)

    def _add(self, batch: PointBatch) -> None:
        if not self.count:
            for i, name in enumerate(batch.columns):
                if name in ("x", "y", "z"):
                    self.coordinates[name] = DiskArray(self.folder / name, np.dtype("f8"))
                    self.distinct_coordinates[name] = np.empty(0)
                elif name not in (*ANGLES, "phase"):
                    self.qualities[name] = DiskArray(self.folder / f"quality{i}", np.dtype("f4"))
        for axis, column in self.coordinates.items():
            self._collect_coordinates(axis, batch)
            column.append(batch.columns[axis])
        for name, column in self.qualities.items():
            column.append(batch.columns.get(name, np.broadcast_to(np.nan, len(batch))))
        self.records.append(self._checked_records(batch).view(_RECORD))
        self.count += len(batch)

    def _collect_coordinates(self, axis: str, batch: PointBatch) -> None:
        """Check a batch's coordinates along an axis, and add them to `distinct_coordinates`."""
        values = batch.columns[axis].astype(np.float64, copy=False)
        known = self.distinct_coordinates[axis]
        # In a raster, y and z repeat the point before, and x repeats the point a row before.
        # Dropping those repeats leaves few values to sort.
        lag = max(len(known), 1) if axis == "x" else 1
        changes = values[lag:][values[lag:] != values[:-lag]]
        known = np.unique(np.concatenate([known, values[:lag], changes]))
        if not (known[0] > -_MAX_COORDINATE and known[-1] < _MAX_COORDINATE):
            index = int(np.argmin(np.abs(values) < _MAX_COORDINATE))
            raise InputError(
                f"{batch.place(index)}: {axis} = {values[index]:g} is not a valid position; "
                f"{_CHECK_THE_FILE}"
            )
        if len(known) > _MAX_DISTINCT_COORDINATES:
            raise InputError(
                f"the points lie on no grid, as {axis} takes over a million different values; "
                f"check that the right column is read as {axis}"
            )
        self.distinct_coordinates[axis] = known

    def _checked_records(self, batch: PointBatch) -> NDArray[np.float32]:
        """Return the (n, 5) records of a batch, and add its phases and angles to the summary."""
        phi1, Phi, phi2 = (np.abs(batch.columns[name]) for name in ANGLES)
        largest = np.maximum(np.maximum(phi1, Phi), phi2)
        phase = batch.columns.get("phase", np.ones(len(batch)))
        indexed = (phase >= 0) & ~np.isnan(largest)
        phase = np.where(indexed, phase.astype(np.float64, copy=False), -1.0)
        if (invalid := (phase > _MAX_PHASE_NUMBER) | (phase != np.rint(phase))).any():
            index = int(invalid.argmax())
            raise InputError(
                f"{batch.place(index)}: {phase[index]:g} is not a valid phase number, which is a "
                f"whole number up to {_MAX_PHASE_NUMBER:,}; {_CHECK_THE_FILE}"
            )
        numbers = phase.astype(np.intp)
        for number in np.flatnonzero(np.bincount(numbers + 1)[1:]).tolist():
            largest_in_phase = np.where(numbers == number, largest, -1.0)
            if number not in self.largest_angles:
                self.first_places[number] = batch.place(int(np.argmax(largest_in_phase >= 0)))
                if len(self.largest_angles) > _MAX_PHASES:
                    raise InputError(
                        f"the phase column holds over {_MAX_PHASES} different numbers; check that "
                        "the right column is read as the phase"
                    )
            index = int(largest_in_phase.argmax())
            if largest_in_phase[index] > self.largest_angles.get(number, -1):
                self.largest_angles[number] = float(largest_in_phase[index])
                self.largest_angle_places[number] = batch.place(index)
        self.unindexed_count += len(batch) - int(np.count_nonzero(indexed))
        self.zero_angles_count += int(np.count_nonzero(indexed & (largest == 0)))
        records = np.zeros((len(batch), 5), np.float32)
        with np.errstate(over="ignore"):
            for i, name in enumerate(ANGLES):
                records[:, i] = batch.columns[name]
        records[:, 4] = phase
        return records

    def checked_largest_angle(self, numbers: Iterable[int]) -> tuple[float, str]:
        """Return the largest Euler angle under these phase numbers, and its place in the file."""
        candidates = (
            (self.largest_angles[number], self.largest_angle_places[number])
            for number in numbers
            if number in self.largest_angles
        )
        angle, place = max(candidates, default=(0.0, ""))
        if angle > _MAX_ANGLE or math.isnan(angle):
            raise InputError(f"{place}: {angle:g} is not a valid Euler angle; {_CHECK_THE_FILE}")
        return angle, place

    def convert_to_quaternions(
        self, field_numbers: dict[int, int], radians_per_unit: float
    ) -> DiskArray:
        """Replace each record by (w, x, y, z, phase), or by NaN if the point is unindexed.

        `field_numbers` maps the file's phase numbers to the field's, where 0 is unindexed.
        """
        # Unindexed points have the number -1, so the table needs a last entry for them.
        phase_table = np.full(max(field_numbers) + 2, np.nan, np.float32)
        for file_number, field_number in field_numbers.items():
            phase_table[file_number] = field_number or np.nan
        starts = range(0, self.count, BATCH_SIZE)
        batches = (
            _quaternion_records(self.records.read(start, BATCH_SIZE), phase_table, radians_per_unit)
            for start in starts
        )
        for start, values in zip(starts, _prefetched(batches), strict=True):
            self.records.overwrite(start, values.view(_RECORD))
        return self.records


def _quaternion_records(
    records: NDArray[Any], phase_table: NDArray[np.float32], radians_per_unit: float
) -> Any:
    """Return (w, x, y, z, phase) for records of Euler angles. This is `from_euler` in float32."""
    values = records.view(np.float32).reshape(-1, 5)
    phase = phase_table[values[:, 4].astype(np.intp)]
    # A factor of NaN makes the whole quaternion NaN, whatever angles an unindexed point has.
    factor = np.where(np.isnan(phase), np.float32(np.nan), np.float32(radians_per_unit / 2))
    half_phi1, half_Phi, half_phi2 = (values[:, i] * factor for i in range(3))
    cos, sin = np.cos(half_Phi), np.sin(half_Phi)
    half_sum, half_difference = half_phi1 + half_phi2, half_phi1 - half_phi2
    w, z = cos * np.cos(half_sum), cos * np.sin(half_sum)
    x, y = sin * np.cos(half_difference), sin * np.sin(half_difference)
    return np.stack([w, x, y, z, phase], axis=-1)


def _prefetched(batches: Iterable[T]) -> Iterator[T]:
    """Yield the batches, while a thread prepares the next one.

    Parsing and writing both release the GIL, so they run at the same time.
    """
    source = iter(batches)
    with ThreadPoolExecutor(1) as executor:
        upcoming = executor.submit(next, source, None)
        while (batch := upcoming.result()) is not None:
            upcoming = executor.submit(next, source, None)
            yield batch
