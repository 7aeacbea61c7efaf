"""Reading a table of priors, one in each row, as people type it and as spreadsheets save it.

Label k means the prior in row k, so a lost row would change all later labels. Every line that may
be a row is therefore read, refused, or left out with a warning.
"""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from mfdask.crystal.euler import from_euler
from mfdask.errors import InputError, warn
from mfdask.io.prior_columns import ROW_NUMBER_NAMES, ColumnTitle, select_columns
from mfdask.io.prior_header import find_header
from mfdask.io.prior_lines import (
    TableLine,
    mostly_numbers,
    number_in,
    read_lines,
    resembles_number,
    split_words,
)

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt):?", re.I)


def is_table(name: str) -> bool:
    """Return whether a file of priors with this name is read as text."""
    return Path(name).suffix.lower() in (".csv", ".tsv", ".txt", ".dat", ".tab")


def read_prior_table(path: Path) -> xr.DataArray:
    """Return the numbers in a table of priors, with the shape (priors, components).

    The table may have any usual separator, and a header or none. Its titles are the coordinate
    ``channel``. Columns that are named as Euler angles become quaternions.
    """
    # Warnings are collected and given at the end, so that a refused table gets only its error.
    warnings: list[str] = []
    lines, separator = read_lines(path)
    above, rows = _find_rows(lines, warnings)
    titles = find_header(above, rows, separator=separator, warnings=warnings)
    _check_widths(rows, titles)
    angle_units = None
    if titles is None:
        columns = _columns_without_header(rows)
    else:
        columns, angle_units = select_columns(_number_columns(titles, rows), warnings)
        _check_row_numbers(titles, rows, warnings)
    values = np.array([[_parse_cell(row, column) for column in columns] for row in rows])
    for warning in warnings:
        warn(f"{path}: {warning}")
    if angle_units:
        # The angles are converted here, because only the header can tell three angles and a phase
        # from a quaternion.
        values = np.column_stack([from_euler(values[:, :3] * angle_units), values[:, 3:]])
    names = titles and not angle_units and {"channel": [titles[n].text for n in columns]}
    return xr.DataArray(values, names or {}, ("prior", "channel"))


def _find_rows(
    lines: list[TableLine], warnings: list[str]
) -> tuple[list[TableLine], list[TableLine]]:
    """Return the lines above the priors, which may hold a header, and the rows of priors."""
    uncommented = [line for line in lines if not line.commented]
    width = _row_width(uncommented)
    first = next(index for index, line in enumerate(uncommented) if _may_be_row(line, width))
    rows = uncommented[first:]
    numeric_header = None
    if len(rows) > 1 and _starts_with_numeric_header(rows, warnings):
        numeric_header = rows.pop(0)
    _drop_footer(rows, width, warnings)
    disabled = [line.number for line in lines if _is_commented_row(line, width)]
    if disabled:
        warnings.append(
            f"{len(disabled)} row(s) are commented out, first in line {disabled[0]}; "
            "the labels count only the other rows"
        )
    if numeric_header is not None:
        # A number says nothing about its column, but the other titles in the line do.
        cells = [
            cell if number_in(cell) is None else f"column {cell}" for cell in numeric_header.cells
        ]
        return [TableLine(numeric_header.number, " ".join(cells), cells, commented=False)], rows
    skipped = set(disabled)
    above = [line for line in lines if line.number < rows[0].number and line.number not in skipped]
    return above, rows


def _row_width(lines: list[TableLine]) -> int:
    """Return the number of cells in the last line of numbers. Refuse a table that has none."""
    widths = [len(line.cells) for line in lines if mostly_numbers(line.cells)]
    if not widths:
        widths = [len(line.cells) for line in lines if _may_be_row(line, width=0)]
    if not widths:
        raise InputError("there is no row of numbers; write one prior in each row")
    return widths[-1]


def _drop_footer(rows: list[TableLine], width: int, warnings: list[str]) -> None:
    """Remove remarks, and then a row of totals, from the end of `rows`."""
    while len(rows) > 1 and len(rows[-1].cells) < width and not _may_be_row(rows[-1], width):
        # A single word may be what is left of a row, so it stays and is refused later.
        if _TOTAL.fullmatch(rows[-1].cells[0]) or len(split_words(rows[-1].text)) < 2:
            break
        remark = rows.pop()
        warnings.append(f"line {remark.number} holds no prior, and is left out")
    if len(rows) > 1 and _TOTAL.fullmatch(rows[-1].cells[0]):
        total = rows.pop()
        warnings.append(
            f"line {total.number} is a total, and is left out; rename it if it is a prior"
        )


def _may_be_row(line: TableLine, width: int) -> bool:
    """Return whether a line is a row of numbers, however damaged, and not a title or a header.

    `width` is the number of cells in a row, or 0 to judge the line without it.
    """
    if len(line.cells) == width and any(map(resembles_number, line.cells)):
        return True
    words = split_words(line.text)
    numbers = sum(map(resembles_number, words))
    return 2 * numbers > len(words) or (numbers > 1 and mostly_numbers(line.cells))


def _is_commented_row(line: TableLine, width: int) -> bool:
    """Return whether a line is a row of numbers that has been commented out."""
    if not line.commented:
        return False
    return _may_be_row(line, width=0) or (len(line.cells) == width and mostly_numbers(line.cells))


def _starts_with_numeric_header(rows: list[TableLine], warnings: list[str]) -> bool:
    """Return whether the first row names the columns by numbers, such as wavelengths."""
    first = rows[0]
    column_numbers = [str(n) for n in range(len(first.cells))]
    if first.cells == ["", *column_numbers[:-1]]:
        # pandas writes this header for columns without names.
        return True
    if first.cells == column_numbers and len(column_numbers) > 2:
        warnings.append(
            f"line {first.number} is read as a prior; delete it if it only numbers the columns"
        )
    title = ColumnTitle.parse(first.cells[0])
    is_unique = all(row.cells[:1] != first.cells[:1] for row in rows[1:])
    if title.name and title.is_description and is_unique:
        warnings.append(
            f"line {first.number} is read as the names of the columns, and not as a prior"
        )
        return True
    return False


def _check_widths(rows: list[TableLine], titles: list[ColumnTitle] | None) -> None:
    """Refuse rows of unequal length, unless the header shows that they lack only a description."""
    needed = [column for column, title in enumerate(titles or ()) if not title.is_description]
    first = rows[0]
    for row in rows:
        is_complete = needed and min(len(row.cells), len(first.cells)) > needed[-1]
        if len(row.cells) != len(first.cells) and not is_complete:
            raise InputError(
                f"line {row.number} has {len(row.cells)} columns, but line {first.number} has "
                f"{len(first.cells)}; give every row the same columns"
            )


def _cell_at(row: TableLine, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def _column_cells(rows: list[TableLine], column: int) -> list[str]:
    return [_cell_at(row, column) for row in rows]


def _is_meant_as_numbers(cells: list[str]) -> bool:
    """Return whether a column holds numbers, possibly damaged ones, rather than names."""
    return all(map(resembles_number, cells)) or any(number_in(cell) is not None for cell in cells)


def _columns_without_header(rows: list[TableLine]) -> list[int]:
    """Return the positions of the columns that are not empty, except a first column of names."""
    columns = [column for column in range(len(rows[0].cells)) if any(_column_cells(rows, column))]
    if _is_meant_as_numbers(_column_cells(rows, columns[0])) or len(columns) == 1:
        return columns
    return columns[1:]


def _number_columns(titles: list[ColumnTitle], rows: list[TableLine]) -> dict[int, ColumnTitle]:
    """Return the titles of the columns that should hold numbers of the priors, by position."""
    columns = {}
    for column, title in enumerate(titles):
        is_numeric = _is_meant_as_numbers(_column_cells(rows, column))
        # A phase may be given by its name, which says nothing about its number.
        is_needed = title.is_component and title.name != "phase"
        if is_needed or (is_numeric and not title.is_description):
            columns[column] = title
    return columns


def _check_row_numbers(
    titles: list[ColumnTitle], rows: list[TableLine], warnings: list[str]
) -> None:
    """Warn if a column such as "label" numbers the rows in another order than they stand in."""
    for column, title in enumerate(titles):
        values = map(number_in, _column_cells(rows, column))
        numbers = [value for value in values if value is not None]
        if title.name in ROW_NUMBER_NAMES and numbers != sorted(numbers):
            warnings.append(
                f"the labels follow the order of the rows, and not the column {title.text!r}"
            )


def _parse_cell(row: TableLine, column: int) -> float:
    cell = _cell_at(row, column)
    if (value := number_in(cell)) is None:
        raise InputError(f"line {row.number}, column {column + 1}: {cell[:40]!r} is not a number")
    return value
