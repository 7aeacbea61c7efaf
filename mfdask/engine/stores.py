"""The Zarr arrays that tasks write. Each task writes the part that its chunk covers.

A large array is sharded: several chunks share one file. One worker gets all chunks of a shard, and
appends them to the file as they end. Zarr itself would rewrite the file for each chunk.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mfdask.engine.chunks import Chunks, Index
from mfdask.grid.boxes import Box, Shape, covering, extent, relative
from mfdask.storage import Location, zarr_stores
from mfdask.storage.zarr_files import (
    ShardWriter,
    chunk_file,
    chunk_key,
    encode_chunk,
    write_metadata,
)

# An array of more chunks than this is sharded.
_FEW_FILES = 256
_MOST_PIXELS_PER_SHARD = 2**27
# The fewest shards that each worker should get, so that all finish at about the same time.
_SHARDS_PER_WORKER = 4


def shard_for(chunks: Chunks, workers: int) -> Shape | None:
    """Return how many chunks a shard should have along each axis, or None for no shards."""
    shard = [1] * len(chunks.shape)
    pixels = math.prod(map(min, chunks.side, chunks.shape))
    while 2 * math.prod(shard) * pixels <= _MOST_PIXELS_PER_SHARD:
        counts = [-(-count // n) for count, n in zip(chunks.counts, shard, strict=True)]
        if math.prod(counts) <= max(_FEW_FILES, 2 * _SHARDS_PER_WORKER * workers - 1):
            break
        shard[counts.index(max(counts))] *= 2
    return tuple(shard) if math.prod(shard) > 1 else None


@dataclass(frozen=True)
class OutputArray:
    """A Zarr array on the grid, which the tasks of a stage can write at the same time.

    The stage must name it among its outputs.
    """

    location: Location
    shape: Shape  # of the grid
    side: Shape  # of its stored chunks, along the grid's axes
    point_shape: Shape
    dtype: np.dtype[Any]
    fill_value: Any
    shard: Shape | None  # in chunks
    # A small array that this process both writes and returns has its values here, and no files.
    held: NDArray[Any] | None = field(default=None, compare=False)

    @classmethod
    def create(
        cls,
        location: Location,
        chunks: Chunks,
        dims: Sequence[str],
        dtype: DTypeLike,
        fill_value: Any,
        point_shape: Shape = (),
        attributes: Mapping[str, Any] | None = None,
        shard: Shape | None = None,
        is_held: bool = False,
    ) -> "OutputArray":
        """Create an array on the grid of `chunks`, with `point_shape` as its last axes."""
        side = tuple(map(min, chunks.side, chunks.shape))
        if not is_held:
            write_metadata(
                location,
                chunks.shape + point_shape,
                chunks=side + point_shape,
                shards=shard and (*np.multiply(side, shard).tolist(), *point_shape),
                dims=dims,
                dtype=dtype,
                fill_value=fill_value,
                attributes=attributes or {},
            )
        return cls(
            location,
            shape=chunks.shape,
            side=side,
            point_shape=point_shape,
            dtype=np.dtype(dtype),
            fill_value=fill_value,
            shard=shard,
            held=np.full(chunks.shape + point_shape, fill_value, dtype) if is_held else None,
        )

    def write(self, box: Box, values: NDArray[Any]) -> None:
        """Write the values of `box`, which must consist of whole stored chunks."""
        if self.held is not None:
            self.held[box] = values
            return
        for index in product(*(range(s.start, s.stop) for s in covering(box, self.side))):
            axes = zip(index, self.side, self.shape, strict=True)
            part = tuple(slice(n * side, min((n + 1) * side, end)) for n, side, end in axes)
            # Two tasks that wrote into the same stored chunk would lose data without any error.
            if any(p.start < b.start or p.stop > b.stop for p, b in zip(part, box, strict=True)):
                raise AssertionError(f"the box {box} straddles stored chunks of {self.side}")
            stored = values[relative(part, box)]
            if extent(part) != self.side:
                stored = np.full(self.side + self.point_shape, self.fill_value, self.dtype)
                stored[relative(part, part)] = values[relative(part, box)]
            self._store(index, encode_chunk(stored, self.dtype))

    def file_index(self, index: Index) -> Index:
        """Return the index in the name of the file that holds a stored chunk."""
        shard = self.shard or (1,) * len(index)
        return (
            *(n // s for n, s in zip(index, shard, strict=True)),
            *(0 for _ in self.point_shape),
        )

    @property
    def counts(self) -> Shape:
        """The number of stored chunks along each axis."""
        return tuple(-(-n // side) for n, side in zip(self.shape, self.side, strict=True))

    def _store(self, index: Index, content: bytes) -> None:
        file_index = self.file_index(index)
        if not self.shard:
            chunk_file(self.location, file_index).write(content)
            return
        stack, shards = _open_shards.get()
        if (self.location, file_index) not in shards:
            axes = zip(self.shard, self.counts, file_index, strict=False)
            expected = math.prod(min(size, count - n * size) for size, count, n in axes)
            shards[self.location, file_index] = stack.enter_context(
                ShardWriter.open(chunk_file(self.location, file_index), self.shard, expected)
            )
        place = tuple(n % size for n, size in zip(index, self.shard, strict=True))
        shards[self.location, file_index].add(place, content)


_open_shards: ContextVar[tuple[ExitStack, dict[Any, ShardWriter]]] = ContextVar("open_shards")


@contextmanager
def writing_shards() -> Iterator[None]:
    """Let this thread write shards. Each must be whole at the end, and only then does it appear."""
    with ExitStack() as stack:
        token = _open_shards.set((stack, {}))
        stack.callback(_open_shards.reset, token)
        yield


def unwritten_chunks(arrays: Sequence[OutputArray], chunks: Chunks) -> NDArray[np.bool_]:
    """Return for each of the job's chunks whether a file of it, or of its shard, is absent."""
    unwritten = np.zeros(chunks.counts, np.bool_)
    for array in arrays:
        if not (present := set(array.location.walk()) - {zarr_stores.METADATA}):
            return ~np.zeros(chunks.counts, np.bool_)
        shard = array.shard or (1,) * len(chunks.shape)
        for first in product(*map(range, [0] * len(shard), array.counts, shard)):
            if chunk_key(array.file_index(first)) not in present:
                # A thin last stored chunk belongs to the job's chunk before it.
                axes = zip(first, chunks.counts, shard, strict=True)
                starts = [min(n, count - 1) // size * size for n, count, size in axes]
                unwritten[tuple(map(slice, starts, np.add(starts, shard)))] = True
    return unwritten
