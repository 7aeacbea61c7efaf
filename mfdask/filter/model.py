"""The model: everything that decides what an iteration of the filter computes."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.manifolds import Manifold
from mfdask.manifolds.base import DistanceFunction, distance_rows
from mfdask.manifolds.class_shapes import ClassShapes
from mfdask.weights import GraphWeights, Weights


@dataclass(frozen=True, kw_only=True)
class FilterSettings:
    """The part of the model that is known before the priors are."""

    manifold: Manifold
    weights: Weights  # the paper's ρ, for the iterations
    init_weights: Weights  # the paper's α, for the start
    epsilon: float = 1e-10
    cutoff: float | None = None  # in the unit that the manifold's `distance` returns
    scale: float = 1.0
    # The variant apss: step 1 also has the factor A, as in Åström, Petra, Schmitzer and Schnörr.
    anchored: bool = False
    # The variant additive: step 3 adds ε and does not project.
    additive: bool = False
    # The baseline simple: the start averages squared distances, which equals smoothing the image.
    squared: bool = False
    objective: bool = False  # whether F(W) is computed after each iteration

    def stack_ndim(self, shape: tuple[int, ...]) -> int:
        """Return how many of a grid's first axes the weights lack. These count separate slices."""
        return len(shape) - len(self.weights.radius)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The floating-point type of the heights."""
        # With ε = 0, heights double in each iteration, and the labels depend on their last bits.
        return np.dtype(np.float32 if self.epsilon else np.float64)

    @property
    def graph_weights(self) -> list[GraphWeights]:
        """The weights that need a graph. If α is ρ, they are listed once."""
        distinct = {id(weights): weights for weights in (self.weights, self.init_weights)}
        return [weights for weights in distinct.values() if isinstance(weights, GraphWeights)]

    def with_priors(
        self,
        priors: NDArray[Any],
        classes: NDArray[np.int16] | None = None,
        shapes: ClassShapes | None = None,
    ) -> "Model":
        """Return the complete model, with these priors."""
        settings = {field.name: getattr(self, field.name) for field in fields(FilterSettings)}
        return Model(priors=priors, classes=classes, shapes=shapes, **settings)


@dataclass(frozen=True, kw_only=True)
class Model(FilterSettings):
    """The settings of the filter, together with the priors."""

    priors: NDArray[Any]
    classes: NDArray[np.int16] | None = None  # with scribbles, the class that each prior belongs to
    shapes: ClassShapes | None = None  # if fitted, they take the place of the manifold's distance

    @property
    def n_labels(self) -> int:
        return len(self.priors)

    def distances(self, points: NDArray[Any]) -> NDArray[Any]:
        """Return D for some valid points, with shape (K, n), before the cutoff and the scale."""
        if self.shapes is None:
            return distance_rows(self.manifold, points, self.priors)
        return self.shapes.distance_function(self.manifold, self.priors)(points)

    def distance_function(self, cutoff: float) -> DistanceFunction:
        """Return the function that gives the filter D. It may skip priors beyond `cutoff`."""
        if self.shapes is None:
            return self.manifold._distance_function(self.priors, cutoff)
        all_priors = np.arange(self.n_labels)
        distances = self.shapes.distance_function(self.manifold, self.priors)
        return lambda points: (all_priors, distances(points))
