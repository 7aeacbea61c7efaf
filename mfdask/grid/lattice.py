"""Square and hexagonal lattices, and the neighbours of a pixel on them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.grid.boxes import Shape

_ROUNDING = 1e-6


@dataclass(frozen=True)
class Stencil:
    """Neighbours by rising distance. The pixel itself is the first."""

    offsets: NDArray[np.intp]  # (row parity, neighbour, axis)
    vectors: NDArray[np.float64]  # (neighbour, axis), in steps

    @property
    def distances(self) -> NDArray[np.float64]:
        return np.linalg.norm(self.vectors, axis=1)

    @property
    def radius(self) -> int:
        return int(np.abs(self.offsets).max(initial=0))

    def __getitem__(self, which: Any) -> "Stencil":
        return Stencil(self.offsets[:, which], self.vectors[which])

    def gaussian(self, sigma: float) -> NDArray[np.float32]:
        weights = np.exp(-0.5 * (self.distances / sigma) ** 2)
        return np.asarray(weights / weights.sum(), np.float32)

    @property
    def forward(self) -> "Stencil":
        """One of each two opposite neighbours: the later in C order."""
        return self[np.array([tuple(v) > (0,) * len(v) for v in self.vectors], np.bool_)]


@dataclass(frozen=True)
class Lattice:
    shape: Shape
    hexagonal: str | None = None  # "odd" or "even": the rows that are shifted by +half a step

    @property
    def is_volume(self) -> bool:
        return sum(n > 1 for n in self.shape) == 3

    def within(self, distance: float) -> Stencil:
        """The pixels within so many steps."""
        reach = math.ceil(distance * (1.2 if self.hexagonal else 1))
        spans = [np.arange(-min(reach, n - 1), min(reach, n - 1) + 1) for n in self.shape]
        if self.hexagonal:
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

    def ball(self, diameter: int) -> Stencil:
        """A disc or ball of so many pixels across. An even one has its centre between pixels."""
        centre = np.array([0.5 * (diameter % 2 == 0 and n > 1) for n in self.shape])
        if self.hexagonal:
            centre[-2] /= math.sqrt(3)
        around = self.within(diameter / 2 + 1)
        return around[np.linalg.norm(around.vectors - centre, axis=1) <= diameter / 2 + _ROUNDING]

    @property
    def faces(self) -> Stencil:
        """The later neighbours that share a side with a pixel."""
        return self.within(1).forward

    def shifted(self, rows: Any) -> Any:
        return (rows % 2 == (self.hexagonal == "odd")) & bool(self.hexagonal)
