"""Unpacking the points of a scan into a scratch folder, by calls to the job's workers."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError, about
from mfdask.io.arrays.raw import RawArray
from mfdask.io.ebsd import parts
from mfdask.io.ebsd.parts import CALL_MEMORY, PartReader, PartReport, Piece, UnpackedPart
from mfdask.io.ebsd.scan import ANGLES, AXES, NO_POINTS, PointError, ReadingLog, Scan
from mfdask.io.ebsd.summary import CHECK_THE_FILE, Place, PointSummary
from mfdask.storage.deleting import remove_on_workers
from mfdask.workers import current_workers, on_workers

# No Euler angle exceeds two turns in degrees. The tenth allows for rounding.
_MAX_ANGLE = 720.1

T = TypeVar("T")

_qualities_are_wanted = ContextVar("qualities_are_wanted", default=True)


@contextmanager
def unpacking_qualities(are_wanted: bool) -> Iterator[None]:
    """Say whether the maps that are opened inside need their qualities, which are large."""
    token = _qualities_are_wanted.set(are_wanted)
    try:
        yield
    finally:
        _qualities_are_wanted.reset(token)


class UnpackedPoints:
    """The points of a scan on disk, in the file's order, with a summary of their values.

    Creating this object reads all the points. The reports on the parts are taken in the file's
    order, so errors and warnings do not depend on how the file was split.
    """

    def __init__(self, folder: Path, scan: Scan) -> None:
        self.folder = folder
        self.summary = PointSummary()
        self.parts: list[UnpackedPart] = []
        self.logs = [ReadingLog() for _ in scan.files]
        """What was found in each file."""
        self._scan = scan
        # For each piece, this holds the number of its file and of the lines before it there.
        self._origins: list[tuple[int, int]] = []
        self._keeps_qualities = _qualities_are_wanted.get()
        split = parts.split(scan.files)
        self._is_alone = min(current_workers().count(CALL_MEMORY), len(split)) == 1
        calls = [(folder / f"part{i}", pieces) for i, pieces in enumerate(split)]
        reader = PartReader(
            scan.units,
            is_stack=scan.is_stack,
            reads_ahead=self._is_alone,
            keeps_qualities=self._keeps_qualities,
        )
        reports = on_workers(reader, calls, memory=CALL_MEMORY)
        for (path, pieces), report in zip(calls, reports, strict=True):
            start = self.count
            self._add(pieces, report)
            self.parts.append(UnpackedPart(path, start, self.count))
        if not self.count:
            raise InputError(NO_POINTS)

    @property
    def count(self) -> int:
        return self.summary.count

    def _add(self, pieces: list[Piece], report: PartReport) -> None:
        fault = report.fault
        try:
            self.summary.merge(report.summary)
        except InputError as error:
            fault = error
        for i, (piece, log) in enumerate(zip(pieces, report.logs, strict=False), 1):
            whole = self.logs[piece.file_number]
            self._origins.append((piece.file_number, whole.line_count))
            whole.extend(log)
            is_faulty = fault is not None and i == len(report.logs)
            if is_faulty and isinstance(fault, PointError):
                raise InputError(self.place((piece.number, fault.number)) + fault.text)
            names = self._scan.slice_names
            with about(names[piece.file_number]) if names else nullcontext():
                parts.check_is_slice(whole)
                if fault and is_faulty:
                    raise fault
                if piece.blocks.stop == piece.file.block_count:
                    piece.file.warn_of(whole)
                    if not whole.point_count:
                        raise InputError(NO_POINTS)

    def place(self, place: Place) -> str:
        """Return where a point is, as text such as "line 16"."""
        piece, number = place
        file_number, lines_before = self._origins[piece]
        text = self._scan.files[file_number].place(lines_before + number)
        return f"{self._scan.slice_names[file_number]}: {text}" if self._scan.is_stack else text

    def position(self, point: int) -> dict[str, float]:
        """Return the coordinates of the point with this number."""
        part = next(part for part in self.parts if point < part.stop)
        return next(
            {axis: values[point - start] for axis, values in columns.items()}
            for start, columns in part.batches(AXES)
            if point < start + len(columns["x"])
        )

    def map(self, function: Callable[[UnpackedPart], T], memory: int = CALL_MEMORY) -> Iterator[T]:
        """Call a function for each part on the workers, and yield the results in order."""
        return on_workers(function, self.parts, memory=memory)

    def checked_largest_angle(self, numbers: Iterable[int]) -> tuple[float, str]:
        """Return the largest Euler angle under these phase numbers, and its place in the file."""
        summary = self.summary
        candidates = (
            (summary.largest_angles[number], self.place(summary.largest_angle_places[number]))
            for number in numbers
            if number in summary.largest_angles
        )
        angle, place = max(candidates, default=(0.0, ""))
        if angle > _MAX_ANGLE or math.isnan(angle):
            raise InputError(f"{place}: {angle:g} is not a valid Euler angle; {CHECK_THE_FILE}")
        return angle, place

    def join(
        self, field_numbers: dict[int, int], radians_per_unit: float
    ) -> tuple[RawArray, dict[str, RawArray]]:
        """Replace the parts by one array of (w, x, y, z, phase), and one for each quality.

        An unindexed point gets NaN. `field_numbers` maps the file's phase numbers to the field's,
        where 0 is unindexed.
        """
        records = RawArray(self.folder / "orientations", (self.count, 5), np.dtype("f4")).create()
        qualities = {
            name: RawArray(self.folder / f"quality{i}", (self.count,), records.dtype).create()
            for i, name in enumerate(self.summary.qualities if self._keeps_qualities else ())
        }
        # Unindexed points have the number -1, so the table needs a last entry for them.
        phase_table = np.full(max(field_numbers) + 2, np.nan, np.float32)
        phase_table[list(field_numbers)] = [number or np.nan for number in field_numbers.values()]
        convert = partial(_quaternion_records, phase_table, radians_per_unit)
        list(self.map(partial(_copy_part, records, qualities, convert, self._is_alone)))
        remove_on_workers([part.path for part in self.parts])
        return records, qualities


def _copy_part(
    records: RawArray,
    qualities: dict[str, RawArray],
    convert: Callable[[Any], Any],
    reads_ahead: bool,
    part: UnpackedPart,
) -> None:
    """Write a part's points into their range of the arrays of the whole scan."""
    batches = part.batches([*ANGLES, "phase", *qualities])
    converted = ((start, columns, convert(columns)) for start, columns in batches)
    for start, columns, values in parts.read_ahead(converted, reads_ahead):
        box = (slice(start, start + len(values)),)
        records.write(box, values)
        for name, quality in qualities.items():
            # A slice may lack a quality that the first slice has.
            quality.write(box, columns.get(name, np.broadcast_to(np.nan, len(values))))


def _quaternion_records(
    phase_table: NDArray[np.float32], radians_per_unit: float, columns: dict[str, NDArray[Any]]
) -> Any:
    """Return (w, x, y, z, phase) for points with Euler angles. This is `from_euler` in float32."""
    phase = phase_table.take(columns["phase"])
    # A factor of NaN makes the whole quaternion NaN, whatever angles an unindexed point has.
    factor = np.where(np.isnan(phase), np.float32(np.nan), np.float32(radians_per_unit / 2))
    half_phi1, half_Phi, half_phi2 = (columns[name] * factor for name in ANGLES)
    cos, sin = np.cos(half_Phi), np.sin(half_Phi)
    half_sum, half_difference = half_phi1 + half_phi2, half_phi1 - half_phi2
    w, z = cos * np.cos(half_sum), cos * np.sin(half_sum)
    x, y = sin * np.cos(half_difference), sin * np.sin(half_difference)
    return np.stack([w, x, y, z, phase], axis=-1)
