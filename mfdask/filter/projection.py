"""Steps 2 and 3 of Algorithm 1 on heights: normalise, and project onto {W >= ε}.

Let v be a pixel's heights after step 1, and *peak* the largest of them. The new heights are
max(v - peak + top, 0), where the *top height* solves ε Σ_k exp(new height) = 1. If the range of v
is less than that solution, the top height is the range. No label is then at the floor, and the
lowest label has the height 0 only because heights are counted from it.

This is the paper's Kullback-Leibler projection, found in another order. The paper moves one label
to the floor in each round, and here each round moves all that are below it.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.elementary import exp, log
from mfdask.compiled.jit import helper
from mfdask.compiled.lanes import (
    LANES,
    aligned_empty,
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
    sum_lanes,
    where,
)
from mfdask.filter.nearby_tiles import NearbyTiles, span


class Projection(NamedTuple):
    """The constants of the projection, and its work arrays for one tile.

    The last five arrays have one entry for each pixel. Some hold other intermediate values for a
    while, as the functions here describe.
    """

    n_labels: int
    epsilon: float
    # -log ε, the largest possible top height. It is finite even where ε underflows float32.
    height_limit: float
    needs_rounds: bool  # whether the labels at the floor weigh enough to change the top height
    active: NDArray[np.int64]  # for each nearby label, a bit for each vector in which it is active
    peak: NDArray[Any]  # max(v)
    top: NDArray[Any]  # the top height
    mass: NDArray[Any]  # Σ exp(v - peak) over the active labels
    moment: NDArray[Any]  # Σ exp(v - peak) (v - peak) over the active labels
    n_floored: NDArray[Any]  # the number of labels at the floor


def new_projection(
    n_labels: int, epsilon: float, tile_size: int, dtype: np.dtype[Any]
) -> Projection:
    """Return the projection for this floor ε, with new work arrays."""
    peak, top, mass, moment, n_floored = aligned_empty((5, tile_size), dtype)
    return Projection(
        n_labels=n_labels,
        epsilon=epsilon if epsilon > 1e-30 else 0.0,
        height_limit=-math.log(epsilon) if epsilon else math.inf,
        needs_rounds=bool(n_labels * epsilon > np.finfo(dtype).eps),
        active=np.zeros(n_labels, np.int64),
        peak=peak,
        top=top,
        mass=mass,
        moment=moment,
        n_floored=n_floored,
    )


@helper
def _limited_exponent(exponent: Any) -> Any:
    """Limit a float64 exponent to where `exp` limits it.

    With ε = 0, heights grow without bound while `exp` stops falling. Their product, a term of the
    entropy, must stay negligible.
    """
    return maximum(exponent, -600.0) if is_double(exponent) else exponent


@helper
def reset_extremes(projection: Projection, nearby: NearbyTiles, n_nearby: int) -> bool:
    """Prepare `peak` and `top` to collect each pixel's highest and lowest value.

    Returns whether the lowest value has to be tracked. Mostly it is known to be 0, because a label
    has the value 0 outside its span, and everywhere if it is not nearby. Only the start can have
    values below 0, and it then has every label in every pixel.
    """
    first = 0
    stop = len(projection.top) if n_nearby == projection.n_labels else 0
    for n in range(n_nearby):
        first = max(first, span(nearby, n).start)
        stop = min(stop, span(nearby, n).stop)
    for i in range(0, len(projection.top), LANES):
        store(projection.peak, i, full(projection.top, -math.inf if first <= i < stop else 0.0))
        store(projection.top, i, full(projection.top, math.inf if first <= i < stop else 0.0))
    return first < stop


@helper
def update_extremes(projection: Projection, at: int, value: Any, track_lowest: bool) -> None:
    """Include one vector of a label's values in the highest values, and if asked in the lowest."""
    store(projection.peak, at, maximum(value, load(projection.peak, at)))
    if track_lowest:
        store(projection.top, at, minimum(value, load(projection.top, at)))


@helper
def bound_top_height(projection: Projection) -> None:
    """Replace each pixel's lowest value, held in `top`, by an upper bound on its top height."""
    for i in range(0, len(projection.top), LANES):
        value_range = load(projection.peak, i) - load(projection.top, i)
        store(projection.top, i, minimum(value_range, projection.height_limit))


@helper
def sum_active_labels(
    projection: Projection, nearby: NearbyTiles, values: Any, n_nearby: int
) -> None:
    """Set `active`, `mass`, `moment` and `n_floored` for the current top heights.

    The active labels are summed in rising order, and those at the floor are only counted. The sums
    therefore do not depend on which planes are stored.
    """
    for i in range(0, len(projection.top), LANES):
        store(projection.mass, i, full(values, 0.0))
        store(projection.moment, i, full(values, 0.0))
        store(projection.n_floored, i, full(values, projection.n_labels))
    for n in range(n_nearby):
        row = values[n]
        vectors = 0
        for i in span(nearby, n):
            gap = load(projection.peak, i) - load(row, i)
            vectors |= any_lane(gap < load(projection.top, i)) << (i >> 4)
        projection.active[n] = vectors
        while vectors:
            i = lowest_bit(vectors) * LANES
            vectors = vectors & (vectors - 1)
            below_peak = load(row, i) - load(projection.peak, i)
            active = below_peak + load(projection.top, i) > 0.0
            weight = where(active, exp(below_peak), 0.0)
            store(projection.mass, i, load(projection.mass, i) + weight)
            moment = fma(weight, _limited_exponent(below_peak), load(projection.moment, i))
            store(projection.moment, i, moment)
            n_floored = load(projection.n_floored, i) - where(active, full(row, 1.0), 0.0)
            store(projection.n_floored, i, n_floored)


@helper
def _lower_top_height(projection: Projection) -> bool:
    """Solve for the top heights with the current labels at the floor. Return whether any fell."""
    fell = 0
    for i in range(0, len(projection.top), LANES):
        share = maximum(1.0 - load(projection.n_floored, i) * projection.epsilon, 1e-20)
        root = projection.height_limit - log(maximum(load(projection.mass, i), 1.0) / share)
        root = maximum(root, 0.0)
        top = load(projection.top, i)
        fell |= any_lane(root < top)
        store(projection.top, i, minimum(root, top))
    return fell != 0


@helper
def project(
    projection: Projection, nearby: NearbyTiles, values: Any, n_nearby: int, inside: Any
) -> float:
    """Set the top heights for the values v of one tile, and return the sum of its entropies.

    `bound_top_height` must have been called. `inside` has a bit for each pixel of the domain, and
    the other pixels get the top height 0. A pixel's entropy is -Σ_k W_k log W_k, for the projected
    W.
    """
    # A round can only add labels to the floor, so the loop ends, and with the exact projection.
    while True:
        sum_active_labels(projection, nearby, values, n_nearby)
        if not (projection.needs_rounds and _lower_top_height(projection)):
            break
    # The next loop adds the labels at the floor, and changes `moment` so that the entropy is
    # log(mass) + moment / mass. It is separate from the last loop because the processor runs two
    # short loops faster than one long one.
    least_weight = exp(full(projection.top, -projection.height_limit))
    for i in range(0, len(projection.top), LANES):
        floor = 0.0 - load(projection.top, i)
        floor_weight = exp(floor) if any_lane(floor > -projection.height_limit) else least_weight
        floor_mass = load(projection.n_floored, i) * floor_weight
        mass = load(projection.mass, i) + floor_mass
        # When the mass is near 1, the part that rounding lost is most of its logarithm.
        lost = floor_mass - (mass - load(projection.mass, i))
        store(projection.mass, i, mass)
        moment = lost - floor_mass * _limited_exponent(floor) - load(projection.moment, i)
        store(projection.moment, i, moment)
    entropy = full(projection.top, 0.0)
    for i in range(0, len(projection.top), LANES):
        mass = load(projection.mass, i)
        top = load(projection.top, i)
        domain = from_bits(inside[i // LANES])
        level = log(mass)
        entropy += where(domain, level + load(projection.moment, i) / mass, 0.0)
        if not projection.needs_rounds:
            top = minimum(projection.height_limit - level, top)
        store(projection.top, i, where(domain, top, 0.0))
    return sum_lanes(entropy)
