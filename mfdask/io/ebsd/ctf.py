"""Reading Oxford Instruments' Channel Text File (.ctf), in 2-D and 3-D."""

import re
from pathlib import Path

from mfdask.crystal.cells import X_ALONG_A_STAR, unit_cell
from mfdask.errors import InputError
from mfdask.io.ebsd import phases
from mfdask.io.ebsd.euler_frames import channel_attrs
from mfdask.io.ebsd.lines import PointLines, numbered_lines, parse_number
from mfdask.io.ebsd.phases import Phase
from mfdask.io.ebsd.qualities import DIMENSIONLESS
from mfdask.io.ebsd.scan import Scan, quality_names
from mfdask.io.ebsd.text_points import TextPoints
from mfdask.io.options import ReadOptions

# EMsoft writes this into the header when the column MAD holds its dot product.
MAD_IS_CI = "MAD=CI"
# The columns that are not qualities, by their titles in lower case. Only z may be missing.
_NAME_OF_TITLE = {
    "phase": "phase",
    "x": "x",
    "y": "y",
    "z": "z",
    "euler1": "phi1",
    "euler2": "Phi",
    "euler3": "phi2",
}
_PHASE_LINE = re.compile(
    r'[\s"]*(?P<lengths>[^\s;]+;[^\s;]+;[^\s;"]+)'
    r'[\s"]+(?P<angles>[^\s;]+;[^\s;]+;[^\s;"]+)"?'
    r"(?P<rest>.*)"
)


def read_scan(path: Path, options: ReadOptions) -> Scan:
    # The header has lines of keys and values up to "Phases", then a line for each phase, and then
    # the line of column names.
    entries: dict[str, str] = {}
    declared: list[Phase] = []
    mad_is_ci = False
    for line_number, line in numbered_lines(path):
        mad_is_ci |= MAD_IS_CI in line
        words = line.replace('"', " ").split()
        lower_words = [word.lower() for word in words]
        if "euler1" in lower_words and "phase" in lower_words:
            break
        if not words or words[0].startswith("#"):
            continue
        if "phases" not in entries:
            entries[lower_words[0]] = words[1] if len(words) > 1 else ""
        elif parse_number(words[0]) is not None:
            raise InputError(
                f"line {line_number} holds a point, but no line of column names (Phase, X, Y, ... "
                "Euler1, ...) comes before it; export the map again"
            )
        else:
            declared.append(_parse_phase(len(declared) + 1, line, line_number))
    else:
        raise InputError(
            "the line of column names (Phase, X, Y, ... Euler1, ...) is missing, so this is not "
            "a Channel Text File, or it is cut off in its header; export the map again"
        )
    if entries.get("jobmode", "").lower() == "interactive":
        raise InputError(
            "the file holds single points that were picked by hand (JobMode Interactive), which "
            "lie on no grid; only maps can be read"
        )
    if not declared or parse_number(entries["phases"]) != len(declared):
        raise InputError(
            f"the header announces {entries.get('phases') or 'no'} phases and lists "
            f"{len(declared)}; check the line Phases and the lines after it"
        )
    titles = [t.strip(' "') for t in line.strip().split("\t")] if "\t" in line.strip() else words
    lines = PointLines.starting_at(path, line_number + 1, "\t")
    scan = Scan(
        format="Oxford .ctf",
        phases=declared,
        files=[TextPoints(lines, _column_names(titles, line_number))],
        angle_unit="degrees",
        crystal_frame=X_ALONG_A_STAR,
        step={axis: parse_number(entries.get(f"{axis}step")) for axis in "xyz"},
        size={axis: parse_number(entries.get(f"{axis}cells")) for axis in "xyz"},
        attrs=channel_attrs([parse_number(entries.get(f"acqe{i}")) for i in "123"]),
    )
    if mad_is_ci:
        scan.units["mad"] = DIMENSIONLESS
        scan.notes.append("The column mad holds EMsoft's dot product, which is not an angle.")
    return scan


def _column_names(titles: list[str], line_number: int) -> list[str | None]:
    lower_titles = [title.lower() for title in titles]
    for title in _NAME_OF_TITLE:
        count = lower_titles.count(title)
        if count > 1 or (count == 0 and title != "z"):
            raise InputError(
                f"line {line_number} must name one column {title.capitalize()}, but it names "
                f"{count}; correct the column names"
            )
    pairs = zip(lower_titles, quality_names(titles), strict=True)
    return [_NAME_OF_TITLE.get(title, quality) for title, quality in pairs]


def _parse_phase(number: int, line: str, line_number: int) -> Phase:
    match = _PHASE_LINE.match(line)
    if not match:
        raise InputError(
            f"line {line_number} should describe a phase (a;b;c, angles, name, Laue group), "
            f"but is {line[:80]!r}; correct the line"
        )
    rest = match["rest"]
    if "\t" in rest.strip():
        entries = [*rest.partition("\t")[2].split("\t"), "", ""]
    else:
        # An editor has turned the tabs into blanks, and the name may hold blanks too.
        spaced = re.match(r"\s*(.*?)\s+([0-9]+)\s+([0-9]+)(\s|$)", rest)
        entries = list(spaced.groups()) if spaced else [rest, "", ""]
    name, laue_code, space_group = entries[:3]
    return Phase(
        number,
        name=phases.clean_text(name.strip('"')),
        laue=phases.class_of_oxford_code(parse_number(laue_code)),
        lattice=unit_cell(map(parse_number, f"{match['lengths']};{match['angles']}".split(";"))),
        space_group=phases.valid_space_group(parse_number(space_group)),
    )
