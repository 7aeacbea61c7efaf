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
from mfdask.filter.planes import Planes, keep, next_slot, with_room
from mfdask.filter.sweep import Tiles


def _layout(tiles: Tiles, planes: Planes) -> tuple[int, np.dtype[Any]]:
    """The number of words that the `inside` bits take, and the type of a word."""
    width = planes.heights.itemsize
    return -(-tiles.inside[0].nbytes // width), np.dtype(f"u{width}")


def _inside_positions(tiles: Tiles, bounds: NDArray[np.intp], width: int) -> NDArray[np.intp]:
    return bounds[:-1, None] * (width // 2) + np.arange(tiles.inside.shape[1])


def pack(tiles: Tiles, planes: Planes, which: NDArray[np.intp]) -> list[bytes]:
    """The records of the tiles `which`."""
    skip, word = _layout(tiles, planes)
    size, used = planes.heights.shape[1], len(planes.heights) - int(planes.spare[0])
    words = np.empty(len(which) * skip + used * (2 + size + size // LANES), word)
    bounds = np.zeros(len(which) + 1, np.intp)
    _pack(tiles.heads, planes, which, skip, words, words.view(planes.heights.dtype), bounds)
    words[bounds[:-1] + skip - 1] = 0
    words.view(np.uint16)[_inside_positions(tiles, bounds, word.itemsize)] = tiles.inside[which]
    return [words[start:stop].tobytes() for start, stop in pairwise(bounds.tolist())]


def unpack(records: Sequence[bytes], tiles: Tiles, planes: Planes, n_labels: int) -> Planes:
    """Fill an empty block from one record per tile. Returns its pool, which may have grown."""
    skip, word = _layout(tiles, planes)
    words = np.frombuffer(b"".join(records), word)
    bounds = np.cumsum([0, *map(len, records)]) // word.itemsize
    tiles.inside[:] = words.view(np.uint16)[_inside_positions(tiles, bounds, word.itemsize)]
    values, done = words.view(planes.heights.dtype), 0
    while done < len(records):
        planes = with_room(planes, n_labels)
        done = _unpack(tiles.heads, planes, n_labels, done, skip, words, values, bounds)
    return planes


def winners(tiles: Tiles, planes: Planes, which: NDArray[np.intp]) -> NDArray[np.int16]:
    """(tiles, tile size): the highest label of each pixel, or -1 outside the domain."""
    labels = np.empty((len(which), planes.heights.shape[1]), planes.heights.dtype)
    _winners(tiles.heads, planes, which, labels)
    inside = np.unpackbits(tiles.inside[which].view(np.uint8), axis=1, bitorder="little")
    return np.where(inside, labels.astype(np.int16), np.int16(-1))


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
def _unpack(
    heads: Any,
    planes: Planes,
    n_labels: int,
    first: int,
    skip: int,
    words: Any,
    values: Any,
    bounds: Any,
) -> int:
    """Returns the first tile that might not have found room."""
    for tile in range(first, len(heads)):
        if planes.spare[0] < n_labels:
            return tile
        at, previous = bounds[tile] + skip, 0
        while at < bounds[tile + 1]:
            label, peak = np.intp(words[at]), full(values, values[at + 1])
            plane = planes.heights[next_slot(planes)]
            at += 2
            for i in range(0, len(plane), LANES):
                store(plane, i, where(from_bits(np.uint16(words[at])), peak, 0.0))
                others = np.intp(words[at]) >> LANES
                at += 1
                while others:
                    plane[i + lowest_bit(others)] = values[at]
                    others &= others - 1
                    at += 1
            slot = keep(planes, label, 0, True)
            if previous:
                planes.following[previous] = slot
            else:
                heads[tile] = slot
            previous = slot
    return len(heads)


@kernel
def _winners(heads: Any, planes: Planes, which: Any, labels: Any) -> None:
    size = planes.heights.shape[1]
    for n in range(len(which)):
        for i in range(0, size, LANES):
            best = winner = full(labels, 0.0)
            slot = heads[which[n]]
            while slot:
                height = load(planes.heights, slot * size + i)
                winner = where(height > best, planes.label[slot], winner)
                best = maximum(best, height)
                slot = planes.following[slot]
            store(labels, n * size + i, winner)
