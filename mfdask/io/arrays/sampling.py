"""A sample of a lazy array's pixels, for what must be decided when the array is opened."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import islice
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


def _usable_pixels(chunk: NDArray[Any]) -> tuple[int, NDArray[Any]]:
    """Return how many pixels of a chunk are usable, and some of them."""
    if not chunk.any():
        return 0, np.empty((0, 0))
    # The chunk is not reshaped, since that would copy one whose components lie far apart.
    usable = np.flatnonzero(np.isfinite(chunk).all(axis=-1) & (chunk != 0).any(axis=-1))
    picked = np.random.default_rng(0).permutation(usable)[:_MAX_PIXELS_PER_CHUNK]
    return len(usable), chunk[np.unravel_index(picked, chunk.shape[:-1])].astype(np.float64)


def _visits(values: da.Array, scheduler: Any) -> Iterator[tuple[int, NDArray[Any]]]:
    """Yield `_usable_pixels` for each chunk of the `_chunk_order`."""
    order = _chunk_order(values)
    if not is_blockwise(values):
        # The chunks may share tasks, such as those of a mean, which each computation repeats.
        blocks = values.to_delayed(optimize_graph=False)
        for some in (order[:_SAMPLED_CHUNKS], order[_SAMPLED_CHUNKS:]):
            visits = [dask.delayed(_usable_pixels)(blocks[index]) for index in some]
            yield from dask.compute(*visits, scheduler=scheduler)
        return
    parts = ArrayParts(values)
    for index in order:
        box = tuple(slice(axis[i], axis[i + 1]) for axis, i in zip(parts.edges, index, strict=True))
        chunk = dask.delayed(partial(parts.part(box).compute, index))()
        yield _usable_pixels(chunk.compute(scheduler=scheduler))


def sample_pixels(values: da.Array, scheduler: Any = dask.get) -> NDArray[Any]:
    """Return finite, non-zero pixels from all over `values`, with the shape (pixels, components).

    The last axis of `values` must be one chunk. A bounded number of chunks is visited, until enough
    of them have held usable pixels. Each contributes in proportion to how many it holds, so that a
    corner with some noise cannot outweigh the tissue.
    """
    found = list(islice((each for each in _visits(values, scheduler) if each[0]), _SAMPLED_CHUNKS))
    fraction = min(1, _MAX_PIXELS_PER_CHUNK / max((count for count, _ in found), default=1))
    shares = [pixels[: int(np.ceil(count * fraction))] for count, pixels in found]
    return np.concatenate([np.empty((0, values.shape[-1])), *shares])
