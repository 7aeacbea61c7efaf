"""What leaves a block: a record of bytes for each tile, and labels.

A record is a run of words as wide as a height. First come the tile's `inside` bits. Then each
plane, by rising label, has its label and its peak, and for each vector a word whose low 16 bits
mark the lanes at the peak and whose next 16 mark the others above 0, followed by those others.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import kernel
from mfdask.compiled.lanes import (
    LANES,
    from_bits,
    full,
    load,
    lowest_bit,
    maximum,
    store,
    to_bits,
    where,
)
from mfdask.filter.planes import Planes, in_use, keep, marked, new_pool, next_slot
from mfdask.filter.sweep import Tiles, new_tiles
from mfdask.grid.tiles import Tiling, unpack_bits
from mfdask.storage.buffers import joined


def _layout(tiles: Tiles, planes: Planes) -> tuple[int, np.dtype[Any]]:
    """The number of words that the `inside` bits take, and the type of a word."""
    width = planes.heights.itemsize
    return -(-tiles.inside[0].nbytes // width), np.dtype(f"u{width}")


def _inside_positions(tiles: Tiles, bounds: NDArray[np.intp], width: int) -> NDArray[np.intp]:
    return bounds[:-1, None] * (width // 2) + np.arange(tiles.inside.shape[1])


def pack(tiles: Tiles, planes: Planes, which: NDArray[np.intp]) -> list[bytes]:
    """The records of the tiles `which`."""
    skip, word = _layout(tiles, planes)
    size, used = planes.heights.shape[1], in_use(planes) + 1
    words = np.empty(len(which) * skip + used * (2 + size + size // LANES), word)
    bounds = np.zeros(len(which) + 1, np.intp)
    _pack(tiles.heads, planes, which, skip, words, words.view(planes.heights.dtype), bounds)
    words[bounds[:-1] + skip - 1] = 0
    words.view(np.uint16)[_inside_positions(tiles, bounds, word.itemsize)] = tiles.inside[which]
    return [words[start:stop].tobytes() for start, stop in pairwise(bounds.tolist())]


def unpack(records: Sequence[bytes], tiles: Tiles, planes: Planes) -> None:
    """Give each tile the planes of its record."""
    skip, word = _layout(tiles, planes)
    words = joined(records).view(word)
    bounds = np.cumsum([0, *map(len, records)]) // word.itemsize
    tiles.inside[:] = words.view(np.uint16)[_inside_positions(tiles, bounds, word.itemsize)]
    _unpack(tiles.heads, planes, skip, words, words.view(planes.heights.dtype), bounds)


def winners(tiles: Tiles, planes: Planes, which: NDArray[np.intp]) -> NDArray[Any]:
    """(tiles, tile size): the highest label of each pixel, as a float; -1 outside the domain."""
    labels = np.empty((len(which), planes.heights.shape[1]), planes.heights.dtype)
    _winners(tiles, planes, which, labels)
    return labels


def probabilities(
    records: Sequence[bytes], tiling: Tiling, n_labels: int, dtype: np.dtype[Any]
) -> NDArray[np.float32]:
    """W on the pixels of a tiling, with the labels along the last axis; NaN outside the domain."""
    count, size = len(records), tiling.tile_size
    tiles, planes = new_tiles(count, size), new_pool(count * n_labels, size, tiling.tile[-1], dtype)
    unpack(records, tiles, planes)
    heights, slots = np.zeros((n_labels, count, size), dtype), tiles.heads
    while len(live := np.flatnonzero(slots)):
        heights[planes.label[slots[live]], live] = planes.heights[slots[live]]
        slots = planes.following[slots]
    heights -= heights.max(axis=0)
    np.exp(heights, out=heights)
    heights /= np.where(unpack_bits(tiles.inside), heights.sum(axis=0), np.nan)
    return np.stack([tiling.join(plane) for plane in heights], axis=-1, dtype=np.float32)


@kernel
def _pack(
    heads: Any, planes: Planes, which: Any, skip: int, words: Any, values: Any, bounds: Any
) -> None:
    size = planes.heights.shape[1]
    at = 0
    for n in range(len(which)):
        at += skip
        slot = heads[which[n]]
        while slot:
            plane = planes.heights[slot]
            peaks = load(plane, 0)
            for i in range(LANES, size, LANES):
                peaks = maximum(peaks, load(plane, i))
            store(values, at + 1, peaks)
            for lane in range(1, LANES):
                values[at + 1] = max(values[at + 1], values[at + 1 + lane])
            words[at], peak = planes.label[slot], values[at + 1]
            at += 2
            for i in range(0, size, LANES):
                heights = load(plane, i)
                others = to_bits((heights > 0.0) & (heights < peak))
                words[at] = to_bits(heights == peak) | others << LANES
                at += 1
                while others:
                    values[at] = plane[i + lowest_bit(others)]
                    others &= others - 1
                    at += 1
            slot = planes.following[slot]
        bounds[n + 1] = at


@kernel
def _unpack(heads: Any, planes: Planes, skip: int, words: Any, values: Any, bounds: Any) -> None:
    for tile in range(len(heads)):
        heads[tile] = 0
        at, previous = bounds[tile] + skip, 0
        while at < bounds[tile + 1]:
            label, peak = np.intp(words[at]), full(values, values[at + 1])
            plane, vectors, columns = planes.heights[next_slot(planes)], 0, 0
            at += 2
            for i in range(0, len(plane), LANES):
                word = np.intp(words[at])
                store(plane, i, where(from_bits(np.uint16(word)), peak, 0.0))
                others = word >> LANES
                vectors, columns = marked(planes, (vectors, columns), i, others | word & 0xFFFF)
                at += 1
                while others:
                    plane[i + lowest_bit(others)] = values[at]
                    others &= others - 1
                    at += 1
            slot = keep(planes, label, 0, (vectors, columns))
            if previous:
                planes.following[previous] = slot
            else:
                heads[tile] = slot
            previous = slot


@kernel
def _winners(tiles: Tiles, planes: Planes, which: Any, labels: Any) -> None:
    size = planes.heights.shape[1]
    for n in range(len(which)):
        for i in range(0, size, LANES):
            best = winner = full(labels, 0.0)
            slot = tiles.heads[which[n]]
            while slot:
                height = load(planes.heights, slot * size + i)
                winner = where(height > best, planes.label[slot], winner)
                best = maximum(best, height)
                slot = planes.following[slot]
            inside = from_bits(tiles.inside[which[n], i // LANES])
            store(labels, n * size + i, where(inside, winner, -1.0))
