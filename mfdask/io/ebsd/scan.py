"""What every format's reader hands over: a header, and points in batches."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.io.ebsd.phases import Phase, split_symmetry

ANGLES = ("phi1", "Phi", "phi2")
BATCH = 1 << 17
_MOST_QUALITY_COLUMNS = 64

_NAMES = {
    **{"detector_signal": "sem", "pattern_fit": "fit"},
    **{"confidence_index": "ci", "confidenceindex": "ci", "image_quality": "iq"},
    **{"imagequality": "iq", "mean_angular_deviation": "mad", "sem_signal": "sem"},
    **{"band_contrast": "bc", "bandcontrast": "bc", "band_slope": "bs", "bandslope": "bs"},
    **{"nindexedbands": "bands", "radonquality": "iq", "reliabilityindex": "reliability"},
}
# These name something else in a field or a result, so a file's own column makes way.
_TAKEN = {
    *("x", "y", "z", "component", "mask", "phase", "phi1", "phi2", "labels", "priors", "prior"),
    *("entropy", "iteration", "grain", "grain_id", "orientation", "field", "changed", "filled"),
}


@dataclass
class Points:
    """A batch: `ANGLES`, x and y; optionally z and phase; any other column is a quality.

    A point is unindexed if one of its angles is NaN or its phase is negative.
    """

    columns: dict[str, NDArray[Any]]
    place: Callable[[int], str]
    """Where the point at an index of this batch is in the file, for messages."""

    def __len__(self) -> int:
        return len(self.columns["x"])

    def only(self, kept: NDArray[np.bool_]) -> "Points":
        if kept.all():
            return self
        before = np.flatnonzero(kept)
        columns = {name: values[kept] for name, values in self.columns.items()}
        return Points(columns, lambda index: self.place(int(before[index])))

    def unindex(self, chosen: NDArray[np.bool_]) -> None:
        self.columns["phi1"] = np.where(chosen, np.nan, self.columns["phi1"])


Numbering = Callable[[list[Phase], dict[int, float]], tuple[list[Phase], dict[int, int]]]


def as_declared(phases: list[Phase], seen: dict[int, float]) -> tuple[list[Phase], dict[int, int]]:
    """The phases, and for each number in the file its phase from 1, or 0 for unindexed.

    `seen` has the numbers that occur, each with the largest angle of its points.
    """
    return phases, {0: 0} | {phase.number: i for i, phase in enumerate(phases, 1)}


def as_found(symmetry: str | None) -> Numbering:
    """For a file that lists no phases, so that each number in its phase column is one."""

    def numbering(_: list[Phase], seen: dict[int, float]) -> tuple[list[Phase], dict[int, int]]:
        given = len(split_symmetry(symmetry)) if symmetry else 1
        numbers = sorted(seen) or [1]
        # 0 stands for unindexed, unless it is the only phase or has a class and angles of its own.
        if numbers[0] == 0 and len(numbers) > 1 and not (given == len(numbers) and seen[0] > 0):
            del numbers[0]
        if len(numbers) < given and numbers[0] > 0 and numbers[-1] <= given:
            numbers = list(range(1, given + 1))
        return as_declared([Phase(number, "", None) for number in numbers], seen)

    return numbering


@dataclass
class Scan:
    """One map. `step` and `size` are what the header claims, by axis; the points overrule it."""

    format: str
    phases: list[Phase]
    batches: Iterable[Points]
    angle_unit: str | None
    crystal_frame: str
    step: dict[str, float | None] = field(default_factory=dict)
    size: dict[str, float | None] = field(default_factory=dict)
    hexagonal: bool = False
    numbering: Numbering = as_declared
    length_unit: str = "µm"
    cell_size: dict[str, float] = field(default_factory=dict)
    """The length of a cell, along axes whose coordinates are not lengths."""
    complete: bool = False
    """The file is known to be whole, even if its points do not fill the header's grid."""
    sliced: bool = False
    """z counts slices, and is not a length."""
    zeros_suspect: bool = False
    """The format has no sure mark for unindexed points, so some programs write zero angles."""
    units: dict[str, str] = field(default_factory=dict)
    """The units of quality columns, where the file or its format states them."""
    attrs: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def quality_names(titles: Iterable[str]) -> list[str | None]:
    """Distinct, vendor-neutral names for quality columns; None for those left out."""
    names: list[str | None] = []
    for title in titles:
        letters = unicodedata.normalize("NFKD", title).encode("ascii", "ignore").decode()
        name = re.sub(r"[^a-z0-9]+", "_", letters.lower()).strip("_")[:60]
        name = _NAMES.get(name, name)
        if name in _TAKEN:
            name = f"file_{name}"
        wanted = name and name not in names and len(names) < _MOST_QUALITY_COLUMNS
        names.append(name if wanted else None)
    return names


def numbered_from(start: int) -> Callable[[int], str]:
    return lambda index: f"point {start + index + 1}"


def raster(start: int, stop: int, size: dict[str, int], step: dict[str, float]) -> dict[str, Any]:
    """The coordinates of points that a file lists in raster order, x fastest."""
    rest, coordinates = np.arange(start, stop), {}
    for axis in [axis for axis in "xyz" if axis in size][:-1]:
        rest, index = np.divmod(rest, size[axis])
        coordinates[axis] = index * step[axis]
    slowest = max(size)
    return coordinates | {slowest: rest * step[slowest]}


def check_raster(count: int, size: dict[str, Any], step: dict[str, Any]) -> dict[str, int]:
    """The size in whole numbers, for a file whose header alone places its `count` points."""
    for axis in size:
        cells, length = size[axis], step[axis]
        if cells is None or not 1 <= cells < 2**31 or cells != int(cells):
            raise InputError(f"the header gives no usable number of cells along {axis}: {cells}")
        if length is None or not 1e-12 < length < 1e12:
            raise InputError(f"the header gives no usable step along {axis}: {length}")
    whole = {axis: int(cells) for axis, cells in size.items()}
    if count > (cells := np.prod(list(whole.values()), dtype=float)):
        raise InputError(
            f"there are {count:,} points with no coordinates, but the header's grid has only "
            f"{cells:,.0f} cells, so they cannot be placed"
        )
    return whole
