"""The stored form of a run, which is rows in the order of their keys.

A run is an index and then the rows. For each block of rows, the index has the first and the last
key and a checksum, so a reader can fetch and check just the blocks that it needs. A file holds all
the runs of one task, end to end.
"""

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.storage import Location
from mfdask.storage.buffers import Buffer, join_buffers
from mfdask.storage.checksummed import damaged
from mfdask.tables.rows import Keys, Rows, sorted_by_key

# The spans by which a report says where a run's keys lie. One would not do, because a few keys
# often lie far from the rest: those of large grains, which begin far from the chunk.
SPANS = 4
# The rows for each key in a report's sample. From these keys, the driver cuts a table into ranges.
ROWS_PER_SAMPLE = 2048
# This is part of the format of a checkpoint.
_ROWS_PER_BLOCK = 512
# The most bytes of runs that are handed on in memory, or stored along with something else.
SMALL_BYTES = 2**17
# It is quicker to read this much in vain than to send another request.
_SKIPPED_BYTES = 2**17
_BYTES_PER_REQUEST = 2**22
_BLOCK = np.dtype([("first", "<i8"), ("last", "<i8"), ("checksum", "<u4")])

# What a task reports of a run, as plain JSON. It is None if there are no rows.
RunReport = dict[str, Any] | None


def write_runs(file: Location, tables: Sequence[Rows]) -> list[RunReport]:
    """Store each array of rows as a run, and return the reports. Without rows there is no file."""
    content, reports = encode_runs(tables)
    if content:
        file.write(content)
    return reports


def encode_runs(tables: Sequence[Rows]) -> tuple[memoryview, list[RunReport]]:
    """Return the content of a file that has each array of rows as a run, and the reports."""
    parts: list[Buffer] = []
    reports: list[RunReport] = []
    for unsorted in tables:
        if not len(unsorted):
            reports.append(None)
            continue
        rows = sorted_by_key(unsorted)
        keys, content = rows["key"], rows.view(np.uint8).data
        index = _index_of(keys, content, rows.itemsize)
        checksum = zlib.crc32(index)
        reports.append(
            {
                "offset": sum(map(len, parts)),
                "rows": len(rows),
                "checksum": checksum,
                "spans": _spans_of(keys),
                # The sample starts at a random row, so that short runs get their fair share.
                "sample": keys[checksum % ROWS_PER_SAMPLE :: ROWS_PER_SAMPLE].tolist(),
            }
        )
        parts += [index, content]
    return join_buffers(parts).data if parts else memoryview(b""), reports


def _index_of(keys: Keys, content: memoryview, row_bytes: int) -> bytes:
    starts = np.arange(0, len(keys), _ROWS_PER_BLOCK)
    index = np.empty(len(starts), _BLOCK)
    index["first"] = keys[starts]
    index["last"] = keys[np.minimum(starts + _ROWS_PER_BLOCK, len(keys)) - 1]
    index["checksum"] = _checksums(content, row_bytes)
    return index.tobytes()


def _checksums(content: memoryview, row_bytes: int) -> list[int]:
    step = _ROWS_PER_BLOCK * row_bytes
    return [zlib.crc32(content[start : start + step]) for start in range(0, len(content), step)]


def _spans_of(keys: Keys) -> list[list[int]]:
    """Return the first and last key of each span. The spans leave out the widest gaps."""
    gaps = np.diff(keys)
    ends: list[int] = []
    while len(ends) < SPANS - 1 and gaps.max(initial=0) > 1:
        ends.append(int(gaps.argmax()))
        gaps[ends[-1]] = 0
    ends.sort()
    starts = [0, *(end + 1 for end in ends)]
    return np.column_stack([keys[starts], keys[[*ends, -1]]]).tolist()  # type: ignore[no-any-return]


def _requests(blocks: NDArray[np.intp], block_bytes: int) -> Iterator[tuple[int, int]]:
    """Yield the first block of each stretch to read, and the block after its last one."""
    most = max(_BYTES_PER_REQUEST // block_bytes, 1)
    breaks = np.flatnonzero((np.diff(blocks) - 1) * block_bytes > _SKIPPED_BYTES) + 1
    for close in np.split(blocks, breaks) if len(blocks) else ():
        after = int(close[-1]) + 1
        for first in range(close[0], after, most):
            yield first, min(first + most, after)


@dataclass(frozen=True)
class StoredRun:
    """A run in its file."""

    file: Location
    dtype: np.dtype[np.void]
    offset: int
    rows: int
    checksum: int  # of the index
    fetched: memoryview | None = None  # its start, as from `head`, or all of it

    @property
    def _index_bytes(self) -> int:
        return -(-self.rows // _ROWS_PER_BLOCK) * _BLOCK.itemsize

    @property
    def size(self) -> int:
        return self._index_bytes + self.rows * self.dtype.itemsize

    def head(self) -> memoryview:
        """Return the index, or the whole run if it is short."""
        if self.fetched is not None:
            return self.fetched
        return self.read_bytes(0, self.size if self.size <= _SKIPPED_BYTES else self._index_bytes)

    def read(self, is_wanted: Callable[[Keys, Keys], NDArray[np.bool_]]) -> Iterator[Rows]:
        """Yield the rows of the wanted blocks in order, and perhaps those of others.

        `is_wanted` takes the first and the last key of every block.
        """
        row_bytes = self.dtype.itemsize
        block_bytes = _ROWS_PER_BLOCK * row_bytes
        index_bytes = self._index_bytes
        head = self.head()
        self._check(zlib.crc32(head[:index_bytes]) == self.checksum)
        index = np.frombuffer(head[:index_bytes], _BLOCK)
        wanted = np.flatnonzero(is_wanted(index["first"], index["last"]))
        for first, after in _requests(wanted, block_bytes):
            start = index_bytes + first * block_bytes
            stop = min(index_bytes + after * block_bytes, self.size)
            content = head[start:stop] if stop <= len(head) else self.read_bytes(start, stop)
            self._check(_checksums(content, row_bytes) == index["checksum"][first:after].tolist())
            yield np.frombuffer(content, self.dtype)

    def read_bytes(self, start: int, stop: int) -> memoryview:
        """Return bytes of the file, counted from the start of this run."""
        try:
            content = self.file.read_bytes(self.offset + start, self.offset + stop)
        except FileNotFoundError:
            raise damaged(self.file, "is missing") from None
        self._check(len(content) == stop - start)
        return memoryview(content)

    def _check(self, is_intact: bool) -> None:
        if not is_intact:
            raise damaged(self.file, "is damaged (its checksum is wrong)")
