"""Algorithm 1 as the paper writes it: a dense n x K array in float64, with NumPy and SciPy.

It shares no code with mfdask.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, special


class Result(NamedTuple):
    labels: np.ndarray
    entropy: np.ndarray
    stop_reason: str

    @property
    def iterations(self):
        return len(self.entropy)


def separable(profiles):
    """The function that averages an array of shape (*grid, K) with one profile per axis."""

    def average(values):
        for axis, profile in enumerate(profiles):
            values = ndimage.correlate1d(values, profile / profile.sum(), axis, mode="reflect")
        return values

    return average


def uniform(*sizes):
    return separable([np.ones(size) for size in sizes])


def gaussian(*sigmas, size=None):
    radii = [int(3 * sigma) if size is None else size // 2 for sigma in sigmas]
    return separable(
        [
            np.exp(-(np.arange(-r, r + 1) ** 2) / (2 * sigma**2))
            for r, sigma in zip(radii, sigmas, strict=True)
        ]
    )


def project(v, epsilon):
    """The Kullback-Leibler projection of rows of sum 1 onto {every entry >= epsilon}."""
    floored = v <= epsilon
    while True:
        free = np.where(floored, 0, v).sum(axis=-1, keepdims=True)
        w = v * ((1 - epsilon * floored.sum(axis=-1, keepdims=True)) / free)
        more = floored | (w <= epsilon)
        if np.array_equal(more, floored):
            return np.where(floored, epsilon, w)
        floored = more


def label(
    distances,
    rho,
    alpha=None,
    *,
    mask=None,
    epsilon=1e-10,
    tolerance=1e-3,
    max_iterations=1000,
    cutoff=None,
    scale=1.0,
):
    """Label from distances of shape (*grid, K), which are NaN at missing pixels."""
    if cutoff is not None:
        distances = np.minimum(distances, cutoff)
    distances = scale * np.where(np.isnan(distances), 0.0, distances)
    outside = np.zeros(distances.shape[:-1], bool) if mask is None else ~mask
    distances[outside] = 0
    log_w = special.log_softmax(-(alpha or rho)(distances), axis=-1)
    log_w[outside] = 0
    entropy, reason = [], "max_iterations"
    while len(entropy) < max_iterations:
        w = project(special.softmax(log_w + rho(log_w), axis=-1), epsilon)
        old, log_w = log_w, np.log(w)
        entropy.append(-(w * log_w).sum(axis=-1)[~outside].mean())
        log_w[outside] = 0
        if entropy[-1] < tolerance:
            reason = "tolerance"
            break
        # The costly test for a stall can pass only once the entropy has all but stopped.
        steady = len(entropy) < 2 or abs(entropy[-1] - entropy[-2]) < 1e-3 * entropy[-1]
        if steady and _at_rest(old, log_w):
            reason = "stalled"
            break
    return Result(np.where(outside, -1, log_w.argmax(axis=-1)), np.array(entropy), reason)


def _at_rest(old, new):
    old, new = (x - x.min(axis=-1, keepdims=True) for x in (old, new))
    return (np.abs(new - old) <= 1e-5 * new.max(axis=-1, keepdims=True)).all()


def euclidean(field, priors):
    return np.stack([np.linalg.norm(field - prior, axis=-1) for prior in priors], axis=-1)


def spd(field, priors):
    """Distances of (*grid, r, r) matrices; NaN where one is not positive definite."""
    known = np.isfinite(field).all(axis=(-2, -1))
    known[known] = np.linalg.eigvalsh(field[known])[:, 0] > 0
    distances = np.full((*known.shape, len(priors)), np.nan)
    for k, prior in enumerate(priors):
        whiten = np.linalg.inv(np.linalg.cholesky(prior))
        values = np.linalg.eigvalsh(whiten @ field[known] @ whiten.T)
        distances[known, k] = np.linalg.norm(np.log(values), axis=-1)
    return distances


def orientation(field, priors, groups, between=1.0):
    """Distances of (*grid, 5) quaternions with phases; `groups` has SciPy's name for each phase."""
    from scipy.spatial.transform import Rotation

    distances = np.empty((*field.shape[:-1], len(priors)))
    unit = field[..., :4] / np.linalg.norm(field[..., :4].astype(float), axis=-1, keepdims=True)
    for k, prior in enumerate(priors):
        group = Rotation.create_group(groups[int(prior[4]) - 1])
        copies = (Rotation.from_quat(prior[:4], scalar_first=True) * group).as_quat(
            scalar_first=True
        )
        angle = np.arccos(np.minimum(np.abs(unit @ copies.T).max(axis=-1), 1))
        distances[..., k] = np.where(field[..., 4] == prior[4], angle, between)
    distances[np.isnan(field).any(axis=-1)] = np.nan
    return distances
