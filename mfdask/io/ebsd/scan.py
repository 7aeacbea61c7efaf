"""What the reader of every format returns: a header, and files that yield the points."""

import math
import re
import unicodedata
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError, WarnedNote, unknown_choice, warn
from mfdask.io.arrays.raw import RawArray
from mfdask.io.column_titles import DEGREE, RADIAN
from mfdask.io.ebsd.phases import Phase, split_symmetry
from mfdask.io.options import ReadOptions

ANGLES = ("phi1", "Phi", "phi2")
AXES = ("z", "y", "x")
RADIANS_PER_UNIT = {"degrees": DEGREE, "radians": RADIAN}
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
    numbers: NDArray[np.int64]
    """The number of each point, or in a text file of its line.

    Both count from 0: points from the start of the file, and lines from the first block read.
    """

    @property
    def qualities(self) -> list[str]:
        return [name for name in self.columns if name not in (*ANGLES, *AXES, "phase")]

    def __len__(self) -> int:
        return len(self.columns["x"])

    def keep(self, kept: NDArray[np.bool_]) -> None:
        """Drop the points for which `kept` is False."""
        if not kept.all():
            self.columns = {name: values[kept] for name, values in self.columns.items()}
            self.numbers = self.numbers[kept]

    def set_unindexed(self, chosen: NDArray[np.bool_]) -> None:
        self.columns["phi1"] = np.where(chosen, np.nan, self.columns["phi1"])


# A step changes a batch as its format needs: it adds or scales columns, marks points as unindexed,
# or drops points. It is sent to the workers, so it must be picklable.
Step = Callable[[PointBatch], None]


def scaling(factors: dict[str, float]) -> Step:
    """Return the step that multiplies those of these columns that a batch has."""
    return partial(_scale, {name: factor for name, factor in factors.items() if factor != 1})


def _scale(factors: dict[str, float], batch: PointBatch) -> None:
    for name in factors.keys() & batch.columns.keys():
        batch.columns[name] = batch.columns[name] * factors[name]


class PointError(InputError):
    """A fault among the points, whose `text` lacks the place that it begins with.

    `number` is one of `PointBatch.numbers`.
    """

    def __init__(self, number: int, text: str) -> None:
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
    spans: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The lowest and the highest value of each coordinate in the file of a slice."""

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
        for axis, span in later.spans.items():
            self.add_span(axis, *span)


class PointFile(ABC):
    """The points of one file, in blocks that workers can read independently. It can be pickled.

    The blocks and their batches depend only on the file, and not on who reads which of them.
    """

    path: Path | None
    """The file, or None if the points are in the driver's memory."""
    steps: Sequence[Step]
    """What is to be done to each batch, in this order."""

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


@dataclass
class Records(PointFile):
    """Points of which `read` returns the columns for any range."""

    path: Path | None
    count: int
    read: Callable[[slice], dict[str, NDArray[Any]]]
    steps: Sequence[Step] = ()

    @property
    def block_count(self) -> int:
        return -(-self.count // BATCH_SIZE)

    def batches(self, blocks: range, log: ReadingLog) -> Iterator[PointBatch]:
        for block in blocks:
            start, stop = block * BATCH_SIZE, min((block + 1) * BATCH_SIZE, self.count)
            yield PointBatch(self.read(slice(start, stop)), np.arange(start, stop))


def records_in(raw: RawArray, steps: Sequence[Step]) -> Records:
    """Return the points of a binary file. Each field is a column, unless its name starts with _."""
    return Records(raw.path, raw.shape[0], partial(_read_fields, raw), steps)


def _read_fields(raw: RawArray, part: slice) -> dict[str, NDArray[Any]]:
    records = raw.read((part,))
    return {name: records[name] for name in raw.dtype.names or () if name[0] != "_"}


# A numbering says what the numbers in a file's phase column mean. It is given the header's phases,
# and the largest Euler angle under each number that occurs. It returns the phases of the field, and
# a table from the file's numbers to the field's, which count from 1 and have 0 for unindexed.
Numbering = Callable[[list[Phase], dict[int, float]], tuple[list[Phase], dict[int, int]]]


def numbering_from_header(
    declared: list[Phase], largest_angles: dict[int, float]
) -> tuple[list[Phase], dict[int, int]]:
    """Number the phases in the header's order. The file's 0 is unindexed, unless a phase has it."""
    return declared, {0: 0} | {phase.number: i for i, phase in enumerate(declared, 1)}


def numbering_from_points(
    symmetry: str | None, largest_angles: dict[int, float]
) -> tuple[list[Phase], dict[int, int]]:
    """Number the phases of a file whose header lists none.

    Each number in the phase column is then a phase. `symmetry` is the text of ``--symmetry``.
    """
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
    """It is used only if the header lists phases."""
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


def stage_attrs(x: float | None, y: float | None) -> dict[str, Any]:
    """Return the attribute for the position of the stage in millimetres, if the header has one."""
    is_known = x is not None and y is not None and math.isfinite(x + y)
    return {"stage_position": [x, y]} if is_known else {}


def given_angle_unit(options: ReadOptions) -> str | None:
    """Return "degrees" or "radians" as ``--angle-unit`` says, or None if it was not given."""
    if options.angle_unit is None:
        return None
    word = str(options.angle_unit).strip().lower()
    for unit in RADIANS_PER_UNIT:
        if len(word) >= 3 and unit.startswith(word):
            return unit
    raise unknown_choice("angle unit", options.angle_unit, RADIANS_PER_UNIT)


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


@dataclass(frozen=True)
class Raster:
    """The step that puts points without coordinates on a header's grid, with x fastest."""

    size: dict[str, int]
    step: dict[str, Any]

    @classmethod
    def of(cls, count: int, size: dict[str, Any], step: dict[str, Any]) -> "Raster":
        """Return the raster for `count` points, and refuse a size or a step that cannot be used."""
        for axis in size:
            cells, length = size[axis], step[axis]
            if cells is None or not 1 <= cells < 2**31 or cells != int(cells):
                raise _unusable_header_entry(f"number of cells along {axis}", cells)
            if length is None or not 1e-12 < length < 1e12:
                raise _unusable_header_entry(f"step along {axis}", length)
        if count > (cell_count := math.prod(size.values())):
            raise InputError(
                f"there are {count:,} points with no coordinates, but the header's grid has only "
                f"{cell_count:,.0f} cells, so the points cannot be placed; export the map again"
            )
        return cls({axis: int(cells) for axis, cells in size.items()}, step)

    def __call__(self, batch: PointBatch) -> None:
        *faster_axes, slowest_axis = sorted(self.size)
        rest = batch.numbers
        for axis in faster_axes:
            rest, index = np.divmod(rest, self.size[axis])
            batch.columns[axis] = index * self.step[axis]
        batch.columns[slowest_axis] = rest * self.step[slowest_axis]


def _unusable_header_entry(what: str, value: float | None) -> InputError:
    found = "missing" if value is None else f"{value:g}"
    return InputError(
        f"the header gives no usable {what} (it is {found}), so the points cannot be placed; "
        "export the map again"
    )
