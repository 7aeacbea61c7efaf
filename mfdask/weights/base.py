"""What the filter and its passes need to know of weights."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from mfdask.manifolds import Manifold

# A compressed sparse matrix: where each row starts, each edge's place, and each edge's weight.
Graph = tuple[NDArray[np.intp], NDArray[np.uint16], NDArray[np.float32]]


class Weights(Protocol):
    """Any kind of weights. `mfdask.filter.block.for_kernel` must know how to average with it."""

    @property
    def radius(self) -> tuple[int, ...]:
        """How far a pixel's neighbours can be from it, along each axis."""


class GraphWeights(ABC):
    """Weights that depend on the field. A pass of its own stores each pixel's edges."""

    radius: tuple[int, ...]

    @property
    @abstractmethod
    def reach(self) -> tuple[int, ...]:
        """The halo that is needed to build the graph, along each axis."""

    @property
    @abstractmethod
    def most_edges(self) -> int:
        """The largest possible mean of the number of a pixel's edges."""

    @abstractmethod
    def search_bytes(self, point_bytes: float) -> float:
        """Return the memory per pixel that `graph` needs besides its result."""

    @abstractmethod
    def graph(
        self,
        manifold: Manifold,
        points: NDArray[Any],
        inside: NDArray[np.bool_],
        rows: NDArray[np.intp],
        n_rows: int,
    ) -> Graph:
        """Return the edges of a block's pixels. The weights in each row add up to 1.

        `rows` gives each pixel's row in the matrix, or -1 for a pixel whose edges are not wanted.
        """

    def offsets(self) -> NDArray[np.intp]:
        """Return the offsets within the radius, nearest first and then in C order.

        Their shape is (offsets, axes). An edge's *place* is the index of its offset.
        """
        window = np.argwhere(np.ones([2 * r + 1 for r in self.radius])) - self.radius
        return window[np.argsort(np.square(window).sum(axis=1), kind="stable")]
