"""The rule of Algorithm 1, with the paper's variants."""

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
from mfdask.filter.planes import Planes, blank, keep, marked, next_slot, whole
from mfdask.filter.projection import (
    Projection,
    bracket,
    close_bracket,
    open_bracket,
    project,
    weigh,
)
from mfdask.filter.surroundings import Surroundings, own_slot, span
from mfdask.filter.sweep import Tiles, complete, update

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
    work: Projection,
    near: Surroundings,
    planes: Planes,
    anchor: int,
    count: int,
    values: Any,
    gain: float,
) -> None:
    """v = u + P u, and the start as well where it is kept."""
    for n in range(count):
        if anchor and planes.label[anchor] == near.labels[n]:
            complete(near, n, values[n], len(work.top))
            near.spans[n, 0], near.spans[n, 1] = 0, len(work.top) // near.slice_size
            row, start = values[n], planes.heights[anchor]
            for i in span(near, n):
                store(row, i, fma(load(start, i), 1 / gain, load(row, i)))
            anchor = planes.following[anchor]
    both = open_bracket(work, near, count)
    for n in range(count):
        own, row = planes.heights[own_slot(near, near.labels[n])], values[n]
        for i in span(near, n):
            value = (load(row, i) + load(own, i)) * gain
            store(row, i, value)
            bracket(work, i, value, both)
    close_bracket(work)


@helper
def _write(work: Projection, row: Any, vectors: int, planes: Planes) -> Any:
    """Fill the next slot with the projected `row`, in which only these `vectors` can be above 0."""
    slot = next_slot(planes) if vectors == whole(planes)[0] else blank(planes)
    new, support = planes.heights[slot], (0, 0)
    while vectors:
        i, vectors = lowest_bit(vectors) * LANES, vectors & (vectors - 1)
        height = load(row, i) - load(work.peak, i) + load(work.top, i)
        alive = height > _TINY
        store(new, i, where(alive, height, 0.0))
        support = marked(planes, support, i, to_bits(alive))
    return support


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
    entropy = project(work, near, values, count, tiles.inside[tile])
    tiles.entropy[tile] = round(entropy / ENTROPY_UNIT)
    head = changed = moving = 0
    for n in range(count - 1, -1, -1):
        slot = own_slot(near, near.labels[n])
        if not (slot or work.alive[n]):
            continue
        support = _write(work, values[n], work.alive[n], planes)
        new, old = planes.heights[next_slot(planes)], planes.heights[slot]
        vectors = support[0] | planes.vectors[slot]
        while vectors and not moving:
            i, vectors = lowest_bit(vectors) * LANES, vectors & (vectors - 1)
            step = absolute(load(new, i) - load(old, i))
            changed |= any_lane(step > 0.0)
            moving = any_lane(step > load(work.top, i) * REST)
        head = keep(planes, near.labels[n], head, support)
    tiles.moving[tile] = moving != 0
    return head, changed != 0


@update.register(Iteration)
def _iterate(
    rule: Any, near: Surroundings, planes: Planes, tiles: Tiles, tile: int, count: int, values: Any
) -> tuple[int, bool]:
    _step_one(rule.projection, near, planes, tiles.anchor[tile], count, values, rule.gain)
    return _finish(rule.projection, near, planes, tiles, tile, count, values)


@update.register(AdditiveIteration)
def _iterate_additively(
    rule: Any, near: Surroundings, planes: Planes, tiles: Tiles, tile: int, count: int, values: Any
) -> tuple[int, bool]:
    work = rule.projection
    _step_one(work, near, planes, tiles.anchor[tile], count, values, 1.0)
    weigh(work, near, values, count)
    for i in range(0, len(work.top), LANES):
        mass = load(work.mass, i) + load(work.floored, i) * exp(0.0 - load(work.top, i))
        store(work.mass, i, rule.ceiling - log(mass))
    for n in range(count):
        for i in span(near, n):
            # The new height is log(1 + (V - min V) / ε) = log(1 + e^x).
            below_peak = load(values[n], i) - load(work.peak, i)
            above_least = below_peak + load(work.top, i)
            x = below_peak + load(work.mass, i) + log(maximum(one_minus_exp(above_least), _TINY))
            height = maximum(x, 0.0) + log1p(exp(0.0 - absolute(x)))
            store(values[n], i, where((above_least > 0.0) & (x > -30.0), height, 0.0))
    both = open_bracket(work, near, count)
    for n in range(count):
        for i in span(near, n):
            bracket(work, i, load(values[n], i), both)
    close_bracket(work)
    return _finish(work, near, planes, tiles, tile, count, values)
