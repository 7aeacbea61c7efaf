"""What the workers run in the last pass of `grains`, which writes the maps and measures them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.overlap import ChunkWithHalo
from mfdask.engine.stores import OutputArray
from mfdask.grain_finding import smooth_length
from mfdask.grain_finding.cleaning import MASKED, CleanedChunk
from mfdask.grain_finding.grain_lookup import GrainLookup, overwrite_small_grains
from mfdask.grain_finding.local_angles import KamRule, grod, kam
from mfdask.grain_finding.measures import PERIMETER, SUM_COLUMNS, MapGeometry, beside, chunk_sums
from mfdask.grain_finding.parameters import GrainParameters
from mfdask.grain_finding.status import CHANGED, EMPTY, FILLED, KEPT
from mfdask.grid.boxes import Box, relative, widen
from mfdask.microstructure import maps
from mfdask.tables.rows import Rows, concatenate, pair_key, row_type, rows_of, select
from mfdask.tables.stage_files import StageFiles, restore_maps
from mfdask.tables.table import SavedTable

# What one region of a chunk adds to the sums of its grain, which is the key.
GRAIN_SUM = row_type(sums=("<i8", SUM_COLUMNS))
# What a chunk adds to a boundary's smooth size. The key is the `pair_key` of the two grains.
BOUNDARY_SUM = row_type(size="<i8")
# A report counts the pixels with each of these.
STATUSES = (KEPT, CHANGED, FILLED, EMPTY, MASKED)


def measuring_halo(kam_rule: KamRule | None) -> int:
    return max(smooth_length.HALO, kam_rule.order if kam_rule else 0)


@dataclass(frozen=True)
class MeasureChunk:
    """Writes the maps of one chunk, and stores its sums over the grains and their boundaries."""

    parameters: GrainParameters
    files: StageFiles
    grain_of_region: SavedTable
    targets: Mapping[str, OutputArray]
    geometry: MapGeometry
    kam_rule: KamRule | None

    def __call__(self, chunk: ChunkWithHalo) -> dict[str, Any]:
        # Labels and statuses are needed further out than orientations.
        wide, near = (
            widen(chunk.core, (halo,) * len(chunk.shape), chunk.shape)
            for halo in (measuring_halo(self.kam_rule), self.kam_rule.order if self.kam_rule else 0)
        )
        labels, orientation, status = restore_maps(
            chunk, [np.int32, (np.float32, (4,)), np.int8], [wide, near, wide]
        )
        lookup = self._lookup(chunk, labels, wide)
        beside_mask = beside(self.parameters.lattice, status == MASKED, box=wide, core=chunk.core)
        inner = relative(near, wide)
        cleaned = CleanedChunk(labels[inner], orientation, status[inner])
        overwrite_small_grains(cleaned, lookup)
        finished = self._finished(cleaned, lookup, box=near, core=chunk.core)
        del cleaned, orientation, status
        for name, array in self.targets.items():
            array.write(chunk.core, getattr(maps, name)(finished))
        counts = [int(np.count_nonzero(finished.cleaned.status == n)) for n in STATUSES]
        sums = chunk_sums(
            self.parameters.lattice,
            chunk.core,
            labels=finished.cleaned.labels,
            lookup=lookup,
            grod=finished.grod,
            kam=finished.kam,
            beside_mask=beside_mask,
        )
        del finished
        boundary_rows, sums[:, PERIMETER] = self._boundaries(
            labels, lookup, box=wide, core=chunk.core
        )
        # Of the halo's regions, only those beside the chunk add something, which is perimeter.
        adds = np.flatnonzero(sums.any(axis=1) & (lookup.grain >= 0))
        adds = adds[np.argsort(lookup.grain[adds], kind="stable")]
        sums = sums[adds]
        grain_rows = rows_of(GRAIN_SUM, lookup.grain[adds], sums=sums)
        del sums
        return {"statuses": counts} | self.files.store_rows(chunk, [grain_rows, boundary_rows])

    def _lookup(self, chunk: ChunkWithHalo, labels: NDArray[np.int32], box: Box) -> GrainLookup:
        """Return the rows of the chunk's own regions and then of the halo's.

        Each chunk has numbered its own regions, so the halo's labels are changed to these rows.
        """
        table = self.grain_of_region.open()
        rows = table.rows_of_chunk(self.files.number(chunk.index))
        addresses = self.files.renumber(labels, box, first=len(rows), skip=chunk.index)
        joined = concatenate(table.dtype, [rows, table.look_up(addresses)[1]])
        return GrainLookup._make(joined[name].copy() for name in GrainLookup._fields)

    def _finished(
        self, cleaned: CleanedChunk, lookup: GrainLookup, *, box: Box, core: Box
    ) -> maps.GrainChunk:
        """Return what the maps of `core` are computed from. `cleaned` covers `box`."""
        lattice, symmetry, rule = self.parameters.lattice, self.parameters.symmetry, self.kam_rule
        mean_angles = None
        if rule:
            mean_angles = kam(
                lattice, cleaned, lookup=lookup, box=box, core=core, rule=rule, symmetry=symmetry
            )
        own = CleanedChunk._make(np.ascontiguousarray(a[relative(core, box)]) for a in cleaned)
        return maps.GrainChunk(own, lookup, grod=grod(own, lookup, symmetry), kam=mean_angles)

    def _boundaries(
        self, labels: NDArray[np.int32], lookup: GrainLookup, *, box: Box, core: Box
    ) -> tuple[Rows, NDArray[Any]]:
        """Return the boundaries' rows, and what each row of `lookup` adds to a perimeter."""
        # With −1 in front, the grain −1 gets the index −1, as does the label −1.
        grains, rows, indices = np.unique(
            np.append(-1, lookup.grain), return_index=True, return_inverse=True
        )
        pairs, sizes = smooth_length.smooth_sizes(
            self.geometry,
            (np.roll(indices, -1) - 1).astype(np.int32)[labels],
            box=box,
            core=core,
            grain_sizes=lookup.pixels[rows[1:] - 1],
        )
        ends = pairs.T + 1
        perimeters = np.bincount(rows[ends].ravel(), np.tile(sizes, 2), len(lookup.grain) + 1)
        boundaries = rows_of(BOUNDARY_SUM, pair_key(*grains[ends]), size=sizes)
        return select(boundaries, ends[0] > 0), perimeters[1:]
