"""Algorithm 1 as the paper writes it: a dense n x K array in float64, with NumPy and SciPy.

It shares no code with mfdask.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse, special


class Result(NamedTuple):
    labels: np.ndarray
    entropy: np.ndarray
    stop_reason: str
    log_w: np.ndarray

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


def by_matrix(matrix):
    return lambda values: (matrix @ values.reshape(-1, values.shape[-1])).reshape(values.shape)


def nonlocal_matrix(
    field, ndim, pair, mask=None, neighbors=7, window=11, patch=3, patch_sigma=1.0, sigma=0.2
):
    """P as a sparse matrix. `pair` gives the distances between two fields; NaN where missing."""
    shape, radius = field.shape[:ndim], window // 2
    mask = np.ones(shape, bool) if mask is None else mask
    rim = [(patch + radius,) * 2] * ndim
    padded = np.pad(field, rim + [(0, 0)] * (field.ndim - ndim), "symmetric").astype(float)
    padded[~np.pad(mask, rim, "symmetric")] = np.nan
    numbers = np.pad(
        np.where(mask, np.arange(mask.size).reshape(shape), -1), radius, constant_values=-1
    )
    offsets = sorted(product(range(-radius, radius + 1), repeat=ndim), key=lambda o: np.dot(o, o))

    def moved(array, offset, extra):
        return array[
            tuple(
                slice(radius + o, radius + o + n + extra)
                for o, n in zip(offset, shape, strict=True)
            )
        ]

    blur, inner = (
        gaussian(*[patch_sigma] * ndim, size=2 * patch + 1),
        (slice(patch, -patch or None),) * ndim,
    )
    here = moved(padded, offsets[0], 2 * patch)
    others = np.stack([moved(numbers, o, 0).ravel() for o in offsets], axis=1)
    distances = np.zeros(others.shape)
    for n, offset in enumerate(offsets[1:], 1):
        distances[:, n] = blur(np.nan_to_num(pair(here, moved(padded, offset, 2 * patch))))[
            inner
        ].ravel()
    distances[(others < 0) | ~mask.reshape(-1, 1)] = np.inf
    picks = np.argsort(distances, axis=1, kind="stable")[:, :neighbors]
    distances, others = (np.take_along_axis(a, picks, 1) for a in (distances, others))
    real = np.isfinite(distances)
    weights = np.exp(-distances[real] / (2 * sigma**2))
    picked = sparse.csr_array((weights, (np.nonzero(real)[0], others[real])), (mask.size,) * 2)
    both = picked.maximum(picked.T)
    return sparse.diags_array(1 / np.maximum(both.sum(axis=1), 1)) @ both


def hexagonal_matrix(shape, shifted, weight, rings):
    """P on a hexagonal grid, from its points' places. Rows and columns are mirrored."""
    numbers = np.pad(np.arange(np.prod(shape)).reshape(shape), rings + 1, "symmetric")
    rows, columns = np.indices(numbers.shape) - rings - 1
    x, y = columns + 0.5 * (rows % 2 == (shifted == "odd")), rows * np.sqrt(3) / 2
    matrix = np.zeros((np.prod(shape),) * 2)
    for i, j in np.ndindex(shape):
        at = i + rings + 1, j + rings + 1
        distance = np.hypot(x - x[at], y - y[at])
        near = distance < rings + 1e-6
        np.add.at(matrix[numbers[at]], numbers[near], weight(distance[near]))
    return matrix / matrix.sum(axis=1, keepdims=True)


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


def add(v, epsilon):
    w = v - v.min(axis=-1, keepdims=True) + epsilon
    return w / w.sum(axis=-1, keepdims=True)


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
    variant="paper",
):
    """Label from distances of shape (*grid, K), which are NaN at missing pixels."""
    if cutoff is not None:
        distances = np.minimum(distances, cutoff)
    distances = scale * np.where(np.isnan(distances), 0.0, distances)
    outside = np.zeros(distances.shape[:-1], bool) if mask is None else ~mask
    distances[outside] = 0
    log_w = special.log_softmax(-(alpha or rho)(distances), axis=-1)
    log_w[outside] = 0
    start, entropy, reason = log_w, [], "max_iterations"
    while len(entropy) < max_iterations:
        old, log_u = log_w, log_w + rho(log_w)
        if "apss" in variant:
            log_u += start
        if epsilon == 0:
            log_w = special.log_softmax(log_u, axis=-1)
            w = np.exp(log_w)
        else:
            step = add if "additive" in variant else project
            w = step(special.softmax(log_u, axis=-1), epsilon)
            log_w = np.log(w)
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
    return Result(np.where(outside, -1, log_w.argmax(axis=-1)), np.array(entropy), reason, log_w)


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


def euclidean_pairs(a, b):
    return np.linalg.norm(a - b, axis=-1)


def spd_pairs(a, b):
    known = np.isfinite(a + b).all(axis=(-2, -1))
    values = np.linalg.eigvals(np.linalg.solve(a[known], b[known])).real
    distances = np.full(known.shape, np.nan)
    distances[known] = np.linalg.norm(np.log(values), axis=-1)
    return distances


def cubic_pairs(a, b):
    from scipy.spatial.transform import Rotation

    known = np.isfinite(a + b).all(axis=-1)
    first, second = (Rotation.from_quat(q[known][:, :4], scalar_first=True) for q in (a, b))
    dots = (first.inv() * second).as_quat() @ Rotation.create_group("O").as_quat().T
    distances = np.full(known.shape, np.nan)
    distances[known] = np.arccos(np.minimum(np.abs(dots).max(axis=-1), 1))
    return distances


def texture(image):
    """The mean and the covariance of the paper's five features in each pixel's 7 x 7 window."""
    smooth = np.pad(gaussian(0.5, 0.5)(image.astype(float)), 1, "symmetric")
    centre, left, right = smooth[1:-1, 1:-1], smooth[1:-1, :-2], smooth[1:-1, 2:]
    up, down = smooth[:-2, 1:-1], smooth[2:, 1:-1]
    features = [centre, (right - left) / 2, (down - up) / 2]
    features = np.stack([*features, left - 2 * centre + right, up - 2 * centre + down], axis=-1)
    padded = np.pad(features, [(3, 3), (3, 3), (0, 0)], "symmetric")
    windows = np.lib.stride_tricks.sliding_window_view(padded, (7, 7), (0, 1))
    windows = windows.reshape(*image.shape, 5, 49)
    deviations = windows - windows.mean(axis=-1, keepdims=True)
    return windows.mean(axis=-1), deviations @ deviations.swapaxes(-1, -2) / 48


def gaussian_matrix(shape, sigma, radius, shifted=None):
    """Return Gaussian weights within `radius` steps, from the positions of the pixels.

    `shifted` names the shifted rows of a hexagonal grid. The grid is not mirrored, so the weights
    of a pixel near its edge add up to less than 1. Some pixel must be clear of all edges.
    """
    positions = np.indices(shape, float).reshape(len(shape), -1)
    if shifted:
        positions[-1] += 0.5 * (positions[-2] % 2 == (shifted == "odd"))
        positions[-2] *= np.sqrt(3) / 2
    squared = sum((axis[:, None] - axis) ** 2 for axis in positions)
    weights = np.where(squared < radius**2 + 1e-6, np.exp(-squared / (2 * sigma**2)), 0)
    return sparse.csr_array(weights / weights.sum(axis=1).max())


def filter_among_candidates(labels, allowed, matrix, *, iterations, epsilon=1e-10):
    """Run the filter on some pixels only, each of which has its own set of possible labels.

    `labels` has one entry for each pixel: a fixed label, or -1. `allowed`, of shape (n, K), has
    the candidates of the pixels to be filtered, and is all False elsewhere. Pixels with neither a
    label nor candidates have no influence. Return W of the filtered pixels, and their entropies
    as (iteration, pixel).
    """
    free = allowed.any(axis=1)
    # One more label, which no pixel has, gives the value of those that are not candidates.
    allowed = np.pad(allowed[free], [(0, 0), (0, 1)])
    log_w = np.zeros((len(labels), allowed.shape[1]))
    log_w[labels >= 0] = np.log(epsilon)
    log_w[labels >= 0, labels[labels >= 0]] = 0

    def restricted(log_u):
        return special.softmax(np.where(allowed, log_u, log_u[:, -1:]), axis=-1)

    log_w[free] = np.log(restricted((matrix @ log_w)[free]))
    entropy = []
    for _ in range(iterations):
        w = project(restricted((log_w + matrix @ log_w)[free]), epsilon)
        log_w[free] = np.log(w)
        w = np.where(allowed, w, 0)
        w /= w.sum(axis=-1, keepdims=True)
        entropy.append(special.entr(w).sum(axis=-1))
    return w[:, :-1], np.array(entropy)


def polish_among_candidates(labels, allowed, matrix, *, start, sweeps, near, strength=5.0):
    """Return q of the pixels that have candidates, after mean-field sweeps from q = `start`.

    `labels` and `allowed` are as in `filter_among_candidates`. A fixed pixel counts more if its
    label has less than a third of the fixed pixels that the matrix `near` joins it to.
    """
    free = allowed.any(axis=1)
    q = (labels[:, None] == np.arange(allowed.shape[1])).astype(float)
    counts = (near > 0) @ q
    q *= np.maximum(counts.sum(axis=1, keepdims=True) / 3 / np.maximum(counts, 1), 1)
    q[free] = start
    for _ in range(sweeps):
        scores = np.where(allowed[free], strength * (matrix @ q)[free], -np.inf)
        q[free] = special.softmax(scores, axis=-1)
    return q[free]
