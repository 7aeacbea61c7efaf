"""What is read off a finished state: labels, counts, and sums over each label's region."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.field import Field, core_evidence
from mfdask.engine.overlap import ChunkWithHalo
from mfdask.engine.runner import Runner, Stage
from mfdask.engine.sources import Records, Source
from mfdask.engine.stores import OutputArray
from mfdask.features import Features
from mfdask.filter.model import Model
from mfdask.grid.boxes import flat_indices, relative
from mfdask.labelling import maps
from mfdask.labelling.costs import FilterCosts
from mfdask.labelling.tasks import labels_in
from mfdask.manifolds.base import batches, usable

# From points of one region, and its number, to a row of values for each point that counts.
Measure = Callable[[NDArray[Any], int], NDArray[Any]]


def _classes_in(chunk: ChunkWithHalo, model: Model) -> NDArray[np.int16]:
    """Each pixel's class, which is its prior unless classes were drawn; -1 outside the domain."""
    labels = labels_in(chunk, model)
    if model.classes is None:
        return labels
    marks = (
        chunk.blocks["marks"][relative(chunk.core, chunk.box)] if "marks" in chunk.blocks else -1
    )
    return np.where(labels < 0, labels, np.where(marks < 0, model.classes[labels], marks))


@dataclass(frozen=True)
class WriteLabels:
    model: Model
    numbers: NDArray[np.int16]  # what each class is called in the result
    maps: Mapping[str, OutputArray]

    def __call__(self, chunk: ChunkWithHalo) -> NDArray[np.int64]:
        classes = _classes_in(chunk, self.model)
        for name, array in self.maps.items():
            array.write(chunk.core, getattr(maps, name)(maps.LabelledChunk(classes, self.numbers)))
        return np.bincount(classes.ravel() + 1, minlength=len(self.numbers) + 1)[1:]


@dataclass(frozen=True)
class LookUp:
    model: Model
    indices: NDArray[np.int64]

    def __call__(self, chunk: ChunkWithHalo) -> tuple[NDArray[np.intp], NDArray[np.int16]]:
        own = flat_indices(chunk.core, chunk.shape)
        places = np.minimum(np.searchsorted(own, self.indices), len(own) - 1)
        found = np.flatnonzero(own[places] == self.indices)
        return found, labels_in(chunk, self.model).ravel()[places[found]]


@dataclass(frozen=True)
class Sum:
    model: Model
    features: Features
    measure: Measure
    by_class: bool

    def __call__(self, chunk: ChunkWithHalo) -> dict[int, tuple[int, list[Fraction]]]:
        evidence = core_evidence(chunk, self.features)
        labels = (_classes_in if self.by_class else labels_in)(chunk, self.model).ravel()
        order = np.argsort(labels, kind="stable")
        regions, starts = np.unique(labels[order], return_index=True)
        sums: dict[int, tuple[int, list[Fraction]]] = {}
        for region, members in zip(regions.tolist(), np.split(order, starts[1:]), strict=True):
            for batch in batches(len(members) if region >= 0 else 0, 1):
                points = evidence.points[members[batch]]
                points = points[usable(self.model.manifold, points)]
                if len(points) and len(rows := self.measure(points, region)):
                    _add(sums, region, len(rows), [_exact_sum(column) for column in rows.T])
        return sums


def _exact_sum(values: NDArray[Any]) -> Fraction:
    """The sum of the values as float32. Those with one exponent add up exactly in float64."""
    single = np.clip(values, -3e38, 3e38).astype(np.float32)
    partial = np.bincount(np.frexp(single)[1] + 150, single)
    return sum(map(Fraction, partial[partial != 0].tolist()), Fraction(0))


def _add(sums: dict[int, Any], region: int, count: int, values: list[Fraction]) -> None:
    before, old = sums.get(region, (0, [0] * len(values)))
    sums[region] = before + count, [a + b for a, b in zip(old, values, strict=True)]


@dataclass(frozen=True)
class FinalState:
    runner: Runner
    field: Field
    model: Model
    state: Records

    def write(
        self, arrays: Mapping[str, OutputArray], numbers: NDArray[np.int16]
    ) -> NDArray[np.int64]:
        """Write the maps, and return how many pixels each class has."""
        sources: dict[str, Source] = {"state": self.state}
        if self.field.marks is not None:
            sources["marks"] = self.field.sources["marks"]
        task, cost = (
            WriteLabels(self.model, numbers, arrays),
            FilterCosts(self.field, self.model, self.model.n_labels).labels(),
        )
        counts = np.zeros(len(numbers), np.int64)
        for _, part in self.runner.run(Stage("Writing labels", task, sources, cost)):
            counts += part
        return counts

    def priors_at(self, indices: NDArray[np.int64]) -> NDArray[np.int16]:
        """The winning priors of some pixels."""
        labels, cost = (
            np.empty(len(indices), np.int16),
            FilterCosts(self.field, self.model, self.model.n_labels).labels(),
        )
        stage = Stage("Measuring noise", LookUp(self.model, indices), {"state": self.state}, cost)
        for _, (places, found) in self.runner.run(stage):
            labels[places] = found
        return labels

    def means(self, measure: Measure, *, by_class: bool) -> dict[int, tuple[int, NDArray[Any]]]:
        """For each region with any, the number of rows that `measure` gives, and their mean."""
        task = Sum(self.model, self.field.features, measure, by_class)
        sources: dict[str, Source] = {"state": self.state, **self.field.sources}
        stage = Stage(
            "Averaging regions",
            task,
            sources,
            FilterCosts(self.field, self.model, self.model.n_labels).statistics(),
        )
        sums: dict[int, tuple[int, list[Fraction]]] = {}
        for _, part in self.runner.run(stage):
            for region, (count, values) in part.items():
                _add(sums, region, count, values)
        return {
            region: (count, np.array([float(value / count) for value in values]))
            for region, (count, values) in sorted(sums.items())
        }
