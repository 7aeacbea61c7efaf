"""Products of manifolds."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError, format_shape, whole_number
from mfdask.manifolds.base import Manifold
from mfdask.manifolds.euclidean import FLOAT32_MAX


class Product(Manifold):
    """Several values in each pixel, each on its own manifold.

    A point is one vector, which holds the flattened parts one after the other. The distance is the
    square root of the sum of the parts' squared distances.

    Parameters
    ----------
    *parts : tuple of (Manifold, int or sequence of int)
        For each part, its manifold and the shape of its points. For example, texture features lie
        on ``Product((Euclidean(), 5), (SPD(), (5, 5)))``, and are vectors of 30 numbers.

    Examples
    --------
    Each point holds a grey value, followed by a flattened 2 x 2 tensor:

    >>> import mfdask
    >>> import numpy as np
    >>> manifold = mfdask.Product((mfdask.Euclidean(), 1), (mfdask.SPD(), (2, 2)))
    >>> points = np.array([[3.0, np.exp(4), 0.0, 0.0, 1.0]])
    >>> priors = np.array([[0.0, 1.0, 0.0, 0.0, 1.0]])
    >>> manifold.distance(points, priors).round(3).tolist()
    [[5.0]]
    """

    name = "product"
    point_ndim = 1

    def __init__(self, *parts: tuple[Manifold, int | Sequence[int]]) -> None:
        if not parts or not all(
            isinstance(part, Sequence) and len(part) == 2 and isinstance(part[0], Manifold)
            for part in parts
        ):
            raise InputError(
                "a Product takes one or more pairs of a manifold and the shape of its points, "
                "as in Product((Euclidean(), 3), (SPD(), (3, 3)))"
            )
        self.parts = [
            (manifold, tuple(whole_number("a part's shape", n) for n in np.atleast_1d(shape)))
            for manifold, shape in parts
        ]
        for manifold, shape in self.parts:
            manifold.check(shape)

    def _split(self, points: NDArray[Any]) -> Iterator[tuple[Manifold, NDArray[Any]]]:
        """Yield each part's manifold, and that part of the points in its own shape."""
        start = 0
        for manifold, shape in self.parts:
            stop = start + math.prod(shape)
            yield manifold, np.asarray(points)[:, start:stop].reshape(len(points), *shape)
            start = stop

    def distance(self, points: NDArray[Any], priors: NDArray[Any]) -> NDArray[Any]:
        both = zip(self._split(points), self._split(priors), strict=True)
        return _norm(manifold.distance(a, b) for (manifold, a), (_, b) in both)

    def pairs(self, points: NDArray[Any]) -> Callable[[int], NDArray[Any]]:
        functions = [manifold.pairs(part) for manifold, part in self._split(points)]
        return lambda shift: _norm(function(shift) for function in functions)

    def valid(self, points: NDArray[Any]) -> NDArray[np.bool_]:
        return np.logical_and.reduce([m.valid(part) for m, part in self._split(points)])

    def mean(self, points: NDArray[Any]) -> NDArray[Any]:
        return np.concatenate([np.ravel(m.mean(part)) for m, part in self._split(points)])

    def log(self, points: NDArray[Any], base: NDArray[Any]) -> NDArray[Any]:
        both = zip(self._split(points), self._split(base[None]), strict=True)
        return np.hstack([manifold.log(part, origin[0]) for (manifold, part), (_, origin) in both])

    def exp(self, vector: NDArray[Any], base: NDArray[Any]) -> NDArray[Any]:
        parts = []
        for manifold, origin in self._split(base[None]):
            size = manifold.log(origin, origin[0]).size
            parts.append(np.ravel(manifold.exp(vector[:size], origin[0])))
            vector = vector[size:]
        return np.concatenate(parts)

    def check(self, point_shape: tuple[int, ...]) -> None:
        size = sum(math.prod(shape) for _, shape in self.parts)
        if point_shape != (size,):
            raise InputError(
                f"this Product needs {size} numbers in the last axis, but each pixel has shape "
                f"{format_shape(point_shape)}; flatten the parts and join them along that axis"
            )

    def settings(self) -> dict[str, Any]:
        parts = [{"name": m.name, "shape": list(shape), **m.settings()} for m, shape in self.parts]
        return {"parts": parts}


def _norm(distances: Iterable[NDArray[Any]]) -> NDArray[Any]:
    """Return the square root of the sum of the squares of the parts' distances."""
    parts = list(distances)
    with np.errstate(over="ignore"):
        norm = np.sqrt(sum(np.square(part) for part in parts))
        # At these entries the squares may have left the range of float32. hypot is slower, but does
        # not form the squares.
        extreme = (norm < 1e-15) | np.isinf(norm)
        if extreme.any():
            exact = np.hypot.reduce([part[extreme] for part in parts], dtype=np.float64)
            norm[extreme] = np.where(np.isinf(exact), exact, np.minimum(exact, FLOAT32_MAX))
    return norm
