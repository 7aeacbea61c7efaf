"""Putting each point into its cell of a grid whose axes are known, by calls to the workers.

Points in any order are placed in two steps, so that no two workers write the same bytes. First each
worker sorts *runs* of its points by their cells. Then each fills a range of cells from all runs.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.io.ebsd.axis import ScanAxis
from mfdask.io.ebsd.disk_array import DiskArray
from mfdask.io.ebsd.parts import UnpackedPart
from mfdask.io.ebsd.scan import BATCH_SIZE
from mfdask.io.ebsd.unpacking import UnpackedPoints
from mfdask.storage.deleting import remove_on_workers
from mfdask.workers import on_workers

_RUN_POINTS = 1 << 19
_CELLS_AT_A_TIME = 1 << 21
_CALL_MEMORY = 64 << 20
_RUN = np.dtype([("start", "i8"), ("stop", "i8"), ("first_cell", "i8"), ("last_cell", "i8")])

# The index of each point's cell along each axis.
Indices = dict[str, NDArray[np.int64]]


def index_batches(part: UnpackedPart, axes: dict[str, ScanAxis]) -> Iterator[tuple[int, Indices]]:
    """Yield the number of each batch's first point, and the batch's indices along each axis."""
    for start, columns in part.batches(axes):
        indices = {
            name: axis.index(columns[name]) if axis.step else np.zeros(len(columns[name]), np.int64)
            for name, axis in axes.items()
        }
        yield start, indices


@dataclass(frozen=True)
class CellNumbering:
    """The rule that gives a point's cell, counted in raster order."""

    axes: dict[str, ScanAxis]
    """The fitted axes. On a hexagonal grid, x counts half steps."""
    shape: tuple[int, ...]
    hexagonal: bool

    def batches(self, part: UnpackedPart) -> Iterator[tuple[int, NDArray[np.int64]]]:
        """Yield the number of each batch's first point, and the cells of the batch's points."""
        for start, indices in index_batches(part, self.axes):
            cells = indices["x"] >> 1 if self.hexagonal else indices["x"]
            for i, name in enumerate(list(self.axes)[:-1]):
                cells += indices[name] * math.prod(self.shape[i + 1 :])
            yield start, cells

    def is_raster(self, part: UnpackedPart) -> bool:
        """Return whether each point of a part lies in the cell with the point's own number."""
        return all(
            (cells == np.arange(start, start + len(cells))).all()
            for start, cells in self.batches(part)
        )


def place_points(points: UnpackedPoints, numbering: CellNumbering) -> DiskArray | None:
    """Return each cell's point, counted from 1, or None if the points are in raster order."""
    if all(list(points.map(numbering.is_raster))):
        return None
    folder = points.folder
    runs = _SortedRuns(
        cells=DiskArray(folder / "sorted-cells", np.dtype("i8")),
        points=DiskArray(folder / "sorted-points", np.dtype("i8")),
        index=DiskArray(folder / "runs", _RUN),
    )
    runs.cells.allocate(points.count)
    runs.points.allocate(points.count)
    index = np.concatenate(list(points.map(partial(runs.write, numbering), _CALL_MEMORY)))
    runs.index.allocate(len(index))
    runs.index.overwrite(0, index)
    cell_to_point = DiskArray(folder / "points", np.dtype("i8"))
    cell_count, call_count = math.prod(numbering.shape), len(points.parts)
    cell_to_point.allocate(cell_count)
    ranges = pairwise(cell_count * i // call_count for i in range(call_count + 1))
    shared = min(on_workers(partial(runs.fill, cell_to_point), ranges, memory=_CALL_MEMORY))
    if shared < math.inf:
        coordinates = points.position(int(shared)).items()
        position = ", ".join(f"{axis} = {value:g}" for axis, value in coordinates)
        raise InputError(
            f"two points fall into the cell at {position}; check whether the file repeats a point, "
            "holds several maps, or rounds its coordinates more coarsely than the step (then it "
            "must list every cell of the header's grid, row by row)"
        )
    remove_on_workers([runs.cells.path, runs.points.path, runs.index.path])
    return cell_to_point


@dataclass(frozen=True)
class _SortedRuns:
    """The cells and the numbers of all points. Within a run they are sorted by cell."""

    cells: DiskArray
    points: DiskArray
    index: DiskArray
    """Where each run lies in the two arrays, and the cells that it spans."""

    def write(self, numbering: CellNumbering, part: UnpackedPart) -> NDArray[np.void]:
        """Write the runs of a part, and return their entries for the index."""
        entries, waiting = [], []
        run_start = part.start
        for start, batch in numbering.batches(part):
            waiting.append(batch)
            stop = start + len(batch)
            if stop - run_start >= _RUN_POINTS or stop == part.stop:
                cells = np.concatenate(waiting)
                order = np.argsort(cells, kind="stable")
                self.cells.overwrite(run_start, cells[order])
                self.points.overwrite(run_start, order + run_start)
                entries.append((run_start, stop, cells[order[0]], cells[order[-1]]))
                run_start, waiting = stop, []
        return np.array(entries, _RUN)

    def fill(self, cell_to_point: DiskArray, cell_range: tuple[int, int]) -> float:
        """Fill a range of cells. Return the first point that shares its cell, or else infinity."""
        index = self.index.read(0, -1)
        shared = math.inf
        for first in range(*cell_range, _CELLS_AT_A_TIME):
            end = min(first + _CELLS_AT_A_TIME, cell_range[1])
            touching = index[(index["first_cell"] < end) & (index["last_cell"] >= first)]
            table = np.zeros(end - first, np.int64)
            for start, stop in touching[["start", "stop"]].tolist():
                start, stop = self.cells.search(start, stop, [first, end])
                cells = self.cells.read(start, stop - start) - first
                points = self.points.read(start, stop - start)
                shared = min(shared, _first_sharing(cells, points, table))
                table[cells] = points + 1
            if len(touching):
                cell_to_point.overwrite(first, table)
        return shared


def _first_sharing(
    cells: NDArray[np.int64], points: NDArray[np.int64], table: NDArray[np.int64]
) -> float:
    """Return the first point that shares its cell within this run or with a point of `table`."""
    earlier = table[cells] - 1
    repeats = np.flatnonzero(cells[1:] == cells[:-1])
    earlier[repeats + 1] = points[repeats]
    later, earlier = points[earlier >= 0], earlier[earlier >= 0]
    if not len(later):
        return math.inf
    # Two points that are far apart in the file are first noticed at the later one.
    return int(np.where(earlier // BATCH_SIZE == later // BATCH_SIZE, earlier, later).min())
