"""Reading EBSD text files: the header line by line, and the layout of the points."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TextIO

from mfdask.errors import InputError
from mfdask.io.ebsd.scan import NO_POINTS
from mfdask.io.text import open_text

MAX_LINE_LENGTH = 1 << 16
_MAX_HEADER_LINES = 100_000
_MAX_COLUMNS = 1000
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[-+]?[0-9]+)?|[-+]?nan", re.I)
# Editors put in a typographic minus, spaces that do not break, and byte-order marks.
_ASCII_REPLACEMENTS = {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\ufeff": ""}
# These are the first bytes of gzip, zip and HDF5 files.
_BINARY_SIGNATURES = (b"\x1f\x8b", b"PK\x03\x04", b"\x89HDF")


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
    with _open_as_text(path) as file, decoding_text():
        for line_number in range(1, _MAX_HEADER_LINES):
            line = replace_typography(file.readline(MAX_LINE_LENGTH))
            if not line:
                return
            if len(line) >= MAX_LINE_LENGTH:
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
    line_length: float
    """The mean number of characters in the first lines."""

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
        # A point without a blank was saved by a spreadsheet, whatever the format prescribes.
        more = ";," if len(sample[0].split()) == 1 else ""
        delimiter = find_delimiter(sample[0], delimiters + more)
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
        return cls(
            path,
            first_line=first_line,
            delimiter=delimiter,
            column_count=column_count,
            line_length=sum(map(len, sample)) / len(sample) + 1,
        )


def _open_as_text(path: Path) -> TextIO:
    with path.open("rb") as file:
        if file.read(4).startswith(_BINARY_SIGNATURES):
            raise InputError(
                "the file is compressed or binary, and not text; unpack it, or give it the "
                "extension of its true format"
            )
    return open_text(path)


@contextmanager
def decoding_text() -> Iterator[None]:
    """Turn a failure to decode text into an InputError."""
    try:
        yield
    except UnicodeError as error:
        raise InputError(f"the text cannot be decoded ({error}); save it as UTF-8") from error


def replace_typography(text: str) -> str:
    """Return a text with plain ASCII in place of the characters that editors put in."""
    if not text.isascii():
        for character, replacement in _ASCII_REPLACEMENTS.items():
            text = text.replace(character, replacement)
    return text
