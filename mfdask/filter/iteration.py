"""The rule of Algorithm 1, with the paper's variants."""

from typing import Any, NamedTuple

from mfdask.compiled.elementary import exp, log, log1p, one_minus_exp
from mfdask.compiled.jit import helper
from mfdask.compiled.lanes import (
    LANES,
    absolute,
    full,
    load,
    maximum,
    prefetch,
    store,
    to_bits,
    where,
)
from mfdask.filter.planes import Planes, keep_marked, marked, next_slot
from mfdask.filter.projection import Projection, bracket, project, weigh
from mfdask.filter.surroundings import Surroundings, own_slot
from mfdask.filter.sweep import Tiles, update

# Entropies are summed as whole multiples of this, so the order of the tiles cannot matter.
ENTROPY_UNIT = 2.0**-30
# A pixel is at rest when none of its heights moved by more than this share of its top height.
REST = 1e-5
# Smaller heights are flushed to 0, before they become subnormal and slow.
_TINY = 1e-25


class Iteration(NamedTuple):
    projection: Projection
    gain: float  # on step 1; below 1 only to keep the heights of ε = 0 from overflowing


class AdditiveIteration(NamedTuple):
    """Step 3 as W ∝ V + ε - min V, after which nothing needs projecting."""

    projection: Projection  # for ε = 0
    ceiling: float  # -log ε


@helper
def _step_one(
    near: Surroundings, planes: Planes, anchor: int, count: int, values: Any, gain: float
) -> None:
    """v = u + P u, and the start as well where it is kept."""
    for n in range(count):
        own, row = planes.heights[own_slot(near, near.labels[n])], values[n]
        for i in range(0, len(own), LANES):
            store(row, i, (load(row, i) + load(own, i)) * gain)
        if anchor and planes.label[anchor] == near.labels[n]:
            for i in range(0, len(own), LANES):
                store(row, i, load(row, i) + load(planes.heights[anchor], i))
            anchor = planes.following[anchor]


@helper
def _finish(
    work: Projection,
    near: Surroundings,
    planes: Planes,
    tiles: Tiles,
    tile: int,
    count: int,
    values: Any,
) -> tuple[int, bool]:
    """Project, and write the new heights."""
    tiles.entropy[tile] = round(project(work, values, count, tiles.inside[tile]) / ENTROPY_UNIT)
    # While this tile is written, the planes of one that is soon to be read are fetched.
    head, ahead = 0, tiles.heads[min(tile + 2, len(tiles.heads) - 1)]
    change = excess = full(values, 0.0)
    for n in range(count - 1, -1, -1):
        new, old = planes.heights[next_slot(planes)], planes.heights[own_slot(near, near.labels[n])]
        row, support = values[n], (0, 0)
        for i in range(0, len(new), LANES):
            top = load(work.top, i)
            height = load(row, i) - load(work.peak, i) + top
            alive = height > _TINY
            height = where(alive, height, 0.0)
            step = absolute(height - load(old, i))
            change, excess = maximum(change, step), maximum(excess, step - top * REST)
            store(new, i, height)
            prefetch(planes.heights, ahead * len(new) + i)
            support = marked(planes, support, i, alive)
        head = keep_marked(planes, near.labels[n], head, support, False)
        ahead = planes.following[ahead]
    tiles.moving[tile] = to_bits(excess > 0.0) != 0
    return head, to_bits(change > 0.0) != 0


@update.register(Iteration)
def _iterate(
    rule: Any, near: Surroundings, planes: Planes, tiles: Tiles, tile: int, count: int, values: Any
) -> tuple[int, bool]:
    _step_one(near, planes, tiles.anchor[tile], count, values, rule.gain)
    return _finish(rule.projection, near, planes, tiles, tile, count, values)


@update.register(AdditiveIteration)
def _iterate_additively(
    rule: Any, near: Surroundings, planes: Planes, tiles: Tiles, tile: int, count: int, values: Any
) -> tuple[int, bool]:
    work = rule.projection
    _step_one(near, planes, tiles.anchor[tile], count, values, 1.0)
    bracket(work, values, count)
    weigh(work, values, count)
    for i in range(0, len(work.top), LANES):
        peak, spread = load(work.peak, i), load(work.top, i)
        mass = load(work.mass, i) + load(work.floored, i) * exp(0.0 - spread)
        offset = rule.ceiling - log(mass)
        for n in range(count):
            # The new height is log(1 + (V - min V) / ε) = log(1 + e^x).
            below_peak = load(values[n], i) - peak
            above_least = below_peak + spread
            x = below_peak + offset + log(maximum(one_minus_exp(above_least), _TINY))
            height = maximum(x, 0.0) + log1p(exp(0.0 - absolute(x)))
            store(values[n], i, where((above_least > 0.0) & (x > -30.0), height, 0.0))
    return _finish(work, near, planes, tiles, tile, count, values)
