"""What a tile sees of its neighbours: the labels that reach in, and their planes with a rim.

The mirror at the field's true edges (``b a | a b c``) is built into the tables here.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mfdask.compiled.jit import helper
from mfdask.compiled.lanes import LANES, aligned, highest_bit, load, lowest_bit, store
from mfdask.filter.planes import Planes
from mfdask.grid.boxes import Shape, in_3d, mirror
from mfdask.grid.tiles import Tiling


class AxisMap(NamedTuple):
    """Where the padded plane comes from along one axis. Tables have a row per tile position."""

    tiles: int
    side: int
    radius: int
    rim: int  # the radius; along the last axis, rounded up to whole vectors
    reach: int  # the radius in tiles
    neighbour: NDArray[np.intp]  # per padded row (last axis: vector), its share of the tile's index
    offset: NDArray[np.intp]  # and its share of the position within that tile's plane
    needed: NDArray[np.int64]  # per neighbour, a mask of the vectors (last axis: columns) read


class Surroundings(NamedTuple):
    z: AxisMap
    y: AxisMap
    x: AxisMap
    lag: int  # no tile further ahead than this, in their order, reads from a tile
    mirrored: NDArray[np.intp]  # per tile position and padded column, the column that it shows
    at_edge: NDArray[np.bool_]  # whether that is ever another column
    sources: NDArray[np.uint32]  # (labels + 1, neighbours): the slots around the current tile
    seen: NDArray[np.int64]  # a bit for each label
    labels: NDArray[np.uint32]  # those that reach into the current tile, rising
    spans: NDArray[np.intp]  # (labels, 2): for each of those, the slices that it reaches
    slice_size: int  # pixels in a slice: a sheet where tiles have several, else a row
    padded: NDArray[Any]  # (z, y, x): one plane with its rim


def lag(tiling: Tiling, radius: Shape) -> int:
    counts, tile, radius = in_3d(tiling.counts, 1), in_3d(tiling.tile, 1), in_3d(radius, 0)
    z, y, x = (min(-(-r // t), n - 1) for r, t, n in zip(radius, tile, counts, strict=True))
    return (z * counts[1] + y) * counts[2] + x


def surroundings(tiling: Tiling, radius: Shape, n_labels: int, dtype: DTypeLike) -> Surroundings:
    shape, tile, radius = in_3d(tiling.shape, 1), in_3d(tiling.tile, 1), in_3d(radius, 0)
    first = in_3d(tuple(s.start for s in tiling.tiles), 0)
    counts = in_3d(tiling.counts, 1)
    reach = [-(-r // side) for r, side in zip(radius, tile, strict=True)]
    around = [2 * n + 1 for n in reach]
    rim = (*radius[:2], -(-radius[2] // LANES) * LANES)
    vector_positions = np.unravel_index(np.arange(0, tiling.tile_size, LANES), tile)
    axes = []
    for axis, side in enumerate(tile):
        start = (first[axis] + np.arange(counts[axis]))[:, None] * side
        plain = np.arange(-rim[axis], side + rim[axis]) + np.zeros_like(start)
        # Positions further out than the radius feed no pixel. Clipping keeps them within reach.
        wanted = np.clip(plain, -radius[axis], side + radius[axis] - 1) + start
        shown = mirror(np.minimum(wanted, shape[axis] + radius[axis] - 1), shape[axis]) - start
        coordinate = np.arange(side) if axis == 2 else vector_positions[axis]
        bits = (coordinate == np.arange(side)[:, None]) @ (1 << np.arange(len(coordinate)))
        needed = np.zeros((counts[axis], around[axis]), np.int64)
        rows = np.arange(counts[axis])[:, None]
        np.bitwise_or.at(needed, (rows, shown // side + reach[axis]), bits[shown % side])
        # Rows are copied in whole vectors, and mirrored afterwards.
        copied = plain[:, ::LANES] if axis == 2 else shown
        neighbour = (copied // side + reach[axis]) * math.prod(around[axis + 1 :])
        offset = copied % side * math.prod(tile[axis + 1 :])
        sizes = counts[axis], side, radius[axis], rim[axis], reach[axis]
        axes.append(AxisMap(*sizes, neighbour, offset, needed))
    return Surroundings(
        axes[0],
        axes[1],
        axes[2],
        lag=lag(tiling, radius),
        mirrored=shown + rim[2],
        at_edge=(shown + start != wanted).any(axis=1),
        sources=np.zeros((n_labels + 1, math.prod(around)), np.uint32),
        seen=np.zeros(-(-n_labels // 64), np.int64),
        labels=np.empty(n_labels + 1, np.uint32),
        spans=np.empty((n_labels, 2), np.intp),
        slice_size=tile[2] * (tile[1] if tile[0] > 1 else 1),
        padded=aligned(tuple(side + 2 * n for side, n in zip(tile, rim, strict=True)), dtype),
    )


@helper
def position(near: Surroundings, tile: int) -> tuple[int, int, int]:
    return (
        tile // (near.y.tiles * near.x.tiles),
        tile // near.x.tiles % near.y.tiles,
        tile % near.x.tiles,
    )


@helper
def within_reach(axis: AxisMap, at: int) -> range:
    """The positions along `axis` of the tiles that the one at `at` reads from, and is read by."""
    return range(max(at - axis.reach, 0), min(at + axis.reach + 1, axis.tiles))


@helper
def collect(near: Surroundings, planes: Planes, heads: Any, tile: int, also: int) -> int:
    """Fill `near.labels` and `near.sources` for a tile, and return the number of labels.

    The labels in the list of planes `also` are taken even if nothing around has them. After the
    last label comes a spare one, whose sources are planes that the next tile will read.
    """
    z, y, x = near.z, near.y, near.x
    at_z, at_y, at_x = position(near, tile)
    sources, spare = near.sources, len(near.sources) - 1
    for k in within_reach(z, at_z):
        for j in within_reach(y, at_y):
            for i in within_reach(x, at_x):
                dz, dy, dx = k - at_z + z.reach, j - at_y + y.reach, i - at_x + x.reach
                neighbour = np.uintp((dz * (2 * y.reach + 1) + dy) * (2 * x.reach + 1) + dx)
                vectors, columns = z.needed[at_z, dz] & y.needed[at_y, dy], x.needed[at_x, dx]
                other = (k * y.tiles + j) * x.tiles + i
                if other == tile:
                    vectors = columns = -1
                sources[spare, neighbour] = heads[min(other + 1, len(heads) - 1)]
                slot = heads[other]
                while slot:
                    # Whether a plane reaches in cannot be foreseen, so this does not branch.
                    label = planes.label[slot]
                    reaches = (planes.vectors[slot] & vectors != 0) & (
                        planes.columns[slot] & columns != 0
                    )
                    near.seen[label >> 6] |= np.int64(reaches) << (label & 63)
                    sources[label, neighbour] = slot * reaches
                    slot = planes.following[slot]
    while also:
        near.seen[planes.label[also] >> 6] |= 1 << (planes.label[also] & 63)
        also = planes.following[also]
    count = 0
    for word in range(len(near.seen)):
        bits, near.seen[word] = near.seen[word], 0
        while bits:
            near.labels[count], bits = 64 * word + lowest_bit(bits), bits & (bits - 1)
            count += 1
    near.labels[count] = spare
    for n in range(count):
        near.spans[n, 0], near.spans[n, 1] = _span(near, planes, near.labels[n], at_z, at_y)
    return count


@helper
def _span(near: Surroundings, planes: Planes, label: int, at_z: int, at_y: int) -> tuple[int, int]:
    """The slices of the current tile outside which a label's average is 0."""
    z, y, x = near.z, near.y, near.x
    side, radius = (z.side, z.radius) if z.side > 1 else (y.side, y.radius)
    own, per_slice = planes.vectors[own_slot(near, label)], near.slice_size // LANES
    first, last = side, -1
    if own & 1 and highest_bit(own) >= (side - 1) * per_slice:
        return 0, side
    neighbour = 0
    for dz in range(2 * z.reach + 1):
        for dy in range(2 * y.reach + 1):
            vectors = 0
            for _ in range(2 * x.reach + 1):
                vectors |= planes.vectors[near.sources[label, np.uintp(neighbour)]]
                neighbour += 1
            vectors &= z.needed[at_z, dz] & y.needed[at_y, dy]
            start = (dz - z.reach if z.side > 1 else dy - y.reach) * side
            low, high = lowest_bit(vectors) // per_slice, highest_bit(vectors) // per_slice
            first = min(first, low + start - radius if vectors else side)
            last = max(last, high + start + radius if vectors else -1)
    return max(first, 0), max(min(last + 1, side), max(first, 0))


@helper
def span(near: Surroundings, n: int) -> range:
    """Where the vectors start that label `near.labels[n]` reaches. Elsewhere its average is 0."""
    return range(near.spans[n, 0] * near.slice_size, near.spans[n, 1] * near.slice_size, LANES)


@helper
def forget(near: Surroundings, count: int) -> None:
    """Clear the sources that `collect` has found."""
    for n in range(count):
        near.sources[near.labels[n]] = 0


@helper
def own_slot(near: Surroundings, label: int) -> int:
    """The current tile's own plane of a label."""
    return near.sources[label, near.sources.shape[1] // 2]


@helper
def gather(near: Surroundings, planes: Planes, at: Any, label: int, padded: Any) -> None:
    """Copy the tile's plane of a label, with its rim, into an array like `near.padded`."""
    z, y, x = near.z, near.y, near.x
    at_z, at_y, at_x = at
    depth, height, width = padded.shape
    size = planes.heights.shape[1]
    sources, neighbours, offsets = near.sources[label], y.neighbour[at_y], y.offset[at_y]
    for k in range(depth):
        for i in range(width // LANES):
            neighbour = z.neighbour[at_z, k] + x.neighbour[at_x, i]
            offset = z.offset[at_z, k] + x.offset[at_x, i]
            for j in range(height):
                slot = sources[np.uintp(neighbour + neighbours[j])]
                row = load(planes.heights, slot * size + offset + offsets[j])
                store(padded, (k * height + j) * width + i * LANES, row)
    if near.at_edge[at_x]:
        for i in range(x.rim - x.radius, x.rim + x.side + x.radius):
            shown = near.mirrored[at_x, i]
            if shown != i:
                for k in range(depth):
                    for j in range(height):
                        padded[k, j, i] = padded[k, j, shown]
