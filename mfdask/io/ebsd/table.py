"""A plain table of Euler angles and positions."""

import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from mfdask.crystal.cells import X_ALONG_A, X_ALONG_A_STAR
from mfdask.errors import InputError, warn
from mfdask.grid.units import micrometres
from mfdask.io.column_titles import DEGREE, RADIAN, radians_in, split_unit
from mfdask.io.ebsd import edax
from mfdask.io.ebsd.field import angle_unit
from mfdask.io.ebsd.lines import Body, cells, delimiter_of, is_comment, number, numbered_lines
from mfdask.io.ebsd.phases import split_symmetry, tidy
from mfdask.io.ebsd.scan import ANGLES, Points, Scan, as_found, quality_names
from mfdask.io.options import ReadOptions

_DELIMITERS = "\t;|,"
_NEEDED = (*ANGLES, "x", "y")
_SPELLINGS = {
    "phi1": "phi1 euler1 e1 φ1 eulerangles0",
    "Phi": "phi euler2 e2 φ eulerangles1",
    "phi2": "phi2 euler3 e3 φ2 eulerangles2",
    **{axis: f"{axis} {axis}pos {axis}position" for axis in "xyz"},
    "phase": "phase phases phaseid phaseindex",
}
_MEANING = {word: name for name, words in _SPELLINGS.items() for word in words.split()}
_PIXELS = ("px", "pixel", "pixels")
_EXAMPLE = "--columns phi1,Phi,phi2,x,y,phase"


def scan(path: Path, options: ReadOptions) -> Scan:
    heading, first = _heading(path)
    body = Body.at(path, first, _DELIMITERS)
    titles = _titles(heading, body, options.columns)
    bare_titles, stated_units = zip(*map(split_unit, titles), strict=True)
    names = _names(list(bare_titles), options.columns is not None)
    if options.symmetry is None:
        raise InputError(
            "a table does not state its crystal symmetry; give the Laue class of each phase, "
            "as in --symmetry m-3m or --symmetry m-3m,6/mmm"
        )
    units = {name: tidy(u) for name, u in zip(names, stated_units, strict=True) if name and u}
    stated, scales = (None, {}) if options.angle_unit else _angle_units(units)
    scales |= _length_units(units, names)
    radians = (angle_unit(options) or stated) == "radians"

    def batches() -> Iterator[Points]:
        for points in body.batches(names):
            for name, scale in scales.items():
                points.columns[name] *= scale
            yield edax.mark_unindexed(points, radians=radians)

    classes = split_symmetry(options.symmetry)
    oxford = "-3m:y" in classes or ("mad" in names and "-3m:x" not in classes)
    frame = X_ALONG_A_STAR if oxford else X_ALONG_A
    return Scan(
        "table of Euler angles",
        [],
        batches(),
        stated,
        frame,
        numbering=as_found(options.symmetry),
        length_unit="px" if units.get("x") in _PIXELS else "µm",
        zeros_suspect=True,
        units=units,
        notes=[f"A table does not state its crystal frame; {frame} was assumed."],
    )


def _heading(path: Path) -> tuple[list[str], int]:
    """The last few lines before the numbers, and the number of the line where those start."""
    heading: list[str] = []
    for count, line in numbered_lines(path):
        if not is_comment(line):
            words = cells(line, delimiter_of(line, _DELIMITERS))
            numbers = sum(number(word) is not None for word in words)
            # Under column names, even a damaged line is the first line of points.
            if numbers >= len(_NEEDED) or (numbers >= 2 and heading and _is_titles(heading[-1])):
                return heading, count
        heading = [*heading[-4:], line]
    raise InputError("not a table of orientations: no line holds Euler angles and a position")


def _is_titles(line: str) -> bool:
    return bool(re.search(r"(phi|euler|\be|φ)[\s_]?1|eulerangles_?0", line, re.I))


def _titles(heading: list[str], body: Body, option: str | None) -> list[str]:
    if option is not None:
        titles = [title.strip() for title in option.split(",")]
        if len(titles) > body.width:
            raise InputError(f"--columns names {len(titles)} columns; the table has {body.width}")
        return titles
    line = next(filter(_is_titles, reversed(heading)), None)
    if line is None:
        raise InputError(f"no line names its {body.width} columns; name them, as in {_EXAMPLE}")
    line = line.strip(" ").removeprefix("#")
    delimiter = next((choice for choice in _DELIMITERS if choice in line.strip()), None)
    titles = cells(line if delimiter else re.sub(r"\s+(?=[(\[])", "", line), delimiter)
    if len(titles) != body.width and not (body.delimiter and len(titles) > body.width):
        raise InputError(
            f"there are {len(titles)} column names for {body.width} columns; name the columns "
            f"yourself, as in {_EXAMPLE}"
        )
    return titles


def _names(titles: list[str], from_option: bool) -> list[str | None]:
    meanings = [_MEANING.get(re.sub(r"[\W_]", "", title.lower())) for title in titles]
    source = "--columns" if from_option else "the line of column names"
    for name in _SPELLINGS:
        if meanings.count(name) > 1 or (name in _NEEDED and name not in meanings):
            raise InputError(
                f"{source} must name {name} once, but has {', '.join(titles)[:200]}; "
                f"write it as in {_EXAMPLE}, with - for a column to skip"
            )
    pairs = zip(meanings, quality_names(titles), strict=True)
    return [meaning or quality for meaning, quality in pairs]


def _angle_units(units: dict[str, str]) -> tuple[str | None, dict[str, float]]:
    """The unit that the titles give the Euler angles, and the factors that bring each into it."""
    sizes = _sizes(units, ANGLES, radians_in, "the unit follows from the values")
    if not sizes:
        return None, {}
    if set(sizes.values()) == {RADIAN}:
        return "radians", {}
    return "degrees", {name: size / DEGREE for name, size in sizes.items()}


def _length_units(units: dict[str, str], names: list[str | None]) -> dict[str, float]:
    """The factors that bring the positions into µm."""
    lengths = {name: unit for name, unit in units.items() if unit not in _PIXELS}
    return _sizes(lengths, [axis for axis in "xyz" if axis in names], micrometres, "µm is assumed")


def _sizes(
    units: dict[str, str],
    names: Sequence[str],
    size_of: Callable[[str], float | None],
    otherwise: str,
) -> dict[str, float]:
    """The size of each column's unit. A column without one shares that of the first with one."""
    known = {name: size for name in names if (size := size_of(units.get(name, "")))}
    if strange := [name for name in names if name in units and name not in known]:
        outcome = f"that of {next(iter(known))} is assumed" if known else otherwise
        warn(f"the unit {units[strange[0]]!r} of column {strange[0]} is not known, so {outcome}")
    return {name: known.get(name, next(iter(known.values()))) for name in names} if known else {}
