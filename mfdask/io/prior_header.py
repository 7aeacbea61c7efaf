"""Finding the header among the lines above a table of priors."""

import re
from dataclasses import replace

from mfdask.errors import InputError
from mfdask.io.column_titles import radians_in
from mfdask.io.prior_columns import ColumnTitle
from mfdask.io.prior_lines import TableLine, number_in, split_cells, split_words

_NO_TITLE = ColumnTitle.parse("")
# These match an introduction such as "columns: " at the start of a line, and a text in brackets.
_INTRODUCTION = r"^[^,;|\t]*:\s"
_BRACKETED = r"[(\[][^)\]]*[)\]]"


def find_header(
    above: list[TableLine], rows: list[TableLine], *, separator: str | None, warnings: list[str]
) -> list[ColumnTitle] | None:
    """Return a title for each column of `rows`, or None if the table has no header.

    The header is the last line of `above` that names components, such as r, g and b. If no line
    does, it is the last line that is not a comment.
    """
    # Horizontal rules such as "|---|---|" are passed over.
    above = [line for line in above if re.search(r"[\w°%]", line.text)]
    for position in reversed(range(len(above))):
        line = above[position]
        if not _names_components(line):
            continue
        for cells in _ways_to_split(line, separator):
            titles = _titles_if_they_fit(cells, rows)
            if titles and sum(title.is_component for title in titles) > 1:
                return _with_units_from(above[position + 1 :], titles, warnings)
        if _fraction_of_components(line) > 0.5:
            raise InputError(
                f"line {line.number} names {len(_words_as_titles(line))} columns, but line "
                f"{rows[0].number} has {len(rows[0].cells)}; give each column one name"
            )
        warnings.append(_misfit_warning(line))
        return None
    return _header_without_components(above, rows, warnings)


def _header_without_components(
    above: list[TableLine], rows: list[TableLine], warnings: list[str]
) -> list[ColumnTitle] | None:
    """Return the titles of a header with names that are not known, such as spectral bands."""
    if not above:
        return None
    line = next((line for line in reversed(above) if not line.commented), above[-1])
    titles = _titles_if_they_fit(line.cells, rows)
    if line.commented:
        # A comment may have as many words as there are columns by chance. It is not taken as the
        # header if a word such as "label" would then drop a column that holds fractions.
        dropped = [column for column, title in enumerate(titles or ()) if title.is_description]
        values = (
            number_in(row.cells[column])
            for row in rows
            for column in dropped
            if column < len(row.cells)
        )
        return None if any(value and value % 1 for value in values) else titles
    if titles is None and len(line.cells) > 1:
        warnings.append(_misfit_warning(line))
    elif titles and any(re.match(r"[+-]?\.?\d", title.text) for title in titles):
        warnings.append(
            f"line {line.number} is read as the names of the columns, and not as a prior"
        )
    return titles


def _misfit_warning(line: TableLine) -> str:
    return f"line {line.number} does not fit the columns, and is not used as their names"


def _words_as_titles(line: TableLine) -> list[ColumnTitle]:
    """Return each word of a line as a title, without an introduction and without units."""
    text = re.sub(f"{_INTRODUCTION}|{_BRACKETED}", " ", line.text)
    # "Euler 1" and "phi 2" are one name each.
    text = re.sub(r"(?i)(euler|phi) (?=\d)", r"\1", text)
    return [ColumnTitle.parse(word) for word in split_words(text)]


def _names_components(line: TableLine) -> bool:
    """Return whether a line names at least two different components of a prior."""
    titles = _words_as_titles(line) + [ColumnTitle.parse(cell) for cell in line.cells]
    return len({title.name for title in titles if title.is_component}) > 1


def _fraction_of_components(line: TableLine) -> float:
    """Return the fraction of a line's words that name a component."""
    titles = _words_as_titles(line)
    return sum(title.is_component for title in titles) / max(len(titles), 1)


def _ways_to_split(line: TableLine, separator: str | None) -> list[list[str]]:
    """Return the cells of a line for each possible separator, with and without an introduction.

    A header that was typed in later may not use the separator of the rows.
    """
    separators: list[str | None] = [separator] if separator else []
    separators += [other for other in "\t;|," if other in line.text]
    separators.append(None)
    texts = line.text, re.sub(_INTRODUCTION, "", line.text)
    return [split_cells(text, choice) for text in texts for choice in separators]


def _titles_if_they_fit(cells: list[str], rows: list[TableLine]) -> list[ColumnTitle] | None:
    """Return the cells as one title for each column, or None if there are too many or too few."""
    titles = [ColumnTitle.parse(cell) for cell in cells]
    width = max(len(row.cells) for row in rows)
    if len(titles) == width - 1 and _starts_with_row_names(rows):
        # R writes no title over the names of the rows.
        return [_NO_TITLE, *titles]
    if len(titles) >= width and all(title.is_description for title in titles[width:]):
        return titles[:width]
    return None


def _starts_with_row_names(rows: list[TableLine]) -> bool:
    """Return whether the first column holds names, or counts the rows from 0 or from 1."""
    values = [number_in(row.cells[0]) for row in rows]
    row_numbers = [list(range(first, first + len(rows))) for first in (0, 1)]
    return all(value is None for value in values) or (len(rows) > 1 and values in row_numbers)


def _with_units_from(
    below: list[TableLine], titles: list[ColumnTitle], warnings: list[str]
) -> list[ColumnTitle]:
    """Return the titles with the units of angle that a line below the header gives them."""
    for line in below:
        units = [cell.strip("()[] ").lower() for cell in line.cells]
        if any(radians_in(unit) for unit in units) and len(units) <= len(titles):
            units += [""] * (len(titles) - len(units))
            titles = [
                replace(title, unit=title.unit or unit)
                for title, unit in zip(titles, units, strict=True)
            ]
        elif not line.commented:
            warnings.append(
                f"line {line.number} is neither the header nor a prior, and is left out"
            )
    return titles
