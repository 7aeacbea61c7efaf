"""Reading the headers of HDF5 files, where any entry may be missing, and the points in batches.

A function that takes several `paths` uses the first of them that exists in the group.
"""

import math
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from mfdask.errors import InputError, format_shape
from mfdask.io.ebsd.lines import parse_number
from mfdask.io.ebsd.phases import Phase, clean_text
from mfdask.io.ebsd.scan import (
    ANGLES,
    BATCH_SIZE,
    PointBatch,
    PointFile,
    ReadingLog,
    Step,
    quality_names,
)

# Deflate cannot compress by much more than 1,000 to 1.
_MAX_COMPRESSION_RATIO = 1100
_MAX_HEADER_VALUES = 4096
# No quality has a blank in its name.
PREVIOUS_X = "previous x"
_EXPORT_AGAIN = "export the map again, or as .ang or .ctf"


class StoredColumn(NamedTuple):
    """Where a column with one number for each point is stored."""

    dataset: Any
    component: int | None
    """The index along the dataset's last axis, or None if it has no axis of components."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the points."""
        return tuple(self.dataset.shape[: None if self.component is None else -1])


@contextmanager
def open_file(path: Path | str) -> Iterator[Any]:
    """Open an HDF5 file, and turn any sign of damage while it is open into an InputError."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, TypeError, ValueError) as error:
        # h5py reports damage as any of these.
        raise InputError(
            f"the file cannot be read as HDF5, and may be damaged ({error}); copy or export it "
            "again"
        ) from error


def _member(group: Any, path: str) -> Any:
    """Return the group or dataset at `path`, or None. Links into other files are not followed."""
    for name in path.split("/"):
        if not isinstance(group, h5py.Group):
            return None
        link = group.get(name, getlink=True)
        group = group.get(name) if isinstance(link, h5py.HardLink | h5py.SoftLink) else None
    return group


def find_dataset(group: Any, *paths: str) -> Any:
    """Return the first of these datasets that exists, or None."""
    members = (_member(group, path) for path in paths)
    return next((m for m in members if isinstance(m, h5py.Dataset) and m.shape is not None), None)


def required_dataset(group: Any, *paths: str) -> Any:
    """Return the first of these datasets that exists, and refuse the file if none does."""
    dataset = find_dataset(group, *paths)
    if dataset is None:
        raise InputError(
            f"the dataset {group.name.rstrip('/')}/{paths[0]} is missing; {_EXPORT_AGAIN}"
        )
    return dataset


def _members(group: Any, path: str | None, kind: type) -> dict[str, Any]:
    """Return the members of one kind under `path`, by their names in natural order."""
    group = _member(group, path) if path else group
    if not isinstance(group, h5py.Group):
        return {}
    names = sorted((name for name in group if isinstance(name, str)), key=_natural_order)
    members = {name: _member(group, name) for name in names}
    return {name: member for name, member in members.items() if isinstance(member, kind)}


def _natural_order(name: str) -> list[str | int]:
    """Return a key that sorts the numbers in names by value, so that s2 comes before s10."""
    parts = re.split(r"([0-9]+)", name.lower())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)]


def subgroups(group: Any, path: str | None = None) -> dict[str, Any]:
    return _members(group, path, h5py.Group)


def read_phases(group: Any, path: str, read_phase: Callable[[int, Any], Phase]) -> list[Phase]:
    """Return a phase for each group under `path` whose name is a number."""
    found = subgroups(group, path).items()
    entries = {int(name): entry for name, entry in found if name.isdecimal() and len(name) < 5}
    return [read_phase(number, entry) for number, entry in entries.items()]


def no_phases_error(group: Any) -> InputError:
    """Return the error for a scan whose Header/Phases is missing or empty."""
    return InputError(f"{group.name}/Header/Phases lists no phase; {_EXPORT_AGAIN}")


def read_texts(group: Any, *paths: str) -> list[str]:
    """Return the values of a header entry as text, or none if it is missing or very large."""
    dataset = find_dataset(group, *paths)
    if dataset is None or dataset.size > _MAX_HEADER_VALUES:
        return []
    values = np.ravel(dataset[()])
    return [(_decode(v) if isinstance(v, bytes) else str(v)).strip("\0 ") for v in values]


def _decode(value: bytes) -> str:
    return value.decode("utf-8", "mfdask-legacy")


def read_text(group: Any, *paths: str) -> str:
    """Return the first value of a header entry as text, which is empty if there is no value."""
    texts = read_texts(group, *paths)
    return texts[0] if texts else ""


def read_numbers(group: Any, *paths: str) -> list[float | None]:
    """Return the values of a header entry as numbers, with None for any that is not a number."""
    # Going through text keeps a float32's 0.1 from becoming 0.10000000149.
    return [parse_number(text) for text in read_texts(group, *paths)]


def read_number(group: Any, *paths: str) -> float | None:
    """Return the first value of a header entry as a number, or None if it has no number."""
    return parse_number(read_text(group, *paths))


def read_by_axis(group: Any, pattern: str, axes: str = "xy") -> dict[str, float | None]:
    """Return a number for each axis. The paths are `pattern` with X, Y or Z in place of {}."""
    return {axis: read_number(group, pattern.format(axis.upper())) for axis in axes}


def as_column(dataset: Any, shape: tuple[int, ...]) -> StoredColumn:
    """Return a dataset as a column for points of this shape. A last axis of length 1 is allowed."""
    if dataset.shape not in (shape, (*shape, 1)):
        raise InputError(
            f"{dataset.name} has shape {format_shape(dataset.shape)}, but there are "
            f"{format_shape(shape)} points; {_EXPORT_AGAIN}"
        )
    return StoredColumn(dataset, None if dataset.shape == shape else 0)


def angle_columns(dataset: Any, ndim: int) -> dict[str, StoredColumn]:
    """Return the three Euler angles in the last axis of a dataset, which must have `ndim` axes."""
    if dataset.ndim != ndim or dataset.shape[-1] != 3:
        raise InputError(
            f"{dataset.name} has shape {format_shape(dataset.shape)}, which is not three angles "
            f"for each point; {_EXPORT_AGAIN}"
        )
    return {name: StoredColumn(dataset, i) for i, name in enumerate(ANGLES)}


def quality_columns(
    group: Any, path: str | None, *, shape: tuple[int, ...], skip: Iterable[str]
) -> dict[str, StoredColumn]:
    """Return all datasets under `path` with one number for each point, except those in `skip`."""
    skipped = {title.lower() for title in skip}
    datasets = {
        title: dataset
        for title, dataset in _members(group, path, h5py.Dataset).items()
        if title.lower() not in skipped
        and dataset.shape in (shape, (*shape, 1))
        and dataset.dtype.kind in "biuf"
    }
    pairs = zip(quality_names(datasets), datasets.values(), strict=True)
    return {name: as_column(dataset, shape) for name, dataset in pairs if name}


def listed_columns(
    group: Any, titles: dict[str, str], skip: Iterable[str]
) -> dict[str, StoredColumn]:
    """Return the datasets under Data that have these titles, and then its `quality_columns`."""
    shape = required_dataset(group, f"Data/{titles['phi1']}").shape[:1]
    columns = {
        name: as_column(required_dataset(group, f"Data/{title}"), shape)
        for name, title in titles.items()
    }
    return columns | quality_columns(group, "Data", shape=shape, skip=[*titles.values(), *skip])


def column_units(columns: dict[str, StoredColumn]) -> dict[str, str]:
    """Return the units that the datasets of these columns state in an attribute."""
    units = {}
    for name, (dataset, _) in columns.items():
        key = next((key for key in dataset.attrs if str(key).lower() in ("unit", "units")), None)
        value = next(iter(np.ravel(dataset.attrs[key])), None) if key else None
        if isinstance(value, bytes | str):
            units[name] = clean_text(_decode(value) if isinstance(value, bytes) else value)
    return {name: unit for name, unit in units.items() if unit}


class StoredPoints(PointFile):
    """Points in datasets. A block is a run of at most `BATCH_SIZE` points along one axis.

    With `with_previous_x`, the steps find the x of each point's predecessor under `PREVIOUS_X`.
    If the file has several sets of points, `name` says in messages which one this is.
    """

    path: Path

    def __init__(
        self,
        columns: dict[str, StoredColumn],
        *steps: Step,
        with_previous_x: bool = False,
        name: str = "",
    ) -> None:
        for dataset, _ in columns.values():
            if dataset.dtype.kind not in "biuf":
                raise InputError(f"{dataset.name} does not hold numbers; {_EXPORT_AGAIN}")
        angles, shape = columns["phi1"].dataset, columns["phi1"].shape
        nominal_bytes = math.prod(angles.shape) * angles.dtype.itemsize
        if nominal_bytes > _MAX_COMPRESSION_RATIO * angles.id.get_storage_size() + (1 << 20):
            raise InputError(
                f"{angles.name} claims {format_shape(shape)} points that the file does not hold; "
                f"{_EXPORT_AGAIN}"
            )
        self.path, self.shape, self.steps = Path(angles.file.filename), shape, steps
        self.with_previous_x, self.name = with_previous_x, name
        # The file is closed before the points are read, so only the datasets' paths are kept.
        self.columns = {key: (each.dataset.name, each.component) for key, each in columns.items()}
        self._axis = next(i for i in range(len(shape)) if math.prod(shape[i + 1 :]) <= BATCH_SIZE)
        self._row_size = max(math.prod(shape[self._axis + 1 :]), 1)
        self._rows = BATCH_SIZE // self._row_size
        self._block_counts = (*shape[: self._axis], -(-shape[self._axis] // self._rows))

    @property
    def block_count(self) -> int:
        return math.prod(self._block_counts) if math.prod(self.shape) else 0

    @property
    def points_per_block(self) -> float:
        return max(math.prod(self.shape), 1) / max(self.block_count, 1)

    def place(self, number: int) -> str:
        return ", ".join(filter(None, (self.name, super().place(number))))

    def batches(self, blocks: range, log: ReadingLog) -> Iterator[PointBatch]:
        with open_file(self.path) as file:
            datasets = {path: file[path] for path, _ in self.columns.values()}
            for block in blocks:
                *outer, along = map(int, np.unravel_index(block, self._block_counts))
                row = along * self._rows
                key = (*outer, slice(row, row + self._rows))
                rows_before = np.ravel_multi_index((*outer, row), self.shape[: self._axis + 1])
                start = int(rows_before) * self._row_size
                stored = {path: dataset[key] for path, dataset in datasets.items()}
                columns = {}
                with np.errstate(invalid="ignore"):
                    for name, (path, component) in self.columns.items():
                        values = stored[path] if component is None else stored[path][..., component]
                        columns[name] = np.ravel(values).astype(np.float64)
                if self.with_previous_x:
                    before = datasets[self.columns["x"][0]][start - 1] if start else -np.inf
                    columns[PREVIOUS_X] = np.append(before, columns["x"][:-1])
                yield PointBatch(columns, start + np.arange(len(columns["phi1"])))
