"""Everything that decides what an iteration computes."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.manifolds import Manifold
from mfdask.weights import Nonlocal, Weights


@dataclass(frozen=True, kw_only=True)
class FilterSettings:
    """The part of the model that is known before the priors are."""

    manifold: Manifold
    weights: Weights  # ρ
    init_weights: Weights  # α
    epsilon: float = 1e-10
    cutoff: float | None = None  # in the manifold's own unit
    scale: float = 1.0
    anchored: bool = False  # step 1 has the factor A, as in Åström, Petra, Schmitzer and Schnörr
    additive: bool = False  # step 3 adds ε and does not project
    squared: bool = False  # the start averages squared distances, as smoothing the features does
    objective: bool = False  # F(W) is measured after each iteration

    @property
    def dtype(self) -> np.dtype[Any]:
        # Without a floor, heights double in each iteration, and the labels hang on their last bits.
        return np.dtype(np.float32 if self.epsilon else np.float64)

    @property
    def nonlocal_weights(self) -> list[Nonlocal]:
        """The weights that need a graph. If α is ρ, they are listed once."""
        distinct = {id(weights): weights for weights in (self.weights, self.init_weights)}
        return [weights for weights in distinct.values() if isinstance(weights, Nonlocal)]

    def with_priors(
        self, priors: NDArray[Any], classes: NDArray[np.int16] | None = None
    ) -> "Model":
        """Return the complete model."""
        settings = {field.name: getattr(self, field.name) for field in fields(FilterSettings)}
        return Model(priors=priors, classes=classes, **settings)


@dataclass(frozen=True, kw_only=True)
class Model(FilterSettings):
    priors: NDArray[Any]
    classes: NDArray[np.int16] | None = None  # for marked pixels: the class of each prior

    @property
    def n_labels(self) -> int:
        return len(self.priors)
