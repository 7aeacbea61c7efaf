"""The manifold of directions without a sign, such as those of fibres."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError, format_shape
from mfdask.manifolds.base import Manifold
from mfdask.manifolds.orientation import Orientation

# A quaternion has no sign either, so without symmetry its distance is that of axes.
_WITHOUT_SYMMETRY = Orientation("-1")


class Axis(Manifold):
    """Vectors of two or three components, of which neither the length nor the sign counts.

    The distance is the angle arccos |<u, v>| in radians. Cutoffs and cover radii are in degrees.
    """

    name = "axis"
    point_ndim = 1
    unit = math.pi / 180

    def distance(self, points: NDArray[Any], priors: NDArray[Any]) -> NDArray[Any]:
        return _WITHOUT_SYMMETRY.distance(_as_quaternions(points), _as_quaternions(priors))

    def pairs(self, points: NDArray[Any]) -> Callable[[int], NDArray[Any]]:
        return _WITHOUT_SYMMETRY.pairs(_as_quaternions(points))

    def valid(self, points: NDArray[Any]) -> NDArray[np.bool_]:
        with np.errstate(over="ignore"):
            squares = _dot(points, points)
        return (squares > 0) & (squares < math.inf)

    def mean(self, points: NDArray[Any]) -> NDArray[Any]:
        """Return the Riemannian mean, by gradient descent from the main axis of the scatter."""
        units = _normalised(points)
        mean = np.linalg.eigh(units.T @ units)[1][:, -1]
        for _ in range(50):
            gradient = self.log(units, mean).mean(axis=0)
            mean = self.exp(gradient, mean)
            if np.linalg.norm(gradient) < 1e-4:
                break
        return _with_usual_sign(mean)

    def log(self, points: NDArray[Any], base: NDArray[Any]) -> NDArray[Any]:
        units, base = _normalised(points), _normalised(base)
        cosines = _dot(units, base)
        across = units - cosines[:, None] * base
        sines = np.sqrt(_dot(across, across))
        angles = np.copysign(np.arctan2(sines, np.abs(cosines)), cosines)
        return across * (angles / np.where(sines > 0, sines, 1))[:, None]

    def exp(self, vector: NDArray[Any], base: NDArray[Any]) -> NDArray[Any]:
        angle = np.linalg.norm(vector)
        return _normalised(np.cos(angle) * _normalised(base) + np.sinc(angle / np.pi) * vector)

    def conform(self, priors: NDArray[Any], point_shape: tuple[int, ...]) -> NDArray[Any]:
        with np.errstate(all="ignore"):
            return _with_usual_sign(_normalised(super().conform(priors, point_shape)))

    def check(self, point_shape: tuple[int, ...]) -> None:
        if point_shape not in ((2,), (3,)):
            raise InputError(
                "the manifold axis needs vectors or tensors of two or three dimensions in the last "
                f"axes, but each pixel has shape {format_shape(point_shape)}"
            )


def _dot(a: NDArray[Any], b: NDArray[Any]) -> NDArray[np.float64]:
    """Return the dot products along the last axis. BLAS would round them by their position."""
    return np.asarray(sum(a[..., n].astype(np.float64) * b[..., n] for n in range(a.shape[-1])))


def _normalised(vectors: NDArray[Any]) -> NDArray[np.float64]:
    return vectors / np.sqrt(_dot(vectors, vectors))[..., None]


def _with_usual_sign(vectors: NDArray[Any]) -> NDArray[Any]:
    """Return the vectors with the sign that makes the largest component positive."""
    largest = np.take_along_axis(vectors, np.abs(vectors).argmax(axis=-1)[..., None], axis=-1)
    # Adding 0.0 turns -0.0 into 0.0.
    return vectors * np.sign(largest) + 0.0


def _as_quaternions(vectors: NDArray[Any]) -> NDArray[Any]:
    vectors = np.asarray(vectors)
    quaternions = np.zeros((len(vectors), 4))
    quaternions[:, : vectors.shape[1]] = vectors
    return quaternions
