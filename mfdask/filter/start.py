"""The start A: from distances to heights, and the rule that keeps their α-average."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import kernel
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
from mfdask.filter.planes import Planes, blank, keep, marked, next_slot, whole
from mfdask.filter.surroundings import Surroundings, span
from mfdask.filter.sweep import Tiles, update

# An infinite distance (a probability of 0) counts as the pixel's largest finite one plus this.
_BEYOND = 100.0
_HIGHEST = 1e30


@kernel
def plant(
    labels: NDArray[np.intp],
    distances: NDArray[Any],
    known: NDArray[np.uint16],
    which: NDArray[np.intp],
    heads: NDArray[np.uint32],
    planes: Planes,
    cutoff: float,
    scale: float,
    work: NDArray[Any],
) -> None:
    """Give the tiles `which` their first planes, from `distances` of shape (labels, pixels).

    Only the rows `labels` are read. The other priors are beyond the cutoff everywhere.

    With a cutoff, heights count up from the pixel's farthest prior, so that most are 0. Without
    one they count down from the nearest: every plane is needed anyway, and a far prior then costs
    the near ones no precision. Pixels that are not `known` favour no label.
    """
    pitch, size = distances.shape[1], planes.heights.shape[1]
    dense = cutoff == math.inf
    for n in range(len(which)):
        for i in range(0, size, LANES):
            store(work, i, full(work, math.inf))
            store(work, size + i, full(work, cutoff if len(labels) < len(distances) else -math.inf))
        for label in labels:
            for i in range(0, size, LANES):
                distance = minimum(load(distances, label * pitch + n * size + i), cutoff)
                store(work, i, minimum(load(work, i), distance))
                finite = where(distance < math.inf, distance, -math.inf)
                store(work, size + i, maximum(load(work, size + i), finite))
        for i in range(0, size, LANES):
            nearest, farthest = load(work, i), load(work, size + i)
            usable = from_bits(known[n, i // LANES]) & (absolute(nearest) < math.inf)
            store(work, i, where(usable, nearest if dense else farthest, 0.0))
            store(work, size + i, minimum(where(usable, farthest + _BEYOND, 0.0), cutoff))
            store(work, 2 * size + i, where(usable, full(work, scale), 0.0))
        head = 0
        for label in labels[::-1]:
            to, support = next_slot(planes) * size, (0, 0)
            for i in range(0, size, LANES):
                distance = load(distances, label * pitch + n * size + i)
                distance, factor = minimum(distance, load(work, size + i)), load(work, 2 * size + i)
                height = where(factor > 0.0, (load(work, i) - distance) * factor, 0.0)
                store(planes.heights, to + i, minimum(maximum(height, -_HIGHEST), _HIGHEST))
                if not dense:
                    support = marked(planes, support, i, to_bits(height > 0.0))
            head = keep(planes, label, head, whole(planes) if dense else support)
        heads[which[n]] = head


class Start(NamedTuple):
    dense: bool  # heights count down, so a plane of zeros is not one that can be left out


@update.register(Start)
def _keep_average(
    rule: Any, near: Surroundings, planes: Planes, tiles: Tiles, tile: int, count: int, values: Any
) -> tuple[int, bool]:
    head = 0
    for n in range(count - 1, -1, -1):
        new, support = planes.heights[blank(planes)], (0, 0)
        for i in span(near, n):
            height = where(from_bits(tiles.inside[tile, i // LANES]), load(values[n], i), 0.0)
            store(new, i, height)
            if not rule.dense:
                support = marked(planes, support, i, to_bits(height > 0.0))
        head = keep(planes, near.labels[n], head, whole(planes) if rule.dense else support)
    return head, True
