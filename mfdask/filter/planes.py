"""The pool that holds a block's planes, and the list of them that each tile has."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mfdask.compiled.jit import helper
from mfdask.compiled.lanes import LANES, aligned, full, store


class Planes(NamedTuple):
    """Slot 0 is all zero. It stands for every absent plane, and ends every list."""

    heights: NDArray[Any]  # (slots, tile size)
    label: NDArray[np.uint32]
    following: NDArray[np.uint32]  # the tile's next plane, by rising label
    vectors: NDArray[np.int64]  # a bit for each vector of the plane that may be other than zero
    columns: NDArray[np.int64]  # and one for each such column
    spare: NDArray[np.uint32]  # the size of a stack of free slots, the highest slot, that stack
    row: int  # pixels in a tile's row


def new_pool(slots: int, tile_size: int, row: int, dtype: DTypeLike) -> Planes:
    """A pool with this many free slots: as many as can ever be needed, since nothing checks.

    A slot takes up memory only once it has been used, and the last one freed is used first.
    """
    heights = aligned((slots + 2, tile_size), dtype)
    heights[0] = 0
    label, following = np.zeros((2, slots + 1), np.uint32)
    vectors, columns = np.zeros((2, slots + 1), np.int64)
    spare = np.empty(slots + 3, np.uint32)
    spare[:3] = 1
    return Planes(heights, label, following, vectors, columns, spare, row)


def in_use(planes: Planes) -> int:
    return int(planes.spare[1] - planes.spare[0])


@helper
def next_slot(planes: Planes) -> int:
    """The free slot to write a new plane into. It stays free unless `keep` takes it."""
    return planes.spare[planes.spare[0] + 1]


@helper
def blank(planes: Planes) -> int:
    """`next_slot`, with its plane set to 0."""
    plane = planes.heights[next_slot(planes)]
    for i in range(0, len(plane), LANES):
        store(plane, i, full(plane, 0.0))
    return next_slot(planes)


@helper
def marked(planes: Planes, support: Any, at: int, bits: int) -> tuple[int, int]:
    """The masks of a plane's vectors and columns, with these lanes from `at` on added."""
    vectors = support[0] | (1 if bits else 0) << (at >> 4)
    return vectors, support[1] | bits << (at & (planes.row - 1))


@helper
def whole(planes: Planes) -> tuple[int, int]:
    """The masks of a plane that counts everywhere, whatever it holds."""
    return ~(-2 << (planes.heights.shape[1] // LANES - 1)), -1


@helper
def keep(planes: Planes, label: int, head: int, support: Any) -> int:
    """Put the plane in `next_slot`, with these masks, before the list `head`, unless they are 0.

    Returns the list.
    """
    slot, (vectors, columns) = next_slot(planes), support
    if vectors == 0:
        return head
    if planes.spare[0] > 1:
        planes.spare[0] -= 1
    else:
        planes.spare[1] += 1
        planes.spare[2] = planes.spare[1]
    planes.label[slot] = label
    planes.following[slot] = head
    planes.vectors[slot] = vectors
    planes.columns[slot] = columns
    return slot


@helper
def release(planes: Planes, head: int) -> None:
    """Free every plane of a list."""
    while head:
        planes.spare[0] += 1
        planes.spare[planes.spare[0] + 1] = head
        head = planes.following[head]
