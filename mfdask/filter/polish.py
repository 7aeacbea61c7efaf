"""The rule of polishing: one mean-field step of a Potts model, among the labels nearby.

Polishing is an addition to the paper. Its planes hold probabilities q as their heights, and a sweep
sets

    q_k ∝ exp(data_k + strength × (P q)_k),

where the data term is the negative scaled distance to prior k, up to a constant in each pixel. With
probabilities, a border can move by less than a pixel in one sweep. With hard labels it would get
stuck.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.elementary import exp
from mfdask.compiled.jit import kernel
from mfdask.compiled.lanes import (
    LANES,
    absolute,
    any_lane,
    fma,
    from_bits,
    full,
    load,
    lowest_bit,
    maximum,
    store,
    to_bits,
    where,
)
from mfdask.filter.nearby_tiles import NearbyTiles, own_slot, span
from mfdask.filter.planes import PlanePool, extend_masks, prepend_plane, zeroed_slot
from mfdask.filter.sweep import TileStates, update

SWEEPS = 24
# The data term is this many times the distance, in units of the standard deviation of the noise.
DATA_WEIGHT = 1.0
# The weight of the neighbours' probabilities beside the data term.
STRENGTH = 7.0
# A label with 1% or less of the best probability is dropped, which keeps the state sparse.
_NEGLIGIBLE = math.log(0.01)


class MeanField(NamedTuple):
    """The rule for one sweep of polishing."""

    data_heads: NDArray[np.uint32]  # each tile's first plane of the data term
    strength: float
    work: NDArray[Any]  # (2, tile size): each pixel's highest score, and its sum of weights
    active: NDArray[np.int64]  # for each nearby label, a bit for each vector that keeps it


@kernel
def to_one_hot(heads: Any, pool: PlanePool, labels: Any) -> None:
    """Replace the filter's heights by probabilities: 1 for each pixel's label, and 0 for others."""
    for tile in range(len(heads)):
        slot = heads[tile]
        while slot:
            for i in range(0, labels.shape[1], LANES):
                won = load(labels[tile], i) == pool.label[slot]
                old = load(pool.heights[slot], i)
                store(pool.heights[slot], i, where(won & (old > 0.0), full(old, 1.0), 0.0))
            slot = pool.following[slot]


@update.register(MeanField)
def _mean_field_step(
    rule: Any,
    nearby: NearbyTiles,
    pool: PlanePool,
    tiles: TileStates,
    tile: int,
    n_nearby: int,
    values: Any,
) -> tuple[int, bool]:
    """Apply one mean-field step to a tile."""
    peak = rule.work[0]
    mass = rule.work[1]
    slot = rule.data_heads[tile]
    for i in range(0, len(peak), LANES):
        # Outside the domain the peak starts so high that every label is dropped.
        domain = from_bits(tiles.inside[tile, i // LANES])
        store(peak, i, where(domain, full(peak, -3e38), 3e38))
        store(mass, i, full(mass, 0.0))
    for n in range(n_nearby):
        while slot and pool.label[slot] < nearby.labels[n]:
            slot = pool.following[slot]
        data_term = pool.heights[slot if pool.label[slot] == nearby.labels[n] else 0]
        row = values[n]
        for i in span(nearby, n):
            share = load(row, i)
            score = where(share > 0.0, fma(share, rule.strength, load(data_term, i)), -math.inf)
            store(row, i, score)
            store(peak, i, maximum(score, load(peak, i)))
    for n in range(n_nearby):
        row = values[n]
        vectors = 0
        for i in span(nearby, n):
            vectors |= any_lane(load(row, i) - load(peak, i) > _NEGLIGIBLE) << (i >> 4)
        rule.active[n] = vectors
        while vectors:
            i = lowest_bit(vectors) * LANES
            vectors = vectors & (vectors - 1)
            below_peak = load(row, i) - load(peak, i)
            weight = where(below_peak > _NEGLIGIBLE, exp(below_peak), 0.0)
            store(row, i, weight)
            store(mass, i, load(mass, i) + weight)
    head = changed = 0
    for n in range(n_nearby - 1, -1, -1):
        new = pool.heights[zeroed_slot(pool)]
        masks = 0, 0
        vectors = rule.active[n]
        slot = own_slot(nearby, nearby.labels[n])
        changed |= vectors ^ pool.vector_mask[slot]
        while vectors:
            i = lowest_bit(vectors) * LANES
            vectors = vectors & (vectors - 1)
            probability = load(values[n], i) / maximum(load(mass, i), 1.0)
            changed |= any_lane(absolute(probability - load(pool.heights[slot], i)) > 0.0)
            store(new, i, probability)
            masks = extend_masks(pool, masks, i, to_bits(probability > 0.0))
        head = prepend_plane(pool, nearby.labels[n], head, masks)
    return head, changed != 0
