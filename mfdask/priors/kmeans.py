"""Learning priors by k-means++ with the manifold's own mean, on a sample of patches.

A patch is a sampled pixel together with its direct neighbours. The neighbours serve two purposes:

- A pixel that is far from its neighbours is left out. So outliers get no prior, while small classes
  still do.
- A pixel is assigned together with the neighbours that the filter's start A averages it with. That
  finds the classes even under strong noise.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.manifolds.base import Manifold, any_component, batches, distance_rows, replace_missing
from mfdask.manifolds.euclidean import FLOAT32_MAX
from mfdask.weights import Separable, Weights

_MAX_LLOYD_ROUNDS = 20
# A cluster with fewer patches is taken to be outliers.
_MIN_CLUSTER_SIZE = 8
# More points would not move a mean by much, and Riemannian means are slow.
POINTS_PER_MEAN = 768
# Float32 holds the squared distances between values of these sizes. Others need float64.
_SMALLEST, _LARGEST = 1e-12, 1e15


def sample_size(count: int) -> int:
    """Return how many patches to sample for learning `count` priors."""
    return min(max(8192, 160 * count), max(16384, 4 * count))


def patch_offsets(shape: tuple[int, ...]) -> NDArray[np.intp]:
    """Return the offsets of a patch's pixels from its middle, which comes first.

    A patch has 3 pixels on a line and 3×3 in an image. In a volume it is a voxel and the six that
    share a face with it.
    """
    sides = [3 if n > 1 else 1 for n in shape]
    offsets = np.argwhere(np.ones(sides)) - np.array(sides) // 2
    offsets = offsets[np.argsort(np.abs(offsets).sum(axis=1), kind="stable")]
    return offsets[:7] if len(offsets) == 27 else offsets


def pooled_offsets(offsets: NDArray[np.intp], weights: Weights) -> NDArray[np.bool_]:
    """Return which pixels of a patch weigh enough to be assigned together with the middle one."""
    if not isinstance(weights, Separable):
        return np.abs(offsets).sum(axis=1) == 0
    # Along each axis, this is a neighbour's weight relative to the middle pixel's.
    ratios = [p[len(p) // 2 - 1] / p[len(p) // 2] if len(p) > 1 else 0 for p in weights.profiles]
    return np.where(offsets != 0, ratios, 1).prod(axis=1) >= 0.3


@dataclass(frozen=True)
class _Patches:
    """The sampled patches, with only their pooled pixels."""

    manifold: Manifold
    points: NDArray[Any]  # (offsets, patches, *point)
    present: NDArray[np.bool_]  # (offsets, patches); False for a pixel that is left out
    scatter: NDArray[np.float64]  # each patch's mean squared distance to its own mean
    dtype: type[np.floating[Any]]  # the type in which squared distances are summed
    margin: float  # the share by which the limits for outliers are widened
    points_per_mean: int

    def __len__(self) -> int:
        return len(self.scatter)

    def subset(self, indices: NDArray[np.intp]) -> "_Patches":
        return replace(
            self,
            points=self.points[:, indices],
            present=self.present[:, indices],
            scatter=self.scatter[indices],
        )

    def costs(self, centres: NDArray[Any]) -> NDArray[Any]:
        """Estimate the squared distances from centres to patches' means, as (centres, patches)."""
        total = np.zeros((len(centres), len(self)), self.dtype)
        for points, present in zip(self.points, self.present, strict=True):
            total += np.square(distance_rows(self.manifold, points, centres)) * present
        return total / self.present.sum(axis=0, dtype=np.float32) - self.scatter

    def nearest(self, centres: NDArray[Any]) -> tuple[NDArray[np.intp], NDArray[Any]]:
        """Return the number of each patch's nearest centre, and the patch's cost at that centre."""
        assigned = np.zeros(len(self), np.intp)
        least = np.full(len(self), np.inf)
        for batch in batches(len(centres), len(self) // 4):
            costs = self.costs(centres[batch])
            is_nearer = costs.min(axis=0) < least
            assigned = np.where(is_nearer, costs.argmin(axis=0) + batch.start, assigned)
            least = np.minimum(least, costs.min(axis=0))
        return assigned, least

    def mean(self, indices: NDArray[np.intp], around: NDArray[Any] | None = None) -> NDArray[Any]:
        """Return the mean of some patches' pixels, without those that are far from `around`."""
        indices = indices[: max(self.points_per_mean // len(self.points), 200)]
        points = self.points[:, indices][self.present[:, indices]]
        if around is not None:
            # Patches across a border bring in pixels of another class.
            distances = distance_rows(self.manifold, points, around[None])[0]
            points = points[distances <= _outlier_limit(distances, self.margin)]
        return np.asarray(self.manifold.mean(points), np.float64)


def _outlier_limit(values: NDArray[Any], margin: float) -> float:
    """Return Tukey's outer fence: the upper quartile plus three interquartile ranges."""
    low, high = np.sort(values)[[len(values) // 4, 3 * len(values) // 4]]
    return float(high + 3 * (high - low)) * (1 + margin)


def _prepare(
    manifold: Manifold,
    sample: NDArray[Any],
    *,
    pooled: NDArray[np.bool_],
    margin: float,
    points_per_mean: int,
) -> _Patches:
    """Return the patches of a sample, without their missing pixels and their outliers."""
    count, patch_size = sample.shape[:2]
    dtype: type[np.floating[Any]] = np.float32
    if not _SMALLEST < _largest_size(sample) < _LARGEST:
        dtype = np.float64
        sample = sample.astype(dtype)
    flat = np.swapaxes(sample, 0, 1).reshape(-1, *sample.shape[2:])
    known = ~any_component(np.isnan(flat))
    flat = replace_missing(flat, known)
    present = known.reshape(patch_size, count)
    # distances[a, b, n] is the distance between the pixels a and b of patch n.
    distances = np.full((patch_size, patch_size, count), np.inf)
    at_shift = manifold.pairs(flat)
    for shift in range(1, patch_size):
        a, b = np.arange(patch_size - shift), np.arange(shift, patch_size)
        values = at_shift(shift * count).reshape(-1, count)
        distances[a, b] = distances[b, a] = np.where(present[a] & present[b], values, np.inf)
    del at_shift  # It holds a copy of the sample.
    # Two outliers side by side are near each other, so the second nearest neighbour decides.
    isolation = np.sort(distances, axis=1)[:, 1 if patch_size > 3 else 0]
    has_neighbours = np.isfinite(isolation)
    if has_neighbours.any():
        is_outlier = has_neighbours & (
            isolation > _outlier_limit(isolation[has_neighbours], margin)
        )
        present = present & ~is_outlier
        # A neighbour across a clear border belongs to another class, and is left out too.
        from_middle = distances[0]
        present[1:] &= from_middle[1:] <= _outlier_limit(
            from_middle[np.isfinite(from_middle)], margin
        )
    present = present[pooled]
    distances = distances[pooled][:, pooled]
    both_present = present & present[:, None] & np.isfinite(distances)
    squares = np.where(both_present, distances, 0) ** 2
    scatter = squares.sum(axis=(0, 1)) / (2 * np.maximum(present.sum(axis=0), 1) ** 2)
    # A patch goes with its middle pixel, unless that would leave no patch at all.
    kept = present[0] if present[0].any() else np.ones(count, np.bool_)
    present[0] |= kept
    return _Patches(
        manifold,
        flat.reshape(patch_size, count, *flat.shape[1:])[np.ix_(pooled, kept)],
        present=present[:, kept],
        scatter=scatter[kept],
        dtype=dtype,
        margin=margin,
        points_per_mean=points_per_mean,
    )


def _largest_size(sample: NDArray[Any]) -> float:
    """Return the largest absolute value. A sample of many bands is too large to copy for that."""
    return float(max(np.nanmax(sample), -np.nanmin(sample)))


def _initial_centres(patches: _Patches, count: int, rng: np.random.Generator) -> NDArray[Any]:
    """Choose up to `count` centres by greedy k-means++.

    For each centre, a few candidates are drawn with chances in proportion to their cost. The one
    that lowers the total cost most is taken.
    """
    trials = 2 + int(math.log(count))
    centres: list[NDArray[Any]] = []
    costs = np.full(len(patches), np.inf)
    while len(centres) < count:
        chances = np.maximum(costs, 0) if centres else np.ones(len(patches))
        if not chances.any():
            break
        drawn = rng.choice(len(patches), trials, p=chances / chances.sum())
        candidates = np.array([patches.mean(np.array([n])) for n in drawn])
        new_costs = np.minimum(costs, patches.costs(candidates))
        best = new_costs.sum(axis=1).argmin()
        centres.append(candidates[best])
        costs = new_costs[best]
    return np.array(centres)


def _lloyd(patches: _Patches, centres: NDArray[Any]) -> tuple[float, NDArray[Any]]:
    """Run Lloyd's algorithm. Return the total cost, and the centres that have patches."""
    before = np.full(len(patches), -1)
    for _ in range(_MAX_LLOYD_ROUNDS):
        assigned, costs = patches.nearest(centres)
        if np.mean(assigned != before) < 0.005:
            break
        used, before = np.unique(assigned, return_inverse=True)
        centres = np.array([patches.mean(np.flatnonzero(assigned == k), centres[k]) for k in used])
    return float(costs.sum()), centres


def _improve(patches: _Patches, centres: NDArray[Any], rng: np.random.Generator) -> NDArray[Any]:
    """Run Lloyd's algorithm, and then move single centres for as long as that lowers the cost.

    The centre that is needed least moves to the cluster that gains most from being split. This
    mends the usual failure of k-means: two centres in one class, and one centre for two others.
    """
    cost, centres = _lloyd(patches, centres)
    if not 1 < len(centres) <= 64:
        return centres
    for _ in range(len(centres)):
        costs = patches.costs(centres)
        assigned = costs.argmin(axis=0)
        least, second_least = np.partition(costs, 1, axis=0)[:2]
        losses_if_removed = np.bincount(assigned, second_least - least, len(centres))
        splits = [
            _split(patches, np.flatnonzero(assigned == k), costs=least, rng=rng)
            for k in range(len(centres))
        ]
        gains = np.array([gain for gain, _ in splits])
        to_split = gains.argmax()
        losses_if_removed[to_split] = np.inf
        if gains[to_split] < 0.7 * losses_if_removed.min():
            break
        trial = centres.copy()
        trial[[to_split, losses_if_removed.argmin()]] = splits[to_split][1]
        new_cost, trial = _lloyd(patches, trial)
        if new_cost >= cost or len(trial) < len(centres):
            break
        cost, centres = new_cost, trial
    return centres


def _split(
    patches: _Patches, indices: NDArray[np.intp], *, costs: NDArray[Any], rng: np.random.Generator
) -> tuple[float, NDArray[Any] | None]:
    """Return how much a cluster's cost falls with two centres in place of one, and those two."""
    if len(indices) < 4:
        return -np.inf, None
    cluster = patches.subset(indices)
    centres = _initial_centres(cluster, 2, rng)
    for _ in range(3):
        assigned = cluster.costs(centres).argmin(axis=0)
        if assigned.all() or not assigned.any():
            return -np.inf, None
        centres = np.array([cluster.mean(np.flatnonzero(assigned == k)) for k in range(2)])
    return float(costs[indices].sum() - cluster.costs(centres).min(axis=0).sum()), centres


def _find_centres(patches: _Patches, count: int, rng: np.random.Generator) -> NDArray[Any]:
    """Run k-means. If a few outliers win a centre, leave them out and start again."""
    for _ in range(4):
        centres = _improve(patches, _initial_centres(patches, count, rng), rng)
        assigned = patches.nearest(centres)[0]
        min_size = min(_MIN_CLUSTER_SIZE, len(patches) // (20 * count))
        in_tiny_cluster = np.bincount(assigned)[assigned] < min_size
        if not in_tiny_cluster.any():
            break
        patches = patches.subset(np.flatnonzero(~in_tiny_cluster))
    return centres


def kmeans(
    manifold: Manifold,
    sample: NDArray[Any],
    *,
    pooled: NDArray[np.bool_],
    count: int,
    seed: int,
    margin: float = 0.0,
    points_per_mean: int = POINTS_PER_MEAN,
) -> NDArray[Any]:
    """Return up to `count` priors, with the commonest first.

    `sample` has the shape (patches, offsets, *point), and `pooled` comes from `pooled_offsets`.
    The limits for outliers are widened by the share `margin`. A centre is the mean of about
    `points_per_mean` points at most.
    """
    # Even float64 cannot hold the square of some of its values, such as a fill value of -1.8e308.
    if _largest_size(sample) > FLOAT32_MAX:
        sample = np.where(np.abs(sample) > FLOAT32_MAX, np.nan, sample)
    if (is_missing := any_component(np.isnan(sample[:, 0]))).any():
        sample = sample[~is_missing]
    if not len(sample):
        raise InputError(
            f"the field's values are beyond {FLOAT32_MAX:.2g}, which is too large to learn priors "
            "from; scale them down"
        )
    if count > len(sample):
        raise InputError(
            f"there are only {len(sample)} valid pixels, which is too few to learn {count} priors "
            "from; ask for fewer"
        )
    values = np.unique(sample[:, 0], axis=0)
    patches = _prepare(
        manifold, sample, pooled=pooled, margin=margin, points_per_mean=points_per_mean
    )
    if len(values) <= count:
        centres = values.astype(np.float64)
    else:
        centres = _find_centres(patches, count, np.random.default_rng(seed))
    sizes = np.bincount(patches.nearest(centres)[0], minlength=len(centres))
    return centres[np.argsort(-sizes, kind="stable")]
