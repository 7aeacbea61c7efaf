"""Trying settings of the filter on crops, and judging them without knowing the true labels.

Some pixels are hidden from the filter. Of two labellings, the better one is that whose labels are
more often the nearer to these pixels' values. Noise cannot be predicted, so following it gains
nothing, and smoothing real structure away loses.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.features import Evidence
from mfdask.filter.model import Model
from mfdask.grid.geometry import Grid
from mfdask.labelling.auto.crops import Crop, some_points
from mfdask.labelling.one_block import labels_of_block
from mfdask.manifolds import Distances
from mfdask.manifolds.base import DISTANCES_PER_BATCH, batches
from mfdask.manifolds.euclidean import FLOAT32_MAX
from mfdask.weights import parse_weights

# The ratio of all pixels to hidden ones. A small field is tried again, with other pixels hidden,
# for as long as that stays within these numbers of pixels and of distances.
_HIDE_ONE_IN = 8
_PIXELS_FOR_REPEATS = 1 << 17
_DISTANCES_FOR_REPEATS = 1 << 21
# What a trial must gain to beat another: standard errors, and a share of the pixels.
_SIGNIFICANCE = 1.0
_LEAST_GAIN = 1e-3


@dataclass(frozen=True)
class Setting:
    """What a trial varies. The cutoff and the noise are in the unit of the distances."""

    weights: str
    scale: float
    cutoff: float | None = None
    noise: float | None = None  # the spread of the distances if the labels are polished


@dataclass(frozen=True)
class _Outcome:
    """What a trial gives. Its distances are in the unit of the typical gap."""

    labels: list[NDArray[np.int16]]  # of each crop
    hidden: NDArray[Any]  # (steps, hidden pixels, directions): the distances to the labels around
    own: NDArray[Any]  # the distances of some visible pixels to their own labels


class Trials:
    """The distances from some crops to the priors of a model, and runs of the filter on them."""

    def __init__(self, crops: list[Crop], model: Model, *, grid: Grid, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.crops, self.seed = crops, seed
        self._grid, self._classes = grid, model.classes
        points = some_points(crops, max(DISTANCES_PER_BATCH // max(model.n_labels, 32), 16))
        # The typical gap between a pixel's two nearest priors is the unit of what the crops keep.
        self.gap = typical_gap(model.distances(points))
        most = min(_PIXELS_FOR_REPEATS, _DISTANCES_FOR_REPEATS // model.n_labels)
        repeats = min(max(most // sum(crop.known.size for crop in crops), 1), _HIDE_ONE_IN)
        self._repeats = repeats
        self._crops = []
        for crop in crops:
            distances = distances_in(crop, model, self.gap)
            turns = rng.integers(_HIDE_ONE_IN, size=crop.known.shape)
            self._crops += [_TrialCrop(distances.copy(), crop, turns == n) for n in range(repeats)]
        self._outcomes: dict[Setting, _Outcome] = {}

    def with_model(self, model: Model) -> "Trials":
        """Return trials with as many other priors, in which the same pixels are hidden."""
        return Trials(self.crops, model, grid=self._grid, seed=self.seed)

    def labels(self, setting: Setting) -> list[NDArray[np.int16]]:
        """Return the labels that a trial gives each crop."""
        return self._outcome(setting).labels

    def marks_kept(self, setting: Setting) -> NDArray[np.intp]:
        """Return for each drawn class how many of its marked pixels a trial gives that class.

        A trial does not fix the labels of marked pixels, so they stand for the pixels like them.
        """
        kept = [np.zeros(0, np.int16)]
        for crop, labels in zip(self.crops, self.labels(setting), strict=True):
            if crop.marks is not None and self._classes is not None:
                kept.append(crop.marks[crop.known & (self._classes[labels] == crop.marks)])
        count = 0 if self._classes is None else int(self._classes.max()) + 1
        return np.bincount(np.concatenate(kept), minlength=count)

    def own_distances(self, setting: Setting) -> NDArray[np.float64]:
        """Return the finite distances from visible pixels to the priors that a trial gave them."""
        distances = self._outcome(setting).own.astype(np.float64) * self.gap
        return distances[np.isfinite(distances)]

    def is_better(self, new: Setting, old: Setting, least_gain: float = _LEAST_GAIN) -> bool:
        """Return whether the labels of `new` predict the hidden pixels clearly better."""
        before, after = self._outcome(old).hidden, self._outcome(new).hidden
        if not before.shape[1]:
            return False
        wins = ((after < before).astype(float) - (after > before)).mean(axis=2)
        # A hidden pixel's own label judges borders. It cannot show how much a pixel's label follows
        # its own noise. The labels one and two steps away do, and are extrapolated to no step.
        gains = (wins[0] + 2 * wins[1] - wins[2]) / 2
        error = gains.std() / math.sqrt(len(gains))
        return bool(gains.mean() > max(_SIGNIFICANCE * error, least_gain))

    def beats(self, other: "Trials", setting: Setting) -> bool:
        """Return whether the hidden pixels are nearer to their priors here than in `other`."""
        ours, theirs = (
            t._outcome(setting).hidden[0, :, 0] * np.float64(t.gap) for t in (self, other)
        )
        finite = np.isfinite(ours) & np.isfinite(theirs)
        return bool(ours[finite].sum() < theirs[finite].sum())

    def _outcome(self, setting: Setting) -> _Outcome:
        if setting not in self._outcomes:
            labels = [self._labels(crop.evidence, setting) for crop in self._crops]
            hidden, own = zip(*map(_TrialCrop.judge, self._crops, labels), strict=True)
            self._outcomes[setting] = _Outcome(
                labels[:: self._repeats], np.concatenate(hidden, axis=1), np.concatenate(own)
            )
        return self._outcomes[setting]

    def _labels(self, evidence: Evidence, setting: Setting) -> NDArray[np.int16]:
        """Run the filter on a crop, as one block."""
        shape = evidence.inside.shape
        grid = replace(self._grid, shape=shape)
        weights = parse_weights(setting.weights, grid)
        model = Model(
            manifold=Distances(),
            priors=np.arange(evidence.points.shape[-1], dtype=np.float64),
            weights=weights,
            init_weights=weights,
            scale=setting.scale * self.gap,
            cutoff=None if setting.cutoff is None else setting.cutoff / self.gap,
        )
        noise = None if setting.noise is None else setting.noise / self.gap
        return labels_of_block(model, evidence, grid, noise=noise)


class _TrialCrop:
    """A crop's distances, in which some pixels are hidden."""

    def __init__(self, distances: NDArray[Any], crop: Crop, hidden: NDArray[np.bool_]) -> None:
        shape = crop.known.shape
        axes = np.eye(len(shape), dtype=np.intp)[[n > 4 for n in shape]]
        steps = np.concatenate([axes, -axes]) if len(axes) else np.zeros((1, len(shape)), np.intp)
        positions = np.argwhere(crop.known & hidden)
        # For no, one and two steps, for each hidden pixel and each direction, this is a position.
        around = positions[:, None] + np.arange(3)[:, None, None, None] * steps
        on_grid = ((around >= 0) & (around < shape)).all(axis=(0, 2, 3))
        flat = np.ravel_multi_index(tuple(np.moveaxis(around[:, on_grid], -1, 0)), shape)
        flat = flat[:, crop.inside.ravel()[flat].all(axis=(0, 2))]
        self._around = flat
        rows = distances.reshape(-1, distances.shape[-1])
        self._hidden = rows[flat[0, :, 0]]
        rows[flat[0, :, 0]] = np.nan
        self.evidence = Evidence(rows.reshape(distances.shape), crop.inside)

    def judge(self, labels: NDArray[np.int16]) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return hidden pixels' distances to the labels around, and others' to their own."""
        hidden = self._hidden[np.arange(len(self._hidden))[:, None], labels.ravel()[self._around]]
        own = np.take_along_axis(self.evidence.points, labels[..., None].astype(np.intp), axis=-1)
        return hidden, own.ravel()[::3]


def distances_in(crop: Crop, model: Model, unit: float) -> NDArray[np.float32]:
    """Return D / unit with shape (*grid, K), and NaN where a pixel is missing or masked."""
    points = crop.points.reshape(crop.known.size, *crop.points.shape[crop.known.ndim :])
    distances = np.full((crop.known.size, model.n_labels), np.nan, np.float32)
    known = np.flatnonzero(crop.known)
    for batch in batches(len(known), model.n_labels):
        rows = model.distances(points[known[batch]]).astype(np.float64)
        with np.errstate(over="ignore"):
            distances[known[batch]] = np.maximum(rows.T / unit, -FLOAT32_MAX)
    return distances.reshape(*crop.known.shape, -1)


def typical_gap(rows: NDArray[Any]) -> float:
    """Return the median gap between the two least of (K, n) distances, or 1 if there is none."""
    if len(rows) < 2:
        return 1.0
    nearest, second = np.partition(rows, 1, axis=0)[:2].astype(np.float64)
    with np.errstate(invalid="ignore"):
        gaps = second - nearest
    gaps = gaps[np.isfinite(gaps) & (gaps > 0)]
    return float(np.median(gaps)) if len(gaps) else 1.0
