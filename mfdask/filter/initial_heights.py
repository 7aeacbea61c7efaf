"""The first planes of a block, computed from its pixels a few tiles at a time."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.lanes import aligned_empty
from mfdask.features import Evidence
from mfdask.filter.model import Model
from mfdask.filter.planes import PlanePool
from mfdask.filter.start import distances_to_heights
from mfdask.filter.sweep import TileStates
from mfdask.grid.boxes import relative
from mfdask.grid.tiles import Tiling, pack_bits
from mfdask.manifolds.base import (
    DISTANCES_PER_BATCH,
    POINTS_PER_CHECK,
    DistanceFunction,
    replace_missing,
    usable,
)
from mfdask.manifolds.euclidean import FLOAT32_MAX


def initialise_state(
    evidence: Evidence, model: Model, tiling: Tiling, tiles: TileStates, pool: PlanePool
) -> NDArray[np.int64]:
    """Set each tile's domain, and give it the heights that follow from its pixels' distances.

    The heights are not yet averaged with α. Return each tile's number of valid pixels.
    """
    size = tiling.tile_size
    tiles.inside[:] = pack_bits(tiling.split(evidence.inside))
    work = aligned_empty((3, size), model.dtype)
    tiles_per_batch = max(DISTANCES_PER_BATCH // (size * model.n_labels), 1)
    cutoff = math.inf if model.cutoff is None else model.cutoff ** (2 if model.squared else 1)
    # A scale too extreme for float32 is applied beforehand in float64, and not by the kernel.
    factor = 1.0 if 1e-15 < model.scale < 1e25 else model.scale
    # Priors beyond the cutoff can be skipped only if the distances go to the kernel unchanged.
    as_measured = model.classes is None and not model.squared and model.dtype == np.float32
    skip_beyond = cutoff if as_measured and factor == 1 else math.inf
    measure = model.distance_function(skip_beyond)
    counts = np.zeros(len(tiles.heads), np.int64)
    for numbers, group in _tile_groups(evidence, tiling, np.asarray(tiles.inside.any(axis=1))):
        known = group.inside & usable(model.manifold, group.points)
        points = replace_missing(group.points, known)
        known_bits = pack_bits(known.reshape(-1, size))
        counts[numbers] = np.bitwise_count(known_bits).sum(axis=1)
        for first in range(0, len(numbers), tiles_per_batch):
            chosen = slice(first, first + tiles_per_batch)
            part = slice(first * size, (first + tiles_per_batch) * size)
            labels = np.empty(0, np.intp)
            rows = np.empty((0, 0), model.dtype)
            if known_bits[chosen].any():
                marks = None if group.marks is None else group.marks[part]
                labels, rows = _distances(
                    model, measure, points=points[part], marks=marks, factor=factor
                )
            distances_to_heights(
                labels=labels,
                distances=rows,
                known=known_bits[chosen],
                which=numbers[chosen],
                heads=tiles.heads,
                pool=pool,
                cutoff=cutoff * factor,
                scale=model.scale / factor,
                work=work,
            )
    return counts


def _tile_groups(
    evidence: Evidence, tiling: Tiling, occupied: NDArray[np.bool_]
) -> Iterator[tuple[NDArray[np.intp], Evidence]]:
    """Yield the `occupied` tiles in groups: their numbers, and their pixels in one flat array.

    The pixels come tile after tile.
    """
    group_size = POINTS_PER_CHECK // tiling.tile_size
    arrays = evidence.points, evidence.inside, evidence.marks
    for slab in tiling.slabs(4 * group_size):
        part = relative(slab.box, tiling.box)
        numbers = tiling.numbers(slab.box).ravel()
        tiled = [None if array is None else slab.split(array[part]) for array in arrays]
        wanted = np.flatnonzero(occupied[numbers])
        for first in range(0, len(wanted), group_size):
            chosen = wanted[first : first + group_size]
            flat: Any = [a if a is None else a[chosen].reshape(-1, *a.shape[2:]) for a in tiled]
            points, inside, marks = flat
            yield numbers[chosen], Evidence(points, inside, marks)


def _distances(
    model: Model,
    measure: DistanceFunction,
    points: NDArray[Any],
    marks: NDArray[np.int16] | None,
    factor: float,
) -> tuple[NDArray[np.intp], NDArray[Any]]:
    """Return the priors that may be within the cutoff, and the (K, n) distances to use.

    A pixel that the user has marked is moved away from the priors of other classes.
    """
    labels, rows = measure(points)
    rows = _scaled_distances(rows, model, factor)
    if marks is not None and model.classes is not None and (marks >= 0).any():
        # For a marked pixel, the priors of other classes become at least as far as its farthest
        # prior.
        other_class = (marks >= 0) & (model.classes[:, None] != marks)
        with np.errstate(over="ignore"):
            rows = np.where(other_class, 2 * rows.max(axis=0) - rows.min(axis=0), rows)
    return labels, rows


def _scaled_distances(rows: NDArray[Any], model: Model, factor: float) -> NDArray[Any]:
    """Return the distances, squared if the model asks for it, times `factor`, in the model's type.

    A finite distance that would overflow becomes the largest float32.
    """
    if factor == 1:
        with suppress(FloatingPointError), np.errstate(over="raise"):
            return np.require(np.square(rows) if model.squared else rows, model.dtype, ["C", "W"])
    else:
        rows = rows.astype(np.float64)
    with np.errstate(over="ignore"):
        scaled = (np.square(rows) if model.squared else rows) * factor
    result = np.where(np.isinf(rows), rows, np.clip(scaled, -FLOAT32_MAX, FLOAT32_MAX))
    return np.require(result, model.dtype, ["C", "W"])
