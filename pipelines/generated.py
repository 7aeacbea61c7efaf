"""Noisy fields with known classes, for the pipelines, the benchmarks and the tests.

Each field is made of the Voronoi cells of random sites. The same seed gives the same field.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation


class Sample(NamedTuple):
    """A generated field, the true value of each class, and each pixel's true class."""

    field: np.ndarray
    priors: np.ndarray
    truth: np.ndarray


def cells(shape: tuple[int, ...], count: int, rng: np.random.Generator) -> np.ndarray:
    """Return for each pixel the number of the nearest of `count` random sites."""
    sites = KDTree(rng.random((count, len(shape))) * shape)
    return sites.query(np.stack(np.indices(shape, np.float32), axis=-1))[1]


def _classes(shape: tuple[int, ...], count: int, k: int, rng: np.random.Generator) -> np.ndarray:
    return (rng.permutation(count) % k)[cells(shape, count, rng)]


def colours(shape: tuple[int, ...], count: int, k: int, noise: float, seed: int = 0) -> Sample:
    """Return `count` cells in `k` random colours, with Gaussian noise."""
    rng = np.random.default_rng(seed)
    priors, truth = rng.random((k, 3)), _classes(shape, count, k, rng)
    return Sample((priors[truth] + rng.normal(0, noise, (*shape, 3))).astype("f4"), priors, truth)


def _exp_of_noise(shape: tuple[int, ...], order: int, sigma: float, rng: np.random.Generator):
    noise = rng.normal(0, sigma, (*shape, order, order))
    values, vectors = np.linalg.eigh((noise + noise.swapaxes(-1, -2)) / 2)
    return (vectors * np.exp(values)[..., None, :]) @ vectors.swapaxes(-1, -2)


def tensors(
    shape: tuple[int, ...], count: int, k: int, noise: float, seed: int = 0, order: int = 3
) -> Sample:
    """Return `count` cells in `k` random tensors, with Gaussian noise in the tangent space."""
    rng = np.random.default_rng(seed)
    priors, truth = _exp_of_noise((k,), order, 0.5, rng), _classes(shape, count, k, rng)
    root = np.linalg.cholesky(priors)[truth]
    field = root @ _exp_of_noise(shape, order, noise, rng) @ root.swapaxes(-1, -2)
    return Sample(field.astype("f4"), priors, truth)


def orientations(
    shape: tuple[int, ...],
    count: int,
    k: int,
    noise: float,
    seed: int = 0,
    *,
    wild: float = 0.0,
    unindexed: float = 0.0,
) -> Sample:
    """Return a cubic polycrystal of `count` cells in `k` orientations, as quaternions (w, x, y, z).

    `noise` is the standard deviation, in degrees, of a rotation about each axis. The share `wild`
    of the points is misindexed as a random orientation, and the share `unindexed` is NaN. Each
    point is given as a random one of its symmetric copies.
    """
    rng = np.random.default_rng(seed)
    priors = Rotation.from_quat(rng.normal(size=(k, 4)))
    truth = _classes(shape, count, k, rng)
    size = int(np.prod(shape))
    errors = Rotation.from_rotvec(rng.normal(0, noise, (size, 3)), degrees=True)
    copies = Rotation.create_group("O")[rng.integers(24, size=size)]
    field = (priors[truth.ravel()] * errors * copies).as_quat(scalar_first=True)
    chance = rng.random(size)
    misindexed = rng.normal(size=(np.count_nonzero(chance < wild), 4))
    field[chance < wild] = misindexed / np.linalg.norm(misindexed, axis=1, keepdims=True)
    field[chance > 1 - unindexed] = np.nan
    return Sample(field.reshape(*shape, 4).astype("f4"), priors.as_quat(scalar_first=True), truth)
