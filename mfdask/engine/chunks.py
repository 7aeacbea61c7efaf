"""How a grid is cut into chunks."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mfdask.grid.boxes import Box, Shape, round_up, widen
from mfdask.grid.tiles import tile_shape

# The position of a chunk, counted in chunks along each axis.
Index = tuple[int, ...]


@dataclass(frozen=True)
class Chunks:
    """The division of a grid into chunks of whole tiles. All sizes are in pixels.

    Each chunk is at least as thick as the widest halo. So a halo never reaches past the next chunk,
    and Dask does not need to rechunk. A last chunk that would be thinner joins the one before it.
    """

    shape: Shape  # of the whole grid
    side: Shape  # of every chunk but the last along an axis
    halo: Shape  # the widest that any task may ask for
    stack_ndim: int = 0  # how many of the first axes count slices that do not affect each other

    @classmethod
    def at_least(cls, shape: Shape, side: Shape, halo: Shape, stack_ndim: int = 0) -> "Chunks":
        """Return the smallest valid chunks whose sides are at least `side`."""
        tile = tile_shape(shape, stack_ndim)
        side = tuple(min(max(s, h), n) for s, h, n in zip(side, halo, shape, strict=True))
        return cls(shape, round_up(side, tile), round_up(halo, tile), stack_ndim)

    @property
    def tile(self) -> Shape:
        return tile_shape(self.shape, self.stack_ndim)

    @cached_property
    def counts(self) -> Shape:
        """The number of chunks along each axis."""
        return tuple(
            max(n // side + (n % side >= max(halo, 1)), 1)
            for n, side, halo in zip(self.shape, self.side, self.halo, strict=True)
        )

    @property
    def have_whole_slices(self) -> bool:
        """Whether no slice is cut. A grid without stack axes is one slice."""
        return math.prod(self.counts[self.stack_ndim :]) == 1

    def __len__(self) -> int:
        return math.prod(self.counts)

    def span(self, axis: int, position: int) -> slice:
        """Return the pixels along one axis that the chunk at `position` covers."""
        start = position * self.side[axis]
        is_last = position == self.counts[axis] - 1
        return slice(start, self.shape[axis] if is_last else start + self.side[axis])

    def box(self, index: Index) -> Box:
        """Return the pixels of a chunk, without its halo."""
        return tuple(self.span(axis, position) for axis, position in enumerate(index))

    def holding(self, box: Box) -> Index:
        """Return the index of the chunk that holds the first pixel of `box`."""
        axes = zip(box, self.side, self.counts, strict=True)
        return tuple(min(s.start // side, count - 1) for s, side, count in axes)

    def touching(self, box: Box) -> Box:
        """Return the positions of the chunks that have pixels in `box`."""
        last = self.holding(tuple(slice(span.stop - 1, span.stop) for span in box))
        return tuple(slice(a, b + 1) for a, b in zip(self.holding(box), last, strict=True))

    def around(self, indices: NDArray[np.intp], halo: Shape) -> Box:
        """Return the smallest box of pixels that holds these chunks with their halos."""
        ends = zip(indices.min(axis=0).tolist(), indices.max(axis=0).tolist(), strict=True)
        box = [slice(self.span(n, a).start, self.span(n, b).stop) for n, (a, b) in enumerate(ends)]
        return widen(tuple(box), self.depth(halo), self.shape)

    def depth(self, halo: Shape) -> Shape:
        """Return `halo` rounded up to whole tiles, and 0 along an axis that has only one chunk."""
        axes = zip(halo, self.tile, self.counts, strict=True)
        return tuple([-(-h // side) * side if count > 1 else 0 for h, side, count in axes])

    def largest_extent(self, halo: Shape) -> Shape:
        """Return the size of the largest chunk with its halo, rounded up to whole tiles."""
        extents = []
        for axis, depth in enumerate(self.depth(halo)):
            last = self.span(axis, self.counts[axis] - 1)
            # Only a chunk that lies between two others has a halo on both sides.
            second_halo = depth if self.counts[axis] > 2 else 0
            widest = max(self.side[axis] + second_halo, last.stop - last.start)
            extents.append(min(depth + widest, self.shape[axis]))
        return round_up(tuple(extents), self.tile)
