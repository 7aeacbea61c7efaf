"""What the workers run in the passes of `grains` that read the input.

A task does one chunk. It reads and writes its own rows of the tables, and reports only where it has
put them.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.field import evidence_in
from mfdask.engine.overlap import ChunkWithHalo
from mfdask.features import Features
from mfdask.grain_finding.cleaning import clean_chunk
from mfdask.grain_finding.linking import link_chunk
from mfdask.grain_finding.orientations import (
    UNINDEXED,
    BlockOrientations,
    block_orientations,
    unindex_zeros,
)
from mfdask.grain_finding.padded_block import PaddedBlock
from mfdask.grain_finding.parameters import GrainParameters
from mfdask.grain_finding.status import CHANGED, KEPT
from mfdask.grain_finding.variant_table import VariantTable
from mfdask.grain_finding.variants import VariantWindows, choose_variants, turn
from mfdask.grid.boxes import relative, widen
from mfdask.microstructure.merging.grains import region_rows
from mfdask.microstructure.merging.regions import part_rows
from mfdask.tables.rows import Rows, select
from mfdask.tables.stage_files import StageFiles, restore_maps
from mfdask.tables.table import SavedTable


class _Read(NamedTuple):
    """The input around one chunk."""

    block: PaddedBlock
    orientations: BlockOrientations
    absent: NDArray[np.bool_] | None  # the cells of the block's box that the file does not list
    zeros: int  # the points of the chunk that count as unindexed because of their angles


@dataclass(frozen=True)
class _OrientationTask:
    """A task that reads the input's orientations."""

    parameters: GrainParameters
    files: StageFiles
    features: Features
    variants: VariantTable | None

    def read(self, chunk: ChunkWithHalo, halo: int, margin: int = 0) -> _Read:
        # The chunk comes with a halo of whole tiles, which is more than is needed.
        box = widen(chunk.core, (halo,) * len(chunk.shape), chunk.shape)
        needed = relative(box, chunk.box)
        block = PaddedBlock(self.parameters.lattice, box, margin or self.parameters.margin)
        evidence = evidence_in(chunk, self.features)
        points, inside = evidence.points[needed], evidence.inside[needed]
        absent = chunk.blocks["absent"][needed] if "absent" in chunk.blocks else None
        symmetry = self.parameters.symmetry
        orientations = block_orientations(block, points, inside=inside, symmetry=symmetry)
        if absent is not None:
            block.view(orientations.phase)[absent] = UNINDEXED
            block.view(orientations.q)[absent] = 0
        zeros = 0
        if self.parameters.zero_is_unindexed:
            zeros = int(np.count_nonzero(block.view(unindex_zeros(orientations), chunk.core)))
        return _Read(block, orientations, absent, zeros=zeros)

    def apply_choices(
        self, chunk: ChunkWithHalo, block: PaddedBlock, orientations: BlockOrientations
    ) -> NDArray[np.bool_] | None:
        """Give each point its chosen variant, and return those of the chunk that have changed."""
        if self.variants is None:
            return None
        (choices,) = restore_maps(chunk, [np.int8], [block.box], source="choices")
        turn(orientations, self.variants, block.padded(choices, np.int8))
        return np.asarray(choices[relative(chunk.core, block.box)] > 0)


class ChooseVariants(_OrientationTask):
    """The pass before the others, if there are variants. It stores each point's choice."""

    def __call__(self, chunk: ChunkWithHalo) -> dict[str, Any]:
        assert self.variants is not None
        windows = VariantWindows(self.parameters.lattice)
        block, orientations, *_ = self.read(chunk, windows.halo, margin=windows.margin)
        choices = choose_variants(block, orientations, self.variants)
        return self.files.store_maps(chunk, [block.view(choices, chunk.core)])


class LinkChunk(_OrientationTask):
    """The pass that links. It stores each pixel's part, and the rows of parts and anchors."""

    def __call__(self, chunk: ChunkWithHalo) -> dict[str, Any]:
        block, orientations, *_ = self.read(chunk, self.parameters.linking_halo)
        self.apply_choices(chunk, block, orientations)
        part_map, parts = link_chunk(
            block, chunk.core, orientations=orientations, parameters=self.parameters
        )
        rows = part_rows(self.files.number(chunk.index), parts)
        return self.files.store_maps(chunk, [part_map], rows)


@dataclass(frozen=True)
class FillChunk(_OrientationTask):
    """The pass that fills. It stores a `CleanedChunk`, and the rows of regions and contacts."""

    region_of_part: SavedTable

    def __call__(self, chunk: ChunkWithHalo) -> dict[str, Any]:
        block, orientations, absent, zeros = self.read(chunk, self.parameters.filling_halo)
        phases = block.view(orientations.phase, chunk.core).copy()
        indexed = [
            int(np.count_nonzero(phases == n)) for n in range(1, len(orientations.symmetry.sizes))
        ]
        turned = self.apply_choices(chunk, block, orientations)
        rephased = int(np.count_nonzero(block.view(orientations.phase, chunk.core) != phases))
        del phases
        region, regions = self._regions_in(block, chunk)
        cleaned, sums = clean_chunk(
            block,
            chunk.core,
            orientations=orientations,
            region=region,
            references=regions["reference"].copy(),
            absent=absent,
            parameters=self.parameters,
        )
        del orientations, region
        if turned is not None:
            cleaned.status[turned & (cleaned.status == KEPT)] = CHANGED
        # A pixel is stored with its row in the chunk's own sums, which `GrainLookup` shares.
        row_in_sums = np.full(len(regions) + 1, -1, np.int32)
        row_in_sums[sums.labels] = np.arange(len(sums.labels))
        cleaned = cleaned._replace(labels=row_in_sums[cleaned.labels])
        report = {"entropy": sums.entropy.tolist(), "indexed": indexed}
        report |= {"zeros": [zeros], "rephased": [rephased]}
        rows = region_rows(self.files.number(chunk.index), sums, regions)
        del sums, regions
        return report | self.files.store_maps(chunk, cleaned, rows)

    def _regions_in(
        self, block: PaddedBlock, chunk: ChunkWithHalo
    ) -> tuple[NDArray[np.int32], Rows]:
        """Return each pixel's row in the block's regions or −1, and those in ascending order."""
        (part_map,) = restore_maps(chunk, [np.int32], [block.box])
        addresses = self.files.renumber(part_map, block.box)
        is_in_region, rows = self.region_of_part.open().look_up(addresses)
        rows = select(rows, is_in_region)
        _, distinct, inverse = np.unique(rows["region"], return_index=True, return_inverse=True)
        # The last entry serves the pixels that are in no part.
        row_of_part = np.full(len(addresses) + 1, -1, np.int32)
        row_of_part[:-1][is_in_region] = inverse
        return block.padded(row_of_part[part_map], np.int32, fill=-1), select(rows, distinct)
