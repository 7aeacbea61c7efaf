"""Reading the points of a text file, in blocks of bytes that any worker can start from.

A block holds the lines that end within its bytes. Text in UTF-16 or UTF-32 is one single block,
because it is decoded as a stream.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from mfdask.errors import InputError, warn
from mfdask.io.ebsd import parser
from mfdask.io.ebsd.lines import (
    MAX_LINE_LENGTH,
    PointLines,
    decoding_text,
    replace_typography,
    split_line,
)
from mfdask.io.ebsd.scan import (
    ANGLES,
    AXES,
    BATCH_SIZE,
    PointBatch,
    PointError,
    PointFile,
    ReadingLog,
    Step,
)
from mfdask.io.text import encoding_of, open_text

_BLOCK_SIZE = 1 << 21
_REQUIRED_COLUMNS = (*ANGLES, *AXES, "phase")


class TextPoints(PointFile):
    """The points of a text file, with `names` for the columns from the left.

    A column is left out if its name is None, or if it lies beyond the last name.
    """

    path: Path

    def __init__(self, lines: PointLines, names: Sequence[str | None], *steps: Step) -> None:
        self.path, self.steps = lines.path, steps
        self._lines, self._names = lines, names
        self._block_size = _BLOCK_SIZE
        self._start = _header_bytes(lines) if encoding_of(self.path).startswith("utf-8") else None
        self._size = self.path.stat().st_size - (self._start or 0)

    @property
    def block_count(self) -> int:
        return 1 if self._start is None else max(-(-self._size // self._block_size), 1)

    @property
    def points_per_block(self) -> float:
        return max(self._size / self.block_count / self._lines.line_length, 1)

    def place(self, number: int) -> str:
        return f"line {self._lines.first_line + number}"

    def warn_of(self, log: ReadingLog) -> None:
        if log.cut_off_line is not None:
            place = self.place(log.cut_off_line)
            warn(f"{self.path.name} is cut off in {place}, which was left out")
        for name in self._names:
            if name and (count := log.invalid_counts[name]):
                warn(
                    f"{self.path.name}: {count:,} value(s) of {name} are not numbers, and were "
                    "read as NaN"
                )

    def batches(self, blocks: range, log: ReadingLog) -> Iterator[PointBatch]:
        lines = self._lines
        names = self._name_each_column()
        roles = np.array([_column_role(name) for name in names], np.uint8)
        invalid_counts = np.zeros(lines.column_count, np.int64)
        delimiter = ord(lines.delimiter) if lines.delimiter else -1
        capacity = min(BATCH_SIZE // 2, 16 * BATCH_SIZE // lines.column_count)
        line = 0
        for block, is_unterminated in self._whole_lines(blocks):
            text = np.frombuffer(block, np.uint8)
            offset = 0
            status = parser.FULL
            while status == parser.FULL:
                values = np.empty((lines.column_count, capacity + 8))
                line_numbers = np.empty(capacity, np.int64)
                status, rows, offset, line, column = parser.parse(
                    text, offset, line, delimiter, roles, values, line_numbers, invalid_counts
                )
                if rows:
                    pairs = zip(names, values[:, :rows], strict=True)
                    yield PointBatch({n: column for n, column in pairs if n}, line_numbers[:rows])
            if status == parser.DONE:
                continue
            bad_line = bytes(block[offset:]).splitlines()[0].decode()
            if is_unterminated and len(split_line(bad_line, lines.delimiter)) <= lines.column_count:
                log.cut_off_line = line
                continue
            if status == parser.WRONG_COLUMN_COUNT:
                fault = f"has {column} columns where the others have {lines.column_count}"
            else:
                fault = f"has no number for {names[column]} in column {column + 1}"
            excerpt = " ".join(bad_line.split())[:120]
            raise PointError(line, f" {fault}: {excerpt!r}; correct or delete the line")
        log.line_count = line
        counts = zip(names, invalid_counts.tolist(), strict=True)
        log.invalid_counts.update({name: count for name, count in counts if name and count})

    def _name_each_column(self) -> list[str | None]:
        """Cut or pad the names to the number of columns. Only qualities may be cut."""
        names, count = self._names, self._lines.column_count
        for name in names[count:]:
            if name in _REQUIRED_COLUMNS:
                raise InputError(
                    f"{self.place(0)} has {count} columns, but {name} belongs in column "
                    f"{names.index(name) + 1}; export the map again with all its columns"
                )
        return [names[i] if i < len(names) else None for i in range(count)]

    def _whole_lines(self, blocks: range) -> Iterator[tuple[Any, bool]]:
        """Yield the lines of each block, and whether they are a last line that had no line end."""
        rest = self._rest_before(blocks.start)
        for data in self._decoded_stream() if self._start is None else self._bytes_of(blocks):
            text, rest = _split_at_last_line_end(rest, data)
            yield text, False
        if blocks.stop == self.block_count:
            yield _as_ascii_numbers(rest) + b"\n", True

    def _rest_before(self, block: int) -> bytes:
        """Return the start of a line that the blocks before this one leave unfinished."""
        first = max(block - 1, 0)
        while first and not _after_last_line_end(b"".join(self._bytes_of([first]))):
            first -= 1
        rest = b""
        for data in self._bytes_of(range(first, block)):
            _, rest = _split_at_last_line_end(rest, data)
        return rest

    def _bytes_of(self, blocks: Iterable[int]) -> Iterator[bytes]:
        # Decoding would cost half as much as parsing, so the bytes are passed on as they are.
        with self.path.open("rb") as file:
            for block in blocks:
                file.seek((self._start or 0) + block * self._block_size)
                yield file.read(self._block_size)

    def _decoded_stream(self) -> Iterator[bytes]:
        """Yield all text after the header as UTF-8, in pieces that may end within a line."""
        with open_text(self.path) as file, decoding_text():
            for _ in range(self._lines.first_line - 1):
                file.readline(MAX_LINE_LENGTH)
            yield from iter(lambda: file.read(self._block_size).encode(), b"")


def _header_bytes(lines: PointLines) -> int:
    # Latin-1 has one character for each byte.
    with lines.path.open(encoding="latin-1", newline="") as text:
        return sum(map(len, islice(text, lines.first_line - 1)))


def _after_last_line_end(data: bytes) -> int:
    return (data.rfind(b"\n") + 1) or (data.rfind(b"\r") + 1)


def _split_at_last_line_end(rest: bytes, data: bytes) -> tuple[Any, bytes]:
    """Return the whole lines in `rest` and the `data` after it, and the new rest."""
    block = rest + data
    end = _after_last_line_end(block)
    # A crash can leave a file padded with zero bytes.
    rest = block[end:].rstrip(b"\0")
    if len(rest) > MAX_LINE_LENGTH:
        raise InputError(
            "the points are not on lines of their own, so the file may be damaged; export the map "
            "again"
        )
    return memoryview(block)[:end] if block.isascii() else _as_ascii_numbers(block[:end]), rest


def _as_ascii_numbers(text: bytes) -> bytes:
    return replace_typography(text.decode("utf-8", "mfdask-legacy")).encode()


def _column_role(name: str | None) -> int:
    if name is None:
        return parser.SKIPPED
    return parser.REQUIRED if name in _REQUIRED_COLUMNS else parser.OPTIONAL
