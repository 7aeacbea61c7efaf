"""A small table of numbers as people and spreadsheets save it: priors, one per row."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError, warn
from mfdask.io.text import open_text
from mfdask.manifolds.symmetry import from_euler

_LARGEST = 64 * 2**20
# Columns that name a row and are no part of the prior.
_NAMES = {"", "#", "id", "index", "name", "label", "class", "prior", "note", "notes", "comment"}
_SYNONYMS = {"red": "r", "green": "g", "blue": "b", "qw": "w", "qx": "x", "qy": "y", "qz": "z"}
_SYNONYMS |= {"euler1": "phi1", "euler2": "phi", "euler3": "phi2"}
# A header that has the names of one of these, in any order, is brought into this order.
_ORDERS = (
    "r g b",
    *("w x y z", "w x y z phase", "phi1 phi phi2", "phi1 phi phi2 phase"),
    *("xx xy xz yy yz zz", "dxx dxy dxz dyy dyz dzz", "xx xy xz yx yy yz zx zy zz"),
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?(nan|inf)")

Row = tuple[int, list[str]]


def read_rows(path: Path) -> NDArray[Any]:
    """The (rows, columns) numbers of a file with any separator, and with or without a header.

    Columns that are named as Euler angles become quaternions.
    """
    if path.stat().st_size > _LARGEST:
        raise InputError("a table of priors is at most 64 MiB")
    with open_text(path) as file:
        lines = [(n, line.strip(" \n\x1a\ufeff\xa0")) for n, line in enumerate(file, 1)]
    lines = [(n, line) for n, line in lines if line.strip(',;|\t" ') and line[:4].lower() != "sep="]
    if any("\0" in line for _, line in lines):
        raise InputError("this is not a text file; priors come as .csv, .npy or an earlier result")
    data = [line for _, line in lines if not line.startswith("#")]
    separator = _separator(data)
    rows = [(n, _cells(line.lstrip("#"), separator)) for n, line in lines]
    comments = {n for n, line in lines if line.startswith("#")}
    first = next(
        (i for i, (n, row) in enumerate(rows) if n not in comments and _is_data(row)), None
    )
    if first is None:
        raise InputError("there is no row of numbers")
    counting = [str(n) for n in range(len(rows[first][1]))]
    if rows[first][1] == ["", *counting[:-1]] and first + 1 < len(rows):
        first += 1  # the header that pandas writes for columns without names
    elif rows[first][1] == counting and len(counting) > 2:
        warn(
            f"{path}: line {rows[first][0]} is read as a prior; delete it if it numbers the columns"
        )
    body = [(n, cells) for n, cells in rows[first:] if n not in comments]
    if len(body) > 1 and body[-1][1][0].lower().rstrip(":") in ("total", "sum"):
        body.pop()
    width = len(body[0][1])
    header = rows[first - 1][1] if first and len(rows[first - 1][1]) == width else None
    for n, cells in body:
        if len(cells) != width:
            raise InputError(
                f"line {n} has {len(cells)} columns, but line {body[0][0]} has {width}"
            )
    columns = _columns(header, body)
    values = np.array([[_parse(cells[c], n, c) for c in columns] for n, cells in body])
    names = [header[c].lower() for c in columns] if header else [""]
    if names and names[0].startswith(("phi1", "euler1")) and len(names) in (3, 4):
        # Only the header tells the angles 0, 0, 0 and a phase from a quaternion.
        angles = values[:, :3] if "rad" in names[0] else np.radians(values[:, :3])
        return np.column_stack([from_euler(angles), values[:, 3:]])
    return values


def _separator(lines: Sequence[str]) -> str | None:
    last = re.sub(r'"[^"]*"', "0", lines[-1]) if lines else ""
    for separator in "\t;|":
        if separator in last:
            return separator
    # In "0,5 0,25" the commas are decimal ones.
    spaced = re.search(r"\d +[-+\d]", last)
    return "," if "," in last and not spaced else None


def _cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [cell.strip('"') for cell in line.split()]
    try:
        cells = [
            c.strip() for c in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        ]
    except csv.Error as error:
        raise InputError(f"this is not a table of numbers: {error}") from error
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _plain(cell: str) -> str:
    return cell.lower().replace(",", ".").replace("−", "-").lstrip("'")


def _is_data(cells: list[str]) -> bool:
    numbers = sum(bool(_NUMBER.fullmatch(_plain(cell))) for cell in cells)
    return numbers > 0 and 2 * numbers >= len([cell for cell in cells if cell])


def _columns(header: list[str] | None, body: list[Row]) -> list[int]:
    columns = [c for c in range(len(body[0][1])) if any(cells[c] for _, cells in body)]
    if header is None:
        wordy = len(columns) > 1 and not any(_is_data([cells[columns[0]]]) for _, cells in body)
        return columns[wordy:]
    names = [re.sub(r"\s*[(\[].*", "", name.lower()) for name in header]
    names = [_SYNONYMS.get(name, name) for name in names]
    columns = [c for c in columns if names[c] not in _NAMES and not names[c].startswith("unnamed")]
    if len(body) > 1:
        columns = [c for c in columns if any(_is_data([cells[c]]) for _, cells in body)]
    for order in map(str.split, _ORDERS):
        if sorted(order) == sorted(names[c] for c in columns):
            return [names.index(name) for name in order]
    return columns


def _parse(cell: str, line: int, column: int) -> float:
    if not _NUMBER.fullmatch(_plain(cell)):
        raise InputError(f"line {line}, column {column + 1}: {cell[:40]!r} is not a number")
    return float(_plain(cell))
