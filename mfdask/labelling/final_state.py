"""What is read from the filter's final state: labels, pixel counts and means over regions.

A region is the set of pixels with one prior, or with one class if the classes were drawn.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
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
from mfdask.grid.boxes import flat_indices, relative
from mfdask.labelling import maps
from mfdask.labelling.costs import FilterCosts
from mfdask.labelling.tasks import winning_priors
from mfdask.manifolds.base import batches, usable

# A measure takes some points of one region and that region's number. It returns a row of values
# for each point that should count in the region's mean.
Measure = Callable[[NDArray[Any], int], NDArray[Any]]
# For each region, this holds the number of such rows and the exact sum of each column.
ExactSums = dict[int, tuple[int, list[Fraction]]]


def _classes_in(chunk: ChunkWithHalo, model: Model) -> NDArray[np.int16]:
    """Return each pixel's class, or -1 outside the domain.

    Without drawn classes, each prior is a class. A marked pixel keeps the class that was drawn.
    """
    priors = winning_priors(chunk, model)
    if model.classes is None:
        return priors
    classes = model.classes[priors]
    if "marks" in chunk.blocks:
        marks = chunk.blocks["marks"][relative(chunk.core, chunk.box)]
        classes = np.where(marks < 0, classes, marks)
    return np.where(priors < 0, priors, classes)


@dataclass(frozen=True)
class WriteLabels:
    """The task that writes a chunk of each map, and counts each class's pixels in each slice."""

    model: Model
    numbers: NDArray[np.int16]  # the number that the result gives each class
    arrays: Mapping[str, OutputArray]
    is_blank: NDArray[np.bool_]  # for each slice, whether it has no valid pixel to go by

    def __call__(self, chunk: ChunkWithHalo) -> list[Any]:
        classes = _classes_in(chunk, self.model)
        is_blank = self.is_blank[chunk.core[: self.is_blank.ndim]]
        classes[is_blank] = -1
        labelled = maps.LabelledChunk(classes, self.numbers)
        for name, array in self.arrays.items():
            array.write(chunk.core, getattr(maps, name)(labelled))
        length = len(self.numbers) + 1
        counts = [
            np.bincount(row + 1, minlength=length) for row in classes.reshape(is_blank.size, -1)
        ]
        return list(np.reshape(counts, (*is_blank.shape, length))[..., 1:].tolist())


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

    model: Model
    features: Features
    measure: Measure
    by_class: bool  # whether the regions are those of the classes, and not of the priors

    def __call__(self, chunk: ChunkWithHalo) -> ExactSums:
        evidence = core_evidence(chunk, self.features)
        regions_in = _classes_in if self.by_class else winning_priors
        labels = regions_in(chunk, self.model).ravel()
        order = np.argsort(labels, kind="stable")
        regions, starts = np.unique(labels[order], return_index=True)
        sums: ExactSums = {}
        for region, pixels in zip(regions.tolist(), np.split(order, starts[1:]), strict=True):
            if region < 0:
                continue
            for batch in batches(len(pixels), 1):
                points = evidence.points[pixels[batch]]
                points = points[usable(self.model.manifold, points)]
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
    model: Model
    state: TileRecords

    @property
    def _costs(self) -> FilterCosts:
        return FilterCosts(self.field, self.model, self.model.n_labels)

    def write(
        self, arrays: Mapping[str, OutputArray], numbers: NDArray[np.int16], is_blank: Any
    ) -> NDArray[np.int64]:
        """Write the maps, and return how many pixels each class has in each slice."""
        sources: dict[str, TaskSource] = {"state": self.state}
        if self.field.marks is not None:
            sources["marks"] = self.field.sources["marks"]
        task = WriteLabels(self.model, numbers, arrays=arrays, is_blank=np.asarray(is_blank))
        stage = Stage(
            "Writing labels",
            task,
            sources=sources,
            cost=self._costs.labels(),
            outputs=list(arrays.values()),
        )
        chunks = self.runner.plan.chunks
        if not chunks.stack_ndim:
            return np.asarray(self.runner.total(stage, _add_counts, "write"))
        counts = np.zeros((*is_blank.shape, len(numbers)), np.int64)
        for index, report in self.runner.run(stage, "write"):
            counts[chunks.box(index)[: chunks.stack_ndim]] += report
        return counts

    def priors_at(self, indices: NDArray[np.int64]) -> NDArray[np.int16]:
        """Return the numbers of the winning priors at these indices of the flattened grid."""
        task = LookUpPriors(self.model, indices)
        stage = Stage(
            "Measuring noise", task, sources={"state": self.state}, cost=self._costs.labels()
        )
        positions, found = self.runner.total(stage, _join_found)
        priors = np.empty(len(indices), np.int16)
        priors[positions] = found
        return priors

    def means(self, measure: Measure, *, by_class: bool) -> dict[int, tuple[int, NDArray[Any]]]:
        """Return for each region how many rows `measure` gives, and the mean of those rows.

        A region without any row is left out.
        """
        task = SumRegions(self.model, self.field.features, measure, by_class=by_class)
        sources: dict[str, TaskSource] = {"state": self.state, **self.field.sources}
        stage = Stage("Averaging regions", task, sources=sources, cost=self._costs.statistics())
        sums: ExactSums = self.runner.total(stage, _add_all)
        return {
            region: (count, np.array([float(value / count) for value in values]))
            for region, (count, values) in sorted(sums.items())
        }
