"""Everything that decides what an iteration computes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.manifolds import Manifold
from mfdask.weights import Weights


@dataclass(frozen=True)
class Model:
    manifold: Manifold
    priors: NDArray[Any]
    weights: Weights  # ρ
    init_weights: Weights  # α
    epsilon: float = 1e-10
    cutoff: float | None = None  # in the manifold's own unit
    scale: float = 1.0
    anchored: bool = False  # step 1 has the factor A, as in Åström, Petra, Schmitzer and Schnörr
    additive: bool = False  # step 3 adds ε and does not project
    squared: bool = False  # the start averages squared distances, as smoothing the features does
    objective: bool = False  # F(W) is measured after each iteration
    classes: NDArray[np.int16] | None = None  # for marked pixels: the class of each prior

    @property
    def n_labels(self) -> int:
        return len(self.priors)

    @property
    def dtype(self) -> np.dtype[Any]:
        # Without a floor, heights double in each iteration, and the labels hang on their last bits.
        return np.dtype(np.float32 if self.epsilon else np.float64)
