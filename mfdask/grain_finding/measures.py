"""The size, shape and orientation spread of grains, and the length of grain boundaries."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import kernel
from mfdask.grain_finding.grain_lookup import GrainLookup
from mfdask.grain_finding.padded_block import PaddedBlock
from mfdask.grid.boxes import Box, in_3d
from mfdask.grid.lattice import PixelLattice

# The columns of a grain's sums. Positions count from the grain's first pixel.
_GROD = 0  # the number of pixels that have this angle, and their sum in `_ANGLE_UNIT`
_KAM = 2  # likewise
_EDGE = 4  # the number of pixels on the edge of the grid
_BESIDE_MASK = 5  # the number of pixels beside one that is outside the domain
_POSITION = 6  # z, y and x
_PRODUCT = 9  # zz, zy, zx, yy, yx and xx
PERIMETER = 15  # in the unit of `smooth_length`
SUM_COLUMNS = 16
# Angles are summed as integer multiples of this many degrees, so that no sum depends on the chunks.
_ANGLE_UNIT = 2.0**-20
# Second moments that differ by less than this share of the largest are equal but for rounding.
_EQUAL_MOMENTS = 1e-9


class _ChunkAxes(NamedTuple):
    """Where the slices, rows and columns of a chunk lie in the grid."""

    z: NDArray[np.intp]
    y: NDArray[np.intp]
    x: NDArray[np.intp]
    row_shifts: NDArray[np.int64]  # 1 for a shifted hexagonal row, and otherwise 0
    is_edge_slice: NDArray[np.bool_]
    is_edge_row: NDArray[np.bool_]
    grid_width: int
    x_scale: int  # 2 on a hexagonal grid, where x counts half steps, and otherwise 1


def _positions(lattice: PixelLattice, indices: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return (z, y, x) for flat grid indices. On a hexagonal grid, x counts half steps."""
    z, y, x = np.unravel_index(indices, in_3d(lattice.shape, 1))
    return np.column_stack([z, y, 2 * x + lattice.shifted(y) if lattice.hexagonal else x])


def beside(lattice: PixelLattice, flags: NDArray[np.bool_], *, box: Box, core: Box) -> Any:
    """Return which pixels of `core` share a side with a flagged one. `flags` covers `box`."""
    block = PaddedBlock(lattice, box, margin=1)
    flagged = np.flatnonzero(block.padded(flags, np.bool_))
    found = np.zeros(block.size, np.bool_)
    for offsets in block.offsets(lattice.within(1)).T if len(flagged) else ():
        found[flagged + offsets[block.parity[flagged]]] = True
    return block.view(found, core)


def chunk_sums(
    lattice: PixelLattice,
    box: Box,
    *,
    labels: NDArray[np.int32],
    lookup: GrainLookup,
    grod: NDArray[np.float32],
    kam: NDArray[np.float32] | None,
    beside_mask: NDArray[np.bool_],
) -> NDArray[np.int64]:
    """Return what each region of the chunk `box` adds to the sums of its grain.

    The labels are rows of `lookup`, and so are the rows of the result.
    """
    shape = in_3d(labels.shape, 1)
    box_3d = box if len(box) == 3 else (slice(0, 1), *box)
    z, y, x = (np.arange(s.start, s.stop) for s in box_3d)
    depth, height, width = in_3d(lattice.shape, 1)
    axes = _ChunkAxes(
        z=z,
        y=y,
        x=x,
        row_shifts=lattice.shifted(y).astype(np.int64),
        # Otherwise every grain of a map with one slice would touch the edge.
        is_edge_slice=((z == 0) | (z == depth - 1)) & (depth > 1),
        is_edge_row=(y == 0) | (y == height - 1),
        grid_width=width,
        x_scale=2 if lattice.hexagonal else 1,
    )
    sums = np.zeros((len(lookup.labels), SUM_COLUMNS), np.int64)
    labels = np.ascontiguousarray(labels)
    _sum_positions(
        labels.reshape(shape), axes, origins=_positions(lattice, lookup.first), sums=sums
    )
    sums[:, _BESIDE_MASK] = np.bincount(labels[beside_mask & (labels >= 0)], minlength=len(sums))
    for column, angles in ((_GROD, grod), (_KAM, kam)):
        if angles is not None:
            _sum_angles(labels.ravel(), angles.ravel(), column=column, sums=sums)
    return sums


@kernel
def _sum_angles(labels: Any, angles: Any, column: int, sums: Any) -> None:
    for i in range(len(labels)):
        if not math.isnan(angles[i]):
            sums[labels[i], column] += 1
            sums[labels[i], column + 1] += np.int64(angles[i] / _ANGLE_UNIT + 0.5)


def is_cut(sums: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Return which grains reach the edge of the grid, of a mask or of the scan."""
    return (sums[:, _EDGE] > 0) | (sums[:, _BESIDE_MASK] > 0)


def _mean_angle(sums: NDArray[np.int64], column: int) -> NDArray[np.float64]:
    counts = np.where(sums[:, column], sums[:, column], np.nan)
    return np.asarray(sums[:, column + 1] * _ANGLE_UNIT / counts)


@kernel
def _sum_positions(labels: Any, axes: _ChunkAxes, origins: Any, sums: Any) -> None:
    for k in range(len(axes.z)):
        for j in range(len(axes.y)):
            for i in range(len(axes.x)):
                label = labels[k, j, i]
                if label < 0:
                    continue
                row, origin = sums[label], origins[label]
                row[_EDGE] += (
                    axes.is_edge_slice[k]
                    or axes.is_edge_row[j]
                    or axes.x[i] == 0
                    # A shifted hexagonal row may end one pixel earlier.
                    or axes.x[i] >= axes.grid_width - 1 - axes.row_shifts[j]
                )
                z, y = axes.z[k] - origin[0], axes.y[j] - origin[1]
                x = axes.x_scale * axes.x[i] + axes.row_shifts[j] - origin[2]
                for n, term in enumerate((z, y, x, z * z, z * y, z * x, y * y, y * x, x * x)):
                    row[_POSITION + n] += term


def _principal_axes(covariance: NDArray[np.float64]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return each grain's second moments from the largest, and their directions as rows.

    A direction is NaN if its moment equals another. Its largest component is positive.
    """
    moments, vectors = np.linalg.eigh(covariance)
    moments, directions = moments[:, ::-1], vectors.swapaxes(1, 2)[:, ::-1]
    # The rounding lets the first of two equally large components decide, on any machine.
    largest = np.abs(directions).round(6).argmax(axis=2, keepdims=True)
    directions = directions * np.sign(np.take_along_axis(directions, largest, axis=2)) + 0.0
    is_tie = moments[:, :-1] - moments[:, 1:] <= _EQUAL_MOMENTS * moments[:, :1]
    directions[:, :-1][is_tie] = directions[:, 1:][is_tie] = np.nan
    return moments, directions


@dataclass(frozen=True)
class MapGeometry:
    """The coordinates of a map, which turn counts of pixels into lengths, areas and volumes."""

    lattice: PixelLattice
    origin: tuple[float, ...]
    steps: tuple[float, ...]  # A step is negative along an axis whose coordinates decrease.

    @property
    def axes(self) -> list[int]:
        """The axes that sizes are measured along. A volume of one slice counts as a 2-D map."""
        one_slice = len(self.steps) == 3 and self.lattice.shape[0] == 1
        return [1, 2] if one_slice else list(range(len(self.steps)))

    @property
    def pixel_size(self) -> float:
        """The area or volume of one pixel."""
        return abs(math.prod(self.steps[axis] for axis in self.axes))

    def measure_grains(
        self,
        pixels: NDArray[np.int64],
        first: NDArray[np.int64],
        sums: NDArray[np.int64],
        *,
        perimeter_unit: float,
    ) -> dict[str, NDArray[Any]]:
        """Return the measures of each grain, from its pixel count, first pixel and sums."""
        ndim = len(self.steps)
        size = pixels * self.pixel_size
        scale = np.array(self.steps, np.float64)
        if self.lattice.hexagonal:
            scale[-1] /= 2
        mean = sums[:, _POSITION:_PRODUCT] / pixels[:, None]
        products = sums[:, _PRODUCT + np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])]
        covariance = products / pixels[:, None, None] - mean[:, :, None] * mean[:, None]
        # The second moments of one rectangle or hexagon are added, so that a grain of a single
        # row has a finite aspect ratio.
        of_pixel = np.square(self.steps) / 12
        if self.lattice.hexagonal:
            of_pixel[-2:] = np.square(self.steps[-2:]) * [5 / 54, 5 / 72]
        covariance = covariance[:, -ndim:, -ndim:] * np.outer(scale, scale) + np.diag(of_pixel)
        moments, directions = _principal_axes(covariance[:, self.axes][:, :, self.axes])
        measured = len(self.axes)
        diameter = np.sqrt(4 / math.pi * size) if measured == 2 else np.cbrt(6 / math.pi * size)
        # Smoothing can take a few pixels below the least that any shape of their size has.
        of_ball = math.pi * diameter ** (measured - 1)
        perimeter = np.maximum(sums[:, PERIMETER] * perimeter_unit, of_ball)
        return {
            "size": size,
            "diameter": diameter,
            "centroid": (_positions(self.lattice, first) + mean)[:, -ndim:] * scale + self.origin,
            "aspect_ratio": np.sqrt(moments[:, 0] / moments[:, -1]),
            "axis_length": 2 * np.sqrt((measured + 2) * moments),
            "axis_direction": np.pad(directions, [(0, 0), (0, 0), (ndim - measured, 0)]),
            "perimeter": perimeter,
            "sphericity": of_ball / perimeter,
            "spread": _mean_angle(sums, _GROD),
            "kam": _mean_angle(sums, _KAM),
            "edge": sums[:, _EDGE] > 0,
            "cut": is_cut(sums),
        }

    def side_sizes(self) -> NDArray[np.float64]:
        """Return the length or area of a pixel's side towards each of `PixelLattice.faces`."""
        vectors, steps = self.lattice.faces.vectors, np.abs(self.steps)
        if not self.lattice.hexagonal:
            return np.asarray(self.pixel_size / (vectors @ steps))
        # The vectors already have rows that are √3/2 apart, and so has the step between rows.
        in_vectors = np.ones(len(steps))
        in_vectors[-2] = 0.75**0.5
        distances = np.linalg.norm(vectors * steps / in_vectors, axis=1)
        # A hexagon's side is 2/3 of its area over the distance to its neighbour. A face between
        # two slices is the whole hexagon.
        between_slices = vectors[:, -1] == 0
        return np.asarray(self.pixel_size / distances * np.where(between_slices, 1, 2 / 3))
