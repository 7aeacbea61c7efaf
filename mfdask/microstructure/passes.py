"""The three passes of `grains` over a map, and what the main process does between them."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.chunks import Index
from mfdask.engine.field import Field
from mfdask.engine.plan import MemoryCost
from mfdask.engine.runner import Runner, Stage
from mfdask.engine.sources import TaskSource, TileRecords
from mfdask.engine.stores import OutputArray
from mfdask.grain_finding.cleaning import RegionSums
from mfdask.grain_finding.grain_lookup import grain_lookup
from mfdask.grain_finding.linking import ChunkRegions
from mfdask.grain_finding.measures import SUM_COLUMNS
from mfdask.grain_finding.merging import Grains, LinkedRegions, join_parts, merge_regions
from mfdask.grain_finding.parameters import GrainParameters
from mfdask.microstructure.tasks import (
    FillChunk,
    LinkChunk,
    NearbyRegions,
    PerChunkSource,
    WriteChunk,
    arrays_from_text,
)
from mfdask.storage import Location

log = logging.getLogger(__name__)

# The bytes per pixel that linking stores, and that filling stores.
LINKED_BYTES = 4
FILLED_BYTES = 21
# The bytes per pixel of a chunk's tables. This is enough for grains of about 30 pixels or more.
_TABLE_BYTES = 8


class PassCosts(NamedTuple):
    """The memory and halo that each pass needs. Filling is first, as it is the main work."""

    filling: MemoryCost
    linking: MemoryCost
    writing: MemoryCost


def pass_costs(field: Field, parameters: GrainParameters) -> PassCosts:
    ndim = len(field.shape)
    filling = field.cost((parameters.filling_halo,) * ndim, working=200)
    no_halo = (0,) * ndim
    return PassCosts(
        filling=replace(filling, held=filling.held + LINKED_BYTES + _TABLE_BYTES + 1),
        linking=field.cost((parameters.linking_halo,) * ndim, working=110),
        writing=MemoryCost(
            halo=no_halo, radius=no_halo, working=160, held=FILLED_BYTES + _TABLE_BYTES + 1
        ),
    )


@dataclass(frozen=True)
class FoundGrains:
    """What is known after the first two passes."""

    state: TileRecords  # the cleaned chunks
    chunk_regions: dict[Index, NDArray[np.int32]]  # the regions that occur in each chunk
    region_phases: NDArray[np.int16]
    entropy: list[int]  # for each iteration, the sum over the map in `ENTROPY_UNIT`
    grains: Grains


@dataclass(frozen=True)
class GrainPasses:
    """Runs the passes that link pixels, fill gaps, and write the result."""

    runner: Runner
    field: Field
    root: Location  # the folder for what the first two passes store
    parameters: GrainParameters

    @property
    def indices(self) -> list[Index]:
        """The index of every chunk, in C order."""
        return list(np.ndindex(self.runner.plan.chunks.counts))

    @property
    def costs(self) -> PassCosts:
        return pass_costs(self.field, self.parameters)

    def find_grains(self, min_size: int) -> FoundGrains:
        """Link pixels into regions, fill the gaps, and merge the regions into grains."""
        linked, regions = self._link()
        if not len(regions.phase):
            log.info("No pixel is similar to enough neighbours, so single pixels count as regions.")
            single_pixels = replace(self.parameters, min_region_size=1)
            linked, regions = replace(self, parameters=single_pixels)._link()
        log.info(f"Found {len(regions.phase):,} regions.")
        state, sums = self._fill(linked, regions)
        linked.discard()
        by_iteration = zip(*(chunk.entropy for chunk in sums), strict=True)
        return FoundGrains(
            state=state,
            chunk_regions={i: chunk.labels for i, chunk in zip(self.indices, sums, strict=True)},
            region_phases=regions.phase,
            entropy=[sum(map(int, entropies)) for entropies in by_iteration],
            grains=merge_regions(
                sums, regions.phase, min_size=min_size, symmetry=self.parameters.symmetry
            ),
        )

    def write(
        self, found: FoundGrains, targets: Mapping[str, OutputArray]
    ) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Write the maps. Return each grain's sums, and the kept, changed and filled counts."""
        grains = found.grains
        lookups = PerChunkSource(
            self.runner.plan.chunks,
            make=lambda index: grain_lookup(found.chunk_regions[index], grains),
            held=_TABLE_BYTES,
        )
        sources: dict[str, TaskSource] = {"state": found.state, "tables": lookups}
        task = WriteChunk(self.parameters, targets)
        stage = Stage(
            "Measuring grains",
            task,
            sources,
            cost=self.costs.writing,
            outputs=list(targets.values()),
        )
        # The last row is for the regions that have the grain −1. It is thrown away.
        sums = np.zeros((len(grains.pixels) + 1, SUM_COLUMNS), np.int64)
        status_counts = np.zeros(3, np.int64)
        for index, (chunk_sums, chunk_counts) in self.runner.run(stage):
            np.add.at(sums, grains.of_regions[found.chunk_regions[index]], chunk_sums)
            status_counts += chunk_counts
        return sums[:-1], status_counts

    def _link(self) -> tuple[TileRecords, LinkedRegions]:
        # Linking may run again with another size, and must not resume from the first attempt.
        name = f"link-{self.parameters.min_region_size}"
        task = LinkChunk(self.parameters, self.field.features, self.root / name)
        stage = Stage("Linking pixels", task, self.field.sources, cost=self.costs.linking)
        state, tables = self._run(stage, name)
        parts = [ChunkRegions._make(arrays) for arrays in tables]
        return state, join_parts(parts, self.parameters.min_region_size)

    def _fill(
        self, linked: TileRecords, regions: LinkedRegions
    ) -> tuple[TileRecords, list[RegionSums]]:
        of_parts = dict(zip(self.indices, regions.of_parts, strict=True))
        nearby = partial(self._nearby_regions, of_parts=of_parts, references=regions.reference)
        sources: dict[str, TaskSource] = {"state": linked, **self.field.sources}
        sources["tables"] = PerChunkSource(linked.chunks, make=nearby, held=_TABLE_BYTES)
        task = FillChunk(self.parameters, self.field.features, self.root / "fill")
        stage = Stage("Filling gaps", task, sources, cost=self.costs.filling)
        state, tables = self._run(stage, "fill")
        return state, [RegionSums._make(arrays) for arrays in tables]

    def _nearby_regions(
        self,
        index: Index,
        of_parts: Mapping[Index, NDArray[np.int32]],
        references: NDArray[np.float32],
    ) -> NearbyRegions:
        around = [n for n in product(*((i - 1, i, i + 1) for i in index)) if n in of_parts]
        # The list always starts with −1, so that "no region" becomes the row −1 below.
        known = np.unique(np.concatenate([[-1], *(of_parts[n] for n in around)])).astype(np.int32)
        chunks = []
        for neighbour in around:
            rows = np.searchsorted(known, np.append(of_parts[neighbour], -1)) - 1
            chunks.append((self.runner.plan.chunks.box(neighbour), rows.astype(np.int32)))
        return NearbyRegions(chunks, regions=known[1:], references=references[known[1:]])

    def _run(self, stage: Stage, name: str) -> tuple[TileRecords, list[list[NDArray[Any]]]]:
        """Run a pass with checkpoints. Return what it has stored, and each chunk's tables."""
        state = TileRecords(self.root, self.runner.plan.chunks).successor(name)
        tables = {}
        for index, report in self.runner.run(stage, name):
            state.note(index, report)
            tables[index] = arrays_from_text(report["tables"])
        return state, [tables[index] for index in self.indices]
