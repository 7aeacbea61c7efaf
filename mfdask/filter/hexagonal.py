"""The average on a hexagonal grid, where even and odd rows have different neighbours."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.lanes import LANES, fma, full, load, store
from mfdask.filter.nearby_tiles import NearbyTiles, gather, tile_position
from mfdask.filter.planes import PlanePool
from mfdask.filter.sweep import average
from mfdask.weights import Hexagonal


class HexagonalAverage(NamedTuple):
    """Hexagonal weights, in the form that the kernel takes."""

    steps: NDArray[np.intp]  # (row parity, neighbour): the offset in the padded plane
    weights: NDArray[Any]  # the weight of each neighbour


def hexagonal_average(weights: Hexagonal, nearby: NearbyTiles, _: object) -> HexagonalAverage:
    """Prepare the average with hexagonal weights."""
    steps = weights.offsets @ np.array([nearby.padded.shape[2], 1])
    return HexagonalAverage(steps, weights.values.astype(nearby.padded.dtype))


@average.register(HexagonalAverage)
def _average(
    weights: HexagonalAverage,
    nearby: NearbyTiles,
    pool: PlanePool,
    tile: int,
    n_nearby: int,
    values: Any,
) -> None:
    """Average each nearby label, as a plain sum over the neighbours."""
    at = tile_position(nearby, tile)
    for n in range(n_nearby):
        gather(nearby, pool, at, nearby.labels[n], nearby.padded)
        # Tiles start at even rows, so a row has the same parity in its tile as in the grid.
        for j in range(nearby.y.side):
            for i in range(0, nearby.x.side, LANES):
                centre = (nearby.y.padding + j) * nearby.padded.shape[2] + nearby.x.padding + i
                result = full(values, 0.0)
                for k in range(len(weights.weights)):
                    neighbour = load(nearby.padded, centre + weights.steps[j % 2, k])
                    result = fma(neighbour, weights.weights[k], result)
                store(values[n], j * nearby.x.side + i, result)
