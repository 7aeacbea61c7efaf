"""The geometry of tiles: their shape, which of them a block has, and pixels in tile order.

A grid may start with *stack axes*, such as time. Each index along them selects a *slice*, which is
labelled apart from the others. `stack_ndim` is the number of these axes.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.lanes import LANES
from mfdask.grid.boxes import Box, Shape, covering, extent, relative

# The shape of a tile, by the number of axes. A row is one, two or four whole vectors. A tile has at
# most 64 vectors, so that one integer has a bit for each.
_TILES = {1: (4 * LANES,), 2: (16, 2 * LANES), 3: (8, 8, LANES)}


@lru_cache
def tile_shape(shape: Shape, stack_ndim: int = 0) -> Shape:
    """Return the shape of a tile on a grid of this shape. It never depends on the chunks.

    Each slice of a stack gets the tiles that it would have alone.
    """
    stack_ndim = max(stack_ndim, len(shape) - 3)
    *outer, row = _TILES[len(shape) - stack_ndim]
    return (*(1,) * stack_ndim, *map(min, outer, shape[stack_ndim:]), row)


@dataclass(frozen=True)
class Tiling:
    """The tiles that cover the pixels `box` of a grid of this `shape`, numbered in C order."""

    shape: Shape
    box: Box
    stack_ndim: int = 0

    @cached_property
    def tile(self) -> Shape:
        """The shape of one tile."""
        return tile_shape(self.shape, self.stack_ndim)

    @property
    def stack_shape(self) -> Shape:
        """The number of slices that the box has along each stack axis."""
        return self.counts[: self.stack_ndim]

    @property
    def one_slice(self) -> "Tiling":
        """The tiling of the box within one slice."""
        return Tiling(self.shape[self.stack_ndim :], self.box[self.stack_ndim :])

    def within(self, box: Box) -> "Tiling":
        """Return the tiling of another box of the same grid."""
        return Tiling(self.shape, box, self.stack_ndim)

    @cached_property
    def tiles(self) -> Box:
        """The box that these tiles form, counted in tiles."""
        return covering(self.box, self.tile)

    @property
    def counts(self) -> Shape:
        """The number of tiles along each axis."""
        return extent(self.tiles)

    @property
    def tile_size(self) -> int:
        """The number of pixels in one tile."""
        return math.prod(self.tile)

    def numbers(self, box: Box) -> NDArray[np.intp]:
        """Return the numbers of the tiles that cover the pixels `box`, arranged as on the grid."""
        return self._numbers[relative(covering(box, self.tile), self.tiles)].copy()

    @cached_property
    def _numbers(self) -> NDArray[np.intp]:
        return np.arange(math.prod(self.counts)).reshape(self.counts)

    def slabs(self, least: int) -> Iterator["Tiling"]:
        """Cut the tiling along its first axis. Each part but the last has `least` tiles or more."""
        step = -(-least // math.prod(self.counts[1:])) * self.tile[0]
        span, *rest = self.box
        for start in range(self.tiles[0].start * self.tile[0], span.stop, step):
            part = slice(max(start, span.start), min(start + step, span.stop))
            yield self.within((part, *rest))

    def _within_whole_tiles(self) -> tuple[Shape, Box]:
        """Return the shape in pixels of all the tiles together, and where `box` lies in it."""
        whole = tuple(
            slice(s.start * t, s.stop * t) for s, t in zip(self.tiles, self.tile, strict=True)
        )
        return extent(whole), relative(self.box, whole)

    def split(self, pixels: NDArray[Any]) -> NDArray[Any]:
        """Rearrange an array of the shape (*box, *point) as (tiles, tile size, *point).

        Pixels of a tile that lie outside the box are zero.
        """
        ndim = len(self.shape)
        point = pixels.shape[ndim:]
        whole, part = self._within_whole_tiles()
        if whole != pixels.shape[:ndim]:
            padded = np.zeros(whole + point, pixels.dtype)
            padded[part] = pixels
            pixels = padded
        paired = [n for pair in zip(self.counts, self.tile, strict=True) for n in pair]
        order = [*range(0, 2 * ndim, 2), *range(1, 2 * ndim, 2), 2 * ndim]
        return pixels.reshape(*paired, -1).transpose(order).reshape(-1, self.tile_size, *point)

    def join(self, tiles: NDArray[Any]) -> NDArray[Any]:
        """Undo `split`, for an array with one value for each pixel."""
        ndim = len(self.shape)
        whole, part = self._within_whole_tiles()
        order = [axis + half for axis in range(ndim) for half in (0, ndim)]
        return tiles.reshape(self.counts + self.tile).transpose(order).reshape(whole)[part]


def pack_bits(flags: NDArray[np.bool_]) -> NDArray[np.uint16]:
    """Pack flags of the shape (tiles, tile size) into one 16-bit word for each vector."""
    return np.packbits(np.ascontiguousarray(flags), axis=-1, bitorder="little").view(np.uint16)


def unpack_bits(words: NDArray[np.uint16]) -> NDArray[np.bool_]:
    """Undo `pack_bits`."""
    return np.unpackbits(words.view(np.uint8), axis=-1, bitorder="little").view(np.bool_)
