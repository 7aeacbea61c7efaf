"""Splitting a table of priors into lines and cells, and finding which lines are its rows."""

import csv
import re
from dataclasses import dataclass
from itertools import dropwhile
from pathlib import Path

from mfdask.errors import InputError, warn
from mfdask.io.text import open_text

_MAX_FILE_BYTES = 64 * 2**20
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?(nan|inf)")
# This matches what spreadsheets show in place of a number, such as #DIV/0!, #N/A, #WERT! or #####.
_SPREADSHEET_ERROR = re.compile(
    r"#(?:[^\W\d_][^\s,;|#a-z]*[!?]|[¡¿][^\s,;|]+|N/?[ADV]|N/B|#{2,})(?=$|[,;|\t\"]| +\S)"
)
_DAMAGED_NUMBER = re.compile(
    r"[+-]?(?=.*\d)[\doil]*[.,]?[\doil]+"  # a letter in place of a digit, as in o.5
    r"|\W?[+-]?[\do]*[.,]\d.*"  # a decimal number with something added, as in <0.5 or 0.5mm
    r"|[+-]?\d+\s*[%°]"  # a whole number with a unit sign
    r"|n/?a|null|none|\?+"  # a placeholder
)
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt):?", re.I)


@dataclass(frozen=True)
class TableLine:
    """A line of a table of priors that is not blank."""

    number: int
    """The position in the file, counted from 1."""
    text: str
    """The line without a comment at its end, and without the # at its start if it is a comment."""
    cells: list[str]
    commented: bool
    """Whether the whole line is a comment."""

    def may_be_row(self, width: int = 0) -> bool:
        """Return whether this is a row of numbers, however damaged, and not a title or a header.

        `width` is the number of cells in a row, if that is known.
        """
        if len(self.cells) == width and any(map(resembles_number, self.cells)):
            return True
        words = split_words(self.text)
        numbers = sum(map(resembles_number, words))
        return 2 * numbers > len(words) or (numbers > 1 and _mostly_numbers(self.cells))


def find_rows(lines: list[TableLine]) -> tuple[list[TableLine], list[TableLine]]:
    """Return the lines above the rows of numbers, and those rows without the table's footer."""
    rows = [line for line in lines if not line.commented]
    plain = [row for row in rows if _mostly_numbers(row.cells)]
    if not (plain := plain or [row for row in rows if row.may_be_row()]):
        raise InputError("there is no row of numbers; write one prior in each row")
    width = len(plain[-1].cells)
    rows = list(dropwhile(lambda row: not row.may_be_row(width), rows))
    while len(rows) > 1 and len((last := rows[-1]).cells) < width and not last.may_be_row(width):
        # A single word may be what is left of a row, so it stays and is refused later.
        if _TOTAL.fullmatch(last.cells[0]) or len(split_words(last.text)) < 2:
            break
        warn(f"line {rows.pop().number} holds no prior, and is left out")
    if len(rows) > 1 and _TOTAL.fullmatch(rows[-1].cells[0]):
        warn(f"line {rows.pop().number} is a total, and is left out; rename it if it is a prior")
    disabled = {
        line.number
        for line in lines
        if line.commented
        and (line.may_be_row() or (len(line.cells) == width and _mostly_numbers(line.cells)))
    }
    if disabled:
        warn(
            f"{len(disabled)} row(s) are commented out, first in line {min(disabled)}; "
            "the labels count only the other rows"
        )
    above = [line for line in lines if line.number < rows[0].number]
    return [line for line in above if line.number not in disabled], rows


def read_lines(path: Path) -> tuple[list[TableLine], str | None]:
    """Return the lines that are not blank, and the separator of their cells.

    A separator of None means that blanks separate the cells.
    """
    if path.stat().st_size > _MAX_FILE_BYTES:
        raise InputError("the file is larger than 64 MiB, the limit for a table of priors")
    with open_text(path) as file:
        texts = {number: line.strip(" \n\x1a\ufeff\xa0") for number, line in enumerate(file, 1)}
    # Spreadsheets save an empty row as bare separators, and may add a line such as "sep=;".
    texts = {
        number: text
        for number, text in texts.items()
        if text.strip(',;|\t" ') and text[:4].lower() != "sep="
    }
    if any("\0" in text for text in texts.values()):
        raise InputError("this is not a text file; give priors as .csv, .npy or an earlier result")
    separator = _find_separator([text for text in texts.values() if not _is_comment(text)])
    lines = []
    for number, text in texts.items():
        commented = _is_comment(text)
        text = _without_end_comment(text.lstrip("#") if commented else text, separator)
        lines.append(TableLine(number, text, split_cells(text, separator), commented=commented))
    return lines, separator


def split_cells(text: str, separator: str | None) -> list[str]:
    """Return the cells of a line, without the empty ones at its end."""
    if separator is None:
        # A unit in brackets belongs to the name before it.
        words = re.findall(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])?', text)
        return [word.strip('"') for word in words]
    try:
        row = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"this is not a table of numbers: {error}") from error
    cells = [cell.strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def split_words(text: str) -> list[str]:
    """Return the parts of a line that lie between blanks, quotes or any of the separators."""
    return re.findall(r'[^\s,;|"]+', text)


def number_in(cell: str) -> float | None:
    """Return the number in a cell, with a decimal point or comma, or None if it holds none."""
    plain = cell.lower().replace(",", ".").replace("−", "-").lstrip("'")
    return float(plain) if _NUMBER.fullmatch(plain) else None


def resembles_number(cell: str) -> bool:
    """Return whether a cell is a number, or seems to be meant as one."""
    return number_in(cell) is not None or bool(
        _SPREADSHEET_ERROR.match(cell) or _DAMAGED_NUMBER.fullmatch(cell.lower())
    )


def _mostly_numbers(cells: list[str]) -> bool:
    """Return whether the cells hold numbers, in at least half of those that are not empty."""
    numbers = sum(number_in(cell) is not None for cell in cells)
    return numbers > 0 and 2 * numbers >= sum(map(bool, cells))


def _is_comment(text: str) -> bool:
    # A spreadsheet shows #### in a narrow cell. But a line of nothing else is a horizontal rule,
    # and a line that starts with ### and a blank is a heading.
    is_rule_or_heading = bool(re.match(r"#+( |$)", text))
    return text.startswith("#") and (is_rule_or_heading or not _SPREADSHEET_ERROR.match(text))


def _without_end_comment(text: str, separator: str | None) -> str:
    """Return a line without the comment at its end. A # that is part of a cell starts none."""
    for mark in re.finditer(r'"[^"]*"|#+', text):
        before, after = text[: mark.start()], text[mark.end() :]
        if mark[0].startswith('"') or not before.strip():
            continue
        stands_alone = before[-1].isspace() and not after[:1].strip()
        if _SPREADSHEET_ERROR.match(text, mark.start()) and not stands_alone:
            continue
        # Cells such as "#ff0000" and "Sample #1" are names, not comments.
        starts_cell = separator is not None and before.rstrip(" ").endswith(separator)
        after_numbers = any(number_in(cell) is not None for cell in split_cells(before, separator))
        if stands_alone or (after_numbers and not (starts_cell and after[:1].strip())):
            return before.rstrip()
    return text


def _find_separator(texts: list[str]) -> str | None:
    """Return the character that separates the cells of these lines, or None for blanks."""
    # Quoted cells and comments may hold any character, so they are taken out first.
    bare = [re.sub(r'"[^"]*"', "0", text) for text in texts]
    bare = [re.sub(r"(?<=\d)\s*#.*|\s#\s.*", "", text) for text in bare]
    # Titles and remarks need not use the separator, so the last line of numbers decides.
    number_lines = (text for text in reversed(bare) if _mostly_numbers(split_words(text)))
    last = next(number_lines, bare[-1] if bare else "")
    for separator in "\t;|":
        if separator in last:
            return separator
    # In "0,5 0,25" the commas are decimal commas.
    has_blank_between_numbers = re.search(r"\d +[-+\d]", last)
    return "," if "," in last and not has_blank_between_numbers else None
