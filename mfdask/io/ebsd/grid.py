"""Finding the grid that the points of a scan lie on, and the cell of each point."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.io.ebsd.axis import LOOSE_TOLERANCE, STRICT_TOLERANCE, ScanAxis, fit_axis
from mfdask.io.ebsd.disk_array import DiskArray
from mfdask.io.ebsd.scan import BATCH_SIZE, Scan
from mfdask.io.ebsd.unpacking import UnpackedPoints

# All rounded coordinates fit the grid of their last digit, so a nearly empty grid proves nothing.
_MAX_CELLS_PER_POINT = 200
# A loose fit is believed only if it gives a well-filled grid.
_MAX_CELLS_PER_POINT_IF_LOOSE = 4
# This many gaps between the points of rows do not all share a factor by chance.
_MIN_GAPS_FOR_SHEAR = 16
# The distance between the rows of a regular hexagonal grid, in steps along a row.
_HEXAGONAL_ROW_SPACING = math.sqrt(3) / 2

# The index of each point's cell along each axis.
Indices = dict[str, NDArray[np.int64]]


@dataclass(frozen=True)
class ScanGrid:
    """The grid of a scan, and the point that lies in each of its cells."""

    axes: dict[str, ScanAxis]
    """The axes, in the order z (if there is one), y, x."""
    hexagonal: str | None
    """The rows that lie half a step to the right, "odd" or "even". A square grid has None."""
    point_count: int
    cell_to_point: DiskArray | None
    """Each cell's point, counted from 1, or 0. It is None if the points are in raster order."""
    shear: dict[str, float]
    """For each axis along which the grid is sheared, the largest distance that a point moved."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.count for axis in self.axes.values())

    def points_in(self, cells: NDArray[np.int64]) -> NDArray[np.int64]:
        """Return the point in each of these cells, counted from 0, or -1 for an empty cell."""
        if self.cell_to_point is None:
            return np.where(cells < self.point_count, cells, -1)
        return self.cell_to_point.take(cells) - 1


def find_grid(points: UnpackedPoints, scan: Scan) -> ScanGrid:
    """Return the grid of the points, and delete their coordinates, which are no longer needed."""
    axes = _fit_axes(points, scan)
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
    shape = [axis.count for axis in grid_axes.values()]
    cell_to_point = _place_points(points, axes, shape=shape, hexagonal=hexagonal is not None)
    for column in points.coordinates.values():
        column.path.unlink()
    # A single row or column has no step of its own.
    fallback_step = next((axis.step for axis in reversed(grid_axes.values()) if axis.step), 1.0)
    for name, axis in grid_axes.items():
        grid_axes[name] = replace(axis, step=axis.step or header_step(scan, name) or fallback_step)
    return ScanGrid(
        axes=grid_axes,
        hexagonal=hexagonal,
        point_count=points.count,
        cell_to_point=cell_to_point,
        shear=shear,
    )


def header_step(scan: Scan, axis: str) -> float | None:
    """Return the step that the header gives along an axis, or None if it gives no usable one."""
    step = abs(scan.step.get(axis) or 0)
    return float(f"{step:.7g}") if 1e-12 < step < 1e12 else None


def _fit_axes(points: UnpackedPoints, scan: Scan) -> dict[str, ScanAxis]:
    """Fit an axis to each coordinate: strictly, or loosely if that fills the grid much better."""
    coordinates = points.distinct_coordinates
    has_z = len(coordinates.get("z", ())) > 1 or scan.is_stack
    names = "zyx" if has_z else "yx"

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


def _index_batches(
    points: UnpackedPoints, axes: dict[str, ScanAxis]
) -> Iterator[tuple[int, Indices]]:
    """Yield the number of each batch's first point, and the batch's indices along each axis."""
    for start in range(0, points.count, BATCH_SIZE):
        count = min(BATCH_SIZE, points.count - start)
        indices = {
            name: axis.index(points.coordinates[name].read(start, count))
            if axis.step
            else np.zeros(count, np.int64)
            for name, axis in axes.items()
        }
        yield start, indices


def _place_points(
    points: UnpackedPoints, axes: dict[str, ScanAxis], *, shape: list[int], hexagonal: bool
) -> DiskArray | None:
    """Return `ScanGrid.cell_to_point`. On a hexagonal grid, ``axes["x"]`` counts half steps."""

    def cell_batches() -> Iterator[tuple[int, NDArray[np.int64]]]:
        for start, indices in _index_batches(points, axes):
            cells = indices["x"] >> 1 if hexagonal else indices["x"]
            for i, name in enumerate(list(axes)[:-1]):
                cells += indices[name] * math.prod(shape[i + 1 :])
            yield start, cells

    if all(
        (cells == np.arange(start, start + len(cells))).all() for start, cells in cell_batches()
    ):
        return None
    cell_to_point = DiskArray(points.folder / "points", np.dtype("i8"))
    cell_to_point.allocate(math.prod(shape))
    for start, cells in cell_batches():
        numbers = np.arange(start + 1, start + 1 + len(cells))
        # A point can share its cell with one of an earlier batch, or with one of its own batch.
        shared = cell_to_point.take(cells) != 0
        cell_to_point.put(cells, numbers)
        shared |= cell_to_point.take(cells) != numbers
        if shared.any():
            raise _shared_cell_error(points, start + int(shared.argmax()))
    return cell_to_point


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
    for _, indices in _index_batches(points, axes):
        parity = (indices["x"] + indices["y"]) & 1
        parities |= {int(parity.min()), int(parity.max())}
        if len(parities) > 1:
            return None
        parity = (indices["y"] + indices.get("z", 0)) & 1
        row_parities |= {int(parity.min()), int(parity.max())}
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
    others = [name for name in axes if name != along]
    shape = [axes[name].count for name in others]
    # Any one point of a line serves as the reference for the rest.
    reference = np.full(math.prod(shape), -1)
    stride = 0
    for _, indices in _index_batches(points, axes):
        lines = np.ravel_multi_index([indices[name] for name in others], shape)
        is_new = reference[lines] < 0
        reference[lines[is_new]] = indices[along][is_new]
        stride = math.gcd(stride, int(np.gcd.reduce(indices[along] - reference[lines])))
        if 0 < stride < min_stride:
            return 1
    gap_count = points.count - np.count_nonzero(reference >= 0)
    return stride if gap_count >= _MIN_GAPS_FOR_SHEAR else 1


def _shared_cell_error(points: UnpackedPoints, point: int) -> InputError:
    position = ", ".join(
        f"{axis} = {column.read(point, 1)[0]:g}" for axis, column in points.coordinates.items()
    )
    return InputError(
        f"two points fall into the cell at {position}; check whether the file repeats a point, "
        "holds several maps, or rounds its coordinates more coarsely than the step"
    )
