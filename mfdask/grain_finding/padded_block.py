"""A box of pixels as flat arrays with a margin, so that kernels need not check bounds."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.lanes import LANES
from mfdask.grid.boxes import Box, extent, relative
from mfdask.grid.lattice import PixelLattice, Stencil


@dataclass(frozen=True)
class PaddedBlock:
    """The layout of flat arrays that hold the pixels of `box` and a blank margin around them.

    Each row is a whole number of vectors of 16 pixels. From any vector that has a pixel of `box`,
    a stencil whose radius is at most `margin` stays within the arrays.
    """

    lattice: PixelLattice
    box: Box
    margin: int

    @cached_property
    def outer(self) -> Box:
        """The box with its margin. It may reach beyond the grid."""
        # A stencil is cut to the length of a short axis, so the margin can be too. The last axis
        # is an exception, because hexagonal rows are shifted along it however short they are.
        margins = [min(self.margin, n - 1) for n in self.lattice.shape[:-1]] + [self.margin]
        # From the end of a row, a vector reaches into the next row. So one more row is needed
        # before the first and after the last.
        margins[np.argmax(self.lattice.shape[:-1])] += 1
        *rest, row = (
            slice(s.start - m, s.stop + m) for s, m in zip(self.box, margins, strict=True)
        )
        return (*rest, slice(row.start, row.stop + (row.start - row.stop) % LANES))

    @property
    def size(self) -> int:
        return math.prod(extent(self.outer))

    def view(self, flat: NDArray[Any], box: Box | None = None) -> NDArray[Any]:
        """Return the part of a flat array that covers `box`, or else the block's own box."""
        grid = flat.reshape(*extent(self.outer), *flat.shape[1:])
        return grid[relative(box or self.box, self.outer)]

    def padded(self, values: Any, dtype: Any, *, fill: Any = 0, box: Box | None = None) -> Any:
        """Return a flat array with `values` in `box` (or the block's own) and `fill` around it."""
        flat = np.full((self.size, *np.shape(values)[len(self.box) :]), fill, dtype)
        self.view(flat, box)[...] = values
        return flat

    def offsets(self, stencil: Stencil) -> NDArray[np.intp]:
        """Return how far along a flat array each neighbour is, as (row parity, neighbour)."""
        sizes = extent(self.outer)
        strides = [math.prod(sizes[axis + 1 :]) for axis in range(len(sizes))]
        return np.ascontiguousarray(stencil.offsets @ np.array(strides))

    @cached_property
    def parity(self) -> NDArray[np.uint8]:
        """A flat array with 1 in the odd rows of the grid, and 0 in the even rows."""
        rows = np.arange(self.outer[-2].start, self.outer[-2].stop)[:, None] % 2
        return self.padded(rows, np.uint8, box=self.outer)  # type: ignore[no-any-return]

    def grid_indices(self, pixels: NDArray[Any]) -> NDArray[np.int64]:
        """Convert indices into the block's flat arrays to flat indices into the whole grid."""
        in_block = np.unravel_index(pixels, extent(self.outer))
        in_grid = tuple(index + s.start for index, s in zip(in_block, self.outer, strict=True))
        return np.asarray(np.ravel_multi_index(in_grid, self.lattice.shape), np.int64)
