"""The manifold of symmetric positive definite matrices: diffusion tensors and covariances."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError, format_shape
from mfdask.manifolds import spd_closed, spd_rotations
from mfdask.manifolds.base import DistanceFunction, Manifold


class SPD(Manifold):
    """Symmetric positive definite matrices of any size, such as diffusion tensors.

    The distance between X and Y is the affine-invariant one: the Frobenius norm of
    Log(X^-1/2 Y X^-1/2). It does not depend on the unit of the matrices. A pixel whose matrix is
    not symmetric or not positive definite is missing, and one whose matrix is all zero is masked.
    Complex Hermitian matrices, such as those of polarimetric radar, have the same distance. The
    constructor has no parameters.

    Examples
    --------
    Doubling one eigenvalue moves a tensor by log 2:

    >>> import mfdask
    >>> import numpy as np
    >>> points = np.array([np.diag([2.0, 1.0, 1.0])])
    >>> priors = np.array([np.eye(3)])
    >>> mfdask.SPD().distance(points, priors).round(3).tolist()
    [[0.693]]
    """

    name = "spd"
    point_ndim = 2

    def distance(self, points: NDArray[Any], priors: NDArray[Any]) -> NDArray[Any]:
        points = np.asarray(points)
        priors = np.asarray(priors)
        if np.iscomplexobj(points) or np.iscomplexobj(priors):
            return Hermitian().distance(real_form(points), real_form(priors))
        return _implementation(points).distances(points, priors)[:, : len(points)].T

    def pairs(self, points: NDArray[Any]) -> Callable[[int], NDArray[Any]]:
        if np.iscomplexobj(points):
            return Hermitian().pairs(real_form(points))
        return _implementation(points).pairs(points)

    def valid(self, points: NDArray[Any]) -> NDArray[np.bool_]:
        points = real_form(points) if np.iscomplexobj(points) else points
        bits = _implementation(points).definite(points).view(np.uint8)
        return np.unpackbits(bits, bitorder="little", count=len(points)).view(np.bool_)

    def _distance_function(self, priors: NDArray[Any], cutoff: float) -> DistanceFunction:
        # A subclass may have its own `distance`, which the quicker way would ignore.
        if type(self) is not SPD or _implementation(priors) is not spd_closed:
            return super()._distance_function(priors, cutoff)
        all_priors = np.arange(len(priors))
        # Tensors in float32 fix their distances only to that precision, so float64 gains nothing.
        return lambda points: (all_priors, spd_closed.distances(points, priors, allow_float32=True))

    def mean(self, points: NDArray[Any]) -> NDArray[Any]:
        """Return the Riemannian (Karcher) mean, by gradient descent from the log-Euclidean one."""
        points = points.astype(np.result_type(points, np.float64))
        mean = _matrix_function(np.exp, _matrix_function(_log_eigenvalues, points).mean(axis=0))
        step = 1.0
        previous = np.inf
        for _ in range(50):
            gradient = self.log(points, mean).mean(axis=0)
            size = float(np.linalg.norm(gradient))
            if size < 1e-4:
                break
            step = step if size < previous else step / 2
            previous = size
            mean = self.exp(step * gradient, mean)
        return mean

    def log(self, points: NDArray[Any], base: NDArray[Any]) -> NDArray[Any]:
        whiten = np.linalg.inv(np.linalg.cholesky(base))
        logarithms = _matrix_function(_log_eigenvalues, whiten @ points @ whiten.conj().T)
        return logarithms.reshape(len(points), -1)

    def exp(self, vector: NDArray[Any], base: NDArray[Any]) -> NDArray[Any]:
        factor = np.linalg.cholesky(base)
        point = factor @ _matrix_function(np.exp, vector.reshape(base.shape)) @ factor.conj().T
        return (point + point.conj().T) / 2

    def conform(self, priors: NDArray[Any], point_shape: tuple[int, ...]) -> NDArray[Any]:
        """Accept matrices, flattened matrices, or upper triangles such as xx xy xz yy yz zz."""
        rows, cols = np.triu_indices(point_shape[0])
        if priors.shape[1:] != (len(rows),):
            return super().conform(priors, point_shape)
        matrices = np.empty((len(priors), *point_shape))
        matrices[:, rows, cols] = matrices[:, cols, rows] = priors
        return matrices

    def check(self, point_shape: tuple[int, ...]) -> None:
        if point_shape != (math.isqrt(math.prod(point_shape)),) * 2:
            raise InputError(
                "tensors need a square matrix in the last two axes, but each pixel has "
                f"shape {format_shape(point_shape)}; move the matrix to those axes, or choose "
                "another manifold"
            )


class Hermitian(SPD):
    """Complex Hermitian matrices in their real form, in which the filter holds them."""

    def distance(self, points: NDArray[Any], priors: NDArray[Any]) -> NDArray[Any]:
        # The real form has each eigenvalue twice.
        return super().distance(points, priors) * math.sqrt(0.5)

    def pairs(self, points: NDArray[Any]) -> Callable[[int], NDArray[Any]]:
        doubled = super().pairs(points)
        return lambda shift: doubled(shift) * math.sqrt(0.5)

    def conform(self, priors: NDArray[Any], point_shape: tuple[int, ...]) -> NDArray[Any]:
        """Accept real or complex matrices, flattened ones, or their upper triangles.

        A row of real numbers may also hold the real and the imaginary part of each entry in turn.
        """
        shape = (point_shape[0] // 2,) * 2
        if priors.shape[1:] == (2 * shape[0] ** 2,) and not np.iscomplexobj(priors):
            priors = priors[:, ::2] + 1j * priors[:, 1::2]
        real, imaginary = (SPD().conform(part, shape) for part in (priors.real, priors.imag))
        if priors.shape[1:] == (shape[0] * (shape[0] + 1) // 2,):
            imaginary = np.triu(imaginary) - np.tril(imaginary, -1)
        return real_form(real + 1j * imaginary)


def real_form(matrices: NDArray[Any]) -> NDArray[Any]:
    """Return [[A, -B], [B, A]] for each matrix A + iB. It is symmetric if that is Hermitian."""
    return np.block([[matrices.real, -matrices.imag], [matrices.imag, matrices.real]])


def complex_form(matrices: NDArray[Any]) -> NDArray[Any]:
    """Return the Hermitian matrices that have these real forms."""
    order = matrices.shape[-1] // 2
    lower_left = matrices[..., order:, :order]
    return matrices[..., :order, :order] + 0.5j * (lower_left - lower_left.swapaxes(-1, -2))


def anisotropy(tensors: NDArray[Any]) -> NDArray[Any]:
    """Return the fractional anisotropy of each tensor, and 0 for one that is zero or NaN."""
    order = tensors.shape[-1]
    tensors = tensors.astype(np.float64)
    with np.errstate(all="ignore"):
        ratio = np.trace(tensors, axis1=-2, axis2=-1) ** 2 / np.square(tensors).sum(axis=(-2, -1))
        return np.sqrt(np.clip(np.nan_to_num((order - ratio) / (order - 1)), 0, 1))


def _implementation(matrices: NDArray[Any]) -> Any:
    """Return the module that computes distances for matrices of this size."""
    return spd_closed if matrices.shape[-1] == 3 else spd_rotations


def _log_eigenvalues(eigenvalues: NDArray[Any]) -> NDArray[Any]:
    """Return the logarithms of eigenvalues, which are in rising order along the last axis."""
    # Rounding can take the smallest eigenvalue of a nearly singular matrix below zero.
    return np.log(np.maximum(eigenvalues, 1e-16 * eigenvalues[..., -1:]))


def _matrix_function(function: Callable[..., Any], matrices: NDArray[Any]) -> NDArray[Any]:
    """Apply a function to the eigenvalues of Hermitian matrices, and keep their eigenvectors."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * function(values)[..., None, :]) @ vectors.conj().swapaxes(-1, -2)
