"""A few channels of variance 1 that stand for the points of any manifold."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.manifolds import Euclidean, Manifold, spd_rotations
from mfdask.manifolds.base import POINTS_PER_CHECK, as_columns, distance_rows, replace_missing
from mfdask.manifolds.class_shapes import holds_matrices, project

# Each further channel costs time and memory at every level, and few marks cannot fit it.
MOST_CHANNELS = 12
# A fill value or a hot pixel counts as this many standard deviations, so that it spoils few means.
_LARGEST = 8.0
# The measures of a matrix start with this many that do not depend on its directions.
_INVARIANTS = 4


@dataclass(frozen=True)
class Channels:
    """An affine map of the `measures` of points."""

    landmarks: NDArray[np.float64]
    centre: NDArray[np.float64]
    basis: NDArray[np.float64]  # (channels, measures)

    @classmethod
    def fit(cls, manifold: Manifold, points: NDArray[Any], landmarks: NDArray[Any]) -> "Channels":
        """Return the principal components of the measures of some points, each in its own unit.

        The invariants of matrices stay unmixed, since a tissue is known by them in any direction.
        """
        if holds_matrices(manifold):
            landmarks = np.eye(points.shape[-1])[None]
        landmarks = np.array(landmarks[: 0 if isinstance(manifold, Euclidean) else None], float)
        rows = np.clip(measures(manifold, points, landmarks)[:, : len(points)], -1e150, 1e150)
        low, middle, high = np.quantile(rows, [0.02, 0.5, 0.98], axis=1, keepdims=True)
        reach = np.where(high > low, high - low, np.inf)
        rows = np.clip(rows, middle - reach, middle + reach)
        centre, spread = rows.mean(axis=1), rows.std(axis=1)
        kept = _INVARIANTS if holds_matrices(manifold) else 0
        # The measures of matrices have no unit, so a tiny spread is that of rounding errors.
        scaling = np.diag(
            1 / np.where(np.ptp(rows, axis=1) > (1e-4 if kept else 0), spread, np.inf)
        )
        rest = scaling[kept:] @ (rows - centre[:, None])
        axes, sizes, _ = np.linalg.svd(rest / np.sqrt(len(points)), full_matrices=False)
        # Smaller components are rounding errors, as in a grey image that is stored as RGB.
        count = np.clip(np.count_nonzero(sizes > 1e-3 * sizes[0]), 1, MOST_CHANNELS - kept)
        # The sign of an axis is arbitrary, and must not change with the unit of the field.
        axes *= np.where(np.sqrt(np.arange(2, 2 + len(axes))) @ axes < 0, -1, 1)
        principal = (axes[:, :count] / np.maximum(sizes[:count], 1e-3)).T @ scaling[kept:]
        # The main channels of matrices are their size, their anisotropy and one of direction.
        parts = scaling[: kept // 2], principal[:1], scaling[kept // 2 : kept], principal[1:]
        basis = np.concatenate(parts)
        return cls(landmarks, centre, basis[basis.any(axis=1)] if basis.any() else basis[:1])

    def __call__(
        self, manifold: Manifold, points: NDArray[Any], known: NDArray[np.bool_]
    ) -> NDArray[np.float32]:
        """Return the channels of n points as (channels, n), with 0 for those that are not known."""
        result = np.zeros((len(self.basis), len(points)), np.float32)
        for start in range(0, len(points), POINTS_PER_CHECK):
            part = slice(start, start + POINTS_PER_CHECK)
            if known[part].any():
                valid = replace_missing(points[part], known[part])
                with np.errstate(over="ignore", invalid="ignore"):
                    columns = measures(manifold, valid, self.landmarks) - self.centre[:, None]
                channels = project(columns, self.basis)[:, : len(valid)]
                # Unlike `clip`, these also replace the NaN that an overflow can leave.
                channels = np.fmax(np.fmin(channels, _LARGEST), -_LARGEST)
                np.copyto(result[:, part], channels, where=known[part], casting="same_kind")
        return result


def measures(manifold: Manifold, points: NDArray[Any], landmarks: NDArray[Any]) -> NDArray[Any]:
    """Return numbers that tell valid points apart, as padded columns.

    A vector gives its entries. A matrix X gives its log trace, its anisotropy, its largest and
    least log eigenvalue, and the traceless part of Log(W X W'), where the one landmark W turns it
    into the model's frame. Any other point gives its distances to the landmarks.
    """
    if isinstance(manifold, Euclidean):
        return as_columns(points, np.float64)
    if not holds_matrices(manifold):
        return as_columns(distance_rows(manifold, points, landmarks).T, np.float64)
    logs = spd_rotations.spectra(points)[0].T
    ratios = np.exp(logs - logs[0])
    total, squares = sum(ratios), sum(ratios * ratios)
    anisotropy = np.sqrt(np.maximum(1 - total * total / (len(logs) * squares), 0))
    invariants = np.column_stack([logs[0] + np.log(total), anisotropy, logs[0], logs[-1]])
    logarithms = spd_rotations.logarithms(points, np.array(landmarks[0], order="C"))
    logarithms[:: len(logs) + 1, : len(points)] -= sum(logs) / len(logs)
    return np.concatenate([as_columns(invariants, np.float64), logarithms])
