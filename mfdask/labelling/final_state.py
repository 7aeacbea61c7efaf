"""What is read from the filter's final state: labels, pixel counts and means over regions.

A region is the set of pixels with one prior, or with one class if the classes were drawn.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.field import Field, core_evidence
from mfdask.engine.overlap import ChunkWithHalo
from mfdask.engine.runner import Runner, Stage
from mfdask.engine.sources import TaskSource, TileRecords
from mfdask.engine.stores import OutputArray
from mfdask.features import Features
from mfdask.filter.model import Model
from mfdask.grid.boxes import flat_indices
from mfdask.labelling import maps
from mfdask.labelling.classes import ChunkClasses
from mfdask.labelling.costs import FilterCosts
from mfdask.labelling.tasks import winning_priors
from mfdask.manifolds.base import Manifold, batches, usable
from mfdask.tables.table import SavedTable

# A measure takes some points of one region and that region's number. It returns a row of values
# for each point that should count in the region's mean.
Measure = Callable[[NDArray[Any], int], NDArray[Any]]
# For each region, this holds the number of such rows and the exact sum of each column.
ExactSums = dict[int, tuple[int, list[Fraction]]]


@dataclass(frozen=True)
class WriteLabels:
    """The task that writes a chunk of each map, and counts each class's pixels in each slice."""

    classes: ChunkClasses
    numbers: NDArray[np.int16]  # the number that the result gives each class
    arrays: Mapping[str, OutputArray]
    object_of_part: SavedTable | None

    def __call__(self, chunk: ChunkWithHalo) -> list[Any]:
        classes = self.classes(chunk)
        labelled = maps.LabelledChunk(classes, self.numbers, partial(self._objects, classes, chunk))
        for name, array in self.arrays.items():
            array.write(chunk.core, getattr(maps, name)(labelled))
        stack = classes.shape[: self.classes.chunks.stack_ndim]
        length = len(self.numbers) + 1
        slices = classes.reshape(math.prod(stack), -1)
        counts = [np.bincount(pixels + 1, minlength=length) for pixels in slices]
        return list(np.reshape(counts, (*stack, length))[..., 1:].tolist())

    def _objects(self, classes: NDArray[np.int16], chunk: ChunkWithHalo) -> NDArray[np.int32]:
        assert self.object_of_part is not None
        rows = self.classes.rows_for(chunk, self.object_of_part)
        return self.classes.parts_of(classes, chunk).painted(rows["object"])


def _add_counts(counts: list[Any]) -> Any:
    return np.sum(counts, axis=0, dtype=np.int64)


@dataclass(frozen=True)
class LookUpPriors:
    """The task that returns which of some pixels lie in its chunk, and their winning priors."""

    model: Model
    indices: NDArray[np.int64]  # of the pixels, in the flattened grid

    def __call__(self, chunk: ChunkWithHalo) -> tuple[NDArray[np.intp], NDArray[np.int16]]:
        in_chunk = flat_indices(chunk.core, chunk.shape)
        positions = np.minimum(np.searchsorted(in_chunk, self.indices), len(in_chunk) - 1)
        found = np.flatnonzero(in_chunk[positions] == self.indices)
        return found, winning_priors(chunk, self.model).ravel()[positions[found]]


def _join_found(parts: list[Any]) -> Any:
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True)
class SumRegions:
    """The task that sums a measure over each region in its chunk.

    The sums are exact, so that they do not depend on the chunks.
    """

    classes: ChunkClasses
    features: Features
    manifold: Manifold
    measure: Measure
    by_class: bool  # whether the regions are those of the classes, and not of the priors
    by_slice: bool  # whether each slice of a stack has regions of its own

    def __call__(self, chunk: ChunkWithHalo) -> ExactSums:
        evidence = core_evidence(chunk, self.features)
        model = self.classes.model
        labels = (self.classes(chunk) if self.by_class else winning_priors(chunk, model)).ravel()
        if self.by_slice:
            stack = slice(self.features.stack_ndim)
            firsts = flat_indices(chunk.core[stack], chunk.shape[stack])[:, None] * model.n_labels
            rows = labels.reshape(len(firsts), -1)
            labels = np.where(rows < 0, -1, rows + firsts).ravel()
        order = np.argsort(labels, kind="stable")
        regions, starts = np.unique(labels[order], return_index=True)
        sums: ExactSums = {}
        for region, pixels in zip(regions.tolist(), np.split(order, starts[1:]), strict=True):
            if region < 0:
                continue
            for batch in batches(len(pixels), 1):
                points = evidence.points[pixels[batch]]
                points = points[usable(self.manifold, points)]
                if len(points) and len(rows := self.measure(points, region)):
                    _add(sums, {region: (len(rows), [_exact_sum(column) for column in rows.T])})
        return sums


def _exact_sum(values: NDArray[Any]) -> Fraction:
    """Return the exact sum of the values, after rounding each to float32."""
    single = np.clip(values, -3e38, 3e38).astype(np.float32)
    # Values of float32 that share an exponent add up exactly in float64.
    by_exponent = np.bincount(np.frexp(single)[1] + 150, single)
    return sum(map(Fraction, by_exponent[by_exponent != 0].tolist()), Fraction(0))


def _add(total: ExactSums, part: ExactSums) -> None:
    for region, (count, values) in part.items():
        old_count, old_values = total.get(region, (0, [Fraction(0)] * len(values)))
        total[region] = old_count + count, [a + b for a, b in zip(old_values, values, strict=True)]


def _add_all(parts: list[ExactSums]) -> ExactSums:
    total: ExactSums = {}
    for part in parts:
        _add(total, part)
    return total


@dataclass(frozen=True)
class FinalState:
    """The stored state at the end of a run of the filter. Each method reads all of it once."""

    runner: Runner
    field: Field
    classes: ChunkClasses
    state: TileRecords
    with_objects: bool  # whether tasks look for connected parts, which takes memory

    @property
    def model(self) -> Model:
        return self.classes.model

    @property
    def costs(self) -> FilterCosts:
        return FilterCosts(self.field, self.model, self.model.n_labels, self.with_objects)

    @property
    def class_sources(self) -> dict[str, TaskSource]:
        """What a task must read to call `classes`."""
        sources: dict[str, TaskSource] = {"state": self.state}
        if self.field.marks is not None:
            sources["marks"] = self.field.sources["marks"]
        return sources

    def write(
        self,
        arrays: Mapping[str, OutputArray],
        numbers: NDArray[np.int16],
        object_of_part: SavedTable | None,
    ) -> NDArray[np.int64]:
        """Write the maps, and return how many pixels each class has in each slice."""
        task = WriteLabels(self.classes, numbers, arrays=arrays, object_of_part=object_of_part)
        stage = Stage(
            "Writing labels",
            task,
            sources=self.class_sources,
            cost=self.costs.labels(),
            outputs=list(arrays.values()),
        )
        chunks = self.runner.plan.chunks
        if not chunks.stack_ndim:
            return np.asarray(self.runner.total(stage, _add_counts, "write"))
        counts = np.zeros((*self.classes.is_blank.shape, len(numbers)), np.int64)
        for index, report in self.runner.run(stage, "write"):
            counts[chunks.box(index)[: chunks.stack_ndim]] += report
        return counts

    def priors_at(self, indices: NDArray[np.int64]) -> NDArray[np.int16]:
        """Return the numbers of the winning priors at these indices of the flattened grid."""
        task = LookUpPriors(self.model, indices)
        stage = Stage(
            "Measuring noise", task, sources={"state": self.state}, cost=self.costs.labels()
        )
        positions, found = self.runner.total(stage, _join_found)
        priors = np.empty(len(indices), np.int16)
        priors[positions] = found
        return priors

    def means(
        self, measure: Measure, *, by_class: bool, by_slice: bool = False
    ) -> dict[int, tuple[int, NDArray[Any]]]:
        """Return for each region how many rows `measure` gives, and the mean of those rows.

        A region without any row is left out. With `by_slice`, the numbers of the regions rise by
        that of the priors from one slice to the next.
        """
        field = self.field
        task = SumRegions(self.classes, field.features, field.manifold, measure, by_class, by_slice)
        sources: dict[str, TaskSource] = {"state": self.state, **self.field.sources}
        stage = Stage("Averaging regions", task, sources=sources, cost=self.costs.statistics())
        sums: ExactSums = self.runner.total(stage, _add_all)
        return {
            region: (count, np.array([float(value / count) for value in values]))
            for region, (count, values) in sorted(sums.items())
        }
