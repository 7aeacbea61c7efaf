"""Symmetric positive definite matrices: diffusion tensors and covariances."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError, format_shape
from mfdask.manifolds import spd_closed, spd_rotations
from mfdask.manifolds.base import Manifold, Measurer


class SPD(Manifold):
    """Symmetric positive definite r x r matrices, with the affine-invariant distance.

    The distance is the Frobenius norm of Log(X^-1/2 Y X^-1/2), so it has no unit. A matrix that
    is not symmetric or not positive definite is missing; one that is all zero is masked.
    """

    name = "spd"
    point_ndim = 2

    def distance(self, points: NDArray[Any], priors: NDArray[Any]) -> NDArray[Any]:
        points, priors = np.asarray(points), np.asarray(priors)
        return _kernels(points).distances(points, priors)[:, : len(points)].T

    def pairs(self, points: NDArray[Any]) -> Callable[[int], NDArray[Any]]:
        return _kernels(points).pairs(points)

    def valid(self, points: NDArray[Any]) -> NDArray[np.bool_]:
        bits = _kernels(points).definite(points).view(np.uint8)
        return np.unpackbits(bits, bitorder="little", count=len(points)).view(np.bool_)

    def _measurer(self, priors: NDArray[Any], cutoff: float) -> Measurer:
        if type(self) is not SPD or _kernels(priors) is not spd_closed:
            return super()._measurer(priors, cutoff)
        everyone = np.arange(len(priors))
        # Tensors in float32 hold no more than that of their distances either.
        return lambda points: (everyone, spd_closed.distances(points, priors, rough=True))

    def mean(self, points: NDArray[Any]) -> NDArray[Any]:
        """The Riemannian (Karcher) mean, by gradient descent from the log-Euclidean one."""
        points = points.astype(np.float64)
        mean = _apply(np.exp, _apply(_log, points).mean(axis=0))
        step, previous = 1.0, np.inf
        for _ in range(50):
            gradient = self.log(points, mean).mean(axis=0)
            size = float(np.linalg.norm(gradient))
            if size < 1e-4:
                break
            step, previous = (step if size < previous else step / 2), size
            mean = self.exp(step * gradient, mean)
        return mean

    def log(self, points: NDArray[Any], base: NDArray[Any]) -> NDArray[Any]:
        whiten = np.linalg.inv(np.linalg.cholesky(base))
        return _apply(_log, whiten @ points @ whiten.T).reshape(len(points), -1)

    def exp(self, vector: NDArray[Any], base: NDArray[Any]) -> NDArray[Any]:
        factor = np.linalg.cholesky(base)
        point = factor @ _apply(np.exp, vector.reshape(base.shape)) @ factor.T
        return (point + point.T) / 2

    def conform(self, priors: NDArray[Any], point_shape: tuple[int, ...]) -> NDArray[Any]:
        """Also takes rows that hold the upper triangle: xx xy xz yy yz zz."""
        rows, cols = np.triu_indices(point_shape[0])
        if priors.shape[1:] != (len(rows),):
            return super().conform(priors, point_shape)
        matrices = np.empty((len(priors), *point_shape))
        matrices[:, rows, cols] = matrices[:, cols, rows] = priors
        return matrices

    def check(self, point_shape: tuple[int, ...]) -> None:
        if point_shape != (math.isqrt(math.prod(point_shape)),) * 2:
            raise InputError(
                f"spd needs a square matrix in the last two axes, not {format_shape(point_shape)}"
            )


def anisotropy(tensors: NDArray[Any]) -> NDArray[Any]:
    """The fractional anisotropy, and 0 where there is no tensor."""
    order, tensors = tensors.shape[-1], tensors.astype(np.float64)
    with np.errstate(all="ignore"):
        ratio = np.trace(tensors, axis1=-2, axis2=-1) ** 2 / np.square(tensors).sum(axis=(-2, -1))
        return np.sqrt(np.clip(np.nan_to_num((order - ratio) / (order - 1)), 0, 1))


def _kernels(matrices: NDArray[Any]) -> Any:
    return spd_closed if matrices.shape[-1] == 3 else spd_rotations


def _log(eigenvalues: NDArray[Any]) -> NDArray[Any]:
    # Rounding can take the smallest eigenvalue of a nearly singular matrix below zero.
    return np.log(np.maximum(eigenvalues, 1e-16 * eigenvalues[..., -1:]))


def _apply(function: Callable[..., Any], matrices: NDArray[Any]) -> NDArray[Any]:
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * function(values)[..., None, :]) @ vectors.swapaxes(-1, -2)
