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
    from_bits,
    full,
    is_double,
    load,
    maximum,
    minimum,
    store,
    to_bits,
    total,
    where,
)


class Projection(NamedTuple):
    n_labels: int
    epsilon: float
    ceiling: float  # -log ε, which is finite even where ε underflows float32
    repeat: bool  # whether the labels at the floor weigh enough to move the root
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
        *aligned((5, tile_size), dtype),
    )


@helper
def _tamed(exponent: Any) -> Any:
    # With ε = 0 heights grow without bound, while `exp` stops falling.
    return maximum(exponent, -600.0) if is_double(exponent) else exponent


@helper
def bracket(work: Projection, values: Any, count: int) -> None:
    """Find each pixel's peak, and an upper bound of its top height."""
    pitch = values.shape[1]
    for i in range(0, len(work.top), LANES):
        high = low = full(work.top, 0.0) if count < work.n_labels else load(values, i)
        for n in range(count):
            value = load(values, n * pitch + i)
            high, low = maximum(high, value), minimum(low, value)
        store(work.peak, i, high)
        store(work.top, i, minimum(high - low, work.ceiling))


@helper
def weigh(work: Projection, values: Any, count: int) -> None:
    """Sum over the labels above the floor, in rising order; the others are only counted."""
    pitch = values.shape[1]
    for i in range(0, len(work.top), LANES):
        peak, floor = load(work.peak, i), 0.0 - load(work.top, i)
        mass = moment = full(peak, 0.0)
        floored = full(peak, work.n_labels)
        for n in range(count):
            below_peak = load(values, n * pitch + i) - peak
            alive = below_peak > floor
            if not to_bits(alive):
                continue
            weight = where(alive, exp(below_peak), 0.0)
            mass += weight
            moment += weight * _tamed(below_peak)
            floored = where(alive, floored - 1.0, floored)
        store(work.mass, i, mass)
        store(work.moment, i, moment)
        store(work.floored, i, floored)


@helper
def _lower(work: Projection) -> bool:
    """Solve for the top height with the floored labels fixed. Returns whether any pixel's fell."""
    fell = 0
    for i in range(0, len(work.top), LANES):
        share = maximum(1.0 - load(work.floored, i) * work.epsilon, 1e-20)
        root = work.ceiling - log(maximum(load(work.mass, i), 1.0) / share)
        root, top = maximum(root, 0.0), load(work.top, i)
        fell |= to_bits(root < top)
        store(work.top, i, minimum(root, top))
    return fell != 0


@helper
def project(work: Projection, values: Any, count: int, inside: NDArray[np.uint16]) -> float:
    """Set `work.peak` and `work.top` from `count` rows of values; return the tile's entropy.

    Labels beyond those rows have height 0. Pixels that are not `inside` get a top height of 0.
    """
    bracket(work, values, count)
    # Each round can only add labels to the floor, so this ends, with the exact projection.
    while True:
        weigh(work, values, count)
        if not (_lower(work) and work.repeat):
            break
    entropy = full(work.top, 0.0)
    for i in range(0, len(work.top), LANES):
        domain = from_bits(inside[i // LANES])
        top = where(domain, load(work.top, i), 0.0)
        store(work.top, i, top)
        floor_mass = load(work.floored, i) * exp(0.0 - top)
        mass = load(work.mass, i) + floor_mass
        # What rounding took from a mass near 1 is most of its logarithm.
        lost = floor_mass - (mass - load(work.mass, i))
        own = log(mass) + (lost - floor_mass * _tamed(0.0 - top) - load(work.moment, i)) / mass
        entropy += where(domain, own, 0.0)
    return total(entropy)
