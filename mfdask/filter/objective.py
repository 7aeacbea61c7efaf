"""The sums over labels that the objective F(W) = <log W, P log W> is made of."""

import math
from typing import Any, NamedTuple

from numpy.typing import NDArray

from mfdask.compiled.elementary import exp, log
from mfdask.compiled.lanes import LANES, full, load, maximum, store
from mfdask.filter.planes import Planes
from mfdask.filter.surroundings import Surroundings, own_slot
from mfdask.filter.sweep import Tiles, complete, update


class Moments(NamedTuple):
    """A rule that changes nothing. Its arrays are (tiles, tile size)."""

    n_labels: int
    heights: NDArray[Any]  # Σ u
    averages: NDArray[Any]  # Σ P u
    products: NDArray[Any]  # Σ u P u
    level: NDArray[Any]  # log of the mean of exp(u), so that log W = u - level - log K


def objective(state: Moments, averaged_level: NDArray[Any]) -> NDArray[Any]:
    """Each pixel's term of F."""
    own = state.level.astype(float) + math.log(state.n_labels)
    around = averaged_level.astype(float) + math.log(state.n_labels)
    crossed = own * state.averages + around * state.heights
    return state.products - crossed + state.n_labels * own * around


@update.register(Moments)
def _measure(
    rule: Any, near: Surroundings, planes: Planes, tiles: Tiles, tile: int, count: int, values: Any
) -> tuple[int, bool]:
    for n in range(count):
        complete(near, n, values[n], planes.heights.shape[1])
    for i in range(0, planes.heights.shape[1], LANES):
        heights = averages = products = peak = full(values, 0.0)
        for n in range(count):
            own = load(planes.heights[own_slot(near, near.labels[n])], i)
            heights += own
            averages += load(values[n], i)
            products += own * load(values[n], i)
            peak = maximum(peak, own)
        mass = exp(0.0 - peak) * (rule.n_labels - count)
        for n in range(count):
            mass += exp(load(planes.heights[own_slot(near, near.labels[n])], i) - peak)
        store(rule.heights[tile], i, heights)
        store(rule.averages[tile], i, averages)
        store(rule.products[tile], i, products)
        store(rule.level[tile], i, peak + log(mass / rule.n_labels))
    return tiles.heads[tile], False
