"""The grid that a spool's points lie on, and which point is in which cell."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.io.ebsd.axis import LOOSE, STRICT, ScanAxis, fit_axis
from mfdask.io.ebsd.scan import BATCH, Scan
from mfdask.io.ebsd.spool import Column, Spool

# Any rounded coordinates lie on the grid of their last digit. Such a grid is nearly empty.
_SPARSEST = 200
_WELL_FILLED = 4
# So many gaps between the points of a line do not all share a factor by chance.
_ENOUGH_GAPS = 16
_ROW_SPACING = math.sqrt(3) / 2

Indices = dict[str, NDArray[np.int64]]


@dataclass(frozen=True)
class ScanGrid:
    """`points` holds each cell's point, counted from 1; None if they fill the cells in order."""

    axes: dict[str, ScanAxis]
    hexagonal: str | None
    count: int
    points: Column | None
    shear: dict[str, float]
    """For each axis along which the lines of points are shifted, how far points were moved."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.count for axis in self.axes.values())

    def points_in(self, cells: NDArray[np.int64]) -> NDArray[np.int64]:
        """The point in each cell, from 0, or -1."""
        if self.points is None:
            return np.where(cells < self.count, cells, -1)
        return self.points.take(cells) - 1


def find_grid(spool: Spool, scan: Scan) -> ScanGrid:
    axes = _axes(spool, scan)
    parity = _stagger(spool, axes, scan)
    shear: dict[str, float] = {}
    while found := _shear(spool, axes, hexagonal=parity is not None):
        name, stride = found
        fine, parity = axes[name], None
        shear[name] = fine.step * (stride - 1) / 2
        count = math.ceil(fine.count / stride)
        axes[name] = ScanAxis(fine.origin + shear[name], stride * fine.step, count)
    final, hexagonal = dict(axes), None
    if parity is not None:
        half = axes["x"]
        final["x"] = ScanAxis(half.origin, 2 * half.step, (half.count + 1) // 2)
        hexagonal = "even" if parity else "odd"
    shape = [axis.count for axis in final.values()]

    def cells() -> Iterator[tuple[int, NDArray[np.int64]]]:
        for start, indices in _indices(spool, axes):
            flat = indices["x"] >> (parity is not None)
            for i, name in enumerate(list(axes)[:-1]):
                flat += indices[name] * math.prod(shape[i + 1 :])
            yield start, flat

    points = None
    if any((flat != np.arange(start, start + len(flat))).any() for start, flat in cells()):
        points = Column(spool.folder / "points", np.dtype("i8"))
        points.allocate(math.prod(shape))
        for start, flat in cells():
            numbers = np.arange(start + 1, start + 1 + len(flat))
            clash = points.take(flat) != 0
            points.put(flat, numbers)
            clash |= points.take(flat) != numbers
            if clash.any():
                raise _clash(spool, start + int(clash.argmax()))
    for column in spool.coordinates.values():
        column.path.unlink()
    # A single row or column has no step of its own.
    spare = next((axis.step for axis in reversed(final.values()) if axis.step), 1.0)
    for name, axis in final.items():
        final[name] = replace(axis, step=axis.step or claimed_step(scan, name) or spare)
    return ScanGrid(final, hexagonal, spool.count, points, shear)


def claimed_step(scan: Scan, axis: str) -> float | None:
    step = abs(scan.step.get(axis) or 0)
    return float(f"{step:.7g}") if 1e-12 < step < 1e12 else None


def _axes(spool: Spool, scan: Scan) -> dict[str, ScanAxis]:
    names = ["z"] * (len(spool.positions.get("z", ())) > 1 or scan.sliced) + ["y", "x"]

    def fit(tolerance: float) -> tuple[dict[str, ScanAxis], float]:
        axes = {}
        for name in names:
            axis = fit_axis(spool.positions[name], claimed_step(scan, name), tolerance)
            if axis is None:
                return {}, math.inf
            axes[name] = axis
        return axes, math.prod(axis.count for axis in axes.values()) / spool.count

    axes, emptiness = fit(STRICT)
    if emptiness > _WELL_FILLED:
        jittered, rest = fit(LOOSE)
        if 1 <= rest <= _WELL_FILLED:
            return jittered
    if emptiness > _SPARSEST:
        ranges = " and ".join(
            f"{name} takes {len(values):,} values from {values[0]:g} to {values[-1]:g}"
            for name, values in spool.positions.items()
        )
        raise InputError(
            f"the {spool.count:,} points lie on no grid, or fill under 1/{_SPARSEST} of it: "
            f"{ranges}; look for a stray coordinate"
        )
    return axes


def _indices(spool: Spool, axes: dict[str, ScanAxis]) -> Iterator[tuple[int, Indices]]:
    for start in range(0, spool.count, BATCH):
        count = min(BATCH, spool.count - start)
        indices = {
            name: axis.index(spool.coordinates[name].read(start, count))
            if axis.step
            else np.zeros(count, np.int64)
            for name, axis in axes.items()
        }
        yield start, indices


def _stagger(spool: Spool, axes: dict[str, ScanAxis], scan: Scan) -> int | None:
    """On a hexagonal grid, 1 if row 0 is shifted and else 0.

    Seen on a grid of half the step, its points take the squares of one colour of a chessboard.
    """
    x, y = axes["x"], axes["y"]
    if x.count == 1 or y.count == 1:
        return None
    colours: set[int] = set()
    row_colours: set[int] = set()
    for _, indices in _indices(spool, axes):
        colour = (indices["x"] + indices["y"]) & 1
        colours |= {int(colour.min()), int(colour.max())}
        if len(colours) > 1:
            return None
        colour = (indices["y"] + indices.get("z", 0)) & 1
        row_colours |= {int(colour.min()), int(colour.max())}
    if len(row_colours) == 1:
        # No slice has two adjacent rows, so it is the slices that are shifted.
        return None
    if math.isclose(x.step / (2 * y.step), _ROW_SPACING, rel_tol=0.05):
        raise InputError(
            "the grid is hexagonal with shifted columns, and only shifted rows are supported; "
            "exchange x and y"
        )
    regular = math.isclose(y.step / (2 * x.step), _ROW_SPACING, rel_tol=0.05)
    # A few points of a square grid can take one colour by chance.
    return colours.pop() if regular or scan.hexagonal or spool.count > 16 else None


def _shear(spool: Spool, axes: dict[str, ScanAxis], *, hexagonal: bool) -> tuple[str, int] | None:
    """An axis along which the lines of points are shifted against each other, and their stride.

    Such points fit only a finer grid, in which each line has a point in every n-th cell and no
    two points are neighbours along the line. On a hexagonal grid, a stride of 2 is in order.
    """
    least = 3 if hexagonal else 2
    cells = math.prod(axis.count for axis in axes.values())
    strides = {
        name: _stride(spool, axes, name, least)
        for name in "xy"
        if spool.count <= cells // axes[name].count * math.ceil(axes[name].count / least)
    }
    shifted = [name for name, stride in strides.items() if stride >= least]
    if not shifted:
        return None
    # Shifted rows can also be seen as shifted columns. The shorter cell is the truer one.
    name = min(shifted, key=lambda name: float(f"{strides[name] * axes[name].step:.4g}"))
    return name, strides[name]


def _stride(spool: Spool, axes: dict[str, ScanAxis], name: str, least: int) -> int:
    """The common factor of the gaps within all lines along an axis, or 1 if it is below `least`."""
    others = [other for other in axes if other != name]
    shape = [axes[other].count for other in others]
    # Any one point of a line serves as the reference for the rest.
    reference, stride = np.full(math.prod(shape), -1), 0
    for _, indices in _indices(spool, axes):
        lines = np.ravel_multi_index([indices[other] for other in others], shape)
        new = reference[lines] < 0
        reference[lines[new]] = indices[name][new]
        stride = math.gcd(stride, int(np.gcd.reduce(indices[name] - reference[lines])))
        if 0 < stride < least:
            return 1
    gaps = spool.count - np.count_nonzero(reference >= 0)
    return stride if gaps >= _ENOUGH_GAPS else 1


def _clash(spool: Spool, point: int) -> InputError:
    where = ", ".join(f"{n} = {c.read(point, 1)[0]:g}" for n, c in spool.coordinates.items())
    return InputError(
        f"two points fall into the cell at {where}; the file repeats a point, holds several "
        "maps, or rounds its coordinates more coarsely than the step"
    )
