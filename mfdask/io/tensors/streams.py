"""Unpacking compressed data once, into a scratch file that can be read a chunk at a time."""

import bz2
import gzip
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mfdask.io.arrays.lazy import decoding
from mfdask.io.arrays.raw import RawArray, cut_short_error
from mfdask.io.scratch import scratch_folder

BLOCK_BYTES = 2**20
DECOMPRESSORS: dict[str | None, Any] = {"gzip": gzip.open, "bzip2": bz2.open}


def compression_of(path: Path) -> str | None:
    """Return "gzip", "bzip2" or None, according to the first bytes of a file.

    The extension cannot be trusted, because browsers unpack downloads and people rename files.
    """
    with path.open("rb") as file:
        magic = file.read(3)
    return {b"\x1f\x8b\x08": "gzip", b"BZh": "bzip2"}.get(magic)


def open_decompressed(path: Path) -> Any:
    """Open a file as a stream of bytes, which are decompressed if the file is compressed."""
    return DECOMPRESSORS.get(compression_of(path), open)(path, "rb")


def read_blocks(stream: Any) -> Iterator[bytes]:
    """Return the rest of a stream in blocks of at most `BLOCK_BYTES`."""
    return iter(lambda: stream.read(BLOCK_BYTES), b"")


def locate_voxels(
    path: Path,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    *,
    offset: int,
    may_unpack: bool = True,
) -> RawArray:
    """Return the voxels that start at a byte of a file. Compressed ones go into a scratch file.

    `may_unpack` must be False for a file without a header, whose voxels can start with any bytes.
    """
    if not (may_unpack and compression_of(path)):
        return RawArray(path, shape, dtype, offset=offset)
    with decoding("the data"), open_decompressed(path) as stream:
        stream.seek(offset)
        return unpack_to_scratch(read_blocks(stream), shape, dtype)[0]


def unpack_to_scratch(
    blocks: Iterable[bytes], shape: tuple[int, ...], dtype: np.dtype[Any]
) -> tuple[RawArray, int]:
    """Write `blocks` to a scratch file, and return the array and the number of surplus bytes.

    The surplus is read too, because the checksum of a compressed stream comes at its end.
    """
    raw = RawArray(scratch_folder() / "voxels", shape, dtype)
    length = 0
    with raw.path.open("wb") as file, decoding("the data"):
        for block in blocks:
            file.write(block[: max(raw.nbytes - length, 0)])
            length += len(block)
    if length < raw.nbytes:
        raise cut_short_error(shape, raw.nbytes, length)
    return raw, length - raw.nbytes
