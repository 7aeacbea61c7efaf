"""Reading a table of priors, one in each row, as people type it and as spreadsheets save it.

Label k means the prior in row k, so a lost row would change all later labels. Every line that may
be a row is therefore read, refused, or left out with a warning.
"""

import re
from dataclasses import replace
from itertools import product, zip_longest
from pathlib import Path

import numpy as np
import xarray as xr

from mfdask.crystal.euler import from_euler
from mfdask.errors import InputError, holding_warnings, warn
from mfdask.io.column_titles import radians_in
from mfdask.io.prior_columns import ROW_NUMBER_NAMES, ColumnTitle, select_columns
from mfdask.io.prior_lines import (
    TableLine,
    find_rows,
    number_in,
    read_lines,
    resembles_number,
    split_cells,
    split_words,
)

# The cells of each column. A short row has empty ones.
Columns = list[tuple[str, ...]]
Header = list[ColumnTitle] | None

# These match an introduction such as "columns: " at the start of a line, and a text in brackets.
_INTRODUCTION = r"^[^,;|\t]*:\s"
_BRACKETED = r"[(\[][^)\]]*[)\]]"
_MISFIT = "line {} does not fit the columns, and is not used as their names"
_NOT_A_PRIOR = "line {} is read as the names of the columns, and not as a prior"


def is_table(name: str) -> bool:
    """Return whether a file of priors with this name is read as text."""
    return Path(name).suffix.lower() in (".csv", ".tsv", ".txt", ".dat", ".tab")


def read_prior_table(path: Path) -> xr.DataArray:
    """Return the numbers in a table of priors, with the shape (priors, components).

    The table may have any usual separator, and a header or none. Its titles are the coordinate
    ``channel``. Columns that are named as Euler angles become quaternions.
    """
    # A refused table gets only its error, and no warnings.
    with holding_warnings() as warnings:
        lines, separator = read_lines(path)
        above, rows = find_rows(lines)
        if _starts_with_numeric_header(rows):
            # A number says nothing about its column, but the other titles in the line do.
            cells = [c if number_in(c) is None else f"column {c}" for c in rows[0].cells]
            above = [replace(rows.pop(0), text=" ".join(cells), cells=cells)]
        columns = list(zip_longest(*(row.cells for row in rows), fillvalue=""))
        titles = _find_header(above, rows[0], columns, separator)
        _check_widths(rows, titles)
        chosen, angle_units = _choose_columns(titles, columns)
        values = np.array([[_parse_cell(row, column) for column in chosen] for row in rows])
    for warning in warnings:
        warn(f"{path}: {warning}")
    if angle_units:
        # The angles are converted here, because only the header can tell three angles and a phase
        # from a quaternion.
        values = np.column_stack([from_euler(values[:, :3] * angle_units), values[:, 3:]])
    names = titles and not angle_units and {"channel": [titles[n].text for n in chosen]}
    return xr.DataArray(values, names or {}, ("prior", "channel"))


def _starts_with_numeric_header(rows: list[TableLine]) -> bool:
    """Return whether the first row names the columns by numbers, such as wavelengths."""
    first = rows[0]
    column_numbers = [str(n) for n in range(len(first.cells))]
    if first.cells == ["", *column_numbers[:-1]]:
        # pandas writes this header for columns without names.
        if len(rows) == 1:
            raise InputError(f"there is no row of numbers below line {first.number}, the header")
        return True
    if first.cells == column_numbers and len(column_numbers) > 2 and len(rows) > 1:
        warn(f"line {first.number} is read as a prior; delete it if it only numbers the columns")
    title = ColumnTitle.parse(first.cells[0])
    is_unique = len(rows) > 1 and all(row.cells[:1] != first.cells[:1] for row in rows[1:])
    if is_header := bool(title.name and title.is_description and is_unique):
        warn(_NOT_A_PRIOR.format(first.number))
    return is_header


def _find_header(
    above: list[TableLine], first: TableLine, columns: Columns, separator: str | None
) -> Header:
    """Return a title for each column, or None if the table has no header.

    The header is the last line of `above` that names components, such as r, g and b. If no line
    does, it is the last line that is not a comment. `first` is the first row.
    """
    # Horizontal rules such as "|---|---|" are passed over.
    above = [line for line in above if re.search(r"[\w°%]", line.text)]
    for position, line in reversed(list(enumerate(above))):
        # "Euler 1" and "phi 2" are one name each.
        bare = re.sub(f"{_INTRODUCTION}|{_BRACKETED}", " ", line.text)
        bare = re.sub(r"(?i)(euler|phi) (?=\d)", r"\1", bare)
        words = list(map(ColumnTitle.parse, split_words(bare)))
        candidates = (*words, *map(ColumnTitle.parse, line.cells))
        if len({title.name for title in candidates if title.is_component}) < 2:
            continue
        # A header that was typed in later may not use the separator of the rows.
        separators = [*filter(None, [separator]), *(s for s in "\t;|," if s in line.text), None]
        for text, choice in product((line.text, re.sub(_INTRODUCTION, "", line.text)), separators):
            titles = _titles_if_they_fit(split_cells(text, choice), columns)
            if titles and sum(title.is_component for title in titles) > 1:
                return _with_units_from(above[position + 1 :], titles)
        if 2 * sum(title.is_component for title in words) > len(words):
            raise InputError(
                f"line {line.number} names {len(words)} columns, but line {first.number} has "
                f"{len(first.cells)}; give each column one name"
            )
        warn(_MISFIT.format(line.number))
        return None
    return _header_without_components(above, columns) if above else None


def _header_without_components(above: list[TableLine], columns: Columns) -> Header:
    """Return the titles of a header with names that are not known, such as spectral bands."""
    line = next((line for line in reversed(above) if not line.commented), above[-1])
    titles = _titles_if_they_fit(line.cells, columns)
    if line.commented:
        # A comment may have as many words as there are columns by chance. It is not taken as the
        # header if a word such as "label" would then drop a column that holds fractions.
        dropped = (columns[n] for n, title in enumerate(titles or ()) if title.is_description)
        return None if any((number_in(c) or 0) % 1 for cells in dropped for c in cells) else titles
    if titles is None and len(line.cells) > 1:
        warn(_MISFIT.format(line.number))
    elif titles and any(re.match(r"[+-]?\.?\d", title.text) for title in titles):
        warn(_NOT_A_PRIOR.format(line.number))
    return titles


def _titles_if_they_fit(cells: list[str], columns: Columns) -> Header:
    """Return the cells as one title for each column, or None if there are too many or too few."""
    first = list(map(number_in, columns[0]))
    counts_rows = len(first) > 1 and first in [[*range(n, n + len(first))] for n in (0, 1)]
    if len(cells) == len(columns) - 1 and (counts_rows or set(first) == {None}):
        # R writes no title over the names of the rows.
        cells = ["", *cells]
    titles = list(map(ColumnTitle.parse, cells))
    if len(titles) >= len(columns) and all(each.is_description for each in titles[len(columns) :]):
        return titles[: len(columns)]
    return None


def _with_units_from(below: list[TableLine], titles: list[ColumnTitle]) -> list[ColumnTitle]:
    """Return the titles with the units of angle that a line below the header gives them."""
    for line in below:
        units = [cell.strip("()[] ").lower() for cell in line.cells]
        if any(map(radians_in, units)) and len(units) <= len(titles):
            pairs = zip(titles, units + [""] * len(titles), strict=False)
            titles = [replace(title, unit=title.unit or unit) for title, unit in pairs]
        elif not line.commented:
            warn(f"line {line.number} is neither the header nor a prior, and is left out")
    return titles


def _check_widths(rows: list[TableLine], titles: Header) -> None:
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


def _choose_columns(titles: Header, columns: Columns) -> tuple[list[int], list[float] | None]:
    """Return what `select_columns` does. Without titles, all but a first column of names count."""
    numbers = [[n for n in map(number_in, cells) if n is not None] for cells in columns]
    # Damaged numbers count too, so that they are refused and not taken for names.
    is_numeric = [numbers[n] or all(map(resembles_number, c)) for n, c in enumerate(columns)]
    if titles is None:
        filled = [column for column, cells in enumerate(columns) if any(cells)]
        return filled if is_numeric[filled[0]] or len(filled) == 1 else filled[1:], None
    of_numbers = {}
    for column, title in enumerate(titles):
        # A phase may be given by its name, which says nothing about its number.
        is_needed = title.is_component and title.name != "phase"
        if is_needed or (is_numeric[column] and not title.is_description):
            of_numbers[column] = title
        if title.name in ROW_NUMBER_NAMES and numbers[column] != sorted(numbers[column]):
            warn(f"the labels follow the order of the rows, and not the column {title.text!r}")
    return select_columns(of_numbers)


def _parse_cell(row: TableLine, column: int) -> float:
    cell = row.cells[column] if column < len(row.cells) else ""
    if (value := number_in(cell)) is None:
        raise InputError(f"line {row.number}, column {column + 1}: {cell[:40]!r} is not a number")
    return value
