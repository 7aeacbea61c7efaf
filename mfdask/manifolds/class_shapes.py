"""Classes that have a shape: the distance to a prior becomes a negative log-likelihood.

Points are mapped to the tangent space at one base point, and projected onto a few coordinates.
There each class is a Student distribution around its prior. The kernels compute each pixel on its
own, so the distances do not depend on the chunks, as those of a matrix product could.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.elementary import log
from mfdask.compiled.jit import kernel
from mfdask.compiled.lanes import LANES, aligned_empty, fma, full, load, store, where
from mfdask.manifolds import spd_rotations
from mfdask.manifolds.base import Manifold, as_columns
from mfdask.manifolds.euclidean import Euclidean
from mfdask.manifolds.spd import SPD, Hermitian

# So few degrees of freedom give tails that are heavy enough for outliers to favour no class much.
DEGREES_OF_FREEDOM = 8.0
_LARGEST_SQUARE = 1e300


@dataclass(frozen=True)
class ClassShapes:
    """The spread of each class around its prior. The priors themselves are kept elsewhere."""

    # The base point. For matrices it is a matrix W that turns the base point X into W X W' = 1.
    origin: NDArray[np.float64]
    basis: NDArray[np.float64]  # (coordinates, entries of a tangent vector)
    # (priors, coordinates, coordinates): the inverse of the lower Cholesky factor of each class's
    # scatter matrix. It is None if all classes share a shape, which `basis` then makes round.
    whitening: NDArray[np.float64] | None = None

    def of_priors(self, kept: Any) -> "ClassShapes":
        """Return the shapes of some of the priors."""
        return self if self.whitening is None else replace(self, whitening=self.whitening[kept])

    def coordinates(self, manifold: Manifold, points: NDArray[Any]) -> NDArray[np.float64]:
        """Return the coordinates of points, with a column for each and some for padding."""
        return project(tangent_columns(manifold, points, self.origin), self.basis)

    def distance_function(
        self, manifold: Manifold, priors: NDArray[Any]
    ) -> Callable[[NDArray[Any]], NDArray[np.float64]]:
        """Return a function that gives the (K, n) distances of n points. None is negative."""
        centres = self.coordinates(manifold, priors)[:, : len(priors)].T
        return lambda points: student_distances(
            self.coordinates(manifold, points), centres, self.whitening
        )[:, : len(points)]


def origin_at(manifold: Manifold, base: NDArray[Any]) -> NDArray[np.float64]:
    """Return the `origin` that stands for a base point."""
    base = np.asarray(base, np.float64)
    return np.linalg.inv(np.linalg.cholesky(base)) if holds_matrices(manifold) else base


def holds_matrices(manifold: Manifold) -> bool:
    """Return whether this is a built-in manifold of matrices, and not a user's subclass."""
    return type(manifold) in (SPD, Hermitian)


def tangent_columns(
    manifold: Manifold, points: NDArray[Any], origin: NDArray[Any]
) -> NDArray[np.float64]:
    """Return what `manifold.log` returns, but as columns for a kernel, and sooner."""
    if holds_matrices(manifold):
        return spd_rotations.logarithms(points, _for_kernel(origin))
    if type(manifold) is not Euclidean:
        return as_columns(manifold.log(points, origin), np.float64)
    columns = as_columns(points, np.float64)
    with np.errstate(over="ignore"):
        columns -= origin.reshape(-1, 1)
    return columns


def project(columns: NDArray[np.float64], basis: NDArray[Any]) -> NDArray[np.float64]:
    """Return the matrix product of `basis` and padded columns."""
    result = aligned_empty((len(basis), columns.shape[1]), np.float64)
    _project(columns, _for_kernel(basis), result)
    return result


def student_distances(
    coordinates: NDArray[np.float64], centres: NDArray[Any], whitening: NDArray[Any] | None
) -> NDArray[np.float64]:
    """Return the (K, n) negative log-likelihoods of padded columns, up to one constant."""
    size = len(coordinates)
    result = aligned_empty((len(centres), coordinates.shape[1]), np.float64)
    offsets = np.zeros(len(centres))
    if whitening is not None:
        offsets = -np.log(np.diagonal(whitening, axis1=1, axis2=2)).sum(axis=1)
    _student(
        coordinates,
        centres=_for_kernel(centres),
        whitening=np.empty((0, size, size)) if whitening is None else _for_kernel(whitening),
        # Rounding keeps the last bit of NumPy's logarithm, which varies by machine, out of them.
        offsets=(offsets - offsets.min()).round(6),
        work=aligned_empty((size, LANES), np.float64),
        result=result,
    )
    return result


def _for_kernel(array: NDArray[Any]) -> NDArray[np.float64]:
    """Return an array in the one type and layout for which the kernels are compiled."""
    return np.require(array, np.float64, ["C", "W"])


@kernel
def _project(tangents: Any, basis: Any, result: Any) -> None:
    """Set `result` to the matrix product of `basis` and `tangents`."""
    count = result.shape[1]
    for i in range(0, count, LANES):
        for row in range(len(basis)):
            total = full(result, 0.0)
            for c in range(len(tangents)):
                total = fma(load(tangents, c * count + i), basis[row, c], total)
            store(result, row * count + i, total)


@kernel
def _student(
    coordinates: Any, centres: Any, whitening: Any, offsets: Any, work: Any, result: Any
) -> None:
    """Set `result[k, i]` to the distance of point i from class k. `whitening` may be empty."""
    size, count = coordinates.shape
    power = (DEGREES_OF_FREEDOM + size) / 2
    for i in range(0, count, LANES):
        for k in range(len(centres)):
            square = full(result, 0.0)
            for row in range(size):
                value = load(coordinates, row * count + i) - centres[k, row]
                if len(whitening):
                    store(work, row * LANES, value)
                    value = full(result, 0.0)
                    for c in range(row + 1):
                        value = fma(load(work, c * LANES), whitening[k, row, c], value)
                square = fma(value, value, square)
            # This also replaces the NaN that an overflow can leave.
            square = where(square < _LARGEST_SQUARE, square, _LARGEST_SQUARE)
            distance = log(square / DEGREES_OF_FREEDOM + 1.0) * power + offsets[k]
            store(result, k * count + i, distance)
