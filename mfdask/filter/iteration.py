"""The rule for one iteration of Algorithm 1, and for the paper's variants of it."""

from typing import Any, NamedTuple

from mfdask.compiled.elementary import exp, log, log1p, one_minus_exp
from mfdask.compiled.jit import helper
from mfdask.compiled.lanes import (
    LANES,
    absolute,
    any_lane,
    fma,
    load,
    lowest_bit,
    maximum,
    store,
    to_bits,
    where,
)
from mfdask.filter.nearby_tiles import NearbyTiles, own_slot, span
from mfdask.filter.planes import (
    PlanePool,
    extend_masks,
    full_masks,
    next_slot,
    prepend_plane,
    zeroed_slot,
)
from mfdask.filter.projection import (
    Projection,
    bound_top_height,
    project,
    reset_extremes,
    sum_active_labels,
    update_extremes,
)
from mfdask.filter.start import keep_average
from mfdask.filter.sweep import TileStates, update, zero_outside_span

# Entropies are summed as whole multiples of this unit, so the order of the tiles cannot matter.
ENTROPY_UNIT = 2.0**-30
# A pixel has stopped moving when no height has changed by more than this share of its top height.
_MOVEMENT_TOLERANCE = 1e-5
# Smaller heights are set to 0, before they become subnormal numbers, which are slow.
_TINY = 1e-25


class Iteration(NamedTuple):
    """The rule for steps 1 to 3 of Algorithm 1."""

    projection: Projection
    # A factor on the result of step 1. It is 1, except to keep heights from overflowing if ε = 0.
    gain: float = 1.0
    # With this, the sweep only averages, as the start needs it. A rule of its own would make the
    # compiler translate the average a second time.
    starts: bool = False
    dense: bool = False  # whether the start has no cutoff


class AdditiveIteration(NamedTuple):
    """The rule for the paper's additive variant, in which step 3 is W ∝ V + ε - min V."""

    projection: Projection  # made for ε = 0, because this step 3 leaves nothing to project
    height_limit: float  # -log ε


@helper
def _step_one(
    projection: Projection,
    nearby: NearbyTiles,
    pool: PlanePool,
    start_slot: int,
    n_nearby: int,
    values: Any,
    gain: float,
) -> None:
    """Compute step 1 of Algorithm 1 on heights, v = u + P u, and each pixel's extremes of v.

    On entry `values` holds P u, and on return v times `gain`. `start_slot` is the tile's first
    plane of the start A, or 0. If there is one, v also gets the term log A of the variant ``apss``.
    """
    for n in range(n_nearby):
        if start_slot and pool.label[start_slot] == nearby.labels[n]:
            zero_outside_span(nearby, n, values[n], len(projection.top))
            nearby.spans[n, 0] = 0
            nearby.spans[n, 1] = len(projection.top) // nearby.slice_size
            row = values[n]
            start = pool.heights[start_slot]
            for i in span(nearby, n):
                store(row, i, fma(load(start, i), 1 / gain, load(row, i)))
            start_slot = pool.following[start_slot]
    track_lowest = reset_extremes(projection, nearby, n_nearby)
    for n in range(n_nearby):
        own = pool.heights[own_slot(nearby, nearby.labels[n])]
        row = values[n]
        for i in span(nearby, n):
            value = (load(row, i) + load(own, i)) * gain
            store(row, i, value)
            update_extremes(projection, i, value, track_lowest)
    bound_top_height(projection)


@helper
def _write_plane(projection: Projection, row: Any, vectors: int, pool: PlanePool) -> Any:
    """Write the projected heights of one label into the next free slot, and return its masks.

    `row` holds the label's v. Only the vectors in the bit mask `vectors` can have a height above 0.
    """
    slot = next_slot(pool) if vectors == full_masks(pool)[0] else zeroed_slot(pool)
    new = pool.heights[slot]
    masks = 0, 0
    while vectors:
        i = lowest_bit(vectors) * LANES
        vectors = vectors & (vectors - 1)
        height = load(row, i) - load(projection.peak, i) + load(projection.top, i)
        active = height > _TINY
        store(new, i, where(active, height, 0.0))
        masks = extend_masks(pool, masks, i, to_bits(active))
    return masks


@helper
def _project_and_store(
    projection: Projection,
    nearby: NearbyTiles,
    pool: PlanePool,
    tiles: TileStates,
    tile: int,
    n_nearby: int,
    values: Any,
) -> tuple[int, bool]:
    """Compute steps 2 and 3, write the tile's new planes, and record its entropy.

    Returns the first new plane, and whether any height has changed. It also records whether the
    tile is still moving.
    """
    entropy = project(projection, nearby, values, n_nearby, tiles.inside[tile])
    tiles.entropy[tile] = round(entropy / ENTROPY_UNIT)
    head = changed = moving = 0
    for n in range(n_nearby - 1, -1, -1):
        slot = own_slot(nearby, nearby.labels[n])
        if not (slot or projection.active[n]):
            continue
        masks = _write_plane(projection, values[n], projection.active[n], pool)
        new = pool.heights[next_slot(pool)]
        old = pool.heights[slot]
        vectors = masks[0] | pool.vector_mask[slot]
        while vectors and not moving:
            i = lowest_bit(vectors) * LANES
            vectors = vectors & (vectors - 1)
            step = absolute(load(new, i) - load(old, i))
            changed |= any_lane(step > 0.0)
            moving = any_lane(step > load(projection.top, i) * _MOVEMENT_TOLERANCE)
        head = prepend_plane(pool, nearby.labels[n], head, masks)
    tiles.moving[tile] = moving != 0
    return head, changed != 0


@update.register(Iteration)
def _iterate(
    rule: Any,
    nearby: NearbyTiles,
    pool: PlanePool,
    tiles: TileStates,
    tile: int,
    n_nearby: int,
    values: Any,
) -> tuple[int, bool]:
    """Apply one iteration of Algorithm 1 to a tile."""
    if rule.starts:
        return keep_average(nearby, pool, tiles.inside[tile], n_nearby, values, rule.dense), True
    _step_one(rule.projection, nearby, pool, tiles.start_heads[tile], n_nearby, values, rule.gain)
    return _project_and_store(rule.projection, nearby, pool, tiles, tile, n_nearby, values)


@update.register(AdditiveIteration)
def _iterate_additively(
    rule: Any,
    nearby: NearbyTiles,
    pool: PlanePool,
    tiles: TileStates,
    tile: int,
    n_nearby: int,
    values: Any,
) -> tuple[int, bool]:
    """Apply one iteration of the additive variant to a tile.

    As a departure from the paper, a height below e**-30 becomes 0, which keeps the state sparse.
    """
    projection = rule.projection
    _step_one(projection, nearby, pool, tiles.start_heads[tile], n_nearby, values, 1.0)
    sum_active_labels(projection, nearby, values, n_nearby)
    # `mass` now becomes -log ε - log Σ exp(v - peak), so that log(V / ε) = v - peak + mass.
    for i in range(0, len(projection.top), LANES):
        floor_weight = exp(0.0 - load(projection.top, i))
        mass = load(projection.mass, i) + load(projection.n_floored, i) * floor_weight
        store(projection.mass, i, rule.height_limit - log(mass))
    for n in range(n_nearby):
        for i in span(nearby, n):
            # The new height is log(1 + (V - min V) / ε) = log(1 + e^x).
            below_peak = load(values[n], i) - load(projection.peak, i)
            above_least = below_peak + load(projection.top, i)
            log_ratio = below_peak + load(projection.mass, i)
            x = log_ratio + log(maximum(one_minus_exp(above_least), _TINY))
            height = maximum(x, 0.0) + log1p(exp(0.0 - absolute(x)))
            store(values[n], i, where((above_least > 0.0) & (x > -30.0), height, 0.0))
    track_lowest = reset_extremes(projection, nearby, n_nearby)
    for n in range(n_nearby):
        for i in span(nearby, n):
            update_extremes(projection, i, load(values[n], i), track_lowest)
    bound_top_height(projection)
    return _project_and_store(projection, nearby, pool, tiles, tile, n_nearby, values)
