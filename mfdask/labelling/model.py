"""The parameters of the filter as a user gives them, checked, and as the kernel takes them."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mfdask.engine.survey import Survey
from mfdask.errors import InputError, about, real_number, unknown_choice, whole_number
from mfdask.filter.model import Model
from mfdask.filter.polish import EVIDENCE
from mfdask.grid.geometry import Grid
from mfdask.labelling.passes import Stop
from mfdask.manifolds import Manifold
from mfdask.manifolds.base import BATCH, distance_rows
from mfdask.weights import parse_weights

VARIANTS = ("paper", "apss", "additive", "apss+additive", "nearest", "simple")
_BASELINES = ("nearest", "simple")
_MOST_ITERATIONS = 10**6


@dataclass(frozen=True)
class Method:
    """`mfdask.label` describes each."""

    weights: str = "uniform:3"
    init_weights: str | None = None
    epsilon: float = 1e-10
    tolerance: float = 1e-3
    max_iterations: int = 1000
    cutoff: float | None = None
    scale: float = 1.0
    variant: str = "paper"
    polish: bool = False
    refine: bool = False
    objective: bool = False
    seed: int = 0
    sample_mean: str = "riemannian"

    def checked(self) -> "Method":
        """The same, with every value valid and of its plain type."""
        variant, mean = str(self.variant).lower().replace(",", "+"), str(self.sample_mean).lower()
        if variant not in VARIANTS:
            raise unknown_choice("variant", self.variant, VARIANTS)
        if mean not in ("riemannian", "arithmetic"):
            raise unknown_choice("sample mean", self.sample_mean, ["riemannian", "arithmetic"])
        if whole_number("max_iterations", self.max_iterations) > _MOST_ITERATIONS:
            raise InputError(f"max_iterations is past the limit of {_MOST_ITERATIONS}")
        if real_number("epsilon", self.epsilon, zero=True) >= 1:
            raise InputError(f"epsilon must be below 1/K, for K priors, not {self.epsilon}")
        return Method(
            self.weights,
            self.weights if self.init_weights is None else self.init_weights,
            float(self.epsilon),
            real_number("tolerance", self.tolerance, zero=True),
            int(self.max_iterations),
            None if self.cutoff is None else real_number("cutoff", self.cutoff),
            real_number("scale", self.scale),
            variant,
            bool(self.polish),
            bool(self.refine),
            bool(self.objective),
            whole_number("seed", self.seed, least=0),
            mean,
        )

    @property
    def stop(self) -> Stop:
        return (
            Stop(np.inf, 1)
            if self.variant in _BASELINES
            else Stop(self.tolerance, self.max_iterations)
        )

    def model(self, manifold: Manifold, grid: Grid) -> Model:
        """The model, as yet without priors."""
        with about(f"weights {self.weights}"):
            rho = alpha = parse_weights(self.weights, grid)
        if self.init_weights not in (None, self.weights):
            with about(f"init_weights {self.init_weights}"):
                alpha = parse_weights(str(self.init_weights), grid)
        if self.variant in _BASELINES:
            # Both are the start alone. The nearest prior to smoothed features is the one with the
            # least smoothed squared distance, which has a meaning on every manifold.
            rho = parse_weights("uniform:1", Grid(grid.shape))
            alpha = rho if self.variant == "nearest" else alpha
        return Model(
            manifold,
            np.empty(0),
            rho,
            alpha,
            self.epsilon,
            None if self.cutoff is None else self.cutoff * manifold.unit,
            self.scale,
            anchored="apss" in self.variant,
            additive="additive" in self.variant,
            squared=self.variant == "simple",
            objective=self.objective,
        )


def with_priors(model: Model, priors: Any, classes: Any = None) -> Model:
    if model.epsilon * len(priors) >= 1:
        raise InputError(
            f"epsilon must be below 1/K, which is {1 / len(priors):.3g} for {len(priors)} priors, "
            f"not {model.epsilon:g}"
        )
    return replace(model, priors=priors, classes=classes)


def dense_iterations(model: Model, survey: Survey) -> int:
    """How long the first pass should be: until the state has thinned out, and not past the stop."""
    points = survey.points[: max(BATCH // model.n_labels, 16)]
    if not model.epsilon or model.n_labels < 2 or not len(points):
        return 8
    distances = distance_rows(model.manifold, points, model.priors)
    rows = np.sort(np.minimum(distances, min(model.cutoff or 1e39, 1e39), dtype=float), axis=0)
    gaps = (rows[1:] - rows[0]) * (model.scale * survey.known / survey.inside)

    def doublings(gap: float, until: float) -> int:
        # Differences in height double in each iteration.
        return math.ceil(math.log2(until / min(max(gap, 1e-30), 1e30)))

    # Most labels are at the floor by the first, and many pixels still undecided at the second.
    thin = doublings(float(np.median(gaps)), -math.log(model.epsilon)) + 1
    undecided = doublings(float(np.quantile(gaps[0], 0.1)), 7)
    return min(max(thin, min(undecided, thin + 4), 3), 32)


def for_polishing(model: Model, grid: Grid, noise: float = 1.0) -> Model:
    """The model of polishing. `noise` is the standard deviation of distances to the own prior."""
    # A volume has many more neighbours within the same distance.
    spec = "gaussian:1,size=5" if sum(n > 1 for n in grid.shape) == 3 else "gaussian:1.5,size=7"
    weights = parse_weights(spec, grid)
    off = dict.fromkeys(("anchored", "additive", "squared", "objective"), False)
    return replace(model, weights=weights, init_weights=weights, scale=EVIDENCE / noise, **off)  # type: ignore[arg-type]
