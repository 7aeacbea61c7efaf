"""N priors by k-means++ with the manifold's own mean, on a sample of small neighbourhoods.

Two things set it apart from k-means on pixels. A pixel that is far from its neighbours is left
out, so outliers capture no prior while small classes still do. And a pixel is assigned together
with the neighbours that the start A averages it with, which sees through strong noise.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.manifolds.base import Manifold, anywhere, batches, distance_rows, stand_ins
from mfdask.manifolds.euclidean import FLOAT32_MAX
from mfdask.weights import Separable, Weights

_ROUNDS = 20
_SUPPORT = 8
# More points would not move a mean by much, and Riemannian ones are slow.
_MEAN_OF = 768
# Float32 holds the squared distances between values of these sizes. Others need float64.
_SMALLEST, _LARGEST = 1e-12, 1e15


def sample_size(count: int) -> int:
    return min(max(8192, 160 * count), max(16384, 4 * count))


def neighbourhood(shape: tuple[int, ...]) -> NDArray[np.intp]:
    """The offsets that a sample brings along: 3, 3 x 3, or a voxel and its faces."""
    offsets = np.argwhere(np.ones([1 + 2 * (n > 1) for n in shape])) - np.greater(shape, 1)
    lengths = np.abs(offsets).sum(axis=1)
    return offsets[np.argsort(lengths, kind="stable")][: 7 if len(offsets) == 27 else None]


def pooled(offsets: NDArray[np.intp], weights: Weights) -> NDArray[np.bool_]:
    """Which of those neighbours weigh nearly as much as the pixel itself."""
    if not isinstance(weights, Separable):
        return np.abs(offsets).sum(axis=1) == 0
    ratios = [p[len(p) // 2 - 1] / p[len(p) // 2] if len(p) > 1 else 0 for p in weights.profiles]
    return np.where(offsets != 0, ratios, 1).prod(axis=1) >= 0.3


@dataclass(frozen=True)
class _Patches:
    manifold: Manifold
    points: NDArray[Any]  # (members, patches, *point)
    present: NDArray[np.bool_]  # (members, patches)
    scatter: NDArray[np.float64]  # each patch's mean squared distance to its own mean
    dtype: type[np.floating[Any]]  # in which squared distances are summed

    def subset(self, which: NDArray[np.intp]) -> "_Patches":
        points, present = self.points[:, which], self.present[:, which]
        return _Patches(self.manifold, points, present, self.scatter[which], self.dtype)

    def costs(self, centres: NDArray[Any]) -> NDArray[Any]:
        """(centres, patches): about the squared distance from each centre to each patch's mean."""
        total = np.zeros((len(centres), len(self.scatter)), self.dtype)
        for points, present in zip(self.points, self.present, strict=True):
            total += np.square(distance_rows(self.manifold, points, centres)) * present
        return total / self.present.sum(axis=0, dtype=np.float32) - self.scatter

    def nearest(self, centres: NDArray[Any]) -> tuple[NDArray[np.intp], NDArray[Any]]:
        owners, least = np.zeros(len(self.scatter), np.intp), np.full(len(self.scatter), np.inf)
        for run in batches(len(centres), len(least) // 4):
            costs = self.costs(centres[run])
            owners = np.where(costs.min(axis=0) < least, costs.argmin(axis=0) + run.start, owners)
            least = np.minimum(least, costs.min(axis=0))
        return owners, least

    def mean(self, which: NDArray[np.intp], around: NDArray[Any] | None = None) -> NDArray[Any]:
        which = which[: max(_MEAN_OF // len(self.points), 200)]
        points = self.points[:, which][self.present[:, which]]
        if around is not None:
            # Patches across a border bring in pixels of another class.
            distances = distance_rows(self.manifold, points, around[None])[0]
            points = points[distances <= _fence(distances)]
        return np.asarray(self.manifold.mean(points), np.float64)


def _fence(values: NDArray[Any]) -> float:
    """Tukey's fence for values that are far out."""
    low, high = np.sort(values)[[len(values) // 4, 3 * len(values) // 4]]
    return float(high + 3 * (high - low))


def _prepare(manifold: Manifold, patches: NDArray[Any], pool: NDArray[np.bool_]) -> _Patches:
    count, members = patches.shape[:2]
    dtype: type[np.floating[Any]] = np.float32
    if not _SMALLEST < float(np.nanmax(np.abs(patches))) < _LARGEST:
        patches, dtype = patches.astype(np.float64), np.float64
    flat = np.swapaxes(patches, 0, 1).reshape(-1, *patches.shape[2:])
    known = ~anywhere(np.isnan(flat))
    flat, present = stand_ins(flat, known), known.reshape(members, count)
    apart, pairs = np.full((members, members, count), np.inf), manifold.pairs(flat)
    for shift in range(1, members):
        a, b = np.arange(members - shift), np.arange(shift, members)
        distances = pairs(shift * count).reshape(-1, count)
        apart[a, b] = apart[b, a] = np.where(present[a] & present[b], distances, np.inf)
    # Two outliers side by side vouch for each other, so the second nearest neighbour decides.
    isolation = np.sort(apart, axis=1)[:, 1 if members > 3 else 0]
    judged = np.isfinite(isolation)
    if judged.any():
        present = present & ~(judged & (isolation > _fence(isolation[judged])))
        # Nor does a pixel pool with a neighbour across a clear border.
        present[1:] &= apart[0, 1:] <= _fence(apart[0][np.isfinite(apart[0])])
    present, apart = present[pool], apart[pool][:, pool]
    both = present & present[:, None] & np.isfinite(apart)
    scatter = np.where(both, apart, 0) ** 2
    scatter = scatter.sum(axis=(0, 1)) / (2 * np.maximum(present.sum(axis=0), 1) ** 2)
    kept = present[0] if present[0].any() else np.ones(count, np.bool_)
    present[0] |= kept
    points = flat.reshape(members, count, *flat.shape[1:])[pool]
    return _Patches(manifold, points, present, scatter, dtype).subset(np.flatnonzero(kept))


def _seed(patches: _Patches, count: int, rng: np.random.Generator) -> NDArray[Any]:
    """Greedy k-means++: of a few candidates drawn by their cost, take the one that helps most."""
    size, trials = len(patches.scatter), 2 + int(math.log(count))
    centres: list[NDArray[Any]] = []
    costs = np.full(size, np.inf)
    while len(centres) < count:
        chances = np.ones(size) if not centres else np.maximum(costs, 0)
        if not chances.any():
            break
        drawn = rng.choice(size, trials, p=chances / chances.sum())
        candidates = np.array([patches.mean(np.array([n])) for n in drawn])
        outcomes = np.minimum(costs, patches.costs(candidates))
        best = outcomes.sum(axis=1).argmin()
        centres.append(candidates[best])
        costs = outcomes[best]
    return np.array(centres)


def _settle(patches: _Patches, centres: NDArray[Any]) -> tuple[float, NDArray[Any]]:
    """Lloyd's rounds. Returns the total cost, and the centres that have members."""
    before = np.full(len(patches.scatter), -1)
    for _ in range(_ROUNDS):
        owners, costs = patches.nearest(centres)
        if np.mean(owners != before) < 0.005:
            break
        regions, before = np.unique(owners, return_inverse=True)
        centres = np.array([patches.mean(np.flatnonzero(owners == k), centres[k]) for k in regions])
    return float(costs.sum()), centres


def _improve(patches: _Patches, centres: NDArray[Any], rng: np.random.Generator) -> NDArray[Any]:
    """Move the centre that would be missed least to where one is needed most, while that pays.

    This mends the usual failure: two centres in one class, and one for two others.
    """
    cost, centres = _settle(patches, centres)
    for _ in range(len(centres) if 1 < len(centres) <= 64 else 0):
        costs = patches.costs(centres)
        owners, (least, second) = costs.argmin(axis=0), np.partition(costs, 1, axis=0)[:2]
        spare = np.bincount(owners, second - least, len(centres))
        splits = [
            _split(patches, np.flatnonzero(owners == k), least, rng) for k in range(len(centres))
        ]
        gains = np.array([gain for gain, _ in splits])
        crowded = gains.argmax()
        spare[crowded] = np.inf
        if gains[crowded] < 0.7 * spare.min():
            break
        trial = centres.copy()
        trial[[crowded, spare.argmin()]] = splits[crowded][1]
        new_cost, trial = _settle(patches, trial)
        if new_cost >= cost or len(trial) < len(centres):
            break
        cost, centres = new_cost, trial
    return centres


def _split(
    patches: _Patches, which: NDArray[np.intp], costs: NDArray[Any], rng: np.random.Generator
) -> tuple[float, NDArray[Any] | None]:
    """What two centres in place of one would gain on these patches, and those centres."""
    if len(which) < 4:
        return -np.inf, None
    own = patches.subset(which)
    halves = _seed(own, 2, rng)
    for _ in range(3):
        owners = own.costs(halves).argmin(axis=0)
        if owners.all() or not owners.any():
            return -np.inf, None
        halves = np.array([own.mean(np.flatnonzero(owners == k)) for k in range(2)])
    return float(costs[which].sum() - own.costs(halves).min(axis=0).sum()), halves


def _supported(patches: _Patches, count: int, rng: np.random.Generator) -> NDArray[Any]:
    """Centres that each have some members. A clump of outliers that won one is set aside."""
    for _ in range(4):
        centres = _improve(patches, _seed(patches, count, rng), rng)
        owners = patches.nearest(centres)[0]
        lonely = np.bincount(owners)[owners] < min(_SUPPORT, len(owners) // (20 * count))
        if not lonely.any():
            break
        patches = patches.subset(np.flatnonzero(~lonely))
    return centres


def kmeans(
    manifold: Manifold, sample: NDArray[Any], pool: NDArray[np.bool_], count: int, seed: int
) -> NDArray[Any]:
    """Up to `count` priors, the commonest first, from a sample of shape (n, offsets, *point)."""
    # Not even float64 holds the squares of all its values, such as a fill value of -1.8e308.
    sample = np.where(np.abs(sample) > FLOAT32_MAX, np.nan, sample)
    sample = sample[~anywhere(np.isnan(sample[:, 0]))]
    if not len(sample):
        raise InputError(f"values beyond {FLOAT32_MAX:.2g} are too large to learn priors from")
    if count > len(sample):
        raise InputError(f"there are only {len(sample)} valid pixels to find {count} priors in")
    rng = np.random.default_rng(seed)
    values = np.unique(sample[:, 0], axis=0)
    patches = _prepare(manifold, sample, pool)
    few = len(values) <= count
    centres = values.astype(np.float64) if few else _supported(patches, count, rng)
    sizes = np.bincount(patches.nearest(centres)[0], minlength=len(centres))
    return centres[np.argsort(-sizes, kind="stable")]
