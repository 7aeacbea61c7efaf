"""What the update of one tile reads from the tiles near it.

To be averaged, a plane is *padded* with the heights of the adjacent pixels from other tiles. The
tables here say where each part of the padding comes from. The mirroring at the edges of the whole
grid (``b a | a b c``) is built into them.

A label is *nearby* if it can have an average other than 0 in the current tile. Its *span* is the
range of slices of the tile to which that average is confined. A *slice* is one z layer of a tile,
or one row if the tile has only one layer.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mfdask.compiled.jit import helper
from mfdask.compiled.lanes import LANES, aligned_empty, highest_bit, load, lowest_bit, store
from mfdask.filter.planes import PlanePool
from mfdask.grid.boxes import Shape, in_3d, mirror
from mfdask.grid.tiles import Tiling


class AxisMap(NamedTuple):
    """Where the padded plane comes from, along one axis.

    Each table has a row for each position of a tile along the axis. `neighbour` and `offset` have a
    column for each padded pixel, or along x for each padded vector. Their entries are added up over
    the three axes.
    """

    n_tiles: int  # how many tiles the block has along the axis
    side: int  # the length of a tile, in pixels
    radius: int  # the radius of the weights, in pixels
    padding: int  # the same radius, but along x rounded up to whole vectors
    reach: int  # the same radius, in tiles
    neighbour: NDArray[np.intp]  # this axis's part of the index of the nearby tile that is read
    offset: NDArray[np.intp]  # this axis's part of the index within that tile's plane
    # For each nearby tile, a mask of the vectors that are read from it, or along x of the columns.
    read_mask: NDArray[np.int64]


class NearbyTiles(NamedTuple):
    """The tables for reading the tiles near a tile, and what was found for the current tile."""

    z: AxisMap
    y: AxisMap
    x: AxisMap
    read_lag: int  # the readers of a tile have numbers at most this much above the tile's own
    mirrored: NDArray[np.intp]  # for each tile position and padded column, the column that it shows
    at_edge: NDArray[np.bool_]  # for each tile position along x, whether any column is mirrored
    slots: NDArray[np.uint32]  # (labels + 1, nearby tiles): the slot of each plane, or 0
    label_bits: NDArray[np.int64]  # a work array with a bit for each label
    labels: NDArray[np.uint32]  # the nearby labels, in rising order
    spans: NDArray[np.intp]  # (labels, 2): the start and stop of each nearby label's span
    slice_size: int  # the number of pixels in a slice
    padded: NDArray[Any]  # (z, y, x): a work array for one padded plane


def read_lag(tiling: Tiling, radius: Shape) -> int:
    """Return the largest difference between the numbers of a tile and of one that reads it."""
    counts = in_3d(tiling.one_slice.counts, 1)
    tile = in_3d(tiling.one_slice.tile, 1)
    radius = in_3d(radius, 0)
    z, y, x = (min(-(-r // t), n - 1) for r, t, n in zip(radius, tile, counts, strict=True))
    return (z * counts[1] + y) * counts[2] + x


def nearby_tiles(tiling: Tiling, radius: Shape, n_labels: int, dtype: DTypeLike) -> NearbyTiles:
    """Build the tables for weights of this radius on the tiles of a block."""
    copies = math.prod(tiling.stack_shape)
    tiling = tiling.one_slice
    shape = in_3d(tiling.shape, 1)
    tile = in_3d(tiling.tile, 1)
    radius = in_3d(radius, 0)
    first = in_3d(tuple(s.start for s in tiling.tiles), 0)
    counts = in_3d(tiling.counts, 1)
    reach = [-(-r // side) for r, side in zip(radius, tile, strict=True)]
    around = [2 * n + 1 for n in reach]
    padding = (*radius[:2], -(-radius[2] // LANES) * LANES)
    vector_positions = np.unravel_index(np.arange(0, tiling.tile_size, LANES), tile)
    axes = []
    for axis, side in enumerate(tile):
        start = (first[axis] + np.arange(counts[axis]))[:, None] * side
        unmirrored = np.arange(-padding[axis], side + padding[axis]) + np.zeros_like(start)
        # No pixel reads positions beyond the radius. Clipping keeps them inside the nearby tiles.
        wanted = np.clip(unmirrored, -radius[axis], side + radius[axis] - 1) + start
        shown = mirror(np.minimum(wanted, shape[axis] + radius[axis] - 1), shape[axis]) - start
        coordinate = np.arange(side) if axis == 2 else vector_positions[axis]
        bits = (coordinate == np.arange(side)[:, None]) @ (1 << np.arange(len(coordinate)))
        read_mask = np.zeros((counts[axis], around[axis]), np.int64)
        rows = np.arange(counts[axis])[:, None]
        np.bitwise_or.at(read_mask, (rows, shown // side + reach[axis]), bits[shown % side])
        # Rows are copied in whole vectors, and mirrored afterwards.
        copied = unmirrored[:, ::LANES] if axis == 2 else shown
        neighbour = (copied // side + reach[axis]) * math.prod(around[axis + 1 :])
        offset = copied % side * math.prod(tile[axis + 1 :])
        axes.append(
            AxisMap(
                n_tiles=counts[axis],
                side=side,
                radius=radius[axis],
                padding=padding[axis],
                reach=reach[axis],
                neighbour=neighbour,
                offset=offset,
                read_mask=read_mask,
            )
        )
    # `shown`, `start` and `wanted` are still those of the last axis, x.
    return NearbyTiles(
        z=_repeated(axes[0], copies),
        y=axes[1],
        x=axes[2],
        read_lag=read_lag(tiling, radius),
        mirrored=shown + padding[2],
        at_edge=(shown + start != wanted).any(axis=1),
        slots=np.zeros((n_labels + 1, math.prod(around)), np.uint32),
        label_bits=np.zeros(-(-n_labels // 64), np.int64),
        labels=np.empty(n_labels + 1, np.uint32),
        spans=np.empty((n_labels, 2), np.intp),
        slice_size=tile[2] * (tile[1] if tile[0] > 1 else 1),
        padded=aligned_empty(
            tuple(side + 2 * n for side, n in zip(tile, padding, strict=True)), dtype
        ),
    )


def _repeated(z: AxisMap, copies: int) -> AxisMap:
    """Return the tables for `copies` grids of a stack, which the kernel sees end to end along z."""
    positions = np.arange(z.n_tiles)[:, None] + np.arange(-z.reach, z.reach + 1)
    # What lies beyond the block in one grid must not be read from the next one.
    read_mask = np.where((positions >= 0) & (positions < z.n_tiles), z.read_mask, 0)
    return z._replace(
        n_tiles=copies * z.n_tiles,
        neighbour=np.tile(z.neighbour, (copies, 1)),
        offset=np.tile(z.offset, (copies, 1)),
        read_mask=np.tile(read_mask, (copies, 1)),
    )


@helper
def tile_position(nearby: NearbyTiles, tile: int) -> tuple[int, int, int]:
    """Return the position (z, y, x) of a tile in its block, counted in tiles."""
    return (
        tile // (nearby.y.n_tiles * nearby.x.n_tiles),
        tile // nearby.x.n_tiles % nearby.y.n_tiles,
        tile % nearby.x.n_tiles,
    )


@helper
def within_reach(axis: AxisMap, at: int) -> range:
    """Return the positions along `axis` of the tiles that the one at `at` reads, and is read by."""
    return range(max(at - axis.reach, 0), min(at + axis.reach + 1, axis.n_tiles))


@helper
def collect_labels(
    nearby: NearbyTiles, pool: PlanePool, heads: Any, tile: int, extra_head: int
) -> int:
    """Make `tile` the current tile, and return the number of its nearby labels.

    This fills `nearby.labels`, `nearby.slots` and `nearby.spans`. The labels in the list of planes
    `extra_head` are included even if no tile nearby has them. A dummy label follows the last one.
    Its slots are planes that the next tile will read, so that they can be prefetched.
    """
    z, y, x = nearby.z, nearby.y, nearby.x
    at_z, at_y, at_x = tile_position(nearby, tile)
    slots = nearby.slots
    dummy = len(nearby.slots) - 1
    for k in within_reach(z, at_z):
        for j in within_reach(y, at_y):
            for i in within_reach(x, at_x):
                dz, dy, dx = k - at_z + z.reach, j - at_y + y.reach, i - at_x + x.reach
                neighbour = np.uintp((dz * (2 * y.reach + 1) + dy) * (2 * x.reach + 1) + dx)
                vectors = z.read_mask[at_z, dz] & y.read_mask[at_y, dy]
                columns = x.read_mask[at_x, dx]
                other = (k * y.n_tiles + j) * x.n_tiles + i
                if other == tile:
                    vectors = columns = -1
                slots[dummy, neighbour] = heads[min(other + 1, len(heads) - 1)]
                slot = heads[other]
                while slot:
                    # The processor cannot predict whether a plane reaches the tile, so this uses
                    # arithmetic and no branch.
                    label = pool.label[slot]
                    reaches = (pool.vector_mask[slot] & vectors != 0) & (
                        pool.column_mask[slot] & columns != 0
                    )
                    nearby.label_bits[label >> 6] |= np.int64(reaches) << (label & 63)
                    slots[label, neighbour] = slot * reaches
                    slot = pool.following[slot]
    while extra_head:
        nearby.label_bits[pool.label[extra_head] >> 6] |= 1 << (pool.label[extra_head] & 63)
        extra_head = pool.following[extra_head]
    n_nearby = 0
    for word in range(len(nearby.label_bits)):
        bits = nearby.label_bits[word]
        nearby.label_bits[word] = 0
        while bits:
            nearby.labels[n_nearby] = 64 * word + lowest_bit(bits)
            bits = bits & (bits - 1)
            n_nearby += 1
    nearby.labels[n_nearby] = dummy
    for n in range(n_nearby):
        nearby.spans[n, 0], nearby.spans[n, 1] = _find_span(
            nearby, pool, nearby.labels[n], at_z, at_y
        )
    return n_nearby


@helper
def _find_span(
    nearby: NearbyTiles, pool: PlanePool, label: int, at_z: int, at_y: int
) -> tuple[int, int]:
    """Return the first slice of a label's span in the current tile, and the one after its last."""
    z, y, x = nearby.z, nearby.y, nearby.x
    side, radius = (z.side, z.radius) if z.side > 1 else (y.side, y.radius)
    own = pool.vector_mask[own_slot(nearby, label)]
    per_slice = nearby.slice_size // LANES
    first = side
    last = -1
    # A plane that has values in its first and last slice needs no search.
    if own & 1 and highest_bit(own) >= (side - 1) * per_slice:
        return 0, side
    neighbour = 0
    for dz in range(2 * z.reach + 1):
        for dy in range(2 * y.reach + 1):
            vectors = 0
            for _ in range(2 * x.reach + 1):
                vectors |= pool.vector_mask[nearby.slots[label, np.uintp(neighbour)]]
                neighbour += 1
            vectors &= z.read_mask[at_z, dz] & y.read_mask[at_y, dy]
            start = (dz - z.reach if z.side > 1 else dy - y.reach) * side
            low = lowest_bit(vectors) // per_slice
            high = highest_bit(vectors) // per_slice
            first = min(first, low + start - radius if vectors else side)
            last = max(last, high + start + radius if vectors else -1)
    return max(first, 0), max(min(last + 1, side), max(first, 0))


@helper
def span(nearby: NearbyTiles, n: int) -> range:
    """Return the pixels at which the vectors in the span of label `nearby.labels[n]` start."""
    return range(
        nearby.spans[n, 0] * nearby.slice_size, nearby.spans[n, 1] * nearby.slice_size, LANES
    )


@helper
def clear_slots(nearby: NearbyTiles, n_nearby: int) -> None:
    """Clear the slots that `collect_labels` has found, ready for the next tile."""
    for n in range(n_nearby):
        nearby.slots[nearby.labels[n]] = 0


@helper
def own_slot(nearby: NearbyTiles, label: int) -> int:
    """Return the slot of the current tile's own plane of a label, or 0 if it has none."""
    return nearby.slots[label, nearby.slots.shape[1] // 2]


@helper
def gather(nearby: NearbyTiles, pool: PlanePool, at: Any, label: int, padded: Any) -> None:
    """Copy a label's padded plane, for the tile at the position `at`, into the array `padded`."""
    z, y, x = nearby.z, nearby.y, nearby.x
    at_z, at_y, at_x = at
    depth, height, width = padded.shape
    size = pool.heights.shape[1]
    slots = nearby.slots[label]
    neighbours = y.neighbour[at_y]
    offsets = y.offset[at_y]
    for k in range(depth):
        for i in range(width // LANES):
            neighbour = z.neighbour[at_z, k] + x.neighbour[at_x, i]
            offset = z.offset[at_z, k] + x.offset[at_x, i]
            for j in range(height):
                slot = slots[np.uintp(neighbour + neighbours[j])]
                row = load(pool.heights, slot * size + offset + offsets[j])
                store(padded, (k * height + j) * width + i * LANES, row)
    if nearby.at_edge[at_x]:
        for i in range(x.padding - x.radius, x.padding + x.side + x.radius):
            shown = nearby.mirrored[at_x, i]
            if shown != i:
                for k in range(depth):
                    for j in range(height):
                        padded[k, j, i] = padded[k, j, shown]
