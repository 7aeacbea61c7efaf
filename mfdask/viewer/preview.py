"""Labelling the part of a field that is in view, or finding its grains, as the job would."""

import contextvars
import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import pairwise, product
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from mfdask import api
from mfdask.engine import machine
from mfdask.errors import stop_if_unwanted
from mfdask.features import Evidence
from mfdask.filter.model import Model
from mfdask.grid.boxes import Box, extent, middle, relative, widen
from mfdask.jobs.inputs import Input
from mfdask.labelling.auto.crops import Crop, read_crop
from mfdask.labelling.auto.trials import distances_in
from mfdask.labelling.one_block import labels_of_block
from mfdask.labelling.settings import filter_settings, for_polishing
from mfdask.viewer.blocks import Indices
from mfdask.viewer.fields import OpenField
from mfdask.viewer.models import Fitted
from mfdask.viewer.recipe import Recipe
from mfdask.viewer.results import OpenResult

# The longest side of a preview in an image, and in a volume.
_MOST_SIDE, _MOST_SIDE_IN_VOLUME = 1024, 512
# The pixels that are labelled beside the view, and the slices before and behind it.
_QUICK_MARGINS, _FULL_MARGINS = (6, 2), (24, 7)
# In a volume, a wider margin beside the view would gain little, and cost many slices.
_FULL_MARGINS_IN_VOLUME = 10, 7
# A view is labelled in tiles. Those in work share this memory.
_WORKING_BYTES, _BYTES_PER_DISTANCE = 256 << 20, 16
_THREADS, _LEAST_SIDE = min(machine.cores(), 4), 32
# New threads for each stroke would each leave freed memory in a heap of their own.
_pool = ThreadPoolExecutor(_THREADS, "mfdask tiles")


@dataclass(frozen=True)
class Preview:
    """The labels of a box, with −1 outside the domain."""

    box: Box
    labels: NDArray[Any]
    uncertainty: NDArray[np.float32] | None = None
    fitted: Fitted | None = None
    grains: OpenResult | None = None  # on the box with its margin

    def read(self, indices: Indices) -> NDArray[Any]:
        """Return the labels at some of the field's indices."""
        within = (each - span.start for each, span in zip(indices, self.box, strict=True))
        return self.labels[np.ix_(*within)]


def _is_volume(source: Input) -> bool:
    return sum(n > 1 for n in source.grid.shape) == 3


def limited(box: Box, source: Input) -> Box:
    """Return the middle of a view, if the whole of it would take too long."""
    return middle(box, _MOST_SIDE_IN_VOLUME if _is_volume(source) else _MOST_SIDE)


def _with_margin(box: Box, source: Input, margins: tuple[int, int]) -> Box:
    stack, (beside, behind) = len(source.each), margins
    by = (0,) * stack + tuple(beside if n > 1 else behind for n in extent(box)[stack:])
    *outer, last = widen(box, by, source.field.shape)
    if source.grid.hexagonal:
        # The same rows must be shifted as in the whole field.
        outer[-1] = slice(outer[-1].start // 2 * 2, outer[-1].stop)
    return (*outer, last)


def labels_in(fitted: Fitted, box: Box, *, quick: bool) -> Preview:
    """Label a box. A `quick` preview looks less far around it."""
    margins = _QUICK_MARGINS if quick else _FULL_MARGINS
    if quick and fitted.priors.context:
        # Each slice costs much, and the descriptions have seen the slices around already.
        margins = margins[0], 0
    elif not quick and _is_volume(fitted.source):
        margins = _FULL_MARGINS_IN_VOLUME
    labels, uncertainty = np.empty(extent(box), np.int16), np.empty(extent(box), np.float32)

    def fill(tile: Box) -> None:
        place = relative(tile, box)
        labels[place], uncertainty[place] = _label(fitted, tile, margins)

    tiles = _tiles(fitted, box, margins)
    for future in [_pool.submit(contextvars.copy_context().run, fill, tile) for tile in tiles]:
        future.result()
    return Preview(box, labels, uncertainty, fitted)


def _tiles(fitted: Fitted, box: Box, margins: tuple[int, int]) -> list[Box]:
    """Cut a box into tiles for all threads, which together fit into the working memory."""
    source = fitted.source
    features = fitted.priors.field_to_filter(source.field).features
    pixel_bytes = features.working_bytes + _BYTES_PER_DISTANCE * len(fitted.priors.values)
    sides, counts = np.array(extent(box)), np.ones(len(box), int)
    # A smaller tile would spend most of its time on its halo.
    least = np.maximum(2 * np.array(features.halo), _LEAST_SIDE)
    while True:
        spans = [
            [
                slice(*ends)
                for ends in pairwise(span.start + side * n // count for n in range(count + 1))
            ]
            for span, side, count in zip(box, sides.tolist(), counts.tolist(), strict=True)
        ]
        inmost = _with_margin(tuple(each[len(each) // 2] for each in spans), source, margins)
        pixels = math.prod(extent(widen(inmost, features.halo, source.field.shape)))
        is_enough = counts.prod() >= _THREADS and _THREADS * pixels * pixel_bytes <= _WORKING_BYTES
        room = sides // (counts + 1) / least
        if is_enough or room.max() < 1:
            return list(product(*spans))
        counts[room.argmax()] += 1


def _label(fitted: Fitted, box: Box, margins: tuple[int, int]) -> tuple[Any, Any]:
    """Return the labels of a box, and the probability that the data give to other classes."""
    stop_if_unwanted()
    source, priors = fitted.source, fitted.priors
    wide = _with_margin(box, source, margins)
    crop = read_crop(priors.field_to_filter(source.field), wide)
    grid = replace(source.grid, shape=crop.inside.shape)
    model = priors.model(filter_settings(fitted.options, source.field.manifold, grid))
    core = relative(box, wide)[len(source.each) :]
    winners = labels_of_block(model, Evidence(crop.points, crop.inside), grid, noise=fitted.noise)
    winners = winners[core]
    classes = np.arange(model.n_labels) if priors.classes is None else priors.classes
    shown = replace(crop, points=crop.points[core], known=crop.known[core])
    is_other = (classes != classes[winners][..., None]) & (winners >= 0)[..., None]
    last = model if fitted.noise is None else for_polishing(model, grid)
    radius = np.maximum(model.weights.radius, last.weights.radius)
    uncertainty = (_probabilities(shown, model, radius) * is_other).sum(axis=-1)
    labels = np.where(winners < 0, winners, priors.labels[classes][winners])
    return labels.reshape(extent(box)), uncertainty.reshape(extent(box))


def _probabilities(crop: Crop, model: Model, radius: NDArray[Any]) -> NDArray[np.float32]:
    """Return the priors' probabilities by the distances in a radius. The filter's are 0 or 1."""
    heights = np.minimum(distances_in(crop, model, unit=1), model.cutoff or np.inf)
    with np.errstate(invalid="ignore", over="ignore"):
        heights = (heights.min(axis=-1, keepdims=True) - heights) * np.float32(model.scale)
    # A missing pixel favours no prior, and an outlier must not outweigh its neighbours.
    heights = np.maximum(np.nan_to_num(heights), math.log(model.epsilon))
    sigmas = np.where(np.array(crop.known.shape) > 1, radius / 3, 0)
    odds = np.exp(gaussian_filter(heights, [*sigmas, 0], truncate=3))
    return np.asarray(odds / odds.sum(axis=-1, keepdims=True), np.float32)


def grains_in(field: OpenField, recipe: Recipe, box: Box) -> Preview:
    """Find the grains in a box."""
    source = field.source
    wide = _with_margin(box, source, _FULL_MARGINS)
    array = source.array
    if source.field.mask is not None:
        array = array.assign_coords(mask=(source.dims, source.field.mask))
    symmetry = field.keywords.get("symmetry")
    result = api.grains(array[wide], symmetry=symmetry, **recipe.grain_keywords())
    return Preview(box, result["grain_id"].values[relative(box, wide)], grains=OpenResult(result))
