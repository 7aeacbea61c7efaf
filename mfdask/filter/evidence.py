"""From the data on a block's pixels to its first planes, a few tiles at a time."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.lanes import aligned
from mfdask.features import Evidence
from mfdask.filter.model import Model
from mfdask.filter.planes import Planes
from mfdask.filter.start import plant
from mfdask.filter.sweep import Tiles
from mfdask.grid.boxes import relative
from mfdask.grid.tiles import Tiling, pack_bits
from mfdask.manifolds.base import BATCH, RUN, Measurer, stand_ins, usable
from mfdask.manifolds.euclidean import FLOAT32_MAX


def initialise_state(
    evidence: Evidence, model: Model, tiling: Tiling, tiles: Tiles, planes: Planes
) -> None:
    """Give each tile its domain, and the heights that its own distances make."""
    size = tiling.tile_size
    tiles.inside[:] = pack_bits(tiling.split(evidence.inside))
    work, batch = aligned((3, size), model.dtype), max(BATCH // (size * model.n_labels), 1)
    cutoff = math.inf if model.cutoff is None else model.cutoff ** (1 + model.squared)
    # A scale that float32 may not hold is applied in float64, before the distances are planted.
    factor = 1.0 if 1e-15 < model.scale < 1e25 else model.scale
    # Distances that are worked on before they are planted must be there for every prior.
    as_measured = model.classes is None and not model.squared and model.dtype == np.float32
    reach = cutoff if as_measured and factor == 1 else math.inf
    measure = model.manifold._measurer(model.priors, reach)
    for numbers, run in _runs(evidence, tiling, np.asarray(tiles.inside.any(axis=1))):
        known = run.inside & usable(model.manifold, run.points)
        points, bits = stand_ins(run.points, known), pack_bits(known.reshape(-1, size))
        for first in range(0, len(numbers), batch):
            some, part = slice(first, first + batch), slice(first * size, (first + batch) * size)
            labels, rows = np.empty(0, np.intp), np.empty((0, 0), model.dtype)
            if bits[some].any():
                marks = None if run.marks is None else run.marks[part]
                labels, rows = _distances(model, measure, points[part], marks, factor)
            state = numbers[some], tiles.heads, planes
            plant(labels, rows, bits[some], *state, cutoff * factor, model.scale / factor, work)


def _runs(
    evidence: Evidence, tiling: Tiling, occupied: NDArray[np.bool_]
) -> Iterator[tuple[NDArray[np.intp], Evidence]]:
    """The numbers of some occupied tiles, and the evidence on their pixels, flat in tile order."""
    length, arrays = RUN // tiling.tile_size, (evidence.points, evidence.inside, evidence.marks)
    for slab in tiling.slabs(4 * length):
        part, numbers = relative(slab.box, tiling.box), tiling.numbers(slab.box).ravel()
        tiled = [None if array is None else slab.split(array[part]) for array in arrays]
        wanted = np.flatnonzero(occupied[numbers])
        for first in range(0, len(wanted), length):
            some = wanted[first : first + length]
            flat: Any = [a if a is None else a[some].reshape(-1, *a.shape[2:]) for a in tiled]
            yield numbers[some], Evidence(*flat)


def _distances(
    model: Model,
    measure: Measurer,
    points: NDArray[Any],
    marks: NDArray[np.int16] | None,
    factor: float,
) -> tuple[NDArray[np.intp], NDArray[Any]]:
    labels, rows = measure(points)
    rows = _as_planted(rows, model, factor)
    if marks is not None and model.classes is not None and (marks >= 0).any():
        # To a marked pixel, the priors of other classes are at least as far as any other.
        foreign = (marks >= 0) & (model.classes[:, None] != marks)
        with np.errstate(over="ignore"):
            rows = np.where(foreign, 2 * rows.max(axis=0) - rows.min(axis=0), rows)
    return labels, rows


def _as_planted(rows: NDArray[Any], model: Model, factor: float) -> NDArray[Any]:
    """Distances times `factor`, squared if the model asks, in its type, and finite if they were."""
    if factor == 1:
        with suppress(FloatingPointError), np.errstate(over="raise"):
            return np.require(np.square(rows) if model.squared else rows, model.dtype, ["C", "W"])
    else:
        rows = rows.astype(np.float64)
    with np.errstate(over="ignore"):
        scaled = (np.square(rows) if model.squared else rows) * factor
    result = np.where(np.isinf(rows), rows, np.clip(scaled, -FLOAT32_MAX, FLOAT32_MAX))
    return np.require(result, model.dtype, ["C", "W"])
