"""The grid's geometry: true distances between pixels, and blocks as flat, padded arrays."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.lanes import LANES
from mfdask.filter.tiles import Box, Shape, extent, relative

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


@dataclass(frozen=True)
class Canvas:
    """The pixels `box`, flat and with a blank margin, so that kernels need check no bounds.

    Its rows are whole vectors. A stencil stays on it from any vector that has a pixel of `box`.
    """

    lattice: Lattice
    box: Box
    margin: int

    @cached_property
    def outer(self) -> Box:
        # Stencils do not reach along an axis of one pixel; but hexagonal rows always zigzag.
        margins = [min(self.margin, n - 1) for n in self.lattice.shape[:-1]] + [self.margin]
        # A vector at the end of a row reaches into the next, so the first and last are spare.
        margins[np.argmax(self.lattice.shape[:-1])] += 1
        *rest, row = (
            slice(s.start - m, s.stop + m) for s, m in zip(self.box, margins, strict=True)
        )
        return (*rest, slice(row.start, row.stop + (row.start - row.stop) % LANES))

    @property
    def size(self) -> int:
        return math.prod(extent(self.outer))

    def view(self, flat: NDArray[Any], box: Box | None = None) -> NDArray[Any]:
        grid = flat.reshape(*extent(self.outer), *flat.shape[1:])
        return grid[relative(box or self.box, self.outer)]

    def paint(self, values: Any, dtype: Any, blank: Any = 0, box: Box | None = None) -> Any:
        flat = np.full((self.size, *np.shape(values)[len(self.box) :]), blank, dtype)
        self.view(flat, box)[...] = values
        return flat

    def steps(self, stencil: Stencil) -> NDArray[np.intp]:
        """(row parity, neighbour): how far along the flat array each neighbour is."""
        sizes = extent(self.outer)
        strides = [math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))]
        return np.ascontiguousarray(stencil.offsets @ np.array(strides))

    @cached_property
    def parity(self) -> NDArray[np.uint8]:
        rows = np.arange(self.outer[-2].start, self.outer[-2].stop)[:, None] % 2
        return self.paint(rows, np.uint8, box=self.outer)  # type: ignore[no-any-return]

    def places(self, pixels: NDArray[Any]) -> NDArray[np.int64]:
        """Where these pixels of the canvas are in the whole grid, in C order."""
        along = np.unravel_index(pixels, extent(self.outer))
        moved = tuple(at + s.start for at, s in zip(along, self.outer, strict=True))
        return np.asarray(np.ravel_multi_index(moved, self.lattice.shape), np.int64)
