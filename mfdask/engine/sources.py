"""The sources that tasks read: arrays of pixels, and records that earlier tasks have stored.

A record is a string of bytes that belongs to one tile. Only the tasks know what it means.
"""

import math
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, pairwise, product
from typing import Any, Protocol

import dask.array as da
import numpy as np
from dask.task_spec import Task, TaskRef
from numpy.typing import NDArray

from mfdask.engine.chunks import Chunks, Index
from mfdask.engine.input_checksums import ChecksumTable, InputChecksums
from mfdask.grid.boxes import Box, Shape, covering, extent, relative
from mfdask.internals.dask import join_blocks
from mfdask.storage import Location
from mfdask.storage.buffers import Buffer, join_buffers
from mfdask.storage.checksummed import crc32, damaged
from mfdask.storage.deleting import discard_files, discard_folder
from mfdask.workers.array_parts import ArrayPart, ArrayParts

# For each axis, the slices of pixels that a window is cut into: the halo before it, each of its
# chunks, and the halo after it.
WindowSpans = Sequence[Sequence[slice]]
# Python's overhead for each record of an open window: a bytes object and the references to it.
_BYTES_PER_RECORD = 100


class SourcePart(Protocol):
    """What a worker needs to read one window of a source. Its size follows the window's."""

    @property
    def unit(self) -> Shape:
        """The shape in pixels that one element of the source covers: a pixel or a tile."""

    @property
    def checksums(self) -> ChecksumTable | None:
        """The checksums of what has been read, if the driver needs them."""

    def window(self, spans: WindowSpans, /) -> da.Array:
        """Return a window as a Dask array with one chunk per span. Further axes are not cut."""


class TaskSource(Protocol):
    """An input of a stage, as the driver sees it."""

    @property
    def held(self) -> float:
        """The bytes per pixel that the source takes once it has been read."""

    def part(self, box: Box, /) -> SourcePart:
        """Return what a worker needs to read the pixels `box`."""


@dataclass(frozen=True)
class PixelArray:
    """A source with values for each pixel. The first `ndim` axes of `array` are the grid's."""

    array: da.Array
    ndim: int
    checksums: InputChecksums | None = None  # for an array that is read more than once

    @cached_property
    def parts(self) -> ArrayParts:
        return ArrayParts(self.array)

    @property
    def held(self) -> float:
        return int(self.array.dtype.itemsize * math.prod(self.array.shape[self.ndim :]))

    @property
    def stored(self) -> Shape:
        """The shape of a stored chunk. Uneven ones count as one pixel longer than the longest.

        That keeps a plan from assuming that the job's chunks end where stored ones do.
        """
        return tuple(
            max(sizes) + (len(sizes) > 1 and min(sizes[:-1]) < max(sizes))
            for sizes in self.array.chunks[: self.ndim]
        )

    @property
    def reading(self) -> float:
        """The bytes to read one stored chunk: compressed, decompressed, and once more as a copy."""
        return 3.0 * self.array.dtype.itemsize * math.prod(self.array.chunksize)

    def part(self, box: Box) -> "_PixelPart":
        blocks = self.parts.part(box)
        table = self.checksums.table(self.array, blocks.positions(())) if self.checksums else None
        return _PixelPart(blocks, self.ndim, table)


@dataclass(frozen=True)
class _PixelPart:
    """The stored chunks of a `PixelArray` that one window needs."""

    blocks: ArrayPart
    ndim: int
    checksums: ChecksumTable | None

    @property
    def unit(self) -> Shape:
        return (1,) * self.ndim

    def window(self, spans: WindowSpans) -> da.Array:
        token = uuid.uuid4().hex
        point_spans = [[slice(0, edges[-1])] for edges in self.blocks.edges[self.ndim :]]
        graph = {}
        for position, box in window_blocks([*spans, *point_spans]):
            pieces = []
            for index in self.blocks.indices(box):
                stored, piece = (f"read-{token}", *index), (f"cut-{token}", *position, *index)
                if stored not in graph:
                    graph[stored] = Task(stored, partial(self._read, index))
                graph[piece] = Task(
                    piece, partial(_cut, box, self.blocks.box(index)), TaskRef(stored)
                )
                pieces.append(TaskRef(piece))
            key = (f"pixels-{token}", *position)
            counts = extent(self.blocks.positions(box))
            graph[key] = Task(key, partial(_join, counts), *pieces)
        sizes = tuple(extent(tuple(axis)) for axis in (*spans, *point_spans))
        meta = np.empty((0,) * len(sizes), self.blocks.dtype)
        return da.Array(graph, f"pixels-{token}", sizes, meta=meta)

    def _read(self, index: Index) -> NDArray[Any]:
        block = self.blocks.compute(index)
        if self.checksums:
            self.checksums.compare(index, self.blocks.box(index), block)
        return block


def _cut(wanted: Box, stored: Box, block: NDArray[Any]) -> NDArray[Any]:
    """Return the part of a stored chunk that lies in the box `wanted`."""
    axes = zip(wanted, stored, strict=True)
    return block[tuple(slice(max(w.start - s.start, 0), w.stop - s.start) for w, s in axes)]


def _join(counts: Shape, *pieces: NDArray[Any]) -> NDArray[Any]:
    """Join pieces that are listed in C order, with `counts` of them along each axis."""
    return pieces[0] if len(pieces) == 1 else join_blocks(pieces, counts)


def window_blocks(spans: WindowSpans) -> Iterator[tuple[Index, Box]]:
    """Yield the position and the pixels of each block of a Dask array that is cut into `spans`."""
    for position in product(*(range(len(axis)) for axis in spans)):
        yield position, tuple(axis[n] for axis, n in zip(spans, position, strict=True))


def write_records(
    location: Location, records: Sequence[Sequence[Buffer]], trailer: Buffer = b""
) -> dict[str, int]:
    """Write the records of a chunk to one file, and return the report for `TileRecords.note`.

    Each record is given as a sequence of parts. The file holds the length of each record as a
    64-bit integer, then the records, and last a `trailer` that their readers ignore.
    """
    lengths = np.array([sum(map(len, parts)) for parts in records], "<u8")
    content = join_buffers([lengths.tobytes(), *chain.from_iterable(records), trailer]).data
    location.write(content)
    return {"checksum": crc32(content), "bytes": len(content)}


def chunk_name(index: Sequence[int]) -> str:
    """Return the name of a chunk's file, such as ``0.3``."""
    return ".".join(map(str, index))


class TileRecords:
    """A source with one record for each tile, stored in one file for each chunk.

    A file lies in the folder of the stage that wrote it. A later stage need not write every chunk
    again, so the current files can lie in several folders.
    """

    def __init__(self, root: Location, chunks: Chunks) -> None:
        self.root = root
        self.chunks = chunks
        self.stages: list[str] = []
        # These describe each chunk's file. `stage` indexes `stages`, or is -1 if there is no file.
        self.stage = np.full(chunks.counts, -1, np.int32)
        self.checksum = np.zeros(chunks.counts, np.uint32)
        self.size = np.zeros(chunks.counts, np.int64)

    @property
    def unit(self) -> Shape:
        return self.chunks.tile

    @property
    def held(self) -> float:
        chunk_pixels = math.prod(map(min, self.chunks.side, self.chunks.shape))
        return int(self.size.max()) / chunk_pixels + _BYTES_PER_RECORD / math.prod(self.unit)

    def successor(self, stage: str) -> "TileRecords":
        """Return a copy for the next stage. `note` replaces its files with those of `stage`."""
        other = TileRecords(self.root, self.chunks)
        other.stages = [*self.stages, stage]
        other.stage[:] = self.stage
        other.checksum[:] = self.checksum
        other.size[:] = self.size
        return other

    def note(self, index: Index, report: Mapping[str, Any]) -> None:
        """Use the latest stage's file for a chunk. `report` is from `write_records`."""
        self.stage[index] = len(self.stages) - 1
        self.checksum[index] = report["checksum"]
        self.size[index] = report["bytes"]

    def reverted(self, earlier: "TileRecords", where: NDArray[np.bool_]) -> "TileRecords":
        """Return a copy with the files of a predecessor, for the chunks that `where` flags."""
        other = TileRecords(self.root, self.chunks)
        other.stages = list(self.stages)
        other.stage[:] = np.where(where, earlier.stage, self.stage)
        other.checksum[:] = np.where(where, earlier.checksum, self.checksum)
        other.size[:] = np.where(where, earlier.size, self.size)
        return other

    def file(self, index: Index) -> Location:
        return self.root / self.stages[self.stage[index]] / chunk_name(index)

    def read(self, index: Index) -> bytes:
        """Return the content of a chunk's file, after checking its checksum."""
        return read_checked(self.file(index), int(self.checksum[index]))

    def discard(self, *others: "TileRecords") -> None:
        """Delete the files, except those that one of `others` uses too."""
        for number in np.unique(self.stage[self.stage >= 0]):
            name = self.stages[number]
            used = np.zeros(self.stage.shape, np.bool_)
            for other in others:
                if name in other.stages:
                    used |= other.stage == other.stages.index(name)
            unused = (self.stage == number) & ~used
            # A large folder takes long to list, and the names of its files are known.
            names = list(map(chunk_name, np.argwhere(unused).tolist()))
            discard_files(self.root / name, names, size=int(self.size[unused].sum()))
            if self.root.is_local and not used.any():
                discard_folder(self.root / name)

    def part(self, box: Box) -> "_RecordsPart":
        positions = self.chunks.touching(box)
        return _RecordsPart(
            self.root,
            self.chunks,
            stages=self.stages,
            first=tuple(span.start for span in positions),
            stage=self.stage[positions],
            checksum=self.checksum[positions],
        )


@dataclass(frozen=True)
class _RecordsPart:
    """The files of `TileRecords` that one window needs."""

    root: Location
    chunks: Chunks
    stages: list[str]
    first: Index  # the chunk with which the next two arrays begin
    stage: NDArray[np.int32]
    checksum: NDArray[np.uint32]
    checksums = None

    @property
    def unit(self) -> Shape:
        return self.chunks.tile

    def window(self, spans: WindowSpans) -> da.Array:
        name = f"records-{uuid.uuid4().hex}"
        graph = {}
        for position, box in window_blocks(spans):
            key = (name, *position)
            graph[key] = Task(key, partial(self._read, box))
        sizes = [
            extent(covering(tuple(axis), (side,) * len(axis)))
            for axis, side in zip(spans, self.unit, strict=True)
        ]
        return da.Array(graph, name, tuple(sizes), meta=np.empty((0,) * len(sizes), object))

    def _read(self, box: Box) -> NDArray[np.object_]:
        """Return the records of the pixels `box`, which lie in one chunk."""
        index = self.chunks.holding(box)
        place = tuple(n - first for n, first in zip(index, self.first, strict=True))
        file = self.root / self.stages[self.stage[place]] / chunk_name(index)
        whole = covering(self.chunks.box(index), self.unit)
        part = relative(covering(box, self.unit), whole)
        return split_records(read_checked(file, int(self.checksum[place])), extent(whole), part)


def read_checked(file: Location, checksum: int) -> bytes:
    """Return the content of a checkpoint's file, and refuse it if it is missing or damaged."""
    try:
        content = file.read()
    except FileNotFoundError:
        raise damaged(file, "is missing") from None
    if crc32(content) != checksum:
        raise damaged(file, "is damaged (its checksum is wrong)")
    return content


def split_records(content: bytes, tiles: Shape, part: Box) -> NDArray[np.object_]:
    """Return some records of a chunk's file, as an array of bytes objects.

    `tiles` is the shape of the chunk in tiles, and `part` selects among these tiles.
    """
    count = math.prod(tiles)
    lengths = np.frombuffer(content, "<u8", count).astype(np.intp)
    ends = (8 * count + np.cumsum(lengths)).reshape(tiles)[part]
    starts = ends - lengths.reshape(tiles)[part]
    records = np.empty(ends.size, object)
    records[:] = [content[a:b] for a, b in zip(starts.flat, ends.flat, strict=True)]
    return records.reshape(ends.shape)


def from_memory(array: NDArray[Any], ndim: int, side: Shape) -> da.Array:
    """Return a Dask array whose chunks are views of `array`, cut along its first `ndim` axes.

    Dask's own `from_array` would copy the whole array, even if it is a memory map.
    """
    name = f"array-{uuid.uuid4().hex}"
    edges = [[*range(0, n, s), n] for n, s in zip(array.shape, side, strict=False)]
    spans = [[slice(*pair) for pair in pairwise(axis)] for axis in edges]
    pixel_shape = array.shape[ndim:]
    graph = {
        (name, *position, *(0,) * len(pixel_shape)): np.asarray(array)[box]
        for position, box in window_blocks(spans)
    }
    sizes = (*(extent(tuple(axis)) for axis in spans), *((n,) for n in pixel_shape))
    return da.Array(graph, name, sizes, meta=np.empty((0,) * array.ndim, array.dtype))
