"""What the workers run for `grains`. Each task does one chunk.

A task reads and writes its own rows of the tables. It reports only where it has put them.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.chunks import Index
from mfdask.engine.field import evidence_in
from mfdask.engine.overlap import ChunkWithHalo
from mfdask.engine.stores import OutputArray
from mfdask.features import Features
from mfdask.grain_finding.cleaning import CleanedChunk, clean_chunk
from mfdask.grain_finding.grain_lookup import GrainLookup, overwrite_small_grains
from mfdask.grain_finding.linking import link_chunk
from mfdask.grain_finding.measures import SUM_COLUMNS, chunk_sums
from mfdask.grain_finding.orientations import BlockOrientations, block_orientations
from mfdask.grain_finding.padded_block import PaddedBlock
from mfdask.grain_finding.parameters import GrainParameters
from mfdask.grid.boxes import Box, relative, widen
from mfdask.microstructure import maps
from mfdask.microstructure.merging.grains import region_rows
from mfdask.microstructure.merging.regions import part_rows
from mfdask.microstructure.stage_files import StageFiles, restore_maps
from mfdask.microstructure.tables.rows import Rows, pair_key, row_type, rows_of, select
from mfdask.microstructure.tables.table import SavedTable
from mfdask.results import CHANGED, FILLED, KEPT

# What one region of a chunk adds to the sums of its grain, which is the key.
GRAIN_SUM = row_type(sums=("<i8", SUM_COLUMNS))


@dataclass(frozen=True)
class _OrientationTask:
    """A task that reads the input's orientations."""

    parameters: GrainParameters
    files: StageFiles
    features: Features

    def read(self, chunk: ChunkWithHalo, halo: int) -> tuple[PaddedBlock, BlockOrientations]:
        # The chunk comes with a halo of whole tiles, which is more than is needed.
        box = widen(chunk.core, (halo,) * len(chunk.shape), chunk.shape)
        needed = relative(box, chunk.box)
        block = PaddedBlock(self.parameters.lattice, box, self.parameters.margin)
        evidence = evidence_in(chunk, self.features)
        return block, block_orientations(
            block,
            evidence.points[needed],
            inside=evidence.inside[needed],
            symmetry=self.parameters.symmetry,
        )


class LinkChunk(_OrientationTask):
    """The first pass. It stores each pixel's part, and the rows of the parts and their anchors."""

    def __call__(self, chunk: ChunkWithHalo) -> dict[str, Any]:
        block, orientations = self.read(chunk, self.parameters.linking_halo)
        part_map, parts = link_chunk(
            block, chunk.core, orientations=orientations, parameters=self.parameters
        )
        report = self.files.store_maps(chunk, [part_map])
        return report | self.files.store_rows(
            chunk, part_rows(self.files.number(chunk.index), parts)
        )


@dataclass(frozen=True)
class FillChunk(_OrientationTask):
    """The second pass. It stores a `CleanedChunk`, and the rows of its regions and contacts."""

    region_of_part: SavedTable

    def __call__(self, chunk: ChunkWithHalo) -> dict[str, Any]:
        block, orientations = self.read(chunk, self.parameters.filling_halo)
        region, regions = self._regions_in(block, chunk)
        cleaned, sums = clean_chunk(
            block,
            chunk.core,
            orientations=orientations,
            region=region,
            references=regions["reference"].copy(),
            parameters=self.parameters,
        )
        del orientations, region
        # A pixel is stored with its row in the chunk's own sums, which `GrainLookup` shares.
        row_in_sums = np.full(len(regions) + 1, -1, np.int32)
        row_in_sums[sums.labels] = np.arange(len(sums.labels))
        cleaned = cleaned._replace(labels=row_in_sums[cleaned.labels])
        report = self.files.store_maps(chunk, cleaned) | {"entropy": sums.entropy.tolist()}
        del cleaned
        return report | self.files.store_rows(
            chunk, region_rows(self.files.number(chunk.index), sums, regions)
        )

    def _regions_in(
        self, block: PaddedBlock, chunk: ChunkWithHalo
    ) -> tuple[NDArray[np.int32], Rows]:
        """Return each pixel's row in the block's regions or −1, and those in ascending order."""
        (part_map,) = restore_maps(chunk, [np.int32])
        # Each chunk has numbered its own parts, so the block is taken chunk by chunk.
        pieces = []
        for index, box in self._chunks_in(block.box):
            parts = part_map[relative(box, chunk.box)]
            # The last entry serves the pixels that are in no part.
            occurs = np.zeros(parts.max() + 2, np.bool_)
            occurs[parts] = True
            pieces.append((box, parts, np.flatnonzero(occurs[:-1]), self.files.number(index)))
        addresses = np.concatenate([pair_key(number, present) for *_, present, number in pieces])
        is_in_region, rows = self.region_of_part.open().look_up(addresses)
        rows = select(rows, is_in_region)
        _, distinct, inverse = np.unique(rows["region"], return_index=True, return_inverse=True)
        row_of_address = np.full(len(addresses), -1, np.int32)
        row_of_address[is_in_region] = inverse
        region = np.full(block.size, -1, np.int32)
        for box, parts, present, _ in pieces:
            row_of_part = np.full(present.max(initial=-1) + 2, -1, np.int32)
            row_of_part[present], row_of_address = np.split(row_of_address, [len(present)])
            block.view(region, box)[...] = row_of_part[parts]
        return region, select(rows, distinct)

    def _chunks_in(self, box: Box) -> list[tuple[Index, Box]]:
        """Return the chunks that have pixels of `box`, each with those pixels."""
        first = self.files.chunks.holding(box)
        last = self.files.chunks.holding(tuple(slice(span.stop - 1, span.stop) for span in box))
        found = []
        for index in product(*(range(a, b + 1) for a, b in zip(first, last, strict=True))):
            spans = zip(self.files.chunks.box(index), box, strict=True)
            shared = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in spans)
            found.append((index, shared))
        return found


@dataclass(frozen=True)
class WriteChunk:
    """The third pass. It writes the maps of the result, and stores its sums over the grains."""

    parameters: GrainParameters
    files: StageFiles
    grain_of_region: SavedTable
    targets: Mapping[str, OutputArray]

    def __call__(self, chunk: ChunkWithHalo) -> dict[str, Any]:
        lookup = self._lookup(chunk.index)
        cleaned = CleanedChunk._make(restore_maps(chunk, [np.int32, (np.float32, (4,)), np.int8]))
        overwrite_small_grains(cleaned, lookup)
        for name, array in self.targets.items():
            compute_map = getattr(maps, name)
            array.write(chunk.core, compute_map(maps.GrainChunk(cleaned, lookup)))
        sums = chunk_sums(
            self.parameters.lattice,
            chunk.core,
            cleaned=cleaned,
            lookup=lookup,
            symmetry=self.parameters.symmetry,
        )
        counts = [int(np.count_nonzero(cleaned.status == n)) for n in (KEPT, CHANGED, FILLED)]
        order = np.argsort(lookup.grain, kind="stable")[np.count_nonzero(lookup.grain < 0) :]
        sums = sums[order]
        rows = rows_of(GRAIN_SUM, lookup.grain[order], sums=sums)
        del sums, cleaned
        return {"statuses": counts} | self.files.store_rows(chunk, [rows])

    def _lookup(self, index: Index) -> GrainLookup:
        low, high = pair_key(self.files.number(index) + np.arange(2), 0).tolist()
        rows = self.grain_of_region.open().between(low, high).read()
        return GrainLookup._make(rows[name].copy() for name in GrainLookup._fields)
