"""The sources that tasks read: arrays of pixels, and records that earlier tasks have stored.

A record is a string of bytes that belongs to one tile. Only the tasks know what it means.
"""

import math
import uuid
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise, product
from typing import Any, Protocol

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from mfdask.engine.chunks import Chunks, Index
from mfdask.engine.input_checksums import InputChecksums
from mfdask.grid.boxes import Box, Shape, covering, extent, relative
from mfdask.grid.tiles import tile_shape
from mfdask.storage import Location
from mfdask.storage.buffers import Buffer, join_buffers
from mfdask.storage.checksummed import damaged

# For each axis, the slices of pixels that a window is cut into: the halo before it, each of its
# chunks, and the halo after it.
WindowSpans = Sequence[Sequence[slice]]
# Python's overhead for each record of an open window: a bytes object and the references to it.
_BYTES_PER_RECORD = 100


class TaskSource(Protocol):
    """An input of a stage, which can be read one window at a time."""

    @property
    def unit(self) -> Shape:
        """The shape in pixels that one element of the source covers: a pixel or a tile, say."""

    @property
    def held(self) -> float:
        """The bytes per pixel that the source takes while a window is open."""

    def window(self, spans: WindowSpans, /) -> da.Array:
        """Return a window as a Dask array with one chunk per span. Further axes are not cut."""


@dataclass(frozen=True)
class PixelArray:
    """A source with values for each pixel. The first `ndim` axes of `array` are the grid's."""

    array: da.Array
    ndim: int
    checksums: InputChecksums | None = None  # for an array that is read more than once

    @property
    def unit(self) -> Shape:
        return (1,) * self.ndim

    @property
    def bytes_per_pixel(self) -> int:
        return int(self.array.dtype.itemsize * math.prod(self.array.shape[self.ndim :]))

    @property
    def held(self) -> float:
        # The values are held twice: as they were read, and cut into the chunks of the window.
        return 2 * self.bytes_per_pixel

    @property
    def reading(self) -> float:
        """The bytes to read one stored chunk: compressed, decompressed, and once more as a copy."""
        return 3.0 * self.array.dtype.itemsize * math.prod(self.array.chunksize)

    def window(self, spans: WindowSpans) -> da.Array:
        part = self.array[tuple(slice(axis[0].start, axis[-1].stop) for axis in spans)]
        sizes = [extent(tuple(axis)) for axis in spans]
        return part.rechunk((*sizes, *part.shape[self.ndim :]), method="tasks")


def window_blocks(spans: WindowSpans) -> Iterator[tuple[Index, Box]]:
    """Yield the position and the pixels of each block of a Dask array that is cut into `spans`."""
    for position in product(*(range(len(axis)) for axis in spans)):
        yield position, tuple(axis[n] for axis, n in zip(spans, position, strict=True))


def write_records(location: Location, records: Sequence[Sequence[Buffer]]) -> dict[str, int]:
    """Write the records of a chunk to one file, and return the report for `TileRecords.note`.

    Each record is given as a sequence of parts. The file holds the length of each record as a
    64-bit integer, and then the records.
    """
    lengths = np.array([sum(map(len, parts)) for parts in records], "<u8")
    content = join_buffers([lengths.tobytes(), *chain.from_iterable(records)]).data
    location.write(content)
    return {"checksum": zlib.crc32(content), "bytes": len(content)}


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
        return tile_shape(self.chunks.shape)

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

    def note(self, index: Index, report: dict[str, Any]) -> None:
        """Use the latest stage's file for a chunk. `report` is from `write_records`."""
        self.stage[index] = len(self.stages) - 1
        self.checksum[index] = report["checksum"]
        self.size[index] = report["bytes"]

    def file(self, index: Index) -> Location:
        return self.root / self.stages[self.stage[index]] / chunk_name(index)

    def read(self, index: Index) -> bytes:
        """Return the content of a chunk's file, after checking its checksum."""
        return _read_checked(self.file(index), int(self.checksum[index]))

    def discard(self, *others: "TileRecords") -> None:
        """Delete the files, except those that one of `others` uses too."""
        for number in np.unique(self.stage[self.stage >= 0]):
            name = self.stages[number]
            used = np.zeros(self.stage.shape, np.bool_)
            for other in others:
                if name in other.stages:
                    used |= other.stage == other.stages.index(name)
            if not used.any():
                (self.root / name).discard()
                continue
            for index in np.argwhere((self.stage == number) & ~used).tolist():
                (self.root / name / chunk_name(index)).discard()

    def window(self, spans: WindowSpans) -> da.Array:
        name = f"records-{uuid.uuid4().hex}"
        tile = self.unit
        graph = {}
        for position, box in window_blocks(spans):
            index = self.chunks.holding(box)
            whole = covering(self.chunks.box(index), tile)
            part = relative(covering(box, tile), whole)
            checksum = int(self.checksum[index])
            reader = _RecordReader(self.file(index), checksum, tiles=extent(whole), part=part)
            graph[name, *position] = (reader,)
        sizes = [
            extent(covering(tuple(axis), (side,) * len(axis)))
            for axis, side in zip(spans, tile, strict=True)
        ]
        return da.Array(graph, name, tuple(sizes), meta=np.empty((0,) * len(tile), object))


@dataclass(frozen=True)
class _RecordReader:
    """A Dask task that reads some of the records in a chunk's file."""

    file: Location
    checksum: int
    tiles: Shape
    part: Box

    def __call__(self) -> NDArray[np.object_]:
        return split_records(_read_checked(self.file, self.checksum), self.tiles, self.part)


def _read_checked(file: Location, checksum: int) -> bytes:
    try:
        content = file.read()
    except FileNotFoundError:
        raise damaged(file, "is missing") from None
    if zlib.crc32(content) != checksum:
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
