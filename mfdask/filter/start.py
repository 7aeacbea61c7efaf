"""The paper's start A_i = softmax(-Σ_j α_ij D_j), in two parts.

A kernel turns the distances D into heights, and a sweep then averages these with α.
The cutoff and the scale are additions to the paper: D is replaced by
scale × min(D, cutoff).
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper, kernel
from mfdask.compiled.lanes import (
    LANES,
    absolute,
    from_bits,
    full,
    load,
    maximum,
    minimum,
    store,
    to_bits,
    where,
)
from mfdask.filter.nearby_tiles import NearbyTiles, span
from mfdask.filter.planes import (
    PlanePool,
    extend_masks,
    full_masks,
    next_slot,
    prepend_plane,
    zeroed_slot,
)

# An infinite distance (a probability of 0) counts as the pixel's largest finite one plus this.
_INFINITY_MARGIN = 100.0
_LARGEST_HEIGHT = 1e30


@kernel
def distances_to_heights(
    labels: NDArray[np.intp],
    distances: NDArray[Any],
    known: NDArray[np.uint16],
    which: NDArray[np.intp],
    heads: NDArray[np.uint32],
    pool: PlanePool,
    cutoff: float,
    scale: float,
    work: NDArray[Any],
) -> None:
    """Give the tiles `which` their first planes, from `distances` of shape (labels, pixels).

    Only the rows `labels` are read, because the other priors are beyond the cutoff in every pixel.
    `known` has a bit for each pixel, and pixels without it favour no label. `work` has the shape
    (3, tile size).

    With a cutoff, heights count up from the pixel's farthest prior, so that most of them are 0.
    Without one, every plane is needed anyway. Heights then count down from the nearest prior, so
    that a far prior costs the near ones no precision.
    """
    pitch = distances.shape[1]
    size = pool.heights.shape[1]
    dense = cutoff == math.inf
    for n in range(len(which)):
        # First, rows 0 and 1 of `work` collect each pixel's least and largest finite distance.
        for i in range(0, size, LANES):
            store(work, i, full(work, math.inf))
            store(work, size + i, full(work, cutoff if len(labels) < len(distances) else -math.inf))
        for label in labels:
            for i in range(0, size, LANES):
                distance = minimum(load(distances, label * pitch + n * size + i), cutoff)
                store(work, i, minimum(load(work, i), distance))
                finite = where(distance < math.inf, distance, -math.inf)
                store(work, size + i, maximum(load(work, size + i), finite))
        # Then its three rows become the distance that has the height 0, the upper limit on
        # distances, and the scale.
        for i in range(0, size, LANES):
            nearest = load(work, i)
            farthest = load(work, size + i)
            usable = from_bits(known[n, i // LANES]) & (absolute(nearest) < math.inf)
            store(work, i, where(usable, nearest if dense else farthest, 0.0))
            store(work, size + i, minimum(where(usable, farthest + _INFINITY_MARGIN, 0.0), cutoff))
            store(work, 2 * size + i, where(usable, full(work, scale), 0.0))
        head = 0
        for label in labels[::-1]:
            to = next_slot(pool) * size
            masks = 0, 0
            for i in range(0, size, LANES):
                distance = load(distances, label * pitch + n * size + i)
                distance = minimum(distance, load(work, size + i))
                factor = load(work, 2 * size + i)
                height = where(factor > 0.0, (load(work, i) - distance) * factor, 0.0)
                clipped = minimum(maximum(height, -_LARGEST_HEIGHT), _LARGEST_HEIGHT)
                store(pool.heights, to + i, clipped)
                if not dense:
                    masks = extend_masks(pool, masks, i, to_bits(height > 0.0))
            head = prepend_plane(pool, label, head, full_masks(pool) if dense else masks)
        heads[which[n]] = head


@helper
def keep_average(
    nearby: NearbyTiles, pool: PlanePool, inside: Any, n_nearby: int, values: Any, dense: bool
) -> int:
    """Store a tile's averages as its new planes, which are 0 outside the domain. Return the head.

    `dense` says that heights count down from the nearest prior. Every plane must then be stored.
    """
    head = 0
    for n in range(n_nearby - 1, -1, -1):
        new = pool.heights[zeroed_slot(pool)]
        masks = 0, 0
        for i in span(nearby, n):
            height = where(from_bits(inside[i // LANES]), load(values[n], i), 0.0)
            store(new, i, height)
            if not dense:
                masks = extend_masks(pool, masks, i, to_bits(height > 0.0))
        head = prepend_plane(pool, nearby.labels[n], head, full_masks(pool) if dense else masks)
    return head
