"""Checks that every reading of an input gives the same values as the first.

A job reads its input several times, over hours. In that time a file may be rewritten, or a Dask
array may compute other values. So each stored chunk gets a checksum whenever it is read, and work
is accepted only if these agree with the earlier ones. A checkpoint therefore never holds work that
was done on other values.
"""

import threading
from collections.abc import Iterable, Sequence
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from mfdask.storage.input_files import changed_input_error

_UNREAD = -1


def checksum(block: Any) -> int:
    """Return the CRC-32 of the bytes of an array."""
    # This CRC-32 is several times as fast as zlib's.
    from imagecodecs import deflate_crc32

    return int(deflate_crc32(np.ascontiguousarray(block).reshape(-1).view(np.uint8)))


class InputChecksums:
    """The checksum of each chunk of some Dask arrays, as it was first read."""

    def __init__(self, subject: str = "the input") -> None:
        self.subject = subject
        self._tables: dict[str, NDArray[np.int64]] = {}
        self._lock = threading.Lock()

    def compare(
        self, array: da.Array, indices: Iterable[Sequence[int]], sums: Iterable[int]
    ) -> None:
        """Record the checksums of some chunks, and raise an error if one has changed."""
        with self._lock:
            if array.name not in self._tables:
                self._tables[array.name] = np.full(array.numblocks, _UNREAD, np.int64)
            table = self._tables[array.name]
            for index, value in zip(map(tuple, indices), sums, strict=True):
                if table[index] not in (_UNREAD, value):
                    raise changed_input_error(
                        self.subject, f"changed (in {_describe_chunk(array, index)})"
                    )
                table[index] = value


def _describe_chunk(array: da.Array, index: Sequence[int]) -> str:
    """Return the slices of a chunk as text, for an error message."""
    spans = (
        f"{sum(sizes[:n])}:{sum(sizes[: n + 1])}"
        for sizes, n in zip(array.chunks, index, strict=True)
    )
    return f"the part [{', '.join(spans)}]"
