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
    where,
)
from mfdask.filter.planes import Planes, keep, next_slot
from mfdask.filter.surroundings import Surroundings
from mfdask.filter.sweep import Tiles, update

# An infinite distance (a probability of 0) counts as the pixel's largest finite one plus this.
_BEYOND = 100.0
_HIGHEST = 1e30


@kernel
def plant(
    distances: NDArray[Any],
    known: NDArray[np.uint16],
    which: NDArray[np.intp],
    heads: NDArray[np.int32],
    planes: Planes,
    cutoff: float,
    scale: float,
    work: NDArray[Any],
) -> None:
    """Give the tiles `which` their first planes, from `distances` of shape (labels, pixels).

    With a cutoff, heights count up from the pixel's farthest prior, so that most are 0. Without
    one they count down from the nearest: every plane is needed anyway, and a far prior then costs
    the near ones no precision. Pixels that are not `known` favour no label.
    """
    n_labels, pitch = distances.shape
    size = planes.heights.shape[1]
    dense = cutoff == math.inf
    for n in range(len(which)):
        for i in range(0, size, LANES):
            nearest, farthest = full(work, math.inf), full(work, -math.inf)
            for label in range(n_labels):
                distance = minimum(load(distances, label * pitch + n * size + i), cutoff)
                nearest = minimum(nearest, distance)
                farthest = where(distance < math.inf, maximum(farthest, distance), farthest)
            usable = from_bits(known[n, i // LANES]) & (absolute(nearest) < math.inf)
            store(work, i, where(usable, nearest if dense else farthest, 0.0))
            store(work, size + i, where(usable, farthest + _BEYOND, 0.0))
            store(work, 2 * size + i, where(usable, full(work, scale), 0.0))
        head = 0
        for label in range(n_labels - 1, -1, -1):
            to = next_slot(planes) * size
            for i in range(0, size, LANES):
                distance = minimum(load(distances, label * pitch + n * size + i), cutoff)
                distance = minimum(distance, load(work, size + i))
                factor = load(work, 2 * size + i)
                height = where(factor > 0.0, (load(work, i) - distance) * factor, 0.0)
                store(planes.heights, to + i, minimum(maximum(height, -_HIGHEST), _HIGHEST))
            head = keep(planes, label, head, dense)
        heads[which[n]] = head


class Start(NamedTuple):
    dense: bool  # heights count down, so a plane of zeros is not one that can be left out


@update.register(Start)
def _keep_average(
    rule: Any, near: Surroundings, planes: Planes, tiles: Tiles, tile: int, count: int, values: Any
) -> tuple[int, bool]:
    head = 0
    for n in range(count - 1, -1, -1):
        new = planes.heights[next_slot(planes)]
        for i in range(0, len(new), LANES):
            store(new, i, where(from_bits(tiles.inside[tile, i // LANES]), load(values[n], i), 0.0))
        head = keep(planes, near.labels[n], head, rule.dense)
    return head, True
