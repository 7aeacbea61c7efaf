"""Compressed data, unpacked once into a scratch file that can be read a chunk at a time."""

import bz2
import gzip
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mfdask.errors import InputError
from mfdask.io.arrays.lazy import decoding
from mfdask.io.arrays.raw import RawArray, cut_short
from mfdask.io.scratch import scratch_folder

BLOCK = 2**20
DECOMPRESSORS: dict[str | None, Any] = {"gzip": gzip.open, "bzip2": bz2.open}


def compression_of(path: Path) -> str | None:
    """By content: browsers unpack downloads, and people rename them."""
    with path.open("rb") as file:
        magic = file.read(3)
    return {b"\x1f\x8b\x08": "gzip", b"BZh": "bzip2"}.get(magic)


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    with DECOMPRESSORS.get(compression_of(path), open)(path, "rb") as stream:
        yield stream


def blocks(stream: Any) -> Iterator[bytes]:
    return iter(lambda: stream.read(BLOCK), b"")


def unpack(
    data: Iterable[bytes], shape: tuple[int, ...], dtype: np.dtype[Any]
) -> tuple[RawArray, int]:
    """`data` as an array in a scratch file, and the number of bytes that were left over.

    All of it is read, because a stream's checksum comes last.
    """
    raw = RawArray(scratch_folder() / "voxels", shape, dtype)
    length = 0
    with raw.path.open("wb") as file, decoding("the data"):
        for block in data:
            try:
                file.write(block[: max(raw.nbytes - length, 0)])
                file.flush()
            except OSError as error:
                raise InputError(
                    f"its {raw.nbytes:,} bytes cannot be unpacked into {raw.path.parent}: "
                    f"{error.strerror}"
                ) from error
            length += len(block)
    if length < raw.nbytes:
        raise cut_short(shape, raw.nbytes, length)
    return raw, length - raw.nbytes
