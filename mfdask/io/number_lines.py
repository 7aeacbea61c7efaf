"""The lines of a small, typed table: their separator, their comments and their cells."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

from mfdask.errors import InputError
from mfdask.io.text import open_text

_LARGEST = 64 * 2**20
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?(nan|inf)")
# What spreadsheets show in place of a number, such as #DIV/0!, #N/A, #WERT! or #####.
_ERROR = re.compile(
    r"#(?:[^\W\d_][^\s,;|#a-z]*[!?]|[¡¿][^\s,;|]+|N/?[ADV]|N/B|#{2,})(?=$|[,;|\t\"]| +\S)"
)
# A number with a letter in place of a digit, a decimal number with an addition, or a placeholder.
_DAMAGED = re.compile(
    r"[+-]?(?=.*\d)[\doil]*[.,]?[\doil]+|\W?[+-]?[\do]*[.,]\d.*|[+-]?\d+\s*[%°]|n/?a|null|none|\?+"
)


@dataclass(frozen=True)
class Line:
    number: int
    text: str
    """The line without a comment at its end, and without the # that makes all of it one."""
    cells: list[str]
    commented: bool


def lines_of(path: Path) -> tuple[list[Line], str | None]:
    """The lines that are not blank, and the separator of their cells; None stands for blanks."""
    if path.stat().st_size > _LARGEST:
        raise InputError("a table of priors is at most 64 MiB")
    with open_text(path) as file:
        texts = {n: line.strip(" \n\x1a\ufeff\xa0") for n, line in enumerate(file, 1)}
    texts = {n: t for n, t in texts.items() if t.strip(',;|\t" ') and t[:4].lower() != "sep="}
    if any("\0" in text for text in texts.values()):
        raise InputError("this is not a text file; priors come as .csv, .npy or an earlier result")
    separator = _separator([text for text in texts.values() if not _is_comment(text)])
    lines = []
    for number, text in texts.items():
        commented = _is_comment(text)
        text = _without_comment(text.lstrip("#") if commented else text, separator)
        lines.append(Line(number, text, cells_of(text, separator), commented))
    return lines, separator


def cells_of(text: str, separator: str | None) -> list[str]:
    """The cells of a line, without the empty ones at its end."""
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


def value_of(cell: str) -> float | None:
    """A cell's number, with a decimal point or comma; None if it holds anything else."""
    plain = cell.lower().replace(",", ".").replace("−", "-").lstrip("'")
    return float(plain) if _NUMBER.fullmatch(plain) else None


def resembles_number(cell: str) -> bool:
    """Whether a cell is a number, or seems to be meant as one."""
    return value_of(cell) is not None or bool(
        _ERROR.match(cell) or _DAMAGED.fullmatch(cell.lower())
    )


def is_data(cells: list[str]) -> bool:
    """Whether at least half of the filled cells are numbers."""
    numbers = sum(value_of(cell) is not None for cell in cells)
    return numbers > 0 and 2 * numbers >= sum(map(bool, cells))


def words_of(text: str) -> list[str]:
    """The parts of a line between any of the separators."""
    return re.findall(r'[^\s,;|"]+', text)


def _is_comment(text: str) -> bool:
    # A line of #### is a rule, and a line that starts with ### and a blank is a heading.
    return text.startswith("#") and (not _ERROR.match(text) or bool(re.match(r"#+( |$)", text)))


def _without_comment(text: str, separator: str | None) -> str:
    for mark in re.finditer(r'"[^"]*"|#+', text):
        before, after = text[: mark.start()], text[mark.end() :]
        if mark[0][0] == '"' or not before.strip():
            continue
        stands_alone = before[-1].isspace() and not after[:1].strip()
        if _ERROR.match(text, mark.start()) and not stands_alone:
            continue
        # Cells such as "#ff0000" and "Sample #1" are names.
        starts_cell = separator is not None and before.rstrip(" ").endswith(separator)
        after_numbers = any(value_of(cell) is not None for cell in cells_of(before, separator))
        if stands_alone or (after_numbers and not (starts_cell and after[:1].strip())):
            return before.rstrip()
    return text


def _separator(texts: list[str]) -> str | None:
    bare = [re.sub(r'"[^"]*"', "0", text) for text in texts]
    bare = [re.sub(r"(?<=\d)\s*#.*|\s#\s.*", "", text) for text in bare]
    # Titles and remarks need not use the separator, so the last line of numbers decides.
    last = next((text for text in reversed(bare) if is_data(words_of(text))), "".join(bare[-1:]))
    for separator in "\t;|":
        if separator in last:
            return separator
    # In "0,5 0,25" the commas are decimal ones.
    spaced = re.search(r"\d +[-+\d]", last)
    return "," if "," in last and not spaced else None
