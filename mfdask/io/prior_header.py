"""Which of the lines above a table of priors names its columns."""

import re
from dataclasses import replace

from mfdask.errors import InputError
from mfdask.io.column_titles import radians_in
from mfdask.io.number_lines import Line, cells_of, value_of, words_of
from mfdask.io.prior_columns import Title, Warn

_NO_TITLE = Title.of("")


def header_of(
    above: list[Line], body: list[Line], separator: str | None, warn: Warn
) -> list[Title] | None:
    """A title for each column of `body`, or None if the table has no header.

    The header is the last line that names known columns, or else the last that is no comment.
    """
    above = [line for line in above if re.search(r"[\w°%]", line.text)]
    for position in reversed(range(len(above))):
        line = above[position]
        if not _names_components(line):
            continue
        for cells in _ways_to_split(line, separator):
            titles = _fitted(cells, body)
            if titles and sum(title.is_component for title in titles) > 1:
                return _with_units(titles, above[position + 1 :], warn)
        if _share_of_components(line) > 0.5:
            raise InputError(
                f"line {line.number} names {len(_words(line))} columns, but line "
                f"{body[0].number} has {len(body[0].cells)}; give each column one name"
            )
        warn(f"line {line.number} does not fit the columns, and is not used as their names")
        return None
    return _other_header(above, body, separator, warn)


def _other_header(
    above: list[Line], body: list[Line], separator: str | None, warn: Warn
) -> list[Title] | None:
    """A header of names that have no meaning of their own, such as those of spectral bands."""
    if not above:
        return None
    line = next((line for line in reversed(above) if not line.commented), above[-1])
    titles = _fitted(line.cells, body)
    if line.commented:
        # A remark can have as many words as there are columns. It must not cost one of them.
        dropped = [c for c, title in enumerate(titles or ()) if title.is_description]
        values = (value_of(row.cells[c]) for row in body for c in dropped if c < len(row.cells))
        return None if any(value and value % 1 for value in values) else titles
    if titles is None and len(line.cells) > 1:
        warn(f"line {line.number} does not fit the columns, and is not used as their names")
    elif titles and any(re.match(r"[+-]?\.?\d", title.text) for title in titles):
        warn(f"line {line.number} is read as the names of the columns, and not as a prior")
    return titles


def _words(line: Line) -> list[Title]:
    text = re.sub(r"^[^,;|\t]*:\s|[(\[][^)\]]*[)\]]", " ", line.text)
    return [Title.of(word) for word in words_of(re.sub(r"(?i)(euler|phi) (?=\d)", r"\1", text))]


def _names_components(line: Line) -> bool:
    titles = [*_words(line), *map(Title.of, line.cells)]
    return len({title.name for title in titles if title.is_component}) > 1


def _share_of_components(line: Line) -> float:
    words = _words(line)
    return sum(title.is_component for title in words) / max(len(words), 1)


def _ways_to_split(line: Line, separator: str | None) -> list[list[str]]:
    """The line's cells by each separator, as a typed header may not use the table's."""
    texts = line.text, re.sub(r"^[^,;|\t]*:\s", "", line.text)
    others = [choice for choice in "\t;|," if choice in line.text]
    choices = [separator] if separator else []
    return [cells_of(text, choice) for text in texts for choice in [*choices, *others, None]]


def _fitted(cells: list[str], body: list[Line]) -> list[Title] | None:
    """The cells as one title for each column, or None if there are too many or too few."""
    titles, width = list(map(Title.of, cells)), max(len(row.cells) for row in body)
    if len(titles) == width - 1 and _starts_with_row_names(body):
        # R writes no title over the names of the rows.
        return [_NO_TITLE, *titles]
    if len(titles) >= width and all(title.is_description for title in titles[width:]):
        return titles[:width]
    return None


def _starts_with_row_names(body: list[Line]) -> bool:
    values = [value_of(row.cells[0]) for row in body]
    counts = [list(range(first, first + len(body))) for first in (0, 1)]
    return all(value is None for value in values) or (len(body) > 1 and values in counts)


def _with_units(titles: list[Title], below: list[Line], warn: Warn) -> list[Title]:
    """The titles, with the units from a line of their own under them."""
    for line in below:
        units = [cell.strip("()[] ").lower() for cell in line.cells]
        if any(radians_in(unit) for unit in units) and len(units) <= len(titles):
            units += [""] * len(titles)
            titles = [replace(t, unit=t.unit or u) for t, u in zip(titles, units, strict=False)]
        elif not line.commented:
            warn(f"line {line.number} is neither the header nor a prior, and is left out")
    return titles
