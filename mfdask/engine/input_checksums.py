"""Checks that every reading of an input gives the same values as the first.

A job reads its input several times, over hours. In that time a file may be rewritten, or a Dask
array may compute other values. So each stored chunk gets a checksum whenever it is read, and work
is accepted only if these agree with the earlier ones. A checkpoint therefore never holds work that
was done on other values.
"""

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from mfdask.grid.boxes import Box
from mfdask.storage.checksummed import crc32
from mfdask.storage.input_files import changed_input_error

_UNREAD = -1


def checksum(block: Any) -> int:
    """Return the CRC-32 of the bytes of an array."""
    return crc32(np.ascontiguousarray(block).reshape(-1).view(np.uint8))


@dataclass(frozen=True)
class ChecksumTable:
    """The checksums of a box of stored chunks, which a worker compares and fills in."""

    subject: str
    positions: Box  # of these chunks in the Dask array
    sums: NDArray[np.int64]

    def compare(self, index: tuple[int, ...], box: Box, block: NDArray[Any]) -> None:
        """Record the checksum of a chunk, and raise an error if it has changed."""
        place = tuple(n - span.start for n, span in zip(index, self.positions, strict=True))
        value = checksum(block)
        if self.sums[place] not in (_UNREAD, value):
            raise _changed_error(self.subject, box)
        self.sums[place] = value


class InputChecksums:
    """The checksum of each chunk of some Dask arrays, as it was first read."""

    def __init__(self, subject: str = "the input") -> None:
        self.subject = subject
        self._tables: dict[str, NDArray[np.int64]] = {}

    def table(self, array: da.Array, positions: Box) -> ChecksumTable:
        """Return what is known of some chunks, for a worker that will read them."""
        if array.name not in self._tables:
            self._tables[array.name] = np.full(array.numblocks, _UNREAD, np.int64)
        return ChecksumTable(self.subject, positions, self._tables[array.name][positions].copy())

    def merge(self, array: da.Array, table: ChecksumTable) -> None:
        """Take over a worker's table, and raise an error if another worker read other values."""
        known = self._tables[array.name][table.positions]
        np.copyto(known, table.sums, where=known == _UNREAD)
        differs = (known != table.sums) & (table.sums != _UNREAD)
        if differs.any():
            index = np.argwhere(differs)[0] + [span.start for span in table.positions]
            axes = zip(array.chunks, index, strict=True)
            box = tuple(slice(sum(sizes[:n]), sum(sizes[: n + 1])) for sizes, n in axes)
            raise _changed_error(self.subject, box)


def _changed_error(subject: str, box: Box) -> Exception:
    spans = ", ".join(f"{span.start}:{span.stop}" for span in box)
    return changed_input_error(subject, f"changed (in the part [{spans}])")
