"""Square and hexagonal arrangements of pixels, and the neighbours of a pixel in them.

Distances are in *steps*: the nearest neighbours of a pixel are one step away along every axis.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.grid.boxes import Shape

# A neighbour at exactly the limiting distance must not be lost to rounding.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Stencil:
    """Some neighbours of a pixel, nearest first. If the pixel itself is among them, it is first."""

    # The differences of array indices, as (row parity, neighbour, axis). On a hexagonal grid they
    # are not the same in even and in odd rows.
    offsets: NDArray[np.intp]
    vectors: NDArray[np.float64]  # the true displacements in steps, as (neighbour, axis)

    @property
    def distances(self) -> NDArray[np.float64]:
        return np.linalg.norm(self.vectors, axis=1)

    @property
    def radius(self) -> int:
        """The largest offset along any axis."""
        return int(np.abs(self.offsets).max(initial=0))

    def __getitem__(self, which: Any) -> "Stencil":
        return Stencil(self.offsets[:, which], self.vectors[which])

    def gaussian(self, sigma: float) -> NDArray[np.float32]:
        """Return a Gaussian weight for each neighbour. The weights add up to 1."""
        weights = np.exp(-0.5 * (self.distances / sigma) ** 2)
        return np.asarray(weights / weights.sum(), np.float32)

    def opposites_in(self, others: "Stencil") -> "Stencil":
        """Return for each neighbour the one of `others` that lies opposite to it."""
        return others[np.abs(self.vectors[:, None] + others.vectors).sum(axis=2).argmin(axis=1)]

    @property
    def forward(self) -> "Stencil":
        """The neighbours that come after the pixel in C order, so that each pair is met once."""
        return self[np.array([tuple(v) > (0,) * len(v) for v in self.vectors], np.bool_)]


@dataclass(frozen=True)
class PixelLattice:
    """The arrangement of the pixels of a map. It has nothing to do with the crystal lattice."""

    shape: Shape
    # On a hexagonal grid, the "odd" or the "even" rows are shifted by half a step towards +x.
    hexagonal: str | None = None

    @property
    def is_volume(self) -> bool:
        """Whether the grid has more than one pixel along each of three axes."""
        return sum(n > 1 for n in self.shape) == 3

    # Planning asks for the same few stencils many times. A lattice is small, so it may stay alive.
    @lru_cache(maxsize=64)  # noqa: B019
    def within(self, distance: float) -> Stencil:
        """Return the pixel itself and its neighbours within `distance` steps."""
        # Hexagonal rows are only √3/2 steps apart, so more of them are in reach.
        reach = math.ceil(distance * (1.2 if self.hexagonal else 1))
        spans = [np.arange(-min(reach, n - 1), min(reach, n - 1) + 1) for n in self.shape]
        if self.hexagonal:
            # Here x counts half steps, and only every second position holds a pixel.
            spans[-1] = np.arange(-2 * reach, 2 * reach + 1)
        cells = np.stack(np.meshgrid(*spans, indexing="ij"), -1).reshape(-1, len(spans))
        offsets, vectors = np.array([cells, cells]), cells.astype(np.float64)
        if self.hexagonal:
            exists = (cells[:, -1] + cells[:, -2]) % 2 == 0
            offsets, vectors = offsets[:, exists], vectors[exists]
            for parity in (0, 1):
                offsets[parity, :, -1] = (offsets[parity, :, -1] + self.shifted(parity)) // 2
            vectors[:, -2:] *= math.sqrt(3) / 2, 0.5
        everything = Stencil(offsets, vectors)
        lengths = np.round(everything.distances, 9)
        order = np.argsort(lengths, kind="stable")
        return everything[order[lengths[order] <= distance + _ROUNDING]]

    def within_steps(self, steps: int) -> Stencil:
        """Return the pixel itself, and those that are reached by crossing up to `steps` sides."""
        around = self.within(steps)
        lengths = np.abs(around.vectors)
        if self.hexagonal:
            # Each step to another row also goes half a step along x.
            lengths[:, -2] /= math.sqrt(3) / 2
            lengths[:, -1] = np.maximum(lengths[:, -1] - lengths[:, -2] / 2, 0)
        return around[lengths.sum(axis=1) <= steps + _ROUNDING]

    def ball(self, diameter: int) -> Stencil:
        """Return a disc or ball. If `diameter` is even, its centre lies between pixels."""
        centre = np.array([0.5 if diameter % 2 == 0 and n > 1 else 0.0 for n in self.shape])
        if self.hexagonal:
            centre[-2] /= math.sqrt(3)
        around = self.within(diameter / 2 + 1)
        return around[np.linalg.norm(around.vectors - centre, axis=1) <= diameter / 2 + _ROUNDING]

    @property
    def faces(self) -> Stencil:
        """The neighbours that share a side with a pixel, and come after it in C order."""
        return self.within(1).forward

    def shifted(self, rows: Any) -> Any:
        """Return whether each of these row numbers is a shifted row of a hexagonal grid."""
        shifted_parity = 1 if self.hexagonal == "odd" else 0
        return (rows % 2 == shifted_parity) & bool(self.hexagonal)
