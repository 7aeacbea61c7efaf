"""A small table of numbers as people and spreadsheets save it: priors, one per row.

Label k means the prior in row k, so a row that is lost changes all later labels. Whatever may be
a row is therefore read, refused, or left out with a warning.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.crystal.euler import from_euler
from mfdask.errors import InputError, warn
from mfdask.io.number_lines import Line, is_data, lines_of, resembles_number, value_of, words_of
from mfdask.io.prior_columns import NUMBERING, Title, Warn, arranged
from mfdask.io.prior_header import header_of

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt):?", re.I)


def is_table(name: str) -> bool:
    """Return whether a file of priors with this name is read as text."""
    return Path(name).suffix.lower() in (".csv", ".tsv", ".txt", ".dat", ".tab")


def read_rows(path: Path) -> NDArray[Any]:
    """The (rows, columns) numbers of a file with any separator, and with or without a header.

    Columns that are named as Euler angles become quaternions.
    """
    remarks: list[str] = []
    lines, separator = lines_of(path)
    above, body = _split(lines, remarks.append)
    titles = header_of(above, body, separator, remarks.append)
    _check_widths(body, titles)
    if titles is None:
        columns, angle_units = _unnamed_columns(body), None
    else:
        columns, angle_units = arranged(_named_columns(titles, body), remarks.append)
        _check_numbering(titles, body, remarks.append)
    values = np.array([[_parse(row, column) for column in columns] for row in body])
    # A table that is refused gets one message.
    for remark in remarks:
        warn(f"{path}: {remark}")
    if angle_units:
        # Only the header tells the angles 0, 0, 0 and a phase from a quaternion.
        return np.column_stack([from_euler(values[:, :3] * angle_units), values[:, 3:]])
    return values


def _split(lines: list[Line], warn: Warn) -> tuple[list[Line], list[Line]]:
    """The lines above the priors, and the rows of priors."""
    rows = [line for line in lines if not line.commented]
    widths = [len(row.cells) for row in rows if is_data(row.cells)]
    if not widths:
        widths = [len(row.cells) for row in rows if _may_be_row(row, 0)]
    if not widths:
        raise InputError("there is no row of numbers")
    width = widths[-1]
    body = rows[next(i for i, row in enumerate(rows) if _may_be_row(row, width)) :]
    numbered = len(body) > 1 and _is_header_of_numbers(body, warn)
    header, body = (body[:1], body[1:]) if numbered else ([], body)
    while len(body) > 1 and len(body[-1].cells) < width and not _may_be_row(body[-1], width):
        if _TOTAL.fullmatch(body[-1].cells[0]) or len(words_of(body[-1].text)) < 2:
            break
        warn(f"line {body.pop().number} holds no prior, and is left out")
    if len(body) > 1 and _TOTAL.fullmatch(body[-1].cells[0]):
        warn(f"line {body.pop().number} is a total, and is left out; rename it if it is a prior")
    disabled = [line for line in lines if line.commented and _is_disabled_row(line, width)]
    if disabled:
        warn(
            f"{len(disabled)} row(s) are commented out, first in line {disabled[0].number}; "
            "the labels count only the other rows"
        )
    start, skipped = (header or body)[0].number, {line.number for line in disabled}
    above = [line for line in lines if line.number < start and line.number not in skipped]
    # Numbers tell nothing about a column, but the other titles of their line do.
    for line in header:
        cells = [cell if value_of(cell) is None else f"column {cell}" for cell in line.cells]
        above = [Line(line.number, " ".join(cells), cells, commented=False)]
    return above, body


def _may_be_row(line: Line, width: int) -> bool:
    """Whether a line is a row of numbers, however damaged, and so no title or header."""
    if len(line.cells) == width and any(map(resembles_number, line.cells)):
        return True
    words = words_of(line.text)
    numbers = sum(map(resembles_number, words))
    return 2 * numbers > len(words) or (numbers > 1 and is_data(line.cells))


def _is_disabled_row(line: Line, width: int) -> bool:
    return _may_be_row(line, 0) or (len(line.cells) == width and is_data(line.cells))


def _is_header_of_numbers(body: list[Line], warn: Warn) -> bool:
    """Whether the first row names the columns by numbers, such as wavelengths."""
    first, rest = body[0], body[1:]
    counting = [str(n) for n in range(len(first.cells))]
    if first.cells == ["", *counting[:-1]]:
        # pandas writes this header for columns without names.
        return True
    if first.cells == counting and len(counting) > 2:
        warn(f"line {first.number} is read as a prior; delete it if it numbers the columns")
    title = Title.of(first.cells[0])
    unique = all(row.cells[:1] != first.cells[:1] for row in rest)
    if title.name and title.is_description and unique:
        warn(f"line {first.number} is read as the names of the columns, and not as a prior")
        return True
    return False


def _check_widths(body: list[Line], titles: list[Title] | None) -> None:
    # A row may end early only where the header shows that it lacks no more than a remark.
    needed = [c + 1 for c, title in enumerate(titles or ()) if not title.is_description]
    for row in body:
        complete = needed and min(len(row.cells), len(body[0].cells)) >= needed[-1]
        if len(row.cells) != len(body[0].cells) and not complete:
            raise InputError(
                f"line {row.number} has {len(row.cells)} columns, but line {body[0].number} has "
                f"{len(body[0].cells)}"
            )


def _cells_in(body: list[Line], column: int) -> list[str]:
    return [row.cells[column] if column < len(row.cells) else "" for row in body]


def _unnamed_columns(body: list[Line]) -> list[int]:
    """The columns that are not empty, without a first one of names."""
    columns = [c for c in range(len(body[0].cells)) if any(_cells_in(body, c))]
    first = _cells_in(body, columns[0])
    damaged = all(map(resembles_number, first)) or any(value_of(c) is not None for c in first)
    return columns if damaged or len(columns) == 1 else columns[1:]


def _named_columns(titles: list[Title], body: list[Line]) -> dict[int, Title]:
    """The columns that are meant to hold numbers of the priors."""
    columns = {}
    for column, title in enumerate(titles):
        cells = _cells_in(body, column)
        numeric = all(map(resembles_number, cells)) or any(value_of(c) is not None for c in cells)
        # A phase may be given by its name, which says nothing about its number.
        needed = title.is_component and title.name != "phase"
        if needed or (numeric and not title.is_description):
            columns[column] = title
    return columns


def _check_numbering(titles: list[Title], body: list[Line], warn: Warn) -> None:
    for column, title in enumerate(titles):
        numbers = [n for cell in _cells_in(body, column) if (n := value_of(cell)) is not None]
        if title.name in NUMBERING and numbers != sorted(numbers):
            warn(f"the labels follow the order of the rows, and not the column {title.text!r}")


def _parse(row: Line, column: int) -> float:
    cell = row.cells[column] if column < len(row.cells) else ""
    if (value := value_of(cell)) is None:
        raise InputError(f"line {row.number}, column {column + 1}: {cell[:40]!r} is not a number")
    return value
