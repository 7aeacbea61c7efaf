"""Turning the options of `label` into the settings of the filter."""

import math
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.survey import Survey
from mfdask.errors import InputError, about
from mfdask.filter.model import FilterSettings, Model
from mfdask.filter.polish import DATA_WEIGHT
from mfdask.grid.geometry import Grid
from mfdask.labelling.history import StopRule
from mfdask.labelling.options import LabelOptions
from mfdask.manifolds import Manifold
from mfdask.manifolds.base import DISTANCES_PER_BATCH
from mfdask.weights import parse_weights

# The iterations in the first pass, where the data do not suggest another number.
USUAL_FIRST_PASS = 8
_BASELINES = ("nearest", "simple")

Settings = TypeVar("Settings", bound=FilterSettings)


def is_iterated(options: LabelOptions) -> bool:
    """Return whether the variant is a form of the filter, and not a baseline."""
    return options.variant not in _BASELINES


def stop_rule(options: LabelOptions) -> StopRule:
    """Return when the filter stops. A baseline stops after one iteration."""
    if options.variant in _BASELINES:
        return StopRule(np.inf, 1)
    return StopRule(options.tolerance, options.max_iterations)


def filter_settings(options: LabelOptions, manifold: Manifold, grid: Grid) -> FilterSettings:
    """Return the settings of the filter for a field on this manifold and grid."""
    assert options.weights is not None
    assert options.scale is not None
    with about(f"weights {options.weights}"):
        rho = alpha = parse_weights(options.weights, grid)
    if options.init_weights not in (None, options.weights):
        with about(f"init_weights {options.init_weights}"):
            alpha = parse_weights(str(options.init_weights), grid)
    if options.variant in _BASELINES:
        # Both baselines are the start A without any further averaging. The prior that is nearest
        # to the smoothed values is the one with the least smoothed squared distance, and that has
        # a meaning on every manifold.
        rho = parse_weights("uniform:1", Grid(grid.shape))
        alpha = rho if options.variant == "nearest" else alpha
    return FilterSettings(
        manifold=manifold,
        weights=rho,
        init_weights=alpha,
        epsilon=options.epsilon,
        cutoff=None if options.cutoff is None else options.cutoff * manifold.unit,
        scale=options.scale,
        anchored="apss" in options.variant,
        additive="additive" in options.variant,
        squared=options.variant == "simple",
        objective=options.objective,
    )


def check_epsilon(epsilon: float, prior_count: int) -> None:
    """Refuse a floor that the probabilities of `prior_count` labels cannot all stay above."""
    if epsilon * prior_count >= 1:
        raise InputError(
            f"epsilon must be below 1/K, which is {1 / prior_count:.3g} for {prior_count} priors, "
            f"but it is {epsilon:g}"
        )


def first_pass_length(model: Model, survey: Survey) -> int:
    """Return how many iterations the first pass should have.

    The pass should last until most labels are at the floor ε, because only then is the state small
    to store. It should not run past the iteration at which the filter stops.
    """
    points = survey.points[: max(DISTANCES_PER_BATCH // model.n_labels, 16)]
    if not model.epsilon or model.n_labels < 2 or not len(points):
        return USUAL_FIRST_PASS
    distances = model.distances(points)
    rows = np.sort(np.minimum(distances, min(model.cutoff or 1e39, 1e39), dtype=float), axis=0)
    # These are the heights by which each pixel's best label starts above each of the others.
    gaps = (rows[1:] - rows[0]) * (model.scale * survey.known / survey.inside)

    def doublings(gap: float, until: float) -> int:
        # Differences in height double in each iteration.
        return math.ceil(math.log2(until / min(max(gap, 1e-30), 1e30)))

    until_sparse = doublings(float(np.median(gaps)), -math.log(model.epsilon)) + 1
    # The filter cannot stop while a tenth of the pixels are undecided between two labels.
    until_decided = doublings(float(np.quantile(gaps[0], 0.1)), 7)
    return min(max(until_sparse, min(until_decided, until_sparse + 4), 3), 32)


def noise_of(distances: NDArray[Any], scale: float) -> float:
    """Return a robust standard deviation of the distances from pixels to their prior."""
    finite = distances[np.isfinite(distances)]
    low, high = np.quantile(finite, [0.25, 0.75]) if len(finite) else (0.0, 0.0)
    # The interquartile range of a Gaussian is 1.349 standard deviations. The other two terms keep
    # the answer above 0 for a field without noise.
    return float(max((high - low) / 1.349, 0.05 * high, min(1e-20, 1e-6 / scale)))


def for_polishing(model: Settings, grid: Grid, noise: float = 1.0) -> Settings:
    """Return the settings or the model with the weights and the scale that polishing uses.

    `noise` is the standard deviation of the distances from pixels to their priors.
    """
    # A volume has many more neighbours within the same distance.
    spec = "gaussian:1,size=5" if sum(n > 1 for n in grid.shape) == 3 else "gaussian:1.5,size=7"
    weights = parse_weights(spec, grid)
    return replace(
        model,
        weights=weights,
        init_weights=weights,
        scale=DATA_WEIGHT / noise,
        anchored=False,
        additive=False,
        squared=False,
        objective=False,
    )
