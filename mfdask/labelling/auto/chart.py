"""Coordinates in which classes are fitted, and the fit itself.

The coordinates are those directions of the tangent space in which the field varies most, measured
against its noise. In them the noise has the variance 1 in every direction.
"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from mfdask.manifolds import Axis, Distances, Euclidean, Manifold, Orientation, Product
from mfdask.manifolds.base import as_columns
from mfdask.manifolds.class_shapes import (
    ClassShapes,
    origin_at,
    student_distances,
    tangent_columns,
)

Floats = NDArray[np.float64]
# How classes are told apart, from the fewest parameters to the most: by the manifold's distance,
# by one shape that is pulled towards that distance's ball, by one shape, by a shape for each,
# or by their surroundings. Stored models can have all of these.
ClassModel = Literal["plain", "rounded", "shared", "own", "context"]

# More coordinates cost time in every pixel, and few marks cannot fit them.
MOST_COORDINATES = 32
# Beyond these, the fit would take too long, and its model would be too large to send to workers.
_MOST_ENTRIES = 1024
_MOST_CLASSES = 64
# The shared shape has this share of the noise's shape.
_NOISE_SHARE = 0.3
# In a class's own shape, the weight of the shared one, as pixels for each coordinate.
_PIXELS_PER_COORDINATE = 30


def can_have_shapes(manifold: Manifold, points: NDArray[Any], count: int) -> bool:
    """Return whether shapes can be fitted to `count` classes of such points."""
    return (
        _has_one_chart(manifold) and points[0].size <= _MOST_ENTRIES and 1 < count <= _MOST_CLASSES
    )


def _has_one_chart(manifold: Manifold) -> bool:
    """Return whether one tangent space can hold all points. A symmetry would tear it."""
    if isinstance(manifold, Product):
        return all(_has_one_chart(part) for part, _ in manifold.parts)
    has_log = type(manifold).log is not Manifold.log
    return has_log and not isinstance(manifold, Axis | Orientation | Distances)


@dataclass(frozen=True)
class TangentSpace:
    """The tangent space of a manifold at a point in the middle of a field's values."""

    manifold: Manifold
    base: Floats
    reach: float  # a longer vector is a gross outlier, such as a fill value

    @classmethod
    def around(cls, manifold: Manifold, points: NDArray[Any]) -> "TangentSpace":
        if type(manifold) is Euclidean:
            base = np.median(points.astype(np.float64), axis=0)
        else:
            base = np.asarray(manifold.mean(points[:: len(points) // 256 + 1]), np.float64)
        sizes = np.abs(cls(manifold, base, 1e100).vectors(points)).max(axis=1)
        sizes = sizes[sizes > 0]
        return cls(manifold, base, 30 * float(np.quantile(sizes, 0.95)) if len(sizes) else 1e100)

    def vectors(self, points: NDArray[Any]) -> Floats:
        """Return a row for each valid point. That of a gross outlier is NaN."""
        origin = origin_at(self.manifold, self.base)
        rows = tangent_columns(self.manifold, points, origin)[:, : len(points)].T
        return np.where((np.abs(rows) <= self.reach).all(axis=1, keepdims=True), rows, np.nan)

    def point(self, vector: Floats) -> Floats:
        return np.asarray(self.manifold.exp(vector, self.base), np.float64)


def finite_rows(rows: Floats) -> Floats:
    return rows[np.isfinite(rows).all(axis=1)]


def find_basis(
    vectors: Floats, differences: Floats, *, mixed_units: bool, most: int = MOST_COORDINATES
) -> Floats:
    """Return the basis of the coordinates, the most telling first. It is empty for a flat field.

    `differences` are between pixels that mostly share a class. `mixed_units` says that the entries
    of a vector may differ in size by many orders of magnitude.
    """
    vectors, differences = finite_rows(vectors), finite_rows(differences)
    if min(len(vectors), len(differences)) < 8 or not np.ptp(vectors, axis=0).any():
        return np.empty((0, vectors.shape[1]))
    sizes = np.where(np.ptp(vectors, axis=0) > 0, vectors.std(axis=0), np.inf)
    sizes = sizes if mixed_units else np.full_like(sizes, vectors.std(axis=0).max())
    variances, axes = np.linalg.eigh(_second_moments((vectors - vectors.mean(axis=0)) / sizes))
    # Smaller variances are rounding errors, as between the two halves of a symmetric matrix.
    real = variances > 1e-9 * variances[-1]
    white = (axes[:, real] / np.sqrt(variances[real])).T / sizes
    noise, directions = np.linalg.eigh(_noise_scatter(differences @ white.T))
    basis = (directions / np.sqrt(noise)).T[:most] @ white
    # The sign of an eigenvector is arbitrary, and must not change with the unit of the field.
    weights = basis * np.where(np.isfinite(sizes), sizes, 0)
    return basis * np.sign(weights @ np.sqrt(np.arange(2, 2 + len(sizes))))[:, None]


def _second_moments(rows: Floats) -> Floats:
    return rows.T @ rows / len(rows)


def _noise_scatter(differences: Floats) -> Floats:
    """Return half the scatter of differences, in which those across borders weigh little."""
    size = differences.shape[1]
    # The field itself has the variance 1 here. A field without noise gets this much.
    floor = 1e-4 * np.eye(size)
    scatter = _second_moments(differences) + floor
    for _ in range(4):
        squares = ((differences @ np.linalg.inv(scatter)) * differences).sum(axis=1)
        weights = (4 + size) / (4 + squares)
        scatter = _second_moments(differences * np.sqrt(weights)[:, None]) + floor
    return scatter / 2


@dataclass(frozen=True)
class Fit:
    """Classes in coordinates: their centres, and the whitening of one shape or of one for each."""

    centres: Floats
    whitening: Floats  # (1 or K, coordinates, coordinates)

    def distances(self, coordinates: Floats) -> Floats:
        """Return the (K, n) distances of rows of coordinates."""
        centres, whitening = self.centres, self.whitening
        if len(whitening) == 1:
            coordinates, centres = coordinates @ whitening[0].T, centres @ whitening[0].T
        columns = as_columns(coordinates, np.float64)
        rows = student_distances(columns, centres, whitening if len(whitening) > 1 else None)
        return rows[:, : len(coordinates)]

    def shapes(self, space: TangentSpace, basis: Floats) -> ClassShapes:
        origin = origin_at(space.manifold, space.base)
        if len(self.whitening) == 1:
            return ClassShapes(origin, self.whitening[0] @ basis)
        return ClassShapes(origin, basis, self.whitening)


def fit_classes(members: list[Floats]) -> Fit:
    """Fit a centre and a shape to the coordinates of each class's pixels.

    The fewer pixels a class has, the nearer its shape is to one that all classes share.
    """
    size = members[0].shape[1]
    centres = np.array([rows.mean(axis=0) for rows in members])
    own = np.array([_second_moments(rows - rows.mean(axis=0)) for rows in members])
    shared = (1 - _NOISE_SHARE) * own.mean(axis=0) + _NOISE_SHARE * np.eye(size)
    counts = np.array([len(rows) for rows in members])[:, None, None]
    trust = counts / (counts + _PIXELS_PER_COORDINATE * size)
    scatters = trust * own + (1 - trust) * shared
    return Fit(centres, np.tril(np.linalg.inv(np.linalg.cholesky(scatters))))
