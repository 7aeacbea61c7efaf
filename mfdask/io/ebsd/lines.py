"""Reading EBSD text files: the header line by line, and the points in batches."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from mfdask.errors import InputError, warn
from mfdask.io.ebsd import parser
from mfdask.io.ebsd.scan import ANGLES, BATCH_SIZE, NO_POINTS, PointBatch
from mfdask.io.text import encoding_of, open_text

_BLOCK_SIZE = 1 << 21
_MAX_LINE_LENGTH = 1 << 16
_MAX_HEADER_LINES = 100_000
_MAX_COLUMNS = 1000
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[-+]?[0-9]+)?|[-+]?nan", re.I)
# Editors put in a typographic minus, spaces that do not break, and byte-order marks.
_ASCII_REPLACEMENTS = {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": ""}
# These are the first bytes of gzip, zip and HDF5 files.
_BINARY_SIGNATURES = (b"\x1f\x8b", b"PK\x03\x04", b"\x89HDF")
_REQUIRED_COLUMNS = (*ANGLES, "x", "y", "z", "phase")


def parse_number(word: str | None) -> float | None:
    """Return a word as a number, or None if it is not one. A decimal comma is accepted."""
    word = (word or "").strip().strip('"')
    return float(word.replace(",", ".")) if len(word) < 400 and _NUMBER.fullmatch(word) else None


def is_comment(line: str) -> bool:
    """Return whether a line among the points is a comment.

    The # must stand alone, because a line that starts with #DIV/0! is a damaged point.
    """
    return line.split()[:1] == ["#"]


def split_line(line: str, delimiter: str | None) -> list[str]:
    """Split a line into entries as the parser does, and drop the empty entries at its end."""
    if delimiter is None:
        return [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line)]
    entries: list[str] = []
    for part in re.findall(rf'(?:^|(?<=[{delimiter}]))(?:"[^"]*"|[^{delimiter}])*', line):
        words = part.split()
        are_numbers = words and all(parse_number(word) is not None for word in words)
        entries += words if are_numbers else [part.strip().strip('"').strip()]
    while entries and not entries[-1]:
        entries.pop()
    return entries


def find_delimiter(line: str, choices: str) -> str | None:
    """Return the first of `choices` that separates a line's entries, or None if only blanks do."""
    words = line.split()
    # Commas within numbers that blanks already separate are decimal commas.
    commas_are_decimal = (
        len(words) > 1
        and all(parse_number(word) is not None for word in words[:3])
        and not words[0].endswith(",")
    )
    for choice in choices:
        if choice in line.strip() and not (choice == "," and commas_are_decimal):
            return choice
    return None


def numbered_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Yield the number (from 1) and the text of each line that is not blank, to read a header."""
    with _open_as_text(path) as file:
        for line_number in range(1, _MAX_HEADER_LINES):
            line = _replace_typography(_read_text(file, one_line=True))
            if not line:
                return
            if len(line) >= _MAX_LINE_LENGTH:
                raise InputError(
                    f"line {line_number} is too long for an EBSD text file; check that the file "
                    "is text, with one point on each line"
                )
            if line.strip(" \t\n,;\0\x1a"):
                yield line_number, line.rstrip("\n")
    raise InputError(
        f"there are no points in the first {_MAX_HEADER_LINES:,} lines; check that this is an "
        "EBSD map"
    )


@dataclass(frozen=True)
class PointLines:
    """The part of a text file after the header, which has one point on each line."""

    path: Path
    first_line: int
    delimiter: str | None
    column_count: int

    @classmethod
    def starting_at(cls, path: Path, first_line: int, delimiters: str = "") -> "PointLines":
        """Find the delimiter, among `delimiters`, and the number of columns in the first lines."""
        lines = (
            line
            for line_number, line in numbered_lines(path)
            if line_number >= first_line and not is_comment(line)
        )
        sample = list(islice(lines, 25))
        if not sample:
            raise InputError(NO_POINTS)
        delimiter = find_delimiter(sample[0], delimiters)
        counts = Counter(len(split_line(line, delimiter)) for line in sample)
        column_count = counts.most_common(1)[0][0]
        if delimiter:
            # A last column that is mostly empty is still a column, if some line fills it.
            delimited = min(line.count(delimiter) + 1 for line in sample)
            column_count = max([column_count, *(count for count in counts if count <= delimited)])
        if column_count > _MAX_COLUMNS:
            raise InputError(
                f"line {first_line} has {column_count:,} columns, which is too many; an EBSD text "
                "file has one point on each line"
            )
        return cls(path, first_line=first_line, delimiter=delimiter, column_count=column_count)

    def batches(self, names: Sequence[str | None]) -> Iterator[PointBatch]:
        """Yield the points, with `names` for the columns from the left.

        A column is left out if its name is None, or if it lies beyond the last name.
        """
        names = self._name_each_column(names)
        roles = np.array([_column_role(name) for name in names], np.uint8)
        invalid_counts = np.zeros(self.column_count, np.int64)
        delimiter = ord(self.delimiter) if self.delimiter else -1
        capacity = min(BATCH_SIZE // 2, 16 * BATCH_SIZE // self.column_count)
        line = self.first_line
        for block, is_unterminated in self._blocks():
            text = np.frombuffer(block, np.uint8)
            offset = 0
            status = parser.FULL
            while status == parser.FULL:
                values = np.empty((self.column_count, capacity + 8))
                line_numbers = np.empty(capacity, np.int64)
                status, rows, offset, line, column = parser.parse(
                    text, offset, line, delimiter, roles, values, line_numbers, invalid_counts
                )
                if rows:
                    yield _as_batch(names, values[:, :rows], line_numbers)
            if status == parser.DONE:
                continue
            bad_line = block[offset:].splitlines()[0].decode()
            if is_unterminated and len(split_line(bad_line, self.delimiter)) <= self.column_count:
                warn(f"{self.path.name} is cut off in line {line}, which was left out")
                continue
            if status == parser.WRONG_COLUMN_COUNT:
                fault = f"has {column} columns where the others have {self.column_count}"
            else:
                fault = f"has no number for {names[column]} in column {column + 1}"
            excerpt = " ".join(bad_line.split())[:120]
            raise InputError(f"line {line} {fault}: {excerpt!r}; correct or delete the line")
        for name, count in zip(names, invalid_counts, strict=True):
            if name and count:
                warn(
                    f"{self.path.name}: {count:,} value(s) of {name} are not numbers, and were "
                    "read as NaN"
                )

    def _name_each_column(self, names: Sequence[str | None]) -> list[str | None]:
        """Cut or pad `names` to the number of columns. Only qualities may be cut."""
        for name in names[self.column_count :]:
            if name in _REQUIRED_COLUMNS:
                raise InputError(
                    f"line {self.first_line} has {self.column_count} columns, but {name} belongs "
                    f"in column {names.index(name) + 1}; export the map again with all its columns"
                )
        return [names[i] if i < len(names) else None for i in range(self.column_count)]

    def _blocks(self) -> Iterator[tuple[bytes, bool]]:
        """Yield blocks of whole lines, and whether each is a last line that had no line end."""
        rest = b""
        for piece in self._utf8_pieces():
            block = rest + piece
            end = (block.rfind(b"\n") + 1) or (block.rfind(b"\r") + 1)
            # A crash can leave a file padded with zero bytes.
            rest = block[end:].rstrip(b"\0")
            if len(rest) > _MAX_LINE_LENGTH:
                raise InputError(
                    "the points are not on lines of their own, so the file may be damaged; "
                    "export the map again"
                )
            yield _replace_typography_in_bytes(block[:end]), False
        yield _replace_typography_in_bytes(rest) + b"\n", True

    def _utf8_pieces(self) -> Iterator[bytes]:
        """Yield the text after the header as UTF-8, in pieces that may end within a line."""
        if encoding_of(self.path).startswith("utf-8"):
            # Decoding would cost half as much as parsing, so the bytes are passed on as they are.
            # Latin-1 has one character for each byte, which gives the header's length in bytes.
            with self.path.open(encoding="latin-1", newline="") as text:
                start = sum(map(len, islice(text, self.first_line - 1)))
            with self.path.open("rb") as file:
                file.seek(start)
                yield from iter(lambda: file.read(_BLOCK_SIZE), b"")
        else:
            with _open_as_text(self.path) as decoded:
                for _ in range(self.first_line - 1):
                    _read_text(decoded, one_line=True)
                yield from iter(lambda: _read_text(decoded, one_line=False).encode(), b"")


def _column_role(name: str | None) -> int:
    if name is None:
        return parser.SKIPPED
    return parser.REQUIRED if name in _REQUIRED_COLUMNS else parser.OPTIONAL


def _as_batch(names: Sequence[str | None], values: Any, line_numbers: Any) -> PointBatch:
    columns = {name: column for name, column in zip(names, values, strict=True) if name}
    return PointBatch(columns, lambda index: f"line {line_numbers[index]}")


def _open_as_text(path: Path) -> TextIO:
    with path.open("rb") as file:
        if file.read(4).startswith(_BINARY_SIGNATURES):
            raise InputError(
                "the file is compressed or binary, and not text; unpack it, or give it the "
                "extension of its true format"
            )
    return open_text(path)


def _read_text(file: TextIO, *, one_line: bool) -> str:
    try:
        return file.readline(_MAX_LINE_LENGTH) if one_line else file.read(_BLOCK_SIZE)
    except UnicodeError as error:
        raise InputError(f"the text cannot be decoded ({error}); save it as UTF-8") from error


def _replace_typography_in_bytes(block: bytes) -> bytes:
    if block.isascii():
        return block
    return _replace_typography(block.decode("utf-8", "mfdask-legacy")).encode()


def _replace_typography(text: str) -> str:
    if not text.isascii():
        for character, replacement in _ASCII_REPLACEMENTS.items():
            text = text.replace(character, replacement)
    return text
