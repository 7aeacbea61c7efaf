"""What tasks read: arrays of pixels, and the records of tiles that earlier tasks have stored."""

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
from mfdask.storage.buffers import Buffer, joined
from mfdask.storage.checksummed import damaged

# For each axis, the pieces of a window: its rim, its chunks, and its rim again.
WindowSpans = Sequence[Sequence[slice]]
# Per tile of a window: a bytes object, and the references to it in pieces and blocks.
_BYTES_PER_RECORD = 100


class Source(Protocol):
    @property
    def unit(self) -> Shape:
        """The pixels that one element stands for."""

    @property
    def held(self) -> float:
        """Bytes per pixel while a window is open."""

    def window(self, pieces: WindowSpans) -> da.Array:
        """A lazy array with one Dask chunk per piece, and any further axes whole."""


@dataclass(frozen=True)
class PixelArray:
    """An array with the grid's axes first."""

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
        # Once as it is read, and once cut into pieces.
        return 2 * self.bytes_per_pixel

    @property
    def reading(self) -> float:
        """Bytes to decode one of the array's own chunks: packed, unpacked, and copied out."""
        return 3.0 * self.array.dtype.itemsize * math.prod(self.array.chunksize)

    def window(self, pieces: WindowSpans) -> da.Array:
        part = self.array[tuple(slice(axis[0].start, axis[-1].stop) for axis in pieces)]
        sizes = [extent(tuple(axis)) for axis in pieces]
        return part.rechunk((*sizes, *part.shape[self.ndim :]), method="tasks")


def boxes(pieces: WindowSpans) -> Iterator[tuple[Index, Box]]:
    """Each block of a Dask array that is cut into these pieces, and its pixels."""
    for place in product(*(range(len(axis)) for axis in pieces)):
        yield place, tuple(axis[n] for axis, n in zip(pieces, place, strict=True))


def write_records(location: Location, records: Sequence[Sequence[Buffer]]) -> dict[str, int]:
    """Store a chunk's records, each given in parts, after their lengths. For `Records.note`."""
    lengths = np.array([sum(map(len, parts)) for parts in records], "<u8")
    content = joined([lengths.tobytes(), *chain.from_iterable(records)]).data
    location.write(content)
    return {"checksum": zlib.crc32(content), "bytes": len(content)}


def chunk_name(index: Sequence[int]) -> str:
    return ".".join(map(str, index))


class Records:
    """One record per tile, in a file per chunk. Each file lies in the folder of its stage."""

    def __init__(self, root: Location, chunks: Chunks) -> None:
        self.root, self.chunks = root, chunks
        self.stages: list[str] = []
        self.stage = np.full(chunks.counts, -1, np.int32)
        self.checksum = np.zeros(chunks.counts, np.uint32)
        self.size = np.zeros(chunks.counts, np.int64)

    @property
    def unit(self) -> Shape:
        return tile_shape(self.chunks.shape)

    @property
    def held(self) -> float:
        smallest = math.prod(map(min, self.chunks.side, self.chunks.shape))
        return int(self.size.max()) / smallest + _BYTES_PER_RECORD / math.prod(self.unit)

    def successor(self, stage: str) -> "Records":
        """A copy, in which `note` replaces chunks with the files of another stage."""
        other = Records(self.root, self.chunks)
        other.stages = [*self.stages, stage]
        other.stage[:], other.checksum[:], other.size[:] = self.stage, self.checksum, self.size
        return other

    def note(self, index: Index, report: dict[str, Any]) -> None:
        self.stage[index] = len(self.stages) - 1
        self.checksum[index], self.size[index] = report["checksum"], report["bytes"]

    def file(self, index: Index) -> Location:
        return self.root / self.stages[self.stage[index]] / chunk_name(index)

    def read(self, index: Index) -> bytes:
        return _checked(self.file(index), int(self.checksum[index]))

    def discard(self, *others: "Records") -> None:
        """Delete the files, except those that one of `others` uses too."""
        for number in np.unique(self.stage[self.stage >= 0]):
            name, used = self.stages[number], np.zeros(self.stage.shape, np.bool_)
            for other in others:
                if name in other.stages:
                    used |= other.stage == other.stages.index(name)
            if not used.any():
                (self.root / name).discard()
                continue
            for index in np.argwhere((self.stage == number) & ~used).tolist():
                (self.root / name / chunk_name(index)).discard()

    def window(self, pieces: WindowSpans) -> da.Array:
        name, tile, graph = f"records-{uuid.uuid4().hex}", self.unit, {}
        for place, box in boxes(pieces):
            index = self.chunks.holding(box)
            whole = covering(self.chunks.box(index), tile)
            part = relative(covering(box, tile), whole)
            graph[name, *place] = (
                _Reader(self.file(index), int(self.checksum[index]), extent(whole), part),
            )
        sizes = [
            extent(covering(tuple(axis), (side,) * len(axis)))
            for axis, side in zip(pieces, tile, strict=True)
        ]
        return da.Array(graph, name, tuple(sizes), meta=np.empty((0,) * len(tile), object))


@dataclass(frozen=True)
class _Reader:
    file: Location
    checksum: int
    tiles: Shape
    part: Box

    def __call__(self) -> NDArray[np.object_]:
        return split_records(_checked(self.file, self.checksum), self.tiles, self.part)


def _checked(file: Location, checksum: int) -> bytes:
    try:
        content = file.read()
    except FileNotFoundError:
        raise damaged(file, "is missing") from None
    if zlib.crc32(content) != checksum:
        raise damaged(file, "is damaged (its checksum is wrong)")
    return content


def split_records(content: bytes, tiles: Shape, part: Box) -> NDArray[np.object_]:
    """The records of some of the tiles in a chunk's file."""
    count = math.prod(tiles)
    lengths = np.frombuffer(content, "<u8", count).astype(np.intp)
    ends = (8 * count + np.cumsum(lengths)).reshape(tiles)[part]
    starts = ends - lengths.reshape(tiles)[part]
    records = np.empty(ends.size, object)
    records[:] = [content[a:b] for a, b in zip(starts.flat, ends.flat, strict=True)]
    return records.reshape(ends.shape)


def from_memory(array: NDArray[Any], ndim: int, side: Shape) -> da.Array:
    """A Dask array of views. `from_array` would copy the whole array, a memory map too."""
    name = f"array-{uuid.uuid4().hex}"
    edges = [[*range(0, n, s), n] for n, s in zip(array.shape, side, strict=False)]
    spans = [[slice(*pair) for pair in pairwise(axis)] for axis in edges]
    rest = array.shape[ndim:]
    graph = {
        (name, *place, *(0,) * len(rest)): np.asarray(array)[box] for place, box in boxes(spans)
    }
    sizes = (*(extent(tuple(axis)) for axis in spans), *((n,) for n in rest))
    return da.Array(graph, name, sizes, meta=np.empty((0,) * array.ndim, array.dtype))
