"""Writing the chunks and shards of a Zarr 3 array straight to their files.

This takes a fraction of the time that Zarr needs for a chunk, and never holds a whole shard.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import zarr
from numcodecs import Zstd
from numpy.typing import NDArray
from zarr.codecs import Crc32cCodec, ZstdCodec

from mfdask.storage.location import Location

# An array must be created with this compressor, and with Zarr's default order of bytes and keys.
# Zarr's default level takes over twice as long on orientations, and makes no smaller files.
COMPRESSOR = ZstdCodec(level=1, checksum=False)
# A shard's index has this offset and length for a chunk that lies beyond the end of the array.
_ABSENT = 2**64 - 1


def encode_chunk(values: NDArray[Any], dtype: np.dtype[Any]) -> bytes:
    """Return the stored form of a chunk, which must have the full size."""
    plain = np.ascontiguousarray(values, dtype.newbyteorder("<")).reshape(-1).view(np.uint8)
    return bytes(Zstd(level=COMPRESSOR.level, checksum=COMPRESSOR.checksum).encode(plain))


def chunk_key(index: Sequence[int]) -> str:
    """Return the name of a chunk or a shard, relative to its array."""
    return "/".join(map(str, ["c", *index]))


def chunk_file(array: Location, index: Sequence[int]) -> Location:
    """Return the file of a chunk or a shard, and make the folders between it and its array."""
    # These folders are synced when the result is published. Until then, a resumed job notices a
    # file that a power cut has taken, and writes it again.
    folder = Location(array.url, durable=False)
    for name in ["c", *index[:-1]]:
        folder /= name
        folder.make_folder()
    return array / chunk_key(index)


class ShardWriter:
    """A shard that is being written. It consists of its chunks, in any order, and an index."""

    def __init__(self, append: Callable[[bytes], object], shape: tuple[int, ...]) -> None:
        self.append = append
        self.index = np.full((*shape, 2), _ABSENT, np.uint64)
        self.size = 0

    @classmethod
    @contextmanager
    def open(cls, file: Location, shape: tuple[int, ...], expected: int) -> Iterator["ShardWriter"]:
        """Yield a shard of `shape` chunks. It appears at the end, if it got `expected` chunks."""
        with file.writing() as stream:
            yield (shard := cls(stream.write, shape))
            if (count := np.count_nonzero(shard.index[..., 0] != _ABSENT)) != expected:
                raise AssertionError(
                    f"{file} got {count} of its {expected} chunks from this writer"
                )
            stream.write(_with_crc32c(shard.index))

    def add(self, place: tuple[int, ...], content: bytes) -> None:
        self.append(content)
        self.index[place] = self.size, len(content)
        self.size += len(content)


def _with_crc32c(index: NDArray[np.uint64]) -> bytes:
    # Which package computes this checksum depends on the version of Zarr, so Zarr is asked.
    files: dict[str, Any] = {}
    zarr.create_array(files, data=index.ravel(), chunks=(index.size,), compressors=Crc32cCodec())
    return bytes(files[chunk_key([0])].to_bytes())
