"""Fitting classes that are known by their surroundings, from the marks and a field's sample."""

import math
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.field import Field, evidence_in
from mfdask.engine.overlap import ChunkWithHalo
from mfdask.features import Features
from mfdask.features.channels import Channels
from mfdask.features.context import Context, Describer
from mfdask.grid.boxes import Shape, box_around, relative
from mfdask.labelling.auto.choice import Classes
from mfdask.labelling.auto.crops import sides_for
from mfdask.labelling.auto.held_out import Marked
from mfdask.labelling.auto.training import Trainer, distances_of
from mfdask.labelling.fitted import Priors
from mfdask.manifolds import Manifold
from mfdask.manifolds.base import usable_in_block

# Levels are added until a pixel's surroundings would have more pixels than this, which bounds the
# halo. An image gets all levels, and a volume of cubic voxels three.
MOST_LEVELS, _MOST_PIXELS_AROUND = 6, 100_000
# Points of a manifold without coordinates are told apart by their distances to this many marks.
_LANDMARKS = 24
# The field is sampled in this many cells of this many pixels, which bounds what is read.
_CELLS, _PIXELS_PER_CELL, _SAMPLE_SIZE = 24, 1 << 16, 12_000
# Marks are balanced and fields are not. A class's probability is multiplied by this power of its
# share of the field. With the full share, a thin class is lost wherever it is faint.
_SHARE_POWER = 0.7
# A class that the sample lacks may still be elsewhere, so its share is at least this part of 1/K.
_LEAST_SHARE = 0.02


def fit_classes(
    field: Field,
    marked: Marked,
    *,
    points: NDArray[Any],
    spacing: NDArray[Any],
    levels: int,
    seed: int,
) -> Classes:
    """Fit the marks' classes with a context. `points` are some of the field's."""
    count = marked.classes.max() + 1
    members = [np.flatnonzero(marked.classes == n) for n in range(count)]
    turns = np.array([n for row in zip_longest(*members) for n in row if n is not None])
    channels = Channels.fit(
        field.manifold,
        np.concatenate([points, marked.points]),
        landmarks=marked.points[turns[:_LANDMARKS]],
    )
    describer = Describer(
        channels, steps_for(field.shape[field.features.stack_ndim :], spacing)[:levels]
    )
    drawn, sample = _descriptions(field, describer, marked.positions, seed)
    trainer = Trainer(describer, np.concatenate([sample, drawn]), seed)
    classifier = trainer.fit(drawn, marked.classes)
    shares = class_shares(distances_of(classifier, sample))
    offset = -_SHARE_POWER * np.log(shares + _LEAST_SHARE / count)
    offset = (offset - offset.min()).astype(np.float32)
    held_out = np.zeros((len(drawn), count))
    for kept, held in marked.folds():
        held_out[held] = distances_of(trainer.fit(drawn[kept], marked.classes[kept]), drawn[held])
    context = Context(channels, describer.steps, replace(classifier, offset=offset))
    means = np.array([field.manifold.mean(marked.points[own]) for own in members], np.float64)
    priors = Priors(means, np.arange(count, dtype=np.int16), context=context)
    right = (held_out + offset).argmin(axis=1) == marked.classes
    return Classes(priors, "context", held_out=marked.estimate(right, shares))


def steps_for(shape: Shape, spacing: NDArray[Any]) -> NDArray[np.int64]:
    """Return each level's steps. They have about one length on all axes, and fit into the field."""
    lags = np.rint(np.log2(spacing)).astype(np.int64)
    steps = 2 ** np.arange(MOST_LEVELS)[:, None] >> lags
    steps[2 * steps > np.array(shape)] = 0
    radii = steps.cumsum(axis=0) + np.maximum.accumulate(steps)
    return np.asarray(
        steps[steps.any(axis=1) & ((2 * radii + 1).prod(axis=1) <= _MOST_PIXELS_AROUND)]
    )


def class_shares(distances: NDArray[Any]) -> NDArray[np.float64]:
    """Estimate the classes' shares of a sample by expectation maximisation (Saerens and others)."""
    shares = np.full(distances.shape[1], 1 / distances.shape[1])
    likelihoods = np.exp(distances.min(axis=1, keepdims=True) - distances, dtype=np.float64)
    for _ in range(30 if len(distances) else 0):
        weighted = likelihoods * (shares + 1e-9)
        shares = (weighted / weighted.sum(axis=1, keepdims=True)).mean(axis=0)
    return shares


@dataclass(frozen=True)
class _Describe:
    """The task that describes some pixels of a box. Those that are not known get NaN."""

    features: Features
    manifold: Manifold
    describer: Describer
    positions: NDArray[np.intp]  # (n, axes), in the field

    def __call__(self, chunk: ChunkWithHalo) -> NDArray[np.float32]:
        evidence, stack = evidence_in(chunk, self.features), self.features.stack_ndim
        points, inside = evidence.points[(0,) * stack], evidence.inside[(0,) * stack]
        known = inside & usable_in_block(self.manifold, points, inside.ndim)
        wanted = relative(chunk.core, chunk.box)[stack:]
        starts = (self.positions - [span.start for span in chunk.core]).T[stack:]
        runs = self.describer.runs(self.manifold, points, known, wanted, starts)
        rows = np.concatenate([descriptions[..., 0].copy() for _, descriptions in runs])
        rows[~known[wanted][tuple(starts)]] = np.nan
        return rows


def _descriptions(
    field: Field, describer: Describer, marks: NDArray[np.intp], seed: int
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Describe the marked pixels, and a random sample of the known ones."""
    shape, sides = np.array(field.shape), _cell_sides(field)
    counts = -(-shape // sides)
    rng = np.random.default_rng(seed)
    # Small slices make up for their size by their number.
    most = _CELLS * min(max(_PIXELS_PER_CELL // math.prod(sides), 1), 4)
    cells = rng.choice(math.prod(counts), min(most, math.prod(counts)), replace=False)
    # A few cells with marks join them, since the domain may be a small part of the field.
    cells = np.union1d(cells, np.ravel_multi_index(tuple((marks[:4] // sides).T), counts))
    corners = np.column_stack(np.unravel_index(cells, counts)) * sides
    sample = rng.choice(corners, _SAMPLE_SIZE) + rng.integers(
        sides, size=(_SAMPLE_SIZE, len(sides))
    )
    positions = np.concatenate([marks, sample[(sample < shape).all(axis=1)]])
    rows = describe(field, describer, positions)
    others = rows[len(marks) :]
    return rows[: len(marks)], others[~np.isnan(others[:, 0])]


def _cell_sides(field: Field) -> NDArray[np.intp]:
    stack = field.features.stack_ndim
    return sides_for((1,) * stack + field.shape[stack:], _PIXELS_PER_CELL)


def by_cell(field: Field, positions: NDArray[np.intp]) -> list[NDArray[np.intp]]:
    """Return the numbers of the (n, axes) `positions` in groups that each fit into a small box."""
    cell_of = np.ravel_multi_index(tuple((positions // _cell_sides(field)).T), field.shape)
    return [np.flatnonzero(cell_of == cell) for cell in np.unique(cell_of)]


def describe(
    field: Field, describer: Describer, positions: NDArray[np.intp]
) -> NDArray[np.float32]:
    """Describe the pixels at `positions`, a cell at a time. Those that are not known get NaN."""
    stack, members = field.features.stack_ndim, by_cell(field, positions)
    tasks = [
        (
            box_around(positions[each]),
            _Describe(field.features, field.manifold, describer, positions[each]),
        )
        for each in members
    ]
    radius = (0,) * stack + describer.surroundings.radius
    working = describer.surroundings.bytes_per_pixel(field.shape[stack:])
    cost = field.cost(radius, working + field.features.point_bytes)
    return np.concatenate(list(field.on_boxes(tasks, cost)))[np.argsort(np.concatenate(members))]
