"""The grid's geometry: true distances between pixels, and blocks as flat, padded arrays."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.lanes import LANES
from mfdask.grid.boxes import Box, extent, relative
from mfdask.grid.lattice import Lattice, Stencil


@dataclass(frozen=True)
class PaddedBlock:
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
