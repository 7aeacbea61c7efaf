"""Reading a plain table of Euler angles and positions."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

from mfdask.crystal.cells import X_ALONG_A, X_ALONG_A_STAR
from mfdask.errors import InputError, warn
from mfdask.grid.units import micrometres
from mfdask.io.column_titles import DEGREE, RADIAN, radians_in, split_unit
from mfdask.io.ebsd import edax
from mfdask.io.ebsd.lines import (
    PointLines,
    find_delimiter,
    is_comment,
    numbered_lines,
    parse_number,
    split_line,
)
from mfdask.io.ebsd.phases import clean_text, split_symmetry
from mfdask.io.ebsd.scan import ANGLES, Scan, quality_names, scaling
from mfdask.io.ebsd.text_points import TextPoints
from mfdask.io.options import ReadOptions

_DELIMITERS = "\t;|,"
_REQUIRED_COLUMNS = (*ANGLES, "x", "y")
# The titles of the columns that are not qualities, in lower case and without punctuation.
_SPELLINGS = {
    "phi1": "phi1 euler1 e1 φ1 eulerangles0",
    "Phi": "phi euler2 e2 φ eulerangles1",
    "phi2": "phi2 euler3 e3 φ2 eulerangles2",
    "x": "x xpos xposition",
    "y": "y ypos yposition",
    "z": "z zpos zposition",
    "phase": "phase phases phaseid phaseindex",
}
_NAME_OF_SPELLING = {word: name for name, words in _SPELLINGS.items() for word in words.split()}
_PIXEL_UNITS = ("px", "pixel", "pixels")
_EXAMPLE = "--columns phi1,Phi,phi2,x,y,phase"


def read_scan(path: Path, options: ReadOptions) -> Scan:
    header, first_line = _read_header(path)
    lines = PointLines.starting_at(path, first_line, _DELIMITERS)
    titles = _column_titles(header, lines, options.columns)
    bare_titles, title_units = zip(*map(split_unit, titles), strict=True)
    names = _column_names(list(bare_titles), from_option=options.columns is not None)
    if options.symmetry is None:
        raise InputError(
            "a table does not state its crystal symmetry; give the Laue class of each phase, "
            "as in --symmetry m-3m or --symmetry m-3m,6/mmm"
        )
    units = {
        name: clean_text(unit)
        for name, unit in zip(names, title_units, strict=True)
        if name and unit
    }
    angle_unit = None
    factors: dict[str, float] = {}
    if not options.angle_unit:
        angle_unit, factors = _angle_unit_and_factors(path, units)
    factors |= _length_factors(path, units, names)
    classes = split_symmetry(options.symmetry)
    # The class -3m:y and the column MAD are both signs of Oxford's programs.
    from_oxford = "-3m:y" in classes or ("mad" in names and "-3m:x" not in classes)
    frame = X_ALONG_A_STAR if from_oxford else X_ALONG_A
    return Scan(
        format="table of Euler angles",
        phases=[],
        files=[TextPoints(lines, names, scaling(factors), edax.marking(options, angle_unit))],
        angle_unit=angle_unit,
        crystal_frame=frame,
        length_unit="px" if units.get("x") in _PIXEL_UNITS else "µm",
        zeros_may_be_unindexed=True,
        units=units,
        notes=[f"A table does not state its crystal frame; {frame} was assumed."],
    )


def _read_header(path: Path) -> tuple[list[str], int]:
    """Return the last five lines before the points, and the number of the first point's line."""
    header: list[str] = []
    for line_number, line in numbered_lines(path):
        if not is_comment(line):
            entries = split_line(line, find_delimiter(line, _DELIMITERS))
            number_count = sum(parse_number(entry) is not None for entry in entries)
            # Directly under the column titles, even a damaged line is the first point.
            is_damaged_point = number_count >= 2 and header and _is_title_line(header[-1])
            if number_count >= len(_REQUIRED_COLUMNS) or is_damaged_point:
                return header, line_number
        header = [*header[-4:], line]
    raise InputError(
        "this is not a table of orientations, as no line holds the five numbers of three Euler "
        "angles and a position"
    )


def _is_title_line(line: str) -> bool:
    """Return whether a line names the first Euler angle."""
    return bool(re.search(r"(phi|euler|\be|φ)[\s_]?1|eulerangles_?0", line, re.I))


def _column_titles(header: list[str], lines: PointLines, option: str | None) -> list[str]:
    """Return the titles, with their units, from ``--columns`` or else from the header."""
    column_count = lines.column_count
    if option is not None:
        titles = [title.strip() for title in option.split(",")]
        if len(titles) > column_count:
            raise InputError(
                f"--columns names {len(titles)} columns, but the table has only {column_count}"
            )
        return titles
    line = next(filter(_is_title_line, reversed(header)), None)
    if line is None:
        raise InputError(
            f"the table has no line that names its {column_count} columns; name them, as in "
            f"{_EXAMPLE}"
        )
    line = line.strip(" ").removeprefix("#")
    delimiter = next((choice for choice in _DELIMITERS if choice in line.strip()), None)
    if not delimiter:
        # Where blanks separate the titles, "phi1 (deg)" must still be one title.
        line = re.sub(r"\s+(?=[(\[])", "", line)
    titles = split_line(line, delimiter)
    last_columns_are_empty = lines.delimiter and len(titles) > column_count
    if len(titles) != column_count and not last_columns_are_empty:
        raise InputError(
            f"there are {len(titles)} column names for {column_count} columns; name the columns "
            f"yourself, as in {_EXAMPLE}"
        )
    return titles


def _column_names(titles: list[str], *, from_option: bool) -> list[str | None]:
    """Return the name in a `PointBatch` for each title, or None for a column to skip."""
    known = [_NAME_OF_SPELLING.get(re.sub(r"[\W_]", "", title.lower())) for title in titles]
    source = "--columns" if from_option else "the line of column names"
    for name in _SPELLINGS:
        if known.count(name) > 1 or (name in _REQUIRED_COLUMNS and name not in known):
            raise InputError(
                f"{source} must name {name} once, but has {', '.join(titles)[:200]}; "
                f"write it as in {_EXAMPLE}, with - for a column to skip"
            )
    return [name or quality for name, quality in zip(known, quality_names(titles), strict=True)]


def _angle_unit_and_factors(
    path: Path, units: dict[str, str]
) -> tuple[str | None, dict[str, float]]:
    """Return one unit for the Euler angles, and the factors that convert their columns to it.

    The unit is None if the titles state none.
    """
    sizes = _unit_sizes(
        path, units, names=ANGLES, size_of=radians_in, fallback="the unit follows from the values"
    )
    if not sizes:
        return None, {}
    if set(sizes.values()) == {RADIAN}:
        return "radians", {}
    return "degrees", {name: size / DEGREE for name, size in sizes.items()}


def _length_factors(path: Path, units: dict[str, str], names: list[str | None]) -> dict[str, float]:
    """Return the factors that convert the columns of the positions to µm."""
    lengths = {name: unit for name, unit in units.items() if unit not in _PIXEL_UNITS}
    axes = [axis for axis in "xyz" if axis in names]
    return _unit_sizes(path, lengths, names=axes, size_of=micrometres, fallback="µm is assumed")


def _unit_sizes(
    path: Path,
    units: dict[str, str],
    *,
    names: Sequence[str],
    size_of: Callable[[str], float | None],
    fallback: str,
) -> dict[str, float]:
    """Return the size of the unit of each column in `names`, or nothing if none has a known unit.

    A column without a known unit takes that of the first column that has one. If there is no such
    column, the warning about an unknown unit ends with `fallback`.
    """
    known = {name: size for name in names if (size := size_of(units.get(name, "")))}
    first_known = next(iter(known), None)
    if unknown := [name for name in names if name in units and name not in known]:
        outcome = f"that of {first_known} is assumed" if first_known else fallback
        warn(
            f"{path.name}: the unit {units[unknown[0]]!r} of column {unknown[0]} is not known, "
            f"so {outcome}"
        )
    return {name: known.get(name, known[first_known]) for name in names} if first_known else {}
