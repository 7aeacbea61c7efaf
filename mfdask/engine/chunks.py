"""How a grid is cut into chunks, and chunks are grouped into windows."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

from mfdask.grid.boxes import Box, Shape, round_up
from mfdask.grid.tiles import tile_shape

Index = tuple[int, ...]


@dataclass(frozen=True)
class Chunks:
    """Chunks of whole tiles, each at least as thick as the widest halo.

    A halo then never reaches past the next chunk, and Dask has no cause to rechunk. A last chunk
    that would be thinner joins the one before it.
    """

    shape: Shape
    side: Shape
    halo: Shape

    @classmethod
    def near(cls, shape: Shape, side: Shape, halo: Shape) -> "Chunks":
        """The smallest such chunks that have at least this side."""
        tile = tile_shape(shape)
        side = tuple(min(max(s, h), n) for s, h, n in zip(side, halo, shape, strict=True))
        return cls(shape, round_up(side, tile), round_up(halo, tile))

    @cached_property
    def counts(self) -> Shape:
        return tuple(
            max(n // side + (n % side >= max(halo, 1)), 1)
            for n, side, halo in zip(self.shape, self.side, self.halo, strict=True)
        )

    def __len__(self) -> int:
        return math.prod(self.counts)

    def span(self, axis: int, position: int) -> slice:
        start, last = position * self.side[axis], position == self.counts[axis] - 1
        return slice(start, self.shape[axis] if last else start + self.side[axis])

    def box(self, index: Index) -> Box:
        return tuple(self.span(axis, position) for axis, position in enumerate(index))

    def holding(self, box: Box) -> Index:
        """The chunk that `box` starts in."""
        places = zip(box, self.side, self.counts, strict=True)
        return tuple(min(s.start // side, count - 1) for s, side, count in places)

    def depth(self, halo: Shape) -> Shape:
        """`halo` in whole tiles. An axis with one chunk needs none."""
        tiles = round_up(halo, tile_shape(self.shape))
        return tuple(h if count > 1 else 0 for h, count in zip(tiles, self.counts, strict=True))

    def largest(self, halo: Shape, window: Shape | None = None) -> Shape:
        """The extent of the largest chunk, or window of chunks, with this halo, in whole tiles."""
        extents = []
        for axis, depth in enumerate(self.depth(halo)):
            last = self.span(axis, self.counts[axis] - 1)
            rest = (window[axis] - 1) * self.side[axis] if window else 0
            inner = self.side[axis] + depth * (self.counts[axis] > 2)
            extents.append(min(rest + depth + max(inner, last.stop - last.start), self.shape[axis]))
        return round_up(tuple(extents), tile_shape(self.shape))

    def windows(self, window: Shape) -> Iterator[Box]:
        """Boxes of chunk positions that cover the grid."""
        spans = [
            [slice(start, min(start + size, count)) for start in range(0, count, size)]
            for count, size in zip(self.counts, window, strict=True)
        ]
        return product(*spans)
