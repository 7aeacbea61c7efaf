"""Steps 2 and 3 of Algorithm 1 on heights: normalise, and project onto {W >= ε}.

With v the heights after step 1, the new ones are max(v - max(v) + top, 0). The top height is the
root of ε Σ_k exp(new height) = 1, or the spread of v where that is less: then no label is at the
floor, and the lowest one only serves as the origin.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.elementary import exp, log
from mfdask.compiled.jit import helper
from mfdask.compiled.lanes import (
    LANES,
    aligned,
    any_lane,
    fma,
    from_bits,
    full,
    is_double,
    load,
    lowest_bit,
    maximum,
    minimum,
    store,
    total,
    where,
)
from mfdask.filter.surroundings import Surroundings, span


class Projection(NamedTuple):
    n_labels: int
    epsilon: float
    ceiling: float  # -log ε, which is finite even where ε underflows float32
    repeat: bool  # whether the labels at the floor weigh enough to move the root
    alive: NDArray[np.int64]  # per row of values, a bit for each vector that is above the floor
    peak: NDArray[Any]  # per pixel: max(v)
    top: NDArray[Any]  # the top height
    mass: NDArray[Any]  # Σ exp(v - peak) over the labels above the floor
    moment: NDArray[Any]  # Σ exp(v - peak) (v - peak) over the same
    floored: NDArray[Any]  # the number of the other labels


def projection(n_labels: int, epsilon: float, tile_size: int, dtype: np.dtype[Any]) -> Projection:
    return Projection(
        n_labels,
        epsilon if epsilon > 1e-30 else 0.0,
        -math.log(epsilon) if epsilon else math.inf,
        bool(n_labels * epsilon > np.finfo(dtype).eps),
        np.zeros(n_labels, np.int64),
        *aligned((5, tile_size), dtype),
    )


@helper
def _tamed(exponent: Any) -> Any:
    # With ε = 0 heights grow without bound, while `exp` stops falling.
    return maximum(exponent, -600.0) if is_double(exponent) else exponent


@helper
def open_bracket(work: Projection, near: Surroundings, count: int) -> bool:
    """Make ready for `bracket`. Returns whether some pixel's lowest value can be other than 0.

    A label has the value 0 beyond its span, or if it has no row. Only the start can be lower, and
    it has every label everywhere.
    """
    first, stop = 0, len(work.top) if count == work.n_labels else 0
    for n in range(count):
        first, stop = max(first, span(near, n).start), min(stop, span(near, n).stop)
    for i in range(0, len(work.top), LANES):
        store(work.peak, i, full(work.top, -math.inf if first <= i < stop else 0.0))
        store(work.top, i, full(work.top, math.inf if first <= i < stop else 0.0))
    return first < stop


@helper
def bracket(work: Projection, at: int, value: Any, both: bool) -> None:
    """Take a label's value into its pixels' highest, and with `both` their lowest."""
    store(work.peak, at, maximum(value, load(work.peak, at)))
    if both:
        store(work.top, at, minimum(value, load(work.top, at)))


@helper
def close_bracket(work: Projection) -> None:
    """From each pixel's lowest value to an upper bound of its top height."""
    for i in range(0, len(work.top), LANES):
        store(work.top, i, minimum(load(work.peak, i) - load(work.top, i), work.ceiling))


@helper
def weigh(work: Projection, near: Surroundings, values: Any, count: int) -> None:
    """Sum over the labels above the floor, in rising order; the others are only counted."""
    for i in range(0, len(work.top), LANES):
        store(work.mass, i, full(values, 0.0))
        store(work.moment, i, full(values, 0.0))
        store(work.floored, i, full(values, work.n_labels))
    for n in range(count):
        row, vectors = values[n], 0
        for i in span(near, n):
            vectors |= any_lane(load(work.peak, i) - load(row, i) < load(work.top, i)) << (i >> 4)
        work.alive[n] = vectors
        while vectors:
            i, vectors = lowest_bit(vectors) * LANES, vectors & (vectors - 1)
            below_peak = load(row, i) - load(work.peak, i)
            alive = below_peak + load(work.top, i) > 0.0
            weight = where(alive, exp(below_peak), 0.0)
            store(work.mass, i, load(work.mass, i) + weight)
            store(work.moment, i, fma(weight, _tamed(below_peak), load(work.moment, i)))
            store(work.floored, i, load(work.floored, i) - where(alive, full(row, 1.0), 0.0))


@helper
def _lower(work: Projection) -> bool:
    """Solve for the top height with the floored labels fixed. Returns whether any pixel's fell."""
    fell = 0
    for i in range(0, len(work.top), LANES):
        share = maximum(1.0 - load(work.floored, i) * work.epsilon, 1e-20)
        root = work.ceiling - log(maximum(load(work.mass, i), 1.0) / share)
        root, top = maximum(root, 0.0), load(work.top, i)
        fell |= any_lane(root < top)
        store(work.top, i, minimum(root, top))
    return fell != 0


@helper
def project(work: Projection, near: Surroundings, values: Any, count: int, inside: Any) -> float:
    """Set `work.top` from `count` rows of bracketed values; return the tile's entropy.

    Pixels that are not `inside` get a top height of 0.
    """
    # Each round can only add labels to the floor, so this ends, with the exact projection.
    while True:
        weigh(work, near, values, count)
        if not (work.repeat and _lower(work)):
            break
    # Two short loops overlap better in the processor than a long one.
    lowest = exp(full(work.top, -work.ceiling))
    for i in range(0, len(work.top), LANES):
        floor = 0.0 - load(work.top, i)
        each = exp(floor) if any_lane(floor > -work.ceiling) else lowest
        floor_mass = load(work.floored, i) * each
        mass = load(work.mass, i) + floor_mass
        # What rounding took from a mass near 1 is most of its logarithm.
        lost = floor_mass - (mass - load(work.mass, i))
        store(work.mass, i, mass)
        store(work.moment, i, lost - floor_mass * _tamed(floor) - load(work.moment, i))
    entropy = full(work.top, 0.0)
    for i in range(0, len(work.top), LANES):
        mass, top, domain = load(work.mass, i), load(work.top, i), from_bits(inside[i // LANES])
        level = log(mass)
        entropy += where(domain, level + load(work.moment, i) / mass, 0.0)
        if not work.repeat:
            top = minimum(work.ceiling - level, top)
        store(work.top, i, where(domain, top, 0.0))
    return total(entropy)
