"""The three passes of `grains` over a map, and what the driver does between them."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.chunks import Index
from mfdask.engine.field import Field
from mfdask.engine.plan import MemoryCost
from mfdask.engine.runner import Runner, Stage
from mfdask.engine.sources import Records, Source
from mfdask.engine.stores import OutputArray
from mfdask.grain_finding.cleaning import RegionSums
from mfdask.grain_finding.grain_lookup import grain_lookup
from mfdask.grain_finding.linking import ChunkRegions
from mfdask.grain_finding.measures import COLUMNS
from mfdask.grain_finding.merging import Grains, Regions, join_pieces, merge
from mfdask.grain_finding.parameters import GrainParameters
from mfdask.microstructure.tasks import Fill, Link, NearbyRegions, PerChunk, Write, from_text
from mfdask.storage import Location

log = logging.getLogger(__name__)

# Bytes per pixel that the first two passes store.
PIECES, CLEANED = 4, 21
# Bytes per pixel of a chunk's tables, for grains down to some 30 pixels.
_TABLES = 8


def costs(field: Field, parameters: GrainParameters) -> tuple[MemoryCost, MemoryCost, MemoryCost]:
    """The needs of filling, which is the main work, of linking, and of writing."""
    ndim = len(field.shape)
    fill = field.cost((parameters.filling_halo,) * ndim, working=200)
    nothing = fill.radius
    return (
        replace(fill, held=fill.held + PIECES + _TABLES + 1),
        field.cost((parameters.linking_halo,) * ndim, working=110),
        MemoryCost(nothing, nothing, working=160, held=CLEANED + _TABLES + 1),
    )


@dataclass(frozen=True)
class Labelled:
    state: Records
    labels: dict[Index, NDArray[np.int32]]  # those of each chunk
    phases: NDArray[np.int16]  # of each label
    entropy: list[int]
    grains: Grains


@dataclass(frozen=True)
class Stages:
    runner: Runner
    field: Field
    root: Location  # for the records
    parameters: GrainParameters

    @property
    def indices(self) -> list[Index]:
        return list(np.ndindex(self.runner.plan.chunks.counts))

    def label(self, min_size: int) -> Labelled:
        pieces, regions = self._link()
        if not len(regions.phase):
            log.info("No pixels agree with enough neighbours, so single ones count as regions.")
            pieces, regions = replace(self, parameters=replace(self.parameters, seed=1))._link()
        log.info(f"Found {len(regions.phase):,} regions.")
        chunks, of_pieces = pieces.chunks, dict(zip(self.indices, regions.of_pieces, strict=True))

        def surroundings(index: Index) -> NearbyRegions:
            around = [n for n in product(*((i - 1, i, i + 1) for i in index)) if n in of_pieces]
            known = np.unique(np.concatenate([[-1], *(of_pieces[n] for n in around)])).astype("i4")
            rows = [np.searchsorted(known, np.append(of_pieces[n], -1)) - 1 for n in around]
            tables = [(chunks.box(n), r.astype("i4")) for n, r in zip(around, rows, strict=True)]
            return NearbyRegions(tables, known[1:], regions.reference[known[1:]])

        sources: dict[str, Source] = {"state": pieces, **self.field.sources}
        sources["tables"] = PerChunk(chunks, surroundings, _TABLES)
        task = Fill(self.parameters, self.field.features, self.root / "fill")
        stage = Stage("Filling gaps", task, sources, costs(self.field, self.parameters)[0])
        state, tables = self._run(stage, "fill")
        tallies = [RegionSums(*arrays) for arrays in tables]
        pieces.discard()
        return Labelled(
            state,
            {index: tally.labels for index, tally in zip(self.indices, tallies, strict=True)},
            regions.phase,
            [sum(map(int, run)) for run in zip(*(each.entropy for each in tallies), strict=True)],
            merge(tallies, regions.phase, min_size, self.parameters.symmetry),
        )

    def write(
        self, labelled: Labelled, targets: Mapping[str, OutputArray]
    ) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Returns each grain's sums, and how many pixels were kept, changed and filled."""
        chunks, grains = self.runner.plan.chunks, labelled.grains
        lookup = PerChunk(
            chunks, lambda index: grain_lookup(labelled.labels[index], grains), _TABLES
        )
        sources: dict[str, Source] = {"state": labelled.state, "tables": lookup}
        cost = costs(self.field, self.parameters)[2]
        stage = Stage("Measuring grains", Write(self.parameters, targets), sources, cost)
        # The last row takes the specks that are dropped.
        sums = np.zeros((len(grains.pixels) + 1, COLUMNS), np.int64)
        statuses = np.zeros(3, np.int64)
        for index, (part, counts) in self.runner.run(stage):
            np.add.at(sums, grains.of_labels[labelled.labels[index]], part)
            statuses += counts
        return sums[:-1], statuses

    def _link(self) -> tuple[Records, Regions]:
        name = f"link-{self.parameters.seed}"
        task = Link(self.parameters, self.field.features, self.root / name)
        cost = costs(self.field, self.parameters)[1]
        state, tables = self._run(Stage("Linking pixels", task, self.field.sources, cost), name)
        return state, join_pieces(
            [ChunkRegions(*arrays) for arrays in tables], self.parameters.seed
        )

    def _run(self, stage: Stage, name: str) -> tuple[Records, list[list[NDArray[Any]]]]:
        state, tables = Records(self.root, self.runner.plan.chunks).successor(name), {}
        for index, report in self.runner.run(stage, name):
            state.note(index, report)
            tables[index] = from_text(report["tables"])
        return state, [tables[index] for index in self.indices]
