"""What the reader of every format returns: a header, and files that yield the points."""

import re
import unicodedata
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError, WarnedNote, warn
from mfdask.io.ebsd.phases import Phase, split_symmetry

ANGLES = ("phi1", "Phi", "phi2")
AXES = ("z", "y", "x")
# The most points that are handled at a time, which bounds the memory.
BATCH_SIZE = 1 << 17
NO_POINTS = "the file has a header but no points; export the map again"
_MAX_QUALITY_COLUMNS = 64

_QUALITY_SYNONYMS = {
    "band_contrast": "bc",
    "bandcontrast": "bc",
    "band_slope": "bs",
    "bandslope": "bs",
    "confidence_index": "ci",
    "confidenceindex": "ci",
    "detector_signal": "sem",
    "sem_signal": "sem",
    "image_quality": "iq",
    "imagequality": "iq",
    "radonquality": "iq",
    "mean_angular_deviation": "mad",
    "nindexedbands": "bands",
    "pattern_fit": "fit",
    "reliabilityindex": "reliability",
}
# Fields and results use these names for other things, so a quality column gets a prefix instead.
_RESERVED_NAMES = {
    "changed",
    "component",
    "entropy",
    "field",
    "filled",
    "grain",
    "grain_id",
    "iteration",
    "labels",
    "mask",
    "orientation",
    "phase",
    "phi1",
    "phi2",
    "prior",
    "priors",
    "x",
    "y",
    "z",
}


@dataclass
class PointBatch:
    """Consecutive points of a file.

    A point is unindexed if one of its angles is NaN or its phase is negative.
    """

    columns: dict[str, NDArray[Any]]
    """Always `ANGLES`, x and y, and optionally z and phase. Any other column is a quality."""
    number: Callable[[int], int]
    """Turns an index in this batch into the number of its line or point, for messages.

    Both count from 0: points from the start of the file, and lines from the first block read.
    """

    @property
    def qualities(self) -> list[str]:
        return [name for name in self.columns if name not in (*ANGLES, *AXES, "phase")]

    def __len__(self) -> int:
        return len(self.columns["x"])

    def select(self, kept: NDArray[np.bool_]) -> "PointBatch":
        """Return the batch without the points for which `kept` is False."""
        if kept.all():
            return self
        old_indices = np.flatnonzero(kept)
        columns = {name: values[kept] for name, values in self.columns.items()}
        return PointBatch(columns, lambda index: self.number(int(old_indices[index])))

    def set_unindexed(self, chosen: NDArray[np.bool_]) -> None:
        self.columns["phi1"] = np.where(chosen, np.nan, self.columns["phi1"])


class PointError(InputError):
    """A fault among the points, whose `text` lacks the place that it begins with.

    `number` is that of `PointBatch.number`, or None if the fault has no place.
    """

    def __init__(self, number: int | None, text: str) -> None:
        super().__init__(number, text)
        self.number, self.text = number, text

    def __str__(self) -> str:
        return self.text


@dataclass
class ReadingLog:
    """What was met while consecutive blocks of one file were read."""

    point_count: int = 0
    line_count: int = 0
    cut_off_line: int | None = None
    """The last line, counted from 0, if it is incomplete and was left out."""
    invalid_counts: Counter[str] = field(default_factory=Counter)
    """For each quality, how many of its entries are not numbers."""
    own_z: NDArray[Any] = field(default_factory=lambda: np.empty(0))
    """Up to two of the values in a slice's own column z."""
    spans: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The lowest and the highest x and y of a slice's points."""

    def add_span(self, axis: str, low: float, high: float) -> None:
        known_low, known_high = self.spans.get(axis, (low, high))
        self.spans[axis] = min(low, known_low), max(high, known_high)

    def extend(self, later: "ReadingLog") -> None:
        """Add the log of the blocks that follow."""
        if later.cut_off_line is not None:
            self.cut_off_line = self.line_count + later.cut_off_line
        self.point_count += later.point_count
        self.line_count += later.line_count
        self.invalid_counts.update(later.invalid_counts)
        if len(later.own_z):
            self.own_z = np.unique(np.concatenate([self.own_z, later.own_z]))[:2]
        for axis, span in later.spans.items():
            self.add_span(axis, *span)


class PointFile(ABC):
    """The points of one file, in blocks that workers can read independently. It can be pickled.

    The blocks and their batches depend only on the file, and not on who reads which of them.
    """

    path: Path | None
    """The file, or None if the points are in the driver's memory."""

    @property
    @abstractmethod
    def block_count(self) -> int: ...

    @property
    def points_per_block(self) -> float:
        """An estimate, by which the work is shared out."""
        return BATCH_SIZE

    @abstractmethod
    def batches(self, blocks: range, log: ReadingLog) -> Iterator[PointBatch]:
        """Yield the points of these blocks."""

    def place(self, number: int) -> str:
        """Return a place for messages. `number` counts lines or points in the whole file."""
        return f"point {number + 1}"

    def warn_of(self, log: ReadingLog) -> None:  # noqa: B027
        """Give the warnings that follow from the log of the whole file."""


# A numbering says what the numbers in a file's phase column mean. It is given the header's phases,
# and the largest Euler angle under each number that occurs. It returns the phases of the field, and
# a table from the file's numbers to the field's, which count from 1 and have 0 for unindexed.
Numbering = Callable[[list[Phase], dict[int, float]], tuple[list[Phase], dict[int, int]]]


def numbering_from_header(
    declared: list[Phase], largest_angles: dict[int, float]
) -> tuple[list[Phase], dict[int, int]]:
    """Number the phases in the header's order. The file's 0 is unindexed, unless a phase has it."""
    return declared, {0: 0} | {phase.number: i for i, phase in enumerate(declared, 1)}


def numbering_from_points(symmetry: str | None) -> Numbering:
    """Return the numbering for a file whose header lists no phases.

    Each number in the phase column is then a phase. `symmetry` is the text of ``--symmetry``.
    """
    return partial(_number_phases_of_points, symmetry)


def _number_phases_of_points(
    symmetry: str | None, _: list[Phase], largest_angles: dict[int, float]
) -> tuple[list[Phase], dict[int, int]]:
    class_count = len(split_symmetry(symmetry)) if symmetry else 1
    numbers = sorted(largest_angles) or [1]
    if numbers[0] == 0 and len(numbers) > 1:
        # Among other numbers, 0 means unindexed unless it has a class and angles of its own.
        zero_is_phase = class_count == len(numbers) and largest_angles[0] > 0
        if not zero_is_phase:
            del numbers[0]
    # The option may name phases of which this map happens to have no points.
    if len(numbers) < class_count and numbers[0] > 0 and numbers[-1] <= class_count:
        numbers = list(range(1, class_count + 1))
    found = [Phase(number, name="", laue=None) for number in numbers]
    return numbering_from_header(found, largest_angles)


@dataclass
class Scan:
    """One EBSD map whose header has been read, and whose points are still to be read."""

    format: str
    """The name of the format, as the user sees it."""
    phases: list[Phase]
    files: list[PointFile]
    """The points: one file, or one for each slice of a stack."""
    angle_unit: str | None
    """Either "degrees" or "radians", or None if the values of the angles must decide."""
    crystal_frame: str
    step: dict[str, float | None] = field(default_factory=dict)
    """The header's step along each axis. The coordinates of the points overrule it."""
    size: dict[str, float | None] = field(default_factory=dict)
    """The header's number of cells along each axis. The coordinates of the points overrule it."""
    hexagonal: bool = False
    """Whether the header says that the grid is hexagonal."""
    numbering: Numbering = numbering_from_header
    length_unit: str = "µm"
    cell_size: dict[str, float] = field(default_factory=dict)
    """The length of a grid cell, along the axes whose coordinates are not lengths."""
    complete: bool = False
    """Whether the file is known to be whole, even if its points do not fill the header's grid."""
    slice_names: list[str] = field(default_factory=list)
    """The names of the slices, if the map is a folder of them."""
    zeros_may_be_unindexed: bool = False
    """Whether some programs mark unindexed points in this format by the angles 0, 0, 0."""
    units: dict[str, str] = field(default_factory=dict)
    """The units of quality columns, where the file or its format states them."""
    attrs: dict[str, Any] = field(default_factory=dict)
    """Further attributes for the field."""
    notes: list[str] = field(default_factory=list)
    file_name: str = ""
    """The name of the file or folder, for warnings. It is empty for a map in memory."""

    @property
    def is_stack(self) -> bool:
        """Whether the map is a folder of slices. Then z counts the slices, and is not a length."""
        return bool(self.slice_names)

    def warn_and_note(self, message: str) -> None:
        """Warn the user, and keep the warning as a sentence in the field's notes."""
        warn(f"{self.file_name}: {message}" if self.file_name else message)
        self.notes.append(WarnedNote(f"{message[0].upper()}{message[1:]}."))


def quality_names(titles: Iterable[str]) -> list[str | None]:
    """Return a name for each quality column that is the same for all vendors.

    A column gets None, and is left out, if its name is empty or repeated or there are too many.
    """
    names: list[str | None] = []
    for title in titles:
        letters = unicodedata.normalize("NFKD", title).encode("ascii", "ignore").decode()
        name = re.sub(r"[^a-z0-9]+", "_", letters.lower()).strip("_")[:60]
        name = _QUALITY_SYNONYMS.get(name, name)
        if name in _RESERVED_NAMES:
            name = f"file_{name}"
        is_kept = name and name not in names and len(names) < _MAX_QUALITY_COLUMNS
        names.append(name if is_kept else None)
    return names


def numbers_from(start: int) -> Callable[[int], int]:
    """Return `PointBatch.number` for a batch of a binary file that follows `start` points."""
    return lambda index: start + index


def raster_coordinates(
    start: int, stop: int, *, size: dict[str, int], step: dict[str, float]
) -> dict[str, Any]:
    """Return the coordinates of the points from `start` to `stop`, in raster order (x fastest)."""
    *faster_axes, slowest_axis = sorted(size)
    rest = np.arange(start, stop)
    coordinates = {}
    for axis in faster_axes:
        rest, index = np.divmod(rest, size[axis])
        coordinates[axis] = index * step[axis]
    return coordinates | {slowest_axis: rest * step[slowest_axis]}


def checked_raster_size(count: int, size: dict[str, Any], step: dict[str, Any]) -> dict[str, int]:
    """Return the header's size in whole numbers, for `count` points that have no coordinates.

    The header alone places such points, so it is refused if its size or step cannot be used.
    """
    for axis in size:
        cells, length = size[axis], step[axis]
        if cells is None or not 1 <= cells < 2**31 or cells != int(cells):
            raise _unusable_header_entry(f"number of cells along {axis}", cells)
        if length is None or not 1e-12 < length < 1e12:
            raise _unusable_header_entry(f"step along {axis}", length)
    whole_size = {axis: int(cells) for axis, cells in size.items()}
    if count > (cell_count := np.prod(list(whole_size.values()), dtype=float)):
        raise InputError(
            f"there are {count:,} points with no coordinates, but the header's grid has only "
            f"{cell_count:,.0f} cells, so the points cannot be placed; export the map again"
        )
    return whole_size


def _unusable_header_entry(what: str, value: float | None) -> InputError:
    found = "missing" if value is None else f"{value:g}"
    return InputError(
        f"the header gives no usable {what} (it is {found}), so the points cannot be placed; "
        "export the map again"
    )
