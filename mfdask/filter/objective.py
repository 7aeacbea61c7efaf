"""The paper's objective function F(W) = <log W, P log W>, computed from heights.

In each pixel, log W is the heights u minus one number. F therefore follows from a few sums over the
labels, to which labels at the floor add nothing. As an addition to the paper, masked pixels have
W = 1/K, and have no term of their own in F.
"""

import math
from typing import Any, NamedTuple

from numpy.typing import NDArray

from mfdask.compiled.elementary import exp, log
from mfdask.compiled.lanes import LANES, full, load, maximum, store
from mfdask.filter.nearby_tiles import NearbyTiles, own_slot
from mfdask.filter.planes import PlanePool
from mfdask.filter.sweep import TileStates, update, zero_outside_span


class ObjectiveSums(NamedTuple):
    """A rule that leaves the state as it is, and records the sums over the labels in each pixel.

    Its arrays have the shape (tiles, tile size).
    """

    n_labels: int
    heights: NDArray[Any]  # Σ u
    averages: NDArray[Any]  # Σ P u
    products: NDArray[Any]  # Σ u P u
    level: NDArray[Any]  # log of the mean of exp(u), so that log W = u - level - log K


def objective_terms(sums: ObjectiveSums, averaged_level: NDArray[Any]) -> NDArray[Any]:
    """Return each pixel's term of F. `averaged_level` is P applied to `sums.level`."""
    own = sums.level.astype(float) + math.log(sums.n_labels)
    around = averaged_level.astype(float) + math.log(sums.n_labels)
    cross_terms = own * sums.averages + around * sums.heights
    return sums.products - cross_terms + sums.n_labels * own * around


@update.register(ObjectiveSums)
def _record_sums(
    rule: Any,
    nearby: NearbyTiles,
    pool: PlanePool,
    tiles: TileStates,
    tile: int,
    n_nearby: int,
    values: Any,
) -> tuple[int, bool]:
    """Record the sums for one tile."""
    for n in range(n_nearby):
        zero_outside_span(nearby, n, values[n], pool.heights.shape[1])
    for i in range(0, pool.heights.shape[1], LANES):
        heights = averages = products = peak = full(values, 0.0)
        for n in range(n_nearby):
            height = load(pool.heights[own_slot(nearby, nearby.labels[n])], i)
            heights += height
            averages += load(values[n], i)
            products += height * load(values[n], i)
            peak = maximum(peak, height)
        mass = exp(0.0 - peak) * (rule.n_labels - n_nearby)
        for n in range(n_nearby):
            mass += exp(load(pool.heights[own_slot(nearby, nearby.labels[n])], i) - peak)
        store(rule.heights[tile], i, heights)
        store(rule.averages[tile], i, averages)
        store(rule.products[tile], i, products)
        store(rule.level[tile], i, peak + log(mass / rule.n_labels))
    return tiles.heads[tile], False
