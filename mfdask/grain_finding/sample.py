"""What a sample of neighbouring points says about a map: its noise, and what zero angles mean."""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.crystal.misorientation import Symmetries, align
from mfdask.grid.boxes import Shape

# The median misorientation, in degrees, of two points whose noise is 1° about each axis.
_MEDIAN_OF_PAIRS = 2.175
# Neighbours with a larger misorientation, in degrees, are in different grains or are misindexed.
# So they say nothing about the noise.
_NOISE_LIMIT = 12.0
# Fewer pairs may all lie across one grain boundary.
_FEWEST_PAIRS = 16
# Points of a grain fit their neighbours at least this often, compared with the other points.
_LEAST_FIT_OF_A_GRAIN = 0.75


class Pairs(NamedTuple):
    """Pairs of indexed neighbours."""

    angles: NDArray[np.float64]  # the misorientation in degrees, or infinity between two phases
    is_zero: NDArray[np.bool_]  # (pair, 2): whether the point has the Euler angles 0, 0, 0


def patch_offsets(shape: Shape) -> NDArray[np.intp]:
    """Return a point and its eight neighbours in the plane of the two longest axes.

    The first neighbour is the next point along the longest axis.
    """
    axes = np.argsort(shape, kind="stable")[-2:]
    offsets = np.zeros((9, len(shape)), np.intp)
    offsets[:, axes] = list(product((0, 1, -1), repeat=2))
    return offsets


def compare_pairs(points: NDArray[np.floating], symmetry: Symmetries) -> Pairs:
    """Compare neighbours, given with the shape (n, 2, 4), or (n, 2, 5) with phases."""
    points = points[np.isfinite(points).all(axis=(1, 2))]
    phases = points[..., 4] if points.shape[2] == 5 else np.ones(points.shape[:2])
    quaternions = points[..., :4] / np.linalg.norm(points[..., :4], axis=2, keepdims=True)
    _, angles = align(quaternions[:, 0], quaternions[:, 1], phases[:, 0], symmetry=symmetry)
    angles[phases[:, 0] != phases[:, 1]] = np.inf
    return Pairs(angles, is_zero=~quaternions[..., 1:].any(axis=2))


def estimate_noise(pairs: Pairs) -> float:
    """Return the noise in degrees about each axis, or 0 if too few pairs are usable."""
    angles = pairs.angles[(pairs.angles < _NOISE_LIMIT) & ~pairs.is_zero.any(axis=1)]
    if len(angles) < _FEWEST_PAIRS:
        return 0.0
    return round(float(np.median(angles)) / _MEDIAN_OF_PAIRS, 2)


def zeros_are_unindexed(pairs: Pairs) -> bool:
    """Return whether the points with the Euler angles 0, 0, 0 stand for failed indexing.

    Noise makes exact zeros all but impossible, even in a grain of the cube orientation. So in a
    noisy map they are real only if they fit the other points beside them. In a map without noise,
    they are real unless they are more scattered than the points of grains.
    """
    fits = pairs.angles < _NOISE_LIMIT
    zeros = pairs.is_zero.sum(axis=1)
    if estimate_noise(pairs):
        return not (zeros == 1).any() or bool(fits[zeros == 1].mean() <= 0.5)
    if min(zeros.sum(), (zeros == 0).sum()) < _FEWEST_PAIRS:
        return False
    of_zeros, of_others = (np.average(fits, weights=n) for n in (zeros, 2 * (zeros == 0)))
    return bool(of_zeros < _LEAST_FIT_OF_A_GRAIN * of_others)
