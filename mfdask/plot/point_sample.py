"""A seeded sample of a field's points, for which only some of its chunks are read."""

import math
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from mfdask.io.arrays.computing import read_box
from mfdask.workers.array_parts import ArrayParts

MAX_POINTS = 2**17
MAX_CHUNKS = 128


def sample_points(points: da.Array, is_wanted: da.Array | None) -> NDArray[Any]:
    """Return up to `MAX_POINTS` rows of `points`, whose last axis holds the components.

    All cells are equally likely to be drawn. Of those drawn, only the wanted ones are returned.
    """
    rng = np.random.default_rng(0)
    source = ArrayParts(points)
    flags = None if is_wanted is None else ArrayParts(is_wanted)
    counts = points.numblocks[:-1]
    chosen = rng.choice(math.prod(counts), min(math.prod(counts), MAX_CHUNKS), replace=False)
    boxes = [
        tuple(slice(edges[n], edges[n + 1]) for edges, n in zip(source.edges, index, strict=False))
        for index in zip(*np.unravel_index(np.sort(chosen), counts), strict=True)
    ]
    sizes = [math.prod(span.stop - span.start for span in box) for box in boxes]
    share = min(MAX_POINTS / sum(sizes), 1)
    found = []
    for box, size in zip(boxes, sizes, strict=True):
        cells = rng.choice(size, int(share * size), replace=False)
        if flags is not None:
            cells = cells[read_box(flags.part(box), box).ravel()[cells]]
        found.append(read_box(source.part(box), box).reshape(size, -1)[cells])
    return np.concatenate(found)
