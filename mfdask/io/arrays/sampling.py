"""A sample of a lazy array's pixels, for what must be decided when the array is opened."""

import math
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from numpy.typing import NDArray

from mfdask.io.arrays.blockwise import is_blockwise
from mfdask.workers.array_parts import ArrayParts

_SAMPLED_CHUNKS = 16
_MAX_PIXELS_PER_CHUNK = 2048
# The search for usable pixels ends after about this many, so that it takes the same time in any
# volume. Of very large chunks, a few are read all the same.
_MAX_PIXELS_READ = 2**26
_LEAST_CHUNKS_READ = 3


def _chunks_to_read(values: da.Array) -> int:
    return max(_MAX_PIXELS_READ // math.prod(values.chunksize[:-1]), _LEAST_CHUNKS_READ)


def is_searched_whole(values: da.Array) -> bool:
    """Return whether an empty sample shows that `values` has no usable pixel at all."""
    return bool(values.npartitions <= _chunks_to_read(values))


def _chunk_order(values: da.Array) -> list[tuple[int, ...]]:
    """Return the chunks to visit, in a fixed random order. Tissue is likeliest in the centre."""
    numbers = np.random.default_rng(0).permutation(values.npartitions)[: _chunks_to_read(values)]
    order = [tuple(map(int, np.unravel_index(number, values.numblocks))) for number in numbers]
    centre = tuple(count // 2 for count in values.numblocks)
    return order if centre in order else [*order, centre]


def _chunk(parts: ArrayParts, index: tuple[int, ...]) -> Any:
    """Return one chunk as a lazy object, whose graph is made without listing the other chunks."""
    if not is_blockwise(parts.array):
        return parts.array.blocks[index]
    box = tuple(slice(edges[i], edges[i + 1]) for edges, i in zip(parts.edges, index, strict=True))
    return dask.delayed(partial(parts.part(box).compute, index))()


def sample_pixels(values: da.Array, scheduler: Any = dask.get) -> NDArray[Any]:
    """Return finite, non-zero pixels from all over `values`, with the shape (pixels, components).

    The last axis of `values` must be one chunk. A bounded number of chunks is visited, until enough
    of them have held usable pixels. Each contributes in proportion to how many it holds, so that a
    corner with some noise cannot outweigh the tissue.
    """
    parts = ArrayParts(values)
    found: list[tuple[int, NDArray[Any]]] = []
    for index in _chunk_order(values):
        chunk = _chunk(parts, index).compute(scheduler=scheduler)
        if not chunk.any():
            continue
        pixels = chunk.reshape(-1, values.shape[-1])
        usable = np.flatnonzero(np.isfinite(pixels).all(axis=1) & pixels.any(axis=1))
        if len(usable):
            picked = np.random.default_rng(0).permutation(usable)[:_MAX_PIXELS_PER_CHUNK]
            found.append((len(usable), pixels[picked].astype(np.float64)))
        if len(found) == _SAMPLED_CHUNKS:
            break
    fraction = min(1, _MAX_PIXELS_PER_CHUNK / max((count for count, _ in found), default=1))
    shares = [pixels[: int(np.ceil(count * fraction))] for count, pixels in found]
    return np.concatenate([np.empty((0, values.shape[-1])), *shares])
