"""Reading EDAX's .ang text file, as OIM, ASTAR, EMsoft, EMSphInx and orix write it."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from mfdask.crystal.cells import X_ALONG_A, unit_cell
from mfdask.errors import InputError
from mfdask.grid.units import micrometres
from mfdask.io.column_titles import DEGREE, radians_in
from mfdask.io.ebsd import edax
from mfdask.io.ebsd.euler_frames import edax_attrs
from mfdask.io.ebsd.lines import PointLines, numbered_lines, parse_number
from mfdask.io.ebsd.phases import Phase, clean_text
from mfdask.io.ebsd.scan import ANGLES, Scan, quality_names, scaling
from mfdask.io.ebsd.text_points import TextPoints
from mfdask.io.options import ReadOptions

_REQUIRED_COLUMNS = (*ANGLES, "x", "y")
_STANDARD_COLUMNS = (*_REQUIRED_COLUMNS, "iq", "ci", "phase")
_PHASE_KEYS = (
    "materialname",
    "formula",
    "symmetry",
    "pointgroupid",
    "latticeconstants",
    "numberfamilies",
)
_HEADER_LINE = re.compile(r"#\s*(column names|[^\s:]*)\s*:?\s*(.*)", re.I)
# ASTAR's Euler frame is that of OIM's coordinate system 4.
_ASTAR_SETTING = 4
_EMSPHINX_UNINDEXED = 255


@dataclass
class _Header:
    """The keys and values of a header. The keys are in lower case."""

    entries: dict[str, str] = field(default_factory=dict)
    """The entries that describe the whole map."""
    phase_entries: list[dict[str, str]] = field(default_factory=list)
    from_astar: bool = False
    from_emsoft: bool = False

    def add(self, key: str, value: str) -> None:
        if key == "phase" and re.fullmatch("[0-9]{1,4}", value):
            self.phase_entries.append({key: value})
        elif key in _PHASE_KEYS:
            # Some files have no lines "Phase n", so a repeated key also starts a new phase.
            if not self.phase_entries or key in self.phase_entries[-1]:
                self.phase_entries.append({})
            self.phase_entries[-1][key] = value
        else:
            self.entries.setdefault(key, value)
            self.from_astar |= bool(re.search(r"\b(ACOM|TEM data)\b", f"{key.upper()} {value}"))
            self.from_emsoft |= "emsoft" in f"{key} {value}".lower()

    def number(self, key: str) -> float | None:
        return parse_number(self.entries.get(key))

    @property
    def from_emsphinx(self) -> bool:
        """Whether EMSphInx seems to have written the file.

        That program does not name itself, but it writes no material names and no reflectors.
        """
        are_bare = all(
            not entries.get("materialname") and entries.get("numberfamilies") == "0"
            for entries in self.phase_entries
        )
        return bool(self.phase_entries) and are_bare and "version" not in self.entries


def read_scan(path: Path, options: ReadOptions) -> Scan:
    header, first_line = _read_header(path)
    lines = PointLines.starting_at(path, first_line)
    declared = _declared_phases(header)
    if len(declared) > 1 and lines.column_count < len(_STANDARD_COLUMNS):
        raise InputError(
            f"the header lists {len(declared)} phases, but there is no phase column; export the "
            "map again with all its columns"
        )
    names = _column_names(header, lines.column_count)
    units = _column_units(header, names)
    to_micrometres = micrometres(units.get("x", "")) or (1e-3 if header.from_astar else 1.0)
    angle_unit = "degrees" if radians_in(units.get("phi1", "")) == DEGREE else "radians"
    steps = scaling(dict.fromkeys("xy", to_micrometres)), edax.marking(options, angle_unit)
    longest_row = max(header.number("ncols_odd") or 0, header.number("ncols_even") or 0)
    scan = Scan(
        format="EDAX .ang",
        phases=declared,
        files=[TextPoints(lines, names, *steps)],
        angle_unit=angle_unit,
        crystal_frame=X_ALONG_A,
        step={axis: (header.number(f"{axis}step") or 0) * to_micrometres for axis in "xy"},
        size={"x": longest_row, "y": header.number("nrows")},
        hexagonal=header.entries.get("grid", "").lower().startswith("hex"),
        numbering=edax.numbering,
        zeros_may_be_unindexed=True,
        units=units,
        attrs=edax_attrs(_ASTAR_SETTING if header.from_astar else None),
    )
    if header.from_astar:
        scan.notes.append(
            "The file is from ASTAR, so its positions were converted from nm, and the column ci "
            "holds ASTAR's reliability."
        )
    elif header.from_emsphinx:
        scan.numbering = _emsphinx_numbering
        scan.notes.append("The header looks like one from EMSphInx, so its phases count from 0.")
    elif header.from_emsoft:
        scan.notes.append("The file is from EMsoft, so the column ci holds the dot product.")
    return scan


def _read_header(path: Path) -> tuple[_Header, int]:
    """Return the header, and the number of the first line that holds a point."""
    header = _Header()
    # The operator's notes are free text, which may look like entries.
    in_notes = False
    for line_number, line in numbered_lines(path):
        match = _HEADER_LINE.match(line.strip().strip('"'))
        if not match:
            if sum(parse_number(word) is not None for word in re.split(r"[\s;,]+", line)) >= 3:
                return header, line_number
            continue
        key, value = match[1].lower(), match[2].strip()
        if key.endswith("notes") and value.lower() in ("start", "end"):
            in_notes = value.lower() == "start"
        elif not in_notes:
            header.add(key, value)
    raise InputError("there are no points, as no line holds three numbers; export the map again")


def _declared_phases(header: _Header) -> list[Phase]:
    declared = []
    for position, entries in enumerate(header.phase_entries, 1):
        symmetry_words = (entries.get("symmetry") or entries.get("pointgroupid", "")).split()
        phase = edax.make_phase(
            int(entries.get("phase", position)),
            name=entries.get("materialname") or entries.get("formula", ""),
            symmetry=symmetry_words[0] if symmetry_words else "",
            cell=unit_cell(map(parse_number, entries.get("latticeconstants", "").split())),
        )
        declared.append(phase)
    if len({phase.number for phase in declared}) < len(declared):
        raise InputError(
            "the header gives two phases the same number; correct its lines that start with # Phase"
        )
    return sorted(declared, key=lambda phase: phase.number)


def _column_names(header: _Header, column_count: int) -> list[str | None]:
    """Return the header's names for the columns if they are usable, or else the standard ones."""
    stated = header.entries.get("column_headers") or header.entries.get("column names") or ""
    titles = [title.strip().lower() for title in stated.split(",")]
    if len(titles) == column_count and titles[:5] == ["phi1", "phi", "phi2", "x", "y"]:
        other_names = quality_names(titles[5:])
        for i, title in enumerate(titles[5:]):
            if title.startswith("phase"):
                other_names[i] = "phase"
                return [*_REQUIRED_COLUMNS, *other_names]
    extras = ["reliability"] if header.from_astar else ["sem", "fit"]
    extras += [f"column_{i + 1}" for i in range(len(_STANDARD_COLUMNS) + len(extras), column_count)]
    # The required names are kept even if their columns are missing, so that the error names them.
    return [*_STANDARD_COLUMNS, *quality_names(extras)][: max(column_count, len(_REQUIRED_COLUMNS))]


def _column_units(header: _Header, names: list[str | None]) -> dict[str, str]:
    """Return the units of the columns, which some of OIM's files list."""
    units = [clean_text(unit) for unit in header.entries.get("column_units", "").split(",")]
    return {name: unit for name, unit in zip(names, units, strict=False) if name and unit}


def _emsphinx_numbering(
    declared: list[Phase], _: dict[int, float]
) -> tuple[list[Phase], dict[int, int]]:
    """Number the phases of a file whose phase column counts from 0, whatever the header says."""
    return declared, {_EMSPHINX_UNINDEXED: 0} | {i: i + 1 for i in range(len(declared))}
