"""What the workers run for `grains`. Each task does one chunk."""

import base64
import io
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from mfdask.engine.chunks import Chunks, Index
from mfdask.engine.field import evidence_in
from mfdask.engine.overlap import ChunkWithHalo
from mfdask.engine.sources import WindowSpans, chunk_name, window_blocks, write_records
from mfdask.engine.stores import OutputArray
from mfdask.features import Features
from mfdask.grain_finding.cleaning import CleanedChunk, clean_chunk
from mfdask.grain_finding.grain_lookup import GrainLookup, overwrite_small_grains
from mfdask.grain_finding.linking import link_chunk
from mfdask.grain_finding.measures import chunk_sums
from mfdask.grain_finding.orientations import BlockOrientations, block_orientations
from mfdask.grain_finding.padded_block import PaddedBlock
from mfdask.grain_finding.parameters import GrainParameters
from mfdask.grid.boxes import Box, Shape, extent, relative, widen
from mfdask.grid.tiles import Tiling
from mfdask.microstructure import maps
from mfdask.results import CHANGED, FILLED, KEPT
from mfdask.storage import Location


@dataclass(frozen=True)
class PerChunkSource:
    """A source of one object for each chunk, so that no task gets the tables of the whole map."""

    chunks: Chunks
    make: Callable[[Index], Any]  # returns the object for the chunk with this index
    held: float  # bytes per pixel while a window is open

    def part(self, box: Box) -> "_PerChunkPart":
        positions = self.chunks.touching(box)
        indices = product(*(range(s.start, s.stop) for s in positions))
        return _PerChunkPart(self.chunks, {index: self.make(index) for index in indices})


@dataclass(frozen=True)
class _PerChunkPart:
    chunks: Chunks
    objects: Mapping[Index, Any]
    checksums = None

    @property
    def unit(self) -> Shape:
        # This is larger than any halo, so a task gets no object of a neighbouring chunk.
        return (2**62,) * len(self.chunks.shape)

    def window(self, spans: WindowSpans) -> da.Array:
        name = f"tables-{uuid.uuid4().hex}"
        ndim = len(spans)
        graph = {}
        for position, box in window_blocks(spans):
            element = np.empty((1,) * ndim, object)
            element[(0,) * ndim] = self.objects[self.chunks.holding(box)]
            graph[name, *position] = element
        sizes = tuple((1,) * len(axis) for axis in spans)
        return da.Array(graph, name, sizes, meta=np.empty((0,) * ndim, object))


class NearbyRegions(NamedTuple):
    """The regions that occur in a chunk or in the chunks around it."""

    # Each of these chunks' box, and for each of its parts the row of `regions`, or −1. A last
    # entry of −1 serves the pixels that are in no part.
    chunks: list[tuple[Box, NDArray[np.int32]]]
    regions: NDArray[np.int32]  # their numbers in the whole map, in ascending order
    references: NDArray[np.float32]  # one orientation for each


def arrays_to_text(arrays: Iterable[NDArray[Any]]) -> str:
    """Encode arrays as text, because the journal keeps only JSON."""
    buffer = io.BytesIO()
    np.savez(buffer, *arrays)
    return base64.b64encode(buffer.getvalue()).decode()


def arrays_from_text(text: str) -> list[NDArray[Any]]:
    with np.load(io.BytesIO(base64.b64decode(text))) as arrays:
        return list(arrays.values())


def _store(
    folder: Location, chunk: ChunkWithHalo, arrays: Sequence[NDArray[Any]]
) -> dict[str, Any]:
    """Store maps of the chunk as one record for each tile, and return the report on the file."""
    tiling = Tiling(chunk.shape, chunk.core)
    tiles = [tiling.split(array) for array in arrays]
    rows = np.hstack([each.reshape(len(each), -1).view(np.uint8) for each in tiles])
    return dict(write_records(folder / chunk_name(chunk.index), [[bytes(row)] for row in rows]))


def _restore(chunk: ChunkWithHalo, dtypes: Sequence[Any]) -> list[NDArray[Any]]:
    """Return the maps that `_store` has written, with the halo. `dtypes` describe one pixel."""
    tiling = Tiling(chunk.shape, chunk.box)
    records = chunk.blocks["state"].ravel().tolist()
    points = [np.dtype(dtype) for dtype in dtypes]
    # As opaque bytes, all the components of a pixel are moved at once.
    layout = np.dtype([("", f"V{point.itemsize}", (tiling.tile_size,)) for point in points])
    tiles = np.frombuffer(bytearray().join(records), layout)
    return [
        tiling.join(tiles[name])[..., None]
        .view(point.base)
        .reshape(extent(chunk.box) + point.shape)
        for name, point in zip(layout.names or (), points, strict=True)
    ]


@dataclass(frozen=True)
class _OrientationTask:
    """A task that reads the input's orientations, and stores its maps in `folder`."""

    parameters: GrainParameters
    features: Features
    folder: Location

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
    """The first pass. It stores each pixel's part, and reports the chunk's `ChunkRegions`."""

    def __call__(self, chunk: ChunkWithHalo) -> dict[str, Any]:
        block, orientations = self.read(chunk, self.parameters.linking_halo)
        part_map, parts = link_chunk(
            block, chunk.core, orientations=orientations, parameters=self.parameters
        )
        return _store(self.folder, chunk, [part_map]) | {"tables": arrays_to_text(parts)}


class FillChunk(_OrientationTask):
    """The second pass. It stores a `CleanedChunk`, and reports the chunk's `RegionSums`."""

    def __call__(self, chunk: ChunkWithHalo) -> dict[str, Any]:
        block, orientations = self.read(chunk, self.parameters.filling_halo)
        nearby: NearbyRegions = chunk.blocks["tables"].item()
        (part_map,) = _restore(chunk, [np.int32])
        # Each chunk has numbered its own parts, so each has its own table.
        region = np.full(block.size, -1, np.int32)
        for box, row_of_part in nearby.chunks:
            shared = tuple(
                slice(max(a.start, b.start), min(a.stop, b.stop))
                for a, b in zip(box, block.box, strict=True)
            )
            block.view(region, shared)[...] = row_of_part[part_map[relative(shared, chunk.box)]]
        cleaned, sums = clean_chunk(
            block,
            chunk.core,
            orientations=orientations,
            region=region,
            references=nearby.references,
            parameters=self.parameters,
        )
        # A pixel is stored with its row in the chunk's own sums, which `GrainLookup` shares.
        row_in_sums = np.full(len(nearby.regions) + 1, -1, np.int32)
        row_in_sums[sums.labels] = np.arange(len(sums.labels))
        report = _store(self.folder, chunk, cleaned._replace(labels=row_in_sums[cleaned.labels]))
        sums = sums._replace(labels=nearby.regions[sums.labels], pairs=nearby.regions[sums.pairs])
        return report | {"tables": arrays_to_text(sums)}


@dataclass(frozen=True)
class WriteChunk:
    """The third pass. It writes the maps of the result, and measures the grains."""

    parameters: GrainParameters
    targets: Mapping[str, OutputArray]

    def __call__(self, chunk: ChunkWithHalo) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Return the sums of each region, and how many pixels were kept, changed and filled."""
        lookup: GrainLookup = chunk.blocks["tables"].item()
        cleaned = CleanedChunk._make(_restore(chunk, [np.int32, (np.float32, (4,)), np.int8]))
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
        counts = [np.count_nonzero(cleaned.status == status) for status in (KEPT, CHANGED, FILLED)]
        return sums, np.array(counts)
