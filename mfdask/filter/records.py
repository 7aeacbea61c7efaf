"""The state of a block as one record of bytes for each tile, and as labels or probabilities.

A record is a sequence of words that are as wide as a height. It starts with the tile's `inside`
bits. The planes follow in the order of rising labels, and each holds:

- its label;
- its peak, which is its largest height;
- for each vector, one word and then the heights that lie between 0 and the peak. The word's low 16
  bits mark the lanes at the peak, and its next 16 bits mark the lanes whose heights follow.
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
from mfdask.filter.planes import (
    PlanePool,
    extend_masks,
    new_pool,
    next_slot,
    prepend_plane,
    slots_in_use,
)
from mfdask.filter.sweep import TileStates, new_tiles
from mfdask.grid.tiles import Tiling, unpack_bits
from mfdask.storage.buffers import join_buffers

_ALL_LANES = (1 << LANES) - 1


def _layout(tiles: TileStates, pool: PlanePool) -> tuple[int, np.dtype[Any]]:
    """Return the number of words that the `inside` bits take, and the type of a word."""
    width = pool.heights.itemsize
    return -(-tiles.inside[0].nbytes // width), np.dtype(f"u{width}")


def _inside_positions(tiles: TileStates, bounds: NDArray[np.intp], width: int) -> NDArray[np.intp]:
    """Return where each record's `inside` bits are, as indices into the words read as uint16."""
    return bounds[:-1, None] * (width // 2) + np.arange(tiles.inside.shape[1])


def pack(tiles: TileStates, pool: PlanePool, which: NDArray[np.intp]) -> list[bytes]:
    """Return the records of the tiles whose numbers are in `which`."""
    header_words, word = _layout(tiles, pool)
    size = pool.heights.shape[1]
    used = slots_in_use(pool) + 1
    words = np.empty(len(which) * header_words + used * (2 + size + size // LANES), word)
    bounds = np.zeros(len(which) + 1, np.intp)
    _pack(
        tiles.heads,
        pool,
        which=which,
        header_words=header_words,
        words=words,
        values=words.view(pool.heights.dtype),
        bounds=bounds,
    )
    # The `inside` bits may not fill their last word, and equal states must give equal bytes.
    words[bounds[:-1] + header_words - 1] = 0
    words.view(np.uint16)[_inside_positions(tiles, bounds, word.itemsize)] = tiles.inside[which]
    return [words[start:stop].tobytes() for start, stop in pairwise(bounds.tolist())]


def unpack(records: Sequence[bytes], tiles: TileStates, pool: PlanePool) -> None:
    """Give each tile the domain and the planes that its record holds."""
    header_words, word = _layout(tiles, pool)
    words = join_buffers(records).view(word)
    bounds = np.cumsum([0, *map(len, records)]) // word.itemsize
    tiles.inside[:] = words.view(np.uint16)[_inside_positions(tiles, bounds, word.itemsize)]
    _unpack(
        tiles.heads,
        pool,
        header_words=header_words,
        words=words,
        values=words.view(pool.heights.dtype),
        bounds=bounds,
    )


def winners(tiles: TileStates, pool: PlanePool, which: NDArray[np.intp]) -> NDArray[Any]:
    """Return the label with the largest height in each pixel of the tiles `which`.

    The result holds floats, has the shape (tiles, tile size), and is -1 outside the domain. The
    lowest label wins a tie.
    """
    labels = np.empty((len(which), pool.heights.shape[1]), pool.heights.dtype)
    _winners(tiles, pool, which=which, labels=labels)
    return labels


def probabilities(
    records: Sequence[bytes], tiling: Tiling, n_labels: int, dtype: np.dtype[Any]
) -> NDArray[np.float32]:
    """Return W on the pixels of a tiling, from the records of its tiles.

    The labels are along the last axis, and pixels outside the domain are NaN.
    """
    count = len(records)
    size = tiling.tile_size
    tiles = new_tiles(count, size)
    pool = new_pool(count * n_labels, tile_size=size, row_length=tiling.tile[-1], dtype=dtype)
    unpack(records, tiles, pool)
    heights = np.zeros((n_labels, count, size), dtype)
    slots = tiles.heads
    while len(unfinished := np.flatnonzero(slots)):
        heights[pool.label[slots[unfinished]], unfinished] = pool.heights[slots[unfinished]]
        slots = pool.following[slots]
    heights -= heights.max(axis=0)
    np.exp(heights, out=heights)
    heights /= np.where(unpack_bits(tiles.inside), heights.sum(axis=0), np.nan)
    return np.stack([tiling.join(of_label) for of_label in heights], axis=-1, dtype=np.float32)


@kernel
def _pack(
    heads: Any, pool: PlanePool, which: Any, header_words: int, words: Any, values: Any, bounds: Any
) -> None:
    """Write the planes of the tiles `which` into `words`, and where each record ends into `bounds`.

    `values` is the same memory as `words`, read as floats. The first `header_words` of each record
    are left free for the `inside` bits.
    """
    size = pool.heights.shape[1]
    at = 0
    for n in range(len(which)):
        at += header_words
        slot = heads[which[n]]
        while slot:
            plane = pool.heights[slot]
            peaks = load(plane, 0)
            for i in range(LANES, size, LANES):
                peaks = maximum(peaks, load(plane, i))
            store(values, at + 1, peaks)
            for lane in range(1, LANES):
                values[at + 1] = max(values[at + 1], values[at + 1 + lane])
            words[at] = pool.label[slot]
            peak = values[at + 1]
            at += 2
            for i in range(0, size, LANES):
                heights = load(plane, i)
                others = to_bits((heights > 0.0) & (heights < peak))
                words[at] = to_bits(heights == peak) | others << LANES
                at += 1
                if others == _ALL_LANES:
                    store(values, at, heights)
                    at += LANES
                    continue
                while others:
                    values[at] = plane[i + lowest_bit(others)]
                    others &= others - 1
                    at += 1
            slot = pool.following[slot]
        bounds[n + 1] = at


@kernel
def _unpack(
    heads: Any, pool: PlanePool, header_words: int, words: Any, values: Any, bounds: Any
) -> None:
    """Read the planes of each tile from `words`. The arguments are those of `_pack`."""
    for tile in range(len(heads)):
        heads[tile] = 0
        at = bounds[tile] + header_words
        previous = 0
        while at < bounds[tile + 1]:
            label = np.intp(words[at])
            peak = full(values, values[at + 1])
            plane = pool.heights[next_slot(pool)]
            vectors = 0
            columns = 0
            at += 2
            for i in range(0, len(plane), LANES):
                word = np.intp(words[at])
                store(plane, i, where(from_bits(np.uint16(word)), peak, 0.0))
                others = word >> LANES
                vectors, columns = extend_masks(pool, (vectors, columns), i, others | word & 0xFFFF)
                at += 1
                if others == _ALL_LANES:
                    store(plane, i, load(values, at))
                    at += LANES
                    continue
                while others:
                    plane[i + lowest_bit(others)] = values[at]
                    others &= others - 1
                    at += 1
            slot = prepend_plane(pool, label, 0, (vectors, columns))
            if previous:
                pool.following[previous] = slot
            else:
                heads[tile] = slot
            previous = slot


@kernel
def _winners(tiles: TileStates, pool: PlanePool, which: Any, labels: Any) -> None:
    size = pool.heights.shape[1]
    for n in range(len(which)):
        for i in range(0, size, LANES):
            best = winner = full(labels, 0.0)
            slot = tiles.heads[which[n]]
            while slot:
                height = load(pool.heights, slot * size + i)
                winner = where(height > best, pool.label[slot], winner)
                best = maximum(best, height)
                slot = pool.following[slot]
            inside = from_bits(tiles.inside[which[n], i // LANES])
            store(labels, n * size + i, where(inside, winner, -1.0))
