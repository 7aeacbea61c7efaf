"""Finding the grid that the points of a scan lie on, and the cell of each point."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.io.arrays.raw import RawArray
from mfdask.io.ebsd.axis import (
    LOOSE_TOLERANCE,
    STRICT_TOLERANCE,
    ScanAxis,
    Values,
    fit_axis,
    fit_rounded_axis,
    is_rounded_beyond_cells,
)
from mfdask.io.ebsd.parts import UnpackedPart
from mfdask.io.ebsd.placing import CellNumbering, index_batches, place_points
from mfdask.io.ebsd.scan import Scan
from mfdask.io.ebsd.unpacking import UnpackedPoints

# All rounded coordinates fit the grid of their last digit, so a nearly empty grid proves nothing.
_MAX_CELLS_PER_POINT = 200
# A loose fit is believed only if it gives a well-filled grid.
_MAX_CELLS_PER_POINT_IF_LOOSE = 4
# This many gaps between the points of rows do not all share a factor by chance.
_MIN_GAPS_FOR_SHEAR = 16
# No map is wider than this, so a header that says so is wrong.
_MAX_CELLS_ALONG_AXIS = 1 << 20
# The distance between the rows of a regular hexagonal grid, in steps along a row.
_HEXAGONAL_ROW_SPACING = math.sqrt(3) / 2


@dataclass(frozen=True)
class ScanGrid:
    """The grid of a scan, and the point that lies in each of its cells."""

    axes: dict[str, ScanAxis]
    """The axes, in the order z (if there is one), y, x."""
    point_count: int
    hexagonal: str | None = None
    """The rows that lie half a step to the right, "odd" or "even". A square grid has None."""
    cell_to_point: RawArray | None = None
    """Each cell's point, counted from 1, or 0. It is None if the points are in raster order."""
    shear: dict[str, float] = field(default_factory=dict)
    """For each axis along which the grid is sheared, the largest distance that a point moved."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.count for axis in self.axes.values())


def find_grid(points: UnpackedPoints, scan: Scan) -> ScanGrid:
    """Return the grid of the points."""
    of_header = _raster_of_header(points, scan)
    axes = of_header or _fit_axes(points, scan)
    if of_header or _is_full_raster(points, axes):
        return ScanGrid(_with_steps(axes, scan), points.count)
    parity = _hexagonal_parity(points, axes, scan)
    shear: dict[str, float] = {}
    while found := _find_shear(points, axes, hexagonal=parity is not None):
        name, stride = found
        parity = None
        fine_axis = axes[name]
        shear[name] = fine_axis.step * (stride - 1) / 2
        count = math.ceil(fine_axis.count / stride)
        axes[name] = ScanAxis(fine_axis.origin + shear[name], stride * fine_axis.step, count)
    grid_axes = dict(axes)
    hexagonal = None
    if parity is not None:
        # The x that was fitted counts half steps, so two of its cells make one cell of the grid.
        half_steps = axes["x"]
        count = (half_steps.count + 1) // 2
        grid_axes["x"] = ScanAxis(half_steps.origin, 2 * half_steps.step, count)
        hexagonal = "even" if parity else "odd"
    shape = tuple(axis.count for axis in grid_axes.values())
    numbering = CellNumbering(axes, shape, hexagonal=hexagonal is not None)
    return ScanGrid(
        axes=_with_steps(grid_axes, scan),
        hexagonal=hexagonal,
        point_count=points.count,
        cell_to_point=place_points(points, numbering),
        shear=shear,
    )


def _axis_names(points: UnpackedPoints, scan: Scan) -> str:
    has_z = len(points.summary.distinct_coordinates.get("z", ())) > 1 or scan.is_stack
    return "zyx" if has_z else "yx"


def _raster_of_header(points: UnpackedPoints, scan: Scan) -> dict[str, ScanAxis] | None:
    """Return the header's grid, if the coordinates are too coarsely rounded to place the points.

    The order of the points then places them. It is believed only if every coordinate agrees.
    """
    names, coordinates = _axis_names(points, scan), points.summary.distinct_coordinates
    coarse_steps = {
        name: step
        for name in names
        if (step := header_step(scan, name)) and is_rounded_beyond_cells(coordinates[name], step)
    }
    sides = [scan.size.get(name) or 0 for name in names[1:]]
    if not coarse_steps or not all(1 <= side <= _MAX_CELLS_ALONG_AXIS for side in sides):
        return None
    # The slowest axis follows from the number of points, because a file may be cut off.
    counts = [math.ceil(points.count / math.prod(map(int, sides))), *map(int, sides)]
    if counts[0] > _MAX_CELLS_ALONG_AXIS:
        return None
    shape = dict(zip(names, counts, strict=True))
    found = {name: np.full(count, np.nan) for name, count in shape.items()}
    for of_part in list(points.map(partial(_raster_coordinates, shape))):
        if not of_part or not all(_enter(found[n], *of_part[n]) for n in names):
            return None
    axes = {}
    for name, values in found.items():
        values = values[~np.isnan(values)]
        if name in coarse_steps:
            axis = fit_rounded_axis(values, coarse_steps[name])
        elif np.array_equal(values, coordinates[name]):
            axis = fit_axis(values, header_step(scan, name), STRICT_TOLERANCE)
        else:
            return None
        if axis is None or axis.count != len(values):
            return None
        axes[name] = axis
    scan.notes.append("The coordinates are coarsely rounded, so the points were placed by order.")
    return axes


def _raster_coordinates(
    shape: dict[str, int], part: UnpackedPart
) -> dict[str, tuple[NDArray[np.intp], Values]] | None:
    """Return the indices that a part has along each axis of a raster, and their coordinates.

    The result is None if two points of one column, row or slice have different coordinates.
    """
    found = {name: np.full(count, np.nan) for name, count in shape.items()}
    for start, columns in part.batches(shape):
        numbers = np.arange(start, start + len(columns["x"]))
        indices = zip(shape, np.unravel_index(numbers, tuple(shape.values())), strict=True)
        if not all(_enter(found[name], each, columns[name]) for name, each in indices):
            return None
    known = {name: np.flatnonzero(~np.isnan(values)) for name, values in found.items()}
    return {name: (each, found[name][each]) for name, each in known.items()}


def _enter(table: Values, indices: NDArray[np.intp], values: Values) -> bool:
    """Enter values where a table has NaN, and return whether it then agrees with all of them."""
    is_new = np.isnan(table[indices])
    table[indices[is_new]] = values[is_new]
    return bool((table[indices] == values).all())


def _is_full_raster(points: UnpackedPoints, axes: dict[str, ScanAxis]) -> bool:
    """Return whether the summary alone shows that the points fill all cells, in raster order.

    That is so for most maps, whose coordinates then need not be read again.
    """
    coordinates = points.summary.distinct_coordinates
    return (
        points.summary.is_sorted
        and points.count == math.prod(axis.count for axis in axes.values())
        and all(
            np.array_equal(axis.index(coordinates[name]), np.arange(axis.count))
            if axis.step
            else len(coordinates[name]) == 1
            for name, axis in axes.items()
        )
    )


def _with_steps(axes: dict[str, ScanAxis], scan: Scan) -> dict[str, ScanAxis]:
    """Return the axes with a step for each. A single row or column has no step of its own."""
    fallback_step = next((axis.step for axis in reversed(axes.values()) if axis.step), 1.0)
    return {
        name: replace(axis, step=axis.step or header_step(scan, name) or fallback_step)
        for name, axis in axes.items()
    }


def header_step(scan: Scan, axis: str) -> float | None:
    """Return the step that the header gives along an axis, or None if it gives no usable one."""
    step = abs(scan.step.get(axis) or 0)
    return float(f"{step:.7g}") if 1e-12 < step < 1e12 else None


def _fit_axes(points: UnpackedPoints, scan: Scan) -> dict[str, ScanAxis]:
    """Fit an axis to each coordinate: strictly, or loosely if that fills the grid much better."""
    coordinates = points.summary.distinct_coordinates
    names = _axis_names(points, scan)

    def fit(tolerance: float) -> tuple[dict[str, ScanAxis], float]:
        """Return the axes and the number of cells per point, which is infinite if none fit."""
        axes = {}
        for name in names:
            axis = fit_axis(coordinates[name], header_step(scan, name), tolerance)
            if axis is None:
                return {}, math.inf
            axes[name] = axis
        return axes, math.prod(axis.count for axis in axes.values()) / points.count

    axes, cells_per_point = fit(STRICT_TOLERANCE)
    if cells_per_point > _MAX_CELLS_PER_POINT_IF_LOOSE:
        loose_axes, loose_cells_per_point = fit(LOOSE_TOLERANCE)
        if 1 <= loose_cells_per_point <= _MAX_CELLS_PER_POINT_IF_LOOSE:
            return loose_axes
    if cells_per_point > _MAX_CELLS_PER_POINT:
        ranges = " and ".join(
            f"{name} takes {len(values):,} values from {values[0]:g} to {values[-1]:g}"
            for name, values in coordinates.items()
        )
        raise InputError(
            f"the {points.count:,} points lie on no grid, or fill under 1/{_MAX_CELLS_PER_POINT} "
            f"of it: {ranges}; look for a point with a wrong coordinate"
        )
    return axes


def _hexagonal_parity(points: UnpackedPoints, axes: dict[str, ScanAxis], scan: Scan) -> int | None:
    """Return 1 if row 0 of a hexagonal grid is shifted, 0 if row 1 is, and None for other grids.

    On a grid of half the step, the points of a hexagonal grid lie like the squares of one colour
    on a chessboard. The sum of their two indices therefore always has the same parity.
    """
    x, y = axes["x"], axes["y"]
    if x.count == 1 or y.count == 1:
        return None
    parities: set[int] = set()
    row_parities: set[int] = set()
    for in_part, of_rows in points.map(partial(_parities, axes)):
        parities |= in_part
        row_parities |= of_rows
    if len(parities) > 1:
        return None
    if len(row_parities) == 1:
        # No slice has two adjacent rows, so it is the slices that are shifted.
        return None
    if math.isclose(x.step / (2 * y.step), _HEXAGONAL_ROW_SPACING, rel_tol=0.05):
        raise InputError(
            "the grid is hexagonal with shifted columns, and only shifted rows are supported; "
            "exchange the columns x and y in the file"
        )
    is_regular = math.isclose(y.step / (2 * x.step), _HEXAGONAL_ROW_SPACING, rel_tol=0.05)
    # A few points of a square grid can have the same parity by chance.
    return parities.pop() if is_regular or scan.hexagonal or points.count > 16 else None


def _parities(axes: dict[str, ScanAxis], part: UnpackedPart) -> tuple[set[int], set[int]]:
    """Return the parities of x + y and of y + z. The search ends once x + y has had both."""
    parities: set[int] = set()
    row_parities: set[int] = set()
    for _, indices in index_batches(part, axes):
        parity = (indices["x"] + indices["y"]) & 1
        parities |= {int(parity.min()), int(parity.max())}
        if len(parities) > 1:
            break
        parity = (indices["y"] + indices.get("z", 0)) & 1
        row_parities |= {int(parity.min()), int(parity.max())}
    return parities, row_parities


def _find_shear(
    points: UnpackedPoints, axes: dict[str, ScanAxis], *, hexagonal: bool
) -> tuple[str, int] | None:
    """Return an axis along which the grid is sheared and the stride along it, or None.

    Rows that are shifted against each other fit only a finer grid, in which each row has a point
    in every n-th cell. That n is the stride. The same holds for columns. A hexagonal grid has a
    stride of 2 without being sheared.
    """
    min_stride = 3 if hexagonal else 2
    cell_count = math.prod(axis.count for axis in axes.values())
    strides = {}
    for name in "xy":
        line_count = cell_count // axes[name].count
        # A grid with more points than this is too full to be sheared, which saves a pass.
        if points.count <= line_count * math.ceil(axes[name].count / min_stride):
            strides[name] = _stride(points, axes, along=name, min_stride=min_stride)
    sheared = [name for name, stride in strides.items() if stride >= min_stride]
    if not sheared:
        return None
    # Shifted rows can also be seen as shifted columns. The shorter step is the likelier one.
    name = min(sheared, key=lambda name: float(f"{strides[name] * axes[name].step:.4g}"))
    return name, strides[name]


def _stride(
    points: UnpackedPoints, axes: dict[str, ScanAxis], *, along: str, min_stride: int
) -> int:
    """Return the greatest common divisor of the gaps between points in the lines along an axis.

    The result is 1 if the divisor is below `min_stride`, or if there are too few gaps to trust it.
    """
    lines = _Lines(axes, along=along, min_stride=min_stride)
    for stride, numbers, references in points.map(partial(_gaps, axes, along, min_stride)):
        lines.stride = math.gcd(lines.stride, stride)
        lines.add(numbers, references)
    gap_count = points.count - np.count_nonzero(lines.references >= 0)
    return lines.stride if gap_count >= _MIN_GAPS_FOR_SHEAR and not lines.is_dense else 1


class _Lines:
    """The lines of a grid along one axis, and the divisor of the gaps between their points."""

    def __init__(self, axes: dict[str, ScanAxis], *, along: str, min_stride: int) -> None:
        self.others = [name for name in axes if name != along]
        self.shape = [axes[name].count for name in self.others]
        self.min_stride = min_stride
        self.stride = 0
        # Any one point of a line serves as the reference for the rest.
        self.references = np.full(math.prod(self.shape), -1)

    @property
    def is_dense(self) -> bool:
        return 0 < self.stride < self.min_stride

    def add(self, lines: NDArray[np.intp], indices: NDArray[np.int64]) -> None:
        """Add points, given by the numbers of their lines and their indices along them."""
        is_new = self.references[lines] < 0
        self.references[lines[is_new]] = indices[is_new]
        self.stride = math.gcd(self.stride, int(np.gcd.reduce(indices - self.references[lines])))


def _gaps(
    axes: dict[str, ScanAxis], along: str, min_stride: int, part: UnpackedPart
) -> tuple[int, NDArray[np.intp], NDArray[np.int64]]:
    """Return the divisor of the gaps in a part, the lines that it touches, and a point of each."""
    lines = _Lines(axes, along=along, min_stride=min_stride)
    for _, indices in index_batches(part, axes):
        numbers = np.ravel_multi_index([indices[name] for name in lines.others], lines.shape)
        lines.add(numbers, indices[along])
        if lines.is_dense:
            return lines.stride, np.empty(0, np.intp), np.empty(0, np.int64)
    touched = np.flatnonzero(lines.references >= 0)
    return lines.stride, touched, lines.references[touched]
