"""Putting each point into its cell of a grid whose axes are known, by calls to the workers.

Points in any order are placed in two steps, so that no two workers write the same bytes. First each
worker deals its points out to *bands* of consecutive cells. Then each fills some of the bands.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.io.arrays.raw import RawArray
from mfdask.io.ebsd.axis import ScanAxis
from mfdask.io.ebsd.parts import UnpackedPart
from mfdask.io.ebsd.scan import BATCH_SIZE
from mfdask.io.ebsd.unpacking import UnpackedPoints
from mfdask.storage.deleting import remove_on_workers
from mfdask.storage.sharing import open_to_fill
from mfdask.workers import on_workers

# An *entry* has a point's cell within its band in these lowest bits, and the point above them.
_BAND_BITS = 21
_CALL_MEMORY = 64 << 20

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


def place_points(points: UnpackedPoints, numbering: CellNumbering) -> RawArray | None:
    """Return each cell's point, counted from 1, or None if the points are in raster order."""
    if all(list(points.map(numbering.is_raster))):
        return None
    bands: dict[int, list[Path]] = {}
    for files in points.map(partial(_deal_out, numbering), _CALL_MEMORY):
        for band, file in files.items():
            bands.setdefault(band, []).append(file)
    table = RawArray(points.folder / "points", (math.prod(numbering.shape),), np.dtype("i8"))
    shared = min(on_workers(partial(_fill, table.create()), bands.items(), memory=_CALL_MEMORY))
    if shared < math.inf:
        coordinates = points.position(int(shared)).items()
        position = ", ".join(f"{axis} = {value:g}" for axis, value in coordinates)
        raise InputError(
            f"two points fall into the cell at {position}; check whether the file repeats a point, "
            "holds several maps, or rounds its coordinates more coarsely than the step (then it "
            "must list every cell of the header's grid, row by row)"
        )
    remove_on_workers([file for files in bands.values() for file in files])
    return table


def groups_of(numbers: NDArray[np.int64]) -> list[NDArray[np.intp]]:
    """Return the positions of each value among small numbers that are not negative."""
    # NumPy sorts numbers of one or two bytes in linear time.
    order = np.argsort(numbers.astype(np.min_scalar_type(numbers.max())), kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)


def _deal_out(numbering: CellNumbering, part: UnpackedPart) -> dict[int, Path]:
    """Write the entries of a part into one file for each band that it touches, and return these."""
    files, sizes = {}, Counter[int]()
    for start, cells in numbering.batches(part):
        bands = cells >> _BAND_BITS
        entries = cells + ((np.arange(start, start + len(cells)) - bands) << _BAND_BITS)
        for chosen in groups_of(bands):
            band = int(bands[chosen[0]])
            files[band] = part.path.with_name(f"{part.path.name}-band{band}")
            with open_to_fill(files[band], create=True) as file:
                file.seek(sizes[band])
                sizes[band] += file.write(entries[chosen].data)
    return files


def _fill(cell_to_point: RawArray, band: tuple[int, list[Path]]) -> float:
    """Fill the cells of a band. Return the first point that shares its cell, or else infinity."""
    first, files = band[0] << _BAND_BITS, band[1]
    table = np.zeros(min(1 << _BAND_BITS, cell_to_point.shape[0] - first), np.int64)
    count = 0
    for cells, points in _entries_in(files):
        table[cells] = points + 1
        count += len(cells)
    cell_to_point.write((slice(first, first + len(table)),), table)
    if count == np.count_nonzero(table):
        return math.inf
    lost = (points[table[cells] != points + 1] for cells, points in _entries_in(files))
    return next(int(points[0]) for points in lost if len(points))


def _entries_in(files: list[Path]) -> Iterator[tuple[NDArray[np.int64], NDArray[np.int64]]]:
    """Yield the cells and the points of a band in batches, in the order of the points."""
    for path in files:
        with path.open("rb") as file:
            while len(entries := np.frombuffer(file.read(8 * BATCH_SIZE), np.int64)):
                yield entries & ((1 << _BAND_BITS) - 1), entries >> _BAND_BITS
