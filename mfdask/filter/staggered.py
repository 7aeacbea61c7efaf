"""The average on a hexagonal grid, where a row's parity decides who its neighbours are."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.lanes import LANES, fma, full, load, store
from mfdask.filter.planes import Planes
from mfdask.filter.surroundings import Surroundings, gather, position
from mfdask.filter.sweep import average
from mfdask.weights import Hexagonal


class Staggered(NamedTuple):
    steps: NDArray[np.intp]  # (parity, tap): offsets in the padded plane
    weights: NDArray[Any]


def staggered(weights: Hexagonal, near: Surroundings) -> Staggered:
    steps = weights.offsets @ np.array([near.padded.shape[2], 1])
    return Staggered(steps, weights.strengths.astype(near.padded.dtype))


@average.register(Staggered)
def _average(
    weights: Staggered, near: Surroundings, planes: Planes, tile: int, count: int, values: Any
) -> None:
    at = position(near, tile)
    for n in range(count):
        gather(near, planes, at, near.labels[n], near.padded)
        # Tiles start at even rows.
        for j in range(near.y.side):
            for i in range(0, near.x.side, LANES):
                centre = (near.y.rim + j) * near.padded.shape[2] + near.x.rim + i
                result = full(values, 0.0)
                for tap in range(len(weights.weights)):
                    neighbour = load(near.padded, centre + weights.steps[j % 2, tap])
                    result = fma(neighbour, weights.weights[tap], result)
                store(values[n], j * near.x.side + i, result)
