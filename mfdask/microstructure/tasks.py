"""What the workers run for `grains`. Each task does one chunk."""

import base64
import io
import uuid
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from mfdask.engine.chunks import Chunks, Index
from mfdask.engine.field import evidence_in
from mfdask.engine.overlap import ChunkWithHalo
from mfdask.engine.sources import WindowSpans, boxes, chunk_name, write_records
from mfdask.engine.stores import OutputArray
from mfdask.features import Features
from mfdask.grain_finding.block import Crystals, crystals_on
from mfdask.grain_finding.cleaning import Cleaned, clean
from mfdask.grain_finding.grain_lookup import GrainLookup, settle
from mfdask.grain_finding.linking import link
from mfdask.grain_finding.measures import sums_of
from mfdask.grain_finding.padded_block import PaddedBlock
from mfdask.grain_finding.parameters import GrainParameters
from mfdask.grid.boxes import Box, Shape, extent, relative, widen
from mfdask.grid.tiles import Tiling
from mfdask.microstructure import maps
from mfdask.results import CHANGED, FILLED, KEPT
from mfdask.storage import Location


@dataclass(frozen=True)
class PerChunk:
    """A source of one object for each chunk, so that no task gets the tables of the whole map."""

    chunks: Chunks
    make: Callable[[Index], Any]
    held: float

    @property
    def unit(self) -> Shape:
        # More than any halo, so that nothing overlaps.
        return (2**62,) * len(self.chunks.shape)

    def window(self, pieces: WindowSpans) -> da.Array:
        name, graph, ndim = f"tables-{uuid.uuid4().hex}", {}, len(pieces)
        for place, box in boxes(pieces):
            index = self.chunks.holding(box)
            graph[name, *place] = holder = np.empty((1,) * ndim, object)
            holder[(0,) * ndim] = self.make(index) if box == self.chunks.box(index) else None
        sizes = tuple((1,) * len(axis) for axis in pieces)
        return da.Array(graph, name, sizes, meta=np.empty((0,) * ndim, object))


class NearbyRegions(NamedTuple):
    """The regions of a chunk and of those around it."""

    chunks: list[tuple[Box, NDArray[np.int32]]]  # each one's box, and the rows of its pieces
    regions: NDArray[np.int32]  # ascending
    references: NDArray[np.float32]


def to_text(arrays: Iterable[NDArray[Any]]) -> str:
    """Arrays in a form that the journal can keep."""
    buffer = io.BytesIO()
    np.savez(buffer, *arrays)
    return base64.b64encode(buffer.getvalue()).decode()


def from_text(text: str) -> list[NDArray[Any]]:
    with np.load(io.BytesIO(base64.b64decode(text))) as arrays:
        return list(arrays.values())


def _store(folder: Location, chunk: ChunkWithHalo, *arrays: NDArray[Any]) -> dict[str, Any]:
    tiling = Tiling(chunk.shape, chunk.core)
    tiles = [tiling.split(array) for array in arrays]
    rows = np.hstack([each.reshape(len(each), -1).view(np.uint8) for each in tiles])
    return dict(write_records(folder / chunk_name(chunk.index), [[bytes(row)] for row in rows]))


def _restore(chunk: ChunkWithHalo, *kinds: Any) -> list[NDArray[Any]]:
    """The arrays of the patch's box that `_store` has written, given the types of their points."""
    tiling, records = Tiling(chunk.shape, chunk.box), chunk.blocks["state"].ravel().tolist()
    points = [np.dtype(kind) for kind in kinds]
    # As opaque bytes, a pixel's point moves in one piece.
    layout = np.dtype([("", f"V{point.itemsize}", (tiling.tile_size,)) for point in points])
    tiles = np.frombuffer(bytearray().join(records), layout)
    return [
        tiling.join(tiles[name])[..., None]
        .view(point.base)
        .reshape(extent(chunk.box) + point.shape)
        for name, point in zip(layout.names or (), points, strict=True)
    ]


@dataclass(frozen=True)
class _OnOrientations:
    parameters: GrainParameters
    features: Features
    folder: Location

    def read(self, chunk: ChunkWithHalo, halo: int) -> tuple[PaddedBlock, Crystals]:
        # The patch has its halo in whole tiles, which is more than is needed.
        box = widen(chunk.core, (halo,) * len(chunk.shape), chunk.shape)
        block, part = (
            PaddedBlock(self.parameters.lattice, box, self.parameters.margin),
            relative(box, chunk.box),
        )
        evidence = evidence_in(chunk, self.features)
        points, inside = evidence.points[part], evidence.inside[part]
        return block, crystals_on(block, points, inside, self.parameters.symmetry)


class Link(_OnOrientations):
    def __call__(self, chunk: ChunkWithHalo) -> dict[str, Any]:
        block, crystals = self.read(chunk, self.parameters.linking_halo)
        numbers, pieces = link(block, chunk.core, crystals, self.parameters)
        return _store(self.folder, chunk, numbers) | {"tables": to_text(pieces)}


class Fill(_OnOrientations):
    def __call__(self, chunk: ChunkWithHalo) -> dict[str, Any]:
        block, crystals = self.read(chunk, self.parameters.filling_halo)
        around: NearbyRegions = chunk.blocks["tables"].item()
        (pieces,), rows = _restore(chunk, np.int32), np.full(block.size, -1, np.int32)
        for box, table in around.chunks:
            shared = tuple(
                slice(max(a.start, b.start), min(a.stop, b.stop))
                for a, b in zip(box, block.box, strict=True)
            )
            block.view(rows, shared)[...] = table[pieces[relative(shared, chunk.box)]]
        cleaned, tally = clean(
            block, chunk.core, crystals, rows, around.references, self.parameters
        )
        # Pixels are stored with their row in the chunk's own tally.
        own = np.full(len(around.regions) + 1, -1, np.int32)
        own[tally.labels] = np.arange(len(tally.labels))
        stored = _store(self.folder, chunk, own[cleaned.labels], *cleaned[1:])
        regions = around.regions
        tally = tally._replace(labels=regions[tally.labels], pairs=regions[tally.pairs])
        return stored | {"tables": to_text(tally)}


@dataclass(frozen=True)
class Write:
    parameters: GrainParameters
    targets: Mapping[str, OutputArray]

    def __call__(self, chunk: ChunkWithHalo) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Returns the sums of each label, and how many pixels were kept, changed and filled."""
        lookup: GrainLookup = chunk.blocks["tables"].item()
        cleaned = Cleaned(*_restore(chunk, np.int32, (np.float32, (4,)), np.int8))
        settle(cleaned, lookup)
        for name, array in self.targets.items():
            array.write(chunk.core, getattr(maps, name)(maps.GrainChunk(cleaned, lookup)))
        sums = sums_of(
            self.parameters.lattice, chunk.core, cleaned, lookup, self.parameters.symmetry
        )
        return sums, np.array(
            [np.count_nonzero(cleaned.status == s) for s in (KEPT, CHANGED, FILLED)]
        )
