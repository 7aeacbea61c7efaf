"""The parts of two maps that may show the same place, held in memory for comparing them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.crystal.misorientation import Symmetries, align, symmetries
from mfdask.crystal.quaternions import INVERSE, multiply
from mfdask.grid.boxes import Box, extent, middle
from mfdask.registration.geometry import Frame, Placement, Positions, about_normal
from mfdask.registration.scores import TOLERANCE, as_planes, is_measured, score_shifts

# Of a larger overlap, only the middle is compared. A sample is drawn from the moving map there.
_MOST_CELLS = 2**19
MOST_POINTS = 2**16
# The most bytes that one or several overlaps take while they are compared.
MEMORY = 96 << 20
# Along each axis, the sample is cut into this number of districts.
_DISTRICTS = 5


@dataclass(frozen=True)
class Map:
    """A map whose points can be read, as float32 (w, x, y, z, phase) with NaN if unindexed."""

    frame: Frame
    read: Callable[[Box], NDArray[np.float32]]


class Crystals(NamedTuple):
    """What the maps share."""

    symmetry: Symmetries
    normal: NDArray[np.float64]  # of the maps, in the frame of the orientations

    @classmethod
    def of(cls, classes: Sequence[str], euler_to_map: Sequence[float] | None = None) -> "Crystals":
        turn = np.array(euler_to_map or (1.0, 0, 0, 0))
        normal = multiply(multiply(turn * INVERSE, np.array([0.0, 0, 0, 1])), turn)[1:]
        return cls(symmetries(classes), normal)


class Pair(NamedTuple):
    """Two maps, and where the second is thought to lie in the first."""

    fixed: Map
    moving: Map
    place: Placement


class Comparison(NamedTuple):
    """The points of a sample that meet a measured point."""

    scores: NDArray[np.float64]
    districts: NDArray[np.intp]
    turns: NDArray[np.float64]  # what the points that agree still differ by about the normal


class Overlap:
    """A sample of the moving map, and the fixed map within `margin` steps of it.

    Its methods take a `change`, which is a placement counted from the pair's own.
    """

    def __init__(self, pair: Pair, crystals: Crystals, margin: float, share: float = 1) -> None:
        """With a `share` below 1 it takes less memory, so that several can be held."""
        self.pair, self.crystals = pair, crystals
        fixed, moving, place = pair
        low, high = fixed.frame.bounds(Placement((0, 0)))
        box = moving.frame.box(low - place.offset - margin, high - place.offset + margin)
        box = _middle(box or (slice(0, 1),) * 2, share * _MOST_CELLS)
        points = moving.read(box)
        cells = np.flatnonzero(is_measured(points))
        # The stream of this generator is the same in every version of NumPy.
        keys = np.random.RandomState(0).random_sample(len(cells))
        cells = cells[keys * len(cells) < share * MOST_POINTS]
        rows, columns = np.divmod(cells, points.shape[1])
        self.points = points[rows, columns]
        self.points[:, :4] /= np.linalg.norm(self.points[:, :4], axis=1, keepdims=True)
        self.positions = moving.frame.positions(rows + box[0].start, columns + box[1].start)
        down, across = (_district(each) for each in (rows, columns))
        self.districts = down * _DISTRICTS + across
        corners = np.array([(y, x) for y in _ends(box[0]) for x in _ends(box[1])], np.float64)
        corners = moving.frame.placed(corners, place)
        around = fixed.frame.box(corners.min(axis=0) - margin, corners.max(axis=0) + margin)
        self.box = around or (slice(0, 1),) * 2
        self.planes = as_planes(fixed.read(self.box), crystals.symmetry)

    def totals(self, change: Placement, reach: int, stride: int = 1) -> NDArray[np.float32]:
        """Return what `score_shifts` does, for the shifts around `change`."""
        frame = self.pair.fixed.frame
        positions, points = self._placed(change, stride)
        rows, columns = self._cells(positions)
        _, next_columns = self._cells(positions + frame.positions(1, 0))
        cells = np.column_stack([rows, columns, next_columns])
        return score_shifts(self.planes, points, cells, self.crystals.symmetry, reach)

    def compare(self, change: Placement, stride: int = 1) -> Comparison:
        positions, points = self._placed(change, stride)
        rows, columns = self._cells(positions)
        height, width = extent(self.box)
        met = np.flatnonzero((rows >= 0) & (rows < height) & (columns >= 0) & (columns < width))
        met = met[self.planes[rows[met], 4, columns[met]] > 0]
        ours, theirs = points[met], self.planes[rows[met], :, columns[met]]
        nearest, angles = align(ours[:, :4], theirs[:, :4], ours[:, 4], self.crystals.symmetry)
        scores = np.maximum(1 - (angles / TOLERANCE) ** 2, 0) * (ours[:, 4] == theirs[:, 4])
        differences = multiply(theirs[scores > 0, :4], nearest[scores > 0] * INVERSE)
        turns = np.degrees(2 * (differences[:, 1:] * self.crystals.normal).sum(axis=1))
        return Comparison(scores, self.districts[::stride][met], turns)

    def _placed(self, change: Placement, stride: int) -> tuple[Positions, NDArray[np.float32]]:
        own = self.pair.place
        place = Placement((0, 0), own.angle + change.angle, own.turn + change.turn)
        place = place.at(np.add(own.offset, change.offset))
        points = self.points[::stride]
        if place.turn:
            points = points.copy()
            points[:, :4] = multiply(about_normal(self.crystals.normal, place.turn), points[:, :4])
        return self.pair.moving.frame.placed(self.positions[::stride], place), points

    def _cells(self, positions: Positions) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        rows, columns = self.pair.fixed.frame.cells(positions)
        return rows - self.box[0].start, columns - self.box[1].start


def _ends(span: slice) -> tuple[int, int]:
    return span.start, span.stop - 1


def _district(indices: NDArray[Any]) -> NDArray[np.intp]:
    return np.asarray(indices * _DISTRICTS // (indices.max(initial=0) + 1))


def _middle(box: Box, cells: float) -> Box:
    """Return the middle of a box, with at most this number of cells."""
    return middle(box, int(max(math.sqrt(cells), cells / min(extent(box)))))
