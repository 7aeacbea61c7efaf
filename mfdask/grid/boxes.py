"""Boxes of pixels. A box has one slice for each axis of the grid."""

import numpy as np
from numpy.typing import NDArray

Shape = tuple[int, ...]
Box = tuple[slice, ...]


def in_3d(values: Shape, fill: int) -> Shape:
    """Put `fill` in front of `values` until there are three, as kernels see grids as 3-D."""
    return (fill,) * (3 - len(values)) + tuple(values)


def widen(box: Box, by: Shape, shape: Shape) -> Box:
    """Return `box` with a halo of `by` pixels, cut off at the edges of a grid of this `shape`."""
    return tuple(
        slice(max(s.start - n, 0), min(s.stop + n, end))
        for s, n, end in zip(box, by, shape, strict=True)
    )


def covering(box: Box, tile: Shape) -> Box:
    """Return the box, counted in tiles of the shape `tile`, that covers the pixels of `box`."""
    return tuple(slice(s.start // t, -(-s.stop // t)) for s, t in zip(box, tile, strict=True))


def relative(box: Box, origin: Box) -> Box:
    """Return `box` as it is counted from the first corner of `origin`."""
    return tuple(
        slice(s.start - o.start, s.stop - o.start) for s, o in zip(box, origin, strict=True)
    )


def intersection(first: Box, second: Box) -> Box:
    """Return the part that two boxes share. If there is none, a side of it is 0 or less."""
    pairs = zip(first, second, strict=True)
    return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in pairs)


def overlap(first: Box, second: Box) -> tuple[Box, Box]:
    """Return the part that two boxes share, as it is counted from the corner of each."""
    shared = intersection(first, second)
    return relative(shared, first), relative(shared, second)


def middle(box: Box, longest: int) -> Box:
    """Return the middle of a box, with no side longer than `longest`."""
    starts = [span.start + max(span.stop - span.start - longest, 0) // 2 for span in box]
    return tuple(slice(n, min(n + longest, s.stop)) for n, s in zip(starts, box, strict=True))


def extent(box: Box) -> Shape:
    """Return the shape of a box."""
    return tuple(s.stop - s.start for s in box)


def box_around(positions: NDArray[np.intp]) -> Box:
    """Return the least box that holds the pixels whose indices are the rows of `positions`."""
    return tuple(map(slice, positions.min(axis=0).tolist(), (positions.max(axis=0) + 1).tolist()))


def mirror(index: NDArray[np.intp], length: int) -> NDArray[np.intp]:
    """Return the pixel that appears at `index` if an axis is mirrored again and again."""
    index = index % (2 * length)
    return np.minimum(index, 2 * length - 1 - index)


def flat_indices(box: Box, shape: Shape) -> NDArray[np.int64]:
    """Return the index of each pixel of `box` in the flattened grid, both in C order."""
    result = np.zeros((1,) * len(shape), np.int64)
    for position, length in zip(np.ogrid[box], shape, strict=True):
        result = result * length + position
    return result.reshape(int(np.prod(extent(box))))


def round_up(sizes: Shape, tile: Shape) -> Shape:
    """Round each size up to whole tiles."""
    return tuple(-(-size // side) * side for size, side in zip(sizes, tile, strict=True))
