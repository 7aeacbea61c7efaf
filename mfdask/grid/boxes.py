"""Boxes of pixels. A box has one slice for each axis of the grid."""

import numpy as np
from numpy.typing import NDArray

Shape = tuple[int, ...]
Box = tuple[slice, ...]


def in_3d(values: Shape, fill: int) -> Shape:
    """Kernels see every grid as 3-D, with leading axes of length 1."""
    return (fill,) * (3 - len(values)) + tuple(values)


def widen(box: Box, by: Shape, shape: Shape) -> Box:
    """`box` with a halo, cut off at the edges of a grid of this `shape`."""
    return tuple(
        slice(max(s.start - n, 0), min(s.stop + n, end))
        for s, n, end in zip(box, by, shape, strict=True)
    )


def covering(box: Box, tile: Shape) -> Box:
    """The tiles that the pixels of `box` lie in."""
    return tuple(slice(s.start // t, -(-s.stop // t)) for s, t in zip(box, tile, strict=True))


def relative(box: Box, origin: Box) -> Box:
    """`box`, counted from the corner of `origin`."""
    return tuple(
        slice(s.start - o.start, s.stop - o.start) for s, o in zip(box, origin, strict=True)
    )


def extent(box: Box) -> Shape:
    return tuple(s.stop - s.start for s in box)


def mirror(index: NDArray[np.intp], length: int) -> NDArray[np.intp]:
    """The pixel that stands at `index` on an axis that is mirrored without end."""
    index = index % (2 * length)
    return np.minimum(index, 2 * length - 1 - index)


def flat_indices(box: Box, shape: Shape) -> NDArray[np.int64]:
    """The positions in C order of the pixels of `box`."""
    result = np.zeros((1,) * len(shape), np.int64)
    for along, length in zip(np.ogrid[box], shape, strict=True):
        result = result * length + along
    return result.reshape(int(np.prod(extent(box))))


def round_up(sizes: Shape, tile: Shape) -> Shape:
    return tuple(-(-size // side) * side for size, side in zip(sizes, tile, strict=True))
