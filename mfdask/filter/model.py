"""Everything that decides what an iteration computes."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from mfdask.manifolds import Manifold
from mfdask.weights import Separable


@dataclass(frozen=True)
class Model:
    manifold: Manifold
    priors: NDArray[Any]
    weights: Separable  # ρ
    init_weights: Separable  # α
    epsilon: float
    cutoff: float | None  # in the manifold's own unit
    scale: float

    @property
    def n_labels(self) -> int:
        return len(self.priors)
