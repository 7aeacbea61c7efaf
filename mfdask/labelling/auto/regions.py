"""Learning the priors of a noisy field a second time, from the regions that the first ones give.

Under strong noise, a pixel and its direct neighbours cannot tell two similar classes apart. Many
pixels of one region can, and the labels keep them from reaching across a border.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.filter.model import Model
from mfdask.labelling.auto.clustering import cluster
from mfdask.labelling.auto.crops import Crop
from mfdask.labelling.auto.learned import Patches
from mfdask.labelling.auto.trials import Setting, Trials
from mfdask.manifolds.base import distance_rows

# With more priors, the crops have too few regions for each.
_MOST_PRIORS = 64
# The groups of pixels that are clustered for each prior, and the fewest in all.
_GROUPS_PER_PRIOR, _FEWEST_GROUPS = 48, 1024
# The pixels in a group, and the tries to find them.
_GROUP_SIZE, _TRIES = 32, 128
# The pixels of a group lie within this radius, on a line, in an image and in a volume.
_RADII = 32, 8, 3
# The crops may lack a class that the field has elsewhere. The new priors are therefore refused if
# they are further by this factor from the survey's pixels of any old prior.
_MOST_FURTHER = 1.1


def relearned_priors(
    model: Model, trials: Trials, *, setting: Setting, sample: Patches
) -> NDArray[Any]:
    """Return priors from the regions in the crops if they are better, and otherwise the model's."""
    # Polishing is chosen for compact regions with noise, also if they are too small for `is_noisy`.
    has_noise = setting.noise is not None or sample.is_noisy(model.manifold)
    if not has_noise or not 1 < model.n_labels <= _MOST_PRIORS:
        return model.priors
    rng = np.random.default_rng(trials.seed)
    count = max(_GROUPS_PER_PRIOR * model.n_labels, _FEWEST_GROUPS) // len(trials.crops)
    parts = zip(trials.crops, trials.labels(setting), strict=True)
    groups = np.concatenate([_groups(crop, labels, count=count, rng=rng) for crop, labels in parts])
    if len(groups) < 16 * model.n_labels:
        return model.priors
    priors = cluster(
        model.manifold,
        groups,
        pooled=np.ones(_GROUP_SIZE, np.bool_),
        count=model.n_labels,
        seed=trials.seed,
    )
    if len(priors) < model.n_labels or not _cover_the_field(model, priors, sample):
        return model.priors
    rival = trials.with_model(replace(model, priors=priors))
    return priors if rival.beats(trials, setting) else model.priors


def _groups(
    crop: Crop, labels: NDArray[np.int16], *, count: int, rng: np.random.Generator
) -> NDArray[Any]:
    """Return up to `count` groups of nearby points with one label, as (n, size, *point)."""
    valid = np.argwhere(crop.known)
    centres = valid[rng.permutation(len(valid))[:count], None]
    is_long = np.array(labels.shape) > 1
    radius = _RADII[max(int(is_long.sum()), 1) - 1] * is_long
    tries = centres + rng.integers(-radius, radius + 1, (len(centres), _TRIES, labels.ndim))
    at = tuple(np.moveaxis(np.clip(tries, 0, np.array(labels.shape) - 1), -1, 0))
    fits = crop.known[at] & (labels[at] == labels[tuple(np.moveaxis(centres, -1, 0))])
    rows = np.flatnonzero(fits.any(axis=1))[:, None]
    # The tries that fit come first. In a small region, they are taken more than once.
    order = np.argsort(~fits, axis=1, kind="stable")
    columns = order[rows, np.arange(_GROUP_SIZE) % fits.sum(axis=1)[rows]]
    return crop.points[tuple(axis[rows, columns] for axis in at)]


def _cover_the_field(model: Model, priors: NDArray[Any], sample: Patches) -> bool:
    """Return whether `priors` suit the patches of each of the model's priors nearly as well."""
    whole_patch = np.ones(len(sample.offsets), np.bool_)
    distances = (distance_rows(model.manifold, sample.points, p) for p in (model.priors, priors))
    old, new = (sample.mean(rows.T.astype(np.float64), whole_patch) for rows in distances)
    finite = np.isfinite(old).all(axis=1)
    owners = old[finite].argmin(axis=1)
    before, after = (np.bincount(owners, rows[finite].min(axis=1)) for rows in (old, new))
    return bool(finite.any() and (after <= _MOST_FURTHER * before).all())
