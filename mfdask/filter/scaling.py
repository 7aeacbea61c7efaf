"""Distances that are too large or too small for float32 heights, or for a useful result."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import warn
from mfdask.filter.model import Model
from mfdask.manifolds.base import DISTANCES_PER_BATCH

log = logging.getLogger(__name__)

# Heights become 0 below 1e-25, and are clipped at 1e30. These limits leave room for distances that
# differ from the typical one.
_SMALLEST = 1e-15
_LARGEST = 1e20
# Scaled distances that differ by less than the first are smoothed for many iterations before any
# label wins. If they differ by more than the second, the start alone decides the labels.
_USEFUL = 5e-3, 1e3


def with_usable_scale(model: Model, sample: NDArray[Any]) -> Model:
    """Return the model, with a new scale if its heights would vanish or overflow with its own.

    The new scale makes the typical gap between a pixel's two nearest priors 1. `sample` holds some
    points of the field. A few extreme values, such as a fill value with a prior of its own, do not
    change a scale that suits the other pixels.
    """
    points = sample[: max(DISTANCES_PER_BATCH // model.n_labels, 16)]
    if model.n_labels < 2 or not len(points):
        return model
    rows = np.sort(model.distances(points), axis=0).astype(np.float64)
    with np.errstate(all="ignore"):
        rows = rows ** (2 if model.squared else 1)
        gaps = rows[1] - rows[0]
    gaps = gaps[np.isfinite(gaps) & (gaps > 0)]
    if not len(gaps):
        return model
    size = np.median(np.abs(np.where(np.isfinite(rows), rows, 0)).max(axis=0))
    too_small = size * max(model.scale, 1) < _SMALLEST
    too_large = gaps.min() > _LARGEST / model.scale
    if not too_small and not too_large:
        return model
    scale = 1 / float(np.median(gaps))
    log.info(f"The distances are beyond the filter's range, so they are scaled by {scale:.3g}.")
    return replace(model, scale=scale)


def warn_if_scale_is_far_off(model: Model, sample: NDArray[Any]) -> None:
    """Warn if the scale is orders of magnitude away from one that suits a sample of the field."""
    if model.n_labels < 2 or not len(sample):
        return
    rows = model.distances(sample[: max(DISTANCES_PER_BATCH // model.n_labels, 16)])
    rows = np.sort(np.minimum(rows, model.cutoff or np.inf, dtype=np.float64), axis=0)
    with np.errstate(all="ignore"):
        gaps = rows[model.n_labels // 2] - rows[0]
    gaps = gaps[np.isfinite(gaps) & (gaps > 0)]
    if not len(gaps):
        return
    gap = float(np.median(gaps))
    too_small, too_large = gap * model.scale < _USEFUL[0], gap * model.scale > _USEFUL[1]
    if too_small or too_large:
        effect = "small structures will be lost" if too_small else "the iterations smooth nothing"
        warn(
            f"a pixel's distances to the priors differ by about {gap:.2g}, so at the scale "
            f"{model.scale:g} {effect}; give --auto, or about --scale {1 / gap:.1g}"
        )
