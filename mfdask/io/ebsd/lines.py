"""Text files: header lines one by one, and the body in batches of numbers."""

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
from mfdask.io.ebsd.scan import ANGLES, BATCH, Points
from mfdask.io.text import encoding_of, open_text

_BLOCK = 1 << 21
_LONGEST_LINE = 1 << 16
_LONGEST_HEADER = 100_000
_MOST_COLUMNS = 1000
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[-+]?[0-9]+)?|[-+]?nan", re.I)
_TYPOGRAPHY = {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": ""}
_PLACING = (*ANGLES, "x", "y", "z", "phase")


def number(word: str | None) -> float | None:
    """A header's number, with a decimal point or comma; None if it is something else."""
    word = (word or "").strip().strip('"')
    return float(word.replace(",", ".")) if len(word) < 400 and _NUMBER.fullmatch(word) else None


def is_comment(line: str) -> bool:
    """Among points, the # needs a blank after it: #DIV/0! is a damaged point."""
    return line.split()[:1] == ["#"]


def cells(line: str, delimiter: str | None) -> list[str]:
    """A line's cells as the parser sees them, without the empty ones at its end."""
    if delimiter is None:
        return [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line)]
    found: list[str] = []
    for part in re.findall(rf'(?:^|(?<=[{delimiter}]))(?:"[^"]*"|[^{delimiter}])*', line):
        words = part.split()
        numbers = words and all(number(word) is not None for word in words)
        found += words if numbers else [part.strip().strip('"').strip()]
    while found and not found[-1]:
        found.pop()
    return found


def numbered_lines(path: Path) -> Iterator[tuple[int, str]]:
    """The lines at the start of a file that are not blank, with their numbers."""
    with _open(path) as file:
        for count in range(1, _LONGEST_HEADER):
            line = _plain(_read(file, line=True))
            if not line:
                return
            if len(line) >= _LONGEST_LINE:
                raise InputError(f"line {count} is too long for an EBSD text file")
            if line.strip(" \t\n,;\0\x1a"):
                yield count, line.rstrip("\n")
    raise InputError(f"there are no points in the first {_LONGEST_HEADER:,} lines")


@dataclass(frozen=True)
class Body:
    """The lines of numbers, from line `first` on."""

    path: Path
    first: int
    delimiter: str | None
    width: int

    @classmethod
    def at(cls, path: Path, first: int, delimiters: str = "") -> "Body":
        """Takes the first of `delimiters` that the lines use, and their commonest width."""
        wanted = (
            line for count, line in numbered_lines(path) if count >= first and not is_comment(line)
        )
        sample = list(islice(wanted, 25))
        if not sample:
            raise InputError("the file has a header but no points")
        delimiter = delimiter_of(sample[0], delimiters)
        widths = Counter(len(cells(line, delimiter)) for line in sample)
        width = widths.most_common(1)[0][0]
        if delimiter:
            # An empty last cell is still a cell, if some line fills it.
            room = min(line.count(delimiter) + 1 for line in sample)
            width = max([width, *(other for other in widths if other <= room)])
        if width > _MOST_COLUMNS:
            raise InputError(f"line {first} has {width:,} columns, too many for a list of points")
        return cls(path, first, delimiter, width)

    def batches(self, names: Sequence[str | None]) -> Iterator[Points]:
        """The columns under these names. Those named None, or not named, are left out."""
        for name in names[self.width :]:
            if name in _PLACING:
                raise InputError(
                    f"line {self.first} has {self.width} columns, but {name} belongs in column "
                    f"{names.index(name) + 1}"
                )
        names = [*names, *[None] * self.width][: self.width]
        needs = np.array([(name is not None) + (name in _PLACING) for name in names], np.uint8)
        junk = np.zeros(self.width, np.int64)
        delimiter = ord(self.delimiter) if self.delimiter else -1
        capacity = min(BATCH // 2, 16 * BATCH // self.width)
        line = self.first
        for block, unfinished in self._blocks():
            text, at, status = np.frombuffer(block, np.uint8), 0, parser.FULL
            while status == parser.FULL:
                values, lines = np.empty((self.width, capacity + 8)), np.empty(capacity, np.int64)
                status, rows, at, line, column = parser.parse(
                    text, at, line, delimiter, needs, values, lines, junk
                )
                if rows:
                    yield _points(names, values[:, :rows], lines)
            if status == parser.DONE:
                continue
            culprit = block[at:].splitlines()[0].decode()
            if unfinished and len(cells(culprit, self.delimiter)) <= self.width:
                warn(f"{self.path.name} is cut off in line {line}, which was left out")
            else:
                raise InputError(f"line {line} {self._fault(status, culprit, column, names)}")
        for name, count in zip(names, junk, strict=True):
            if name and count:
                warn(f"{self.path.name}: {count:,} value(s) of {name} are not numbers; read as NaN")

    def _fault(self, status: int, line: str, column: int, names: Sequence[str | None]) -> str:
        shown = repr(" ".join(line.split())[:120])
        if status == parser.WRONG_WIDTH:
            return f"has {column} columns where the others have {self.width}: {shown}"
        return f"has no number for {names[column]} in column {column + 1}: {shown}"

    def _blocks(self) -> Iterator[tuple[bytes, bool]]:
        """Whole lines, and whether the file lacks the end of the last one."""
        rest = b""
        for piece in self._utf8():
            block = rest + piece
            end = (block.rfind(b"\n") + 1) or (block.rfind(b"\r") + 1)
            # A crash can leave a file padded with zero bytes.
            rest = block[end:].rstrip(b"\0")
            if len(rest) > _LONGEST_LINE:
                raise InputError("the points are not on lines of their own")
            yield _plain_bytes(block[:end]), False
        yield _plain_bytes(rest) + b"\n", True

    def _utf8(self) -> Iterator[bytes]:
        if encoding_of(self.path).startswith("utf-8"):
            # Decoding would cost half as much as parsing. Latin-1 counts the header's bytes.
            with self.path.open(encoding="latin-1", newline="") as text:
                start = sum(map(len, islice(text, self.first - 1)))
            with self.path.open("rb") as file:
                file.seek(start)
                yield from iter(lambda: file.read(_BLOCK), b"")
        else:
            with _open(self.path) as wide:
                for _ in range(self.first - 1):
                    _read(wide, line=True)
                yield from iter(lambda: _read(wide, line=False).encode(), b"")


def delimiter_of(line: str, choices: str) -> str | None:
    for choice in choices:
        # Commas between numbers that blanks already separate are decimal commas.
        words = line.split()
        decimal = len(words) > 1 and all(number(word) is not None for word in words[:3])
        if choice == "," and decimal and not words[0].endswith(","):
            continue
        if choice in line.strip():
            return choice
    return None


def _points(names: Sequence[str | None], values: Any, lines: Any) -> Points:
    columns = {name: column for name, column in zip(names, values, strict=True) if name}
    return Points(columns, lambda index: f"line {lines[index]}")


def _open(path: Path) -> TextIO:
    with path.open("rb") as file:
        if file.read(4).startswith((b"\x1f\x8b", b"PK\x03\x04", b"\x89HDF")):
            raise InputError("the file is compressed or binary, not text; unpack or rename it")
    return open_text(path)


def _read(file: TextIO, *, line: bool) -> str:
    try:
        return file.readline(_LONGEST_LINE) if line else file.read(_BLOCK)
    except UnicodeError as error:
        raise InputError(f"the text cannot be decoded: {error}") from error


def _plain_bytes(block: bytes) -> bytes:
    return block if block.isascii() else _plain(block.decode("utf-8", "mfdask-legacy")).encode()


def _plain(text: str) -> str:
    if not text.isascii():
        for fancy, plain in _TYPOGRAPHY.items():
            text = text.replace(fancy, plain)
    return text
