"""Where the cells of a map lie, before and after it is shifted and rotated."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mfdask.grid.boxes import Box

# These have y and x along their last axis.
Positions = NDArray[np.float64]


class Placement(NamedTuple):
    """A map is rotated about its centre, and then shifted by `offset`."""

    offset: tuple[float, float]
    angle: float = 0.0  # in degrees, from x towards y
    # The rotation of its orientations about the map's normal, in degrees. It is measured apart,
    # because files do not reliably say whether their Euler frame has z along or against the normal.
    turn: float = 0.0

    def at(self, offset: Any) -> "Placement":
        return self._replace(offset=(float(offset[0]), float(offset[1])))


@dataclass(frozen=True)
class Frame:
    """The grid of a map."""

    shape: tuple[int, int]
    lean: float = 0.0  # how far odd rows are shifted along x: 0, or ±0.5 on a hexagonal grid
    aspect: float = 1.0  # the step along y, divided by that along x

    @classmethod
    def of(cls, shape: Sequence[int], hexagonal: str | None, steps: Sequence[float]) -> "Frame":
        """Return the frame of a field's last two axes."""
        lean = {None: 0.0, "odd": 0.5, "even": -0.5}[hexagonal]
        return cls((shape[-2], shape[-1]), lean, aspect=steps[-2] / steps[-1])

    @property
    def centre(self) -> Positions:
        return (np.array(self.shape) - 1) / 2

    @property
    def corners(self) -> Positions:
        return self.centre * [(0, 0), (0, 2), (2, 0), (2, 2)]

    @property
    def radius(self) -> float:
        return math.hypot(*self.centre) + 0.5

    def positions(self, rows: Any, columns: Any) -> Positions:
        return np.stack(np.broadcast_arrays(rows, columns + self.lean * (rows % 2)), axis=-1)

    def cells(self, positions: Positions) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Return the row and the column of the cell at each position. It may be outside the map."""
        rows = np.floor(positions[..., 0] + 0.5).astype(np.intp)
        return rows, np.floor(positions[..., 1] - self.lean * (rows % 2) + 0.5).astype(np.intp)

    def snapped(self, shifts: ArrayLike) -> Positions:
        """Return the nearest shifts that take cells to cells."""
        return self.positions(*self.cells(np.asarray(shifts, np.float64)))

    def rotated(self, vectors: Positions, angle: float) -> Positions:
        if not angle:
            return vectors
        cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
        y, x = vectors[..., 0], vectors[..., 1]
        return np.stack([cos * y + sin / self.aspect * x, cos * x - sin * self.aspect * y], axis=-1)

    def placed(self, positions: Positions, place: Placement) -> Positions:
        """Return where positions in this map come to lie."""
        return self.rotated(positions - self.centre, place.angle) + self.centre + place.offset

    def unplaced(self, positions: Positions, place: Placement) -> Positions:
        """Return the positions in this map that come to lie at `positions`."""
        return self.rotated(positions - place.offset - self.centre, -place.angle) + self.centre

    def bounds(self, place: Placement) -> tuple[Positions, Positions]:
        """Return the lowest and the highest position of the placed map's corners."""
        corners = self.placed(self.corners, place)
        return corners.min(axis=0), corners.max(axis=0)

    def box(self, low: ArrayLike, high: ArrayLike) -> Box | None:
        """Return the cells from one position to another, or None if the map has none there."""
        starts = np.maximum(np.floor(low), 0).astype(int).tolist()
        stops = np.minimum(np.ceil(high) + 1, self.shape).astype(int).tolist()
        return tuple(map(slice, starts, stops)) if np.less(starts, stops).all() else None


def about_normal(normal: ArrayLike, angle: float) -> NDArray[np.float64]:
    """Return the quaternion that, multiplied on the left, turns orientations by `angle` degrees."""
    half = math.radians(angle) / 2
    return np.array([math.cos(half), *(math.sin(half) * np.asarray(normal))])
