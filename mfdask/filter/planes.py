"""The pool that holds the planes of a block.

Each plane occupies one *slot* of the pool. The planes of a tile form a linked list in the order of
rising labels, and the slot of the first one is the list's *head*. A plane has two bit masks, which
tell where it may be other than 0. Functions pass them as the pair ``(vector_mask, column_mask)``.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mfdask.compiled.jit import helper
from mfdask.compiled.lanes import LANES, aligned_empty, full, store


class PlanePool(NamedTuple):
    """The planes of a block. Each array but `free` has one entry for each slot.

    Slot 0 is all zero. It stands for every plane that is not stored, and ends every list.
    """

    heights: NDArray[Any]  # (slots, tile size)
    label: NDArray[np.uint32]
    following: NDArray[np.uint32]  # the slot of the next plane in the tile's list
    vector_mask: NDArray[np.int64]  # a bit for each vector of the plane that may be other than 0
    column_mask: NDArray[np.int64]  # a bit for each column of the plane that may be other than 0
    # The stack of free slots. Entry 0 is its size, entry 1 the lowest slot that has never been
    # taken. The stack follows, and always has that slot at its bottom.
    free: NDArray[np.uint32]
    row_length: int  # the number of pixels in a row of a tile


def new_pool(slots: int, tile_size: int, row_length: int, dtype: DTypeLike) -> PlanePool:
    """Return a pool with this many free slots.

    Nothing checks for a full pool, so ask for as many slots as can ever be needed. A slot takes up
    memory only once it has been used, and the slot that was freed last is used first.
    """
    heights = aligned_empty((slots + 2, tile_size), dtype)
    heights[0] = 0
    label, following = np.zeros((2, slots + 1), np.uint32)
    vector_mask, column_mask = np.zeros((2, slots + 1), np.int64)
    free = np.empty(slots + 3, np.uint32)
    free[:3] = 1
    return PlanePool(
        heights=heights,
        label=label,
        following=following,
        vector_mask=vector_mask,
        column_mask=column_mask,
        free=free,
        row_length=row_length,
    )


def slots_in_use(pool: PlanePool) -> int:
    """Return how many slots hold a plane."""
    return int(pool.free[1] - pool.free[0])


@helper
def next_slot(pool: PlanePool) -> int:
    """Return the free slot for the next new plane. It stays free until `prepend_plane` takes it."""
    return pool.free[pool.free[0] + 1]


@helper
def zeroed_slot(pool: PlanePool) -> int:
    """Fill the plane in `next_slot` with zeros, and return that slot."""
    plane = pool.heights[next_slot(pool)]
    for i in range(0, len(plane), LANES):
        store(plane, i, full(plane, 0.0))
    return next_slot(pool)


@helper
def extend_masks(pool: PlanePool, masks: Any, at: int, bits: int) -> tuple[int, int]:
    """Return a plane's masks, extended by the lanes `bits` of the vector at pixel `at`."""
    vector_mask = masks[0] | (1 if bits else 0) << (at >> 4)
    return vector_mask, masks[1] | bits << (at & (pool.row_length - 1))


@helper
def full_masks(pool: PlanePool) -> tuple[int, int]:
    """Return the masks that cover a whole plane, whatever it holds."""
    return ~(-2 << (pool.heights.shape[1] // LANES - 1)), -1


@helper
def prepend_plane(pool: PlanePool, label: int, head: int, masks: Any) -> int:
    """Put the plane in `next_slot` at the front of the list `head`, and return the new head.

    If its masks are empty, the plane is not stored and the list stays as it is.
    """
    slot = next_slot(pool)
    vector_mask, column_mask = masks
    if vector_mask == 0:
        return head
    if pool.free[0] > 1:
        pool.free[0] -= 1
    else:
        pool.free[1] += 1
        pool.free[2] = pool.free[1]
    pool.label[slot] = label
    pool.following[slot] = head
    pool.vector_mask[slot] = vector_mask
    pool.column_mask[slot] = column_mask
    return slot


@helper
def release_planes(pool: PlanePool, head: int) -> None:
    """Free every plane of the list `head`."""
    while head:
        pool.free[0] += 1
        pool.free[pool.free[0] + 1] = head
        head = pool.following[head]
