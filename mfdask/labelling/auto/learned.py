"""Learning classes without marks, from the survey's patches.

Good classes hold together in space: the two sides of a patch mostly get the same label. That judges
clusterings against each other, whatever distance each of them uses.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.grid.boxes import Shape
from mfdask.labelling.auto.chart import (
    Fit,
    Floats,
    TangentSpace,
    can_have_shapes,
    find_basis,
    fit_classes,
)
from mfdask.labelling.auto.choice import Classes
from mfdask.labelling.auto.clustering import MARGIN, cluster
from mfdask.labelling.auto.small_channels import channel_scales, with_scaled_channels
from mfdask.labelling.fitted import Priors
from mfdask.manifolds import Euclidean, Manifold
from mfdask.manifolds.base import any_component, distance_rows, replace_missing

TEXTURE_SAMPLE_SIZE = 3072
# The most patches that shapes are fitted to, and the most numbers in them.
_MOST_PATCHES = 4096
_MOST_VALUES = 1 << 21
_REFITS = 4
# Shapes replace the plain distance if they leave at most this share of its disagreement.
_CLEARLY_LESS = 0.75
# Pixels two steps apart differ at most by this factor more than neighbours, if noise prevails.
_NOISE_RATIO = 1.12


def texture_offsets(shape: Shape) -> NDArray[np.intp]:
    """Return a pixel and a sparse lattice around it, over which a texture's pattern evens out."""
    sides = [n for n in shape if n > 1]
    lattice = (-1, 1) if len(sides) == 3 else (-3, -1, 1, 3)
    steps = [min(max(n // 48, 1), 5) * (n > 1) for n in shape]
    around = sorted(set(product(*[[step * n for n in lattice] for step in steps])))
    return np.array([(0,) * len(shape), *around], np.intp)


def choose_classes(
    manifold: Manifold,
    patches: NDArray[Any],
    offsets: NDArray[np.intp],
    *,
    count: int,
    seed: int,
    is_texture: bool,
    with_shapes: bool,
) -> Classes:
    """Return up to `count` classes, with shapes if these hold together clearly better."""
    sample = Patches.of(patches, offsets)
    fitted = None
    if with_shapes and can_have_shapes(manifold, patches[:, 0], count):
        fitted = _fit(manifold, sample, count=count, seed=seed, is_texture=is_texture)
    if fitted and is_texture:
        return Classes(fitted[0], "own", f"the sides of a patch agree to {1 - fitted[1]:.0%}")
    pooled = np.arange(len(offsets)) < (len(offsets) if sample.is_noisy(manifold) else 1)
    scales = channel_scales(manifold, sample.pairs) if with_shapes else None
    if scales is None:
        centres = cluster(manifold, patches, pooled=pooled, count=count, seed=seed)
        rows = distance_rows(manifold, sample.points, centres) if fitted else None
        simple = Classes(
            Priors(centres), "plain", "shapes are not clearly better" if fitted else ""
        )
    else:
        centres = cluster(manifold, patches / scales, pooled=pooled, count=count, seed=seed)
        rows = distance_rows(manifold, sample.points / scales, centres)
        simple = with_scaled_channels(centres * scales, scales, sample.pairs)
    if fitted and rows is not None:
        plain = sample.disagreement(rows)
        if fitted[1] < _CLEARLY_LESS * plain - 0.01:
            reason = f"neighbours then agree to {1 - fitted[1]:.0%}, and not {1 - plain:.0%}"
            return Classes(fitted[0], "own", reason)
    return simple


@dataclass(frozen=True)
class Patches:
    """Some of the survey's patches, flattened, with a valid point in place of each missing one."""

    points: NDArray[Any]  # (n × offsets, *point)
    present: NDArray[np.bool_]  # (n, offsets)
    offsets: NDArray[np.intp]

    @classmethod
    def of(cls, patches: NDArray[Any], offsets: NDArray[np.intp]) -> "Patches":
        patches = patches[: min(_MOST_PATCHES, max(_MOST_VALUES // patches[0].size, 256))]
        points = patches.reshape(-1, *patches.shape[2:])
        present = ~any_component(np.isnan(points))
        return cls(replace_missing(points, present), present.reshape(len(patches), -1), offsets)

    @property
    def sides(self) -> list[tuple[NDArray[np.bool_], NDArray[np.bool_]]]:
        """For each axis, which offsets lie before the middle, and which behind it."""
        return [(along < 0, along > 0) for along in self.offsets.T if along.any()]

    @property
    def pairs(self) -> NDArray[Any]:
        """Each patch's middle and its first neighbour, where both are present: (2, n, *point)."""
        by_offset = self.points.reshape(*self.present.shape, *self.points.shape[1:])
        places = [0, int(np.argsort(np.abs(self.offsets).sum(axis=1), kind="stable")[:2][-1])]
        return by_offset[self.present[:, places].all(axis=1)][:, places].swapaxes(0, 1)

    def mean(self, rows: Floats, which: NDArray[np.bool_]) -> Floats:
        """Return each patch's mean of the rows at the offsets `which`, or NaN if one is missing."""
        means = rows.reshape(*self.present.shape, -1)[:, which].mean(axis=1)
        return np.where(self.present[:, which].all(axis=1, keepdims=True), means, np.nan)

    def is_noisy(self, manifold: Manifold) -> bool:
        """Return whether neighbours differ nearly as much as pixels that are two steps apart."""
        count, size = self.present.shape
        by_offset = self.points.reshape(count, size, *self.points.shape[1:]).swapaxes(0, 1)
        near, far = [np.zeros(0)], [np.zeros(0)]
        for before, offset in enumerate(self.offsets):
            if np.abs(offset).sum() == 1 and offset.sum() < 0:
                line = [before, 0, int((self.offsets == -offset).all(axis=1).argmax())]
                whole = self.present[:, line].all(axis=1)
                at_shift = manifold.pairs(np.concatenate(by_offset[line]))
                near.append(at_shift(count)[:count][whole])
                far.append(at_shift(2 * count)[whole])
        one, two = np.concatenate(near), np.concatenate(far)
        return bool(len(one) and np.median(two) < _NOISE_RATIO * np.median(one))

    def disagreement(self, distances: NDArray[Any]) -> float:
        """Return how often two sides of a patch get different labels, as a share of chance."""
        rows = np.minimum(distances.T, 1e300, dtype=np.float64)
        pairs = np.concatenate([[self.mean(rows, side) for side in both] for both in self.sides], 1)
        labels = pairs[:, np.isfinite(pairs).all(axis=(0, 2))].argmin(axis=2)
        if not labels.size:
            return 1.0
        chance = 1 - np.square(np.bincount(labels.ravel()) / labels.size).sum()
        return float(np.mean(labels[0] != labels[1]) / chance) if chance else 1.0


def _fit(
    manifold: Manifold, sample: Patches, *, count: int, seed: int, is_texture: bool
) -> tuple[Priors, float] | None:
    """Return the best classes with shapes and their disagreement, or None if there are none."""
    if not sample.sides:
        return None
    space = TangentSpace.around(manifold, sample.points[:: len(sample.offsets)])
    vectors = space.vectors(sample.points)
    means = sample.mean(vectors, np.ones(len(sample.offsets), np.bool_))
    whole = np.isfinite(means).all(axis=1)
    if whole.sum() < 16 * count:
        return None
    differences = np.concatenate(
        [
            sample.mean(vectors, before) - sample.mean(vectors, behind)
            for before, behind in sample.sides
        ]
    )
    basis = find_basis(means, differences, mixed_units=type(manifold) is Euclidean)
    if not len(basis):
        return None
    coordinates = vectors @ basis.T
    # Patches across a border would make classes of their own, so k-means gets the evener ones.
    unevenness = np.square(differences @ basis[:count].T).sum(axis=1).reshape(-1, len(means))
    unevenness = unevenness.sum(axis=0)[whole]
    even = (means[whole] @ basis.T)[unevenness <= np.quantile(unevenness, 0.8) * (1 + MARGIN)]
    patches = coordinates.reshape(len(means), len(sample.offsets), -1)[whole]
    results = []
    for size in sorted({min(count + n, len(basis)) for n in ((-1, 1, 4) if is_texture else (1,))}):
        centres = cluster(
            Euclidean(), even[:, None, :size], pooled=np.ones(1, np.bool_), count=count, seed=seed
        )
        labels = distance_rows(Euclidean(), patches.mean(axis=1)[:, :size], centres).argmin(axis=0)
        if refitted := _refit(patches, labels, count=count, basis=basis):
            results.append((sample.disagreement(refitted[0].distances(coordinates)), *refitted))
    if not results:
        return None
    disagreement, fit, members = min(results, key=lambda result: result[0])
    priors = np.array([space.point(means[whole][each].mean(axis=0)) for each in members])
    order = np.argsort([-each.sum() for each in members], kind="stable")
    return Priors(priors[order], shapes=fit.shapes(space, basis).of_priors(order)), disagreement


def _refit(
    patches: Floats, labels: NDArray[np.intp], *, count: int, basis: Floats
) -> tuple[Fit, list[NDArray[np.bool_]]] | None:
    """Fit shapes to the patches' labels and label them again, in turns.

    Return the fit, and for each class which patches it was fitted to. Return None if
    a class dies out.
    """
    flat = patches.reshape(-1, patches.shape[-1])
    for _ in range(_REFITS):
        members = [labels == n for n in range(count)]
        if not all(each.any() for each in members):
            return None
        fit = fit_classes([patches[each].reshape(-1, len(basis)) for each in members])
        rows = fit.distances(flat).reshape(count, *patches.shape[:2])
        labels = rows.sum(axis=2).argmin(axis=0)
    return fit, members
