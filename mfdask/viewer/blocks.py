"""Reading pixels of Dask arrays, with a cache of the blocks that were read last."""

import math
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from mfdask.grid.boxes import Box
from mfdask.io.arrays.computing import read_from
from mfdask.io.arrays.lazy import lazy_array
from mfdask.workers.array_parts import ArrayParts

# The indices of some pixels along each axis. They select all their combinations.
Indices = Sequence[NDArray[np.intp]]

_CACHE_BYTES = 160 << 20
# A picture that would read more than this is drawn from fewer pixels.
_MOST_BYTES_READ = 1 << 30


class _Cache:
    """The blocks of all arrays. The one that was used longest ago is dropped first."""

    def __init__(self) -> None:
        self._blocks: OrderedDict[Any, NDArray[Any]] = OrderedDict()
        self._bytes = 0
        self._lock = threading.Lock()

    def get(self, key: Any, read: Callable[[], NDArray[Any]]) -> NDArray[Any]:
        with self._lock:
            if key in self._blocks:
                self._blocks.move_to_end(key)
                return self._blocks[key]
        block = read()
        with self._lock:
            self._bytes += block.nbytes * (key not in self._blocks)
            self._blocks[key] = block
            while self._bytes > _CACHE_BYTES and len(self._blocks) > 1:
                self._bytes -= self._blocks.popitem(last=False)[1].nbytes
        return block


_cache = _Cache()


def cached(array: da.Array) -> da.Array:
    """Return the same array, of which each block is read from the cache if it is there."""
    parts, name = ArrayParts(array), uuid.uuid4()

    def read(box: Box) -> NDArray[Any]:
        return _cache.get((name, *(span.start for span in box)), lambda: read_from(parts, box))

    return lazy_array(read, array.shape, array.dtype, location=None, chunks=array.chunks)


def by_block(indices: Indices, edges: Sequence[Sequence[int]]) -> Iterator[tuple[Box, Any, Any]]:
    """Yield each block that has some of the pixels, with their keys in it and among all.

    The indices must rise along each axis. `edges` says where the blocks start and the last ends.
    """
    axes = []
    for wanted, ends in zip(indices, edges, strict=False):
        cuts = np.searchsorted(wanted, ends)
        axes.append(
            [
                (slice(ends[n], ends[n + 1]), wanted[among] - ends[n], among)
                for n in np.flatnonzero(np.diff(cuts)).tolist()
                for among in [slice(cuts[n], cuts[n + 1])]
            ]
        )
    for combination in product(*axes):
        box, within, among = zip(*combination, strict=True)
        yield box, np.ix_(*within), among


def take(parts: ArrayParts, indices: Indices) -> NDArray[Any]:
    """Return some pixels of an array. Last axes that `indices` leaves out are taken whole."""
    array = parts.array
    values = np.empty((*map(len, indices), *array.shape[len(indices) :]), array.dtype)
    for box, within, among in by_block(indices, parts.edges):
        values[among] = read_from(parts, box)[within]
    return values


def affordable(parts: ArrayParts, indices: Indices) -> Indices:
    """Return the indices, with each repeated in place of the next if they touch too many blocks."""
    block_bytes = math.prod(parts.array.chunksize) * parts.array.dtype.itemsize
    coarser, step = indices, 1
    while step < max(map(len, indices)):
        axes = zip(parts.edges, coarser, strict=False)
        blocks = math.prod(len(np.unique(np.searchsorted(*axis, "right"))) for axis in axes)
        if blocks * block_bytes <= _MOST_BYTES_READ:
            break
        step *= 2
        coarser = [each[np.arange(len(each)) // step * step] for each in indices]
    return coarser
