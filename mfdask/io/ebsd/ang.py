"""EDAX's .ang text file, as OIM, ASTAR, EMsoft, EMSphInx and orix write it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from mfdask.crystal.cells import X_ALONG_A, unit_cell
from mfdask.errors import InputError
from mfdask.grid.units import micrometres
from mfdask.io.column_titles import DEGREE, radians_in
from mfdask.io.ebsd import edax, phases
from mfdask.io.ebsd.field import angle_unit
from mfdask.io.ebsd.lines import Body, number, numbered_lines
from mfdask.io.ebsd.phases import Phase
from mfdask.io.ebsd.scan import ANGLES, Points, Scan, as_found, quality_names
from mfdask.io.ebsd.vendors import edax_attrs
from mfdask.io.options import ReadOptions

_LEADING = (*ANGLES, "x", "y", "iq", "ci", "phase")
_PHASE_KEYS = (
    *("materialname", "formula", "symmetry", "pointgroupid"),
    *("latticeconstants", "numberfamilies"),
)
_KEY = re.compile(r"#\s*(column names|[^\s:]*)\s*:?\s*(.*)", re.I)
_ASTAR_SETTING = 4
_EMSPHINX_UNINDEXED = 255


@dataclass
class _Header:
    keys: dict[str, str] = field(default_factory=dict)
    blocks: list[dict[str, str]] = field(default_factory=list)
    astar: bool = False
    emsoft: bool = False

    def add(self, key: str, value: str) -> None:
        if key == "phase" and re.fullmatch("[0-9]{1,4}", value):
            self.blocks.append({key: value})
        elif key in _PHASE_KEYS:
            if not self.blocks or key in self.blocks[-1]:
                self.blocks.append({})
            self.blocks[-1][key] = value
        else:
            self.keys.setdefault(key, value)
            self.astar |= bool(re.search(r"\b(ACOM|TEM data)\b", f"{key.upper()} {value}"))
            self.emsoft |= "emsoft" in f"{key} {value}".lower()

    @property
    def emsphinx(self) -> bool:
        """It does not sign its files, but leaves the names out and lists no reflectors."""
        bare = (not b.get("materialname") and b.get("numberfamilies") == "0" for b in self.blocks)
        return bool(self.blocks) and all(bare) and "version" not in self.keys


def scan(path: Path, options: ReadOptions) -> Scan:
    header, first = _header(path)
    body = Body.at(path, first)
    declared = _phases(header)
    if len(declared) > 1 and body.width < len(_LEADING):
        raise InputError(f"the header lists {len(declared)} phases, but there is no phase column")
    names = _names(header, body.width)
    units = _units(header, names)
    scale = micrometres(units.get("x", "")) or (1e-3 if header.astar else 1.0)
    stated = "degrees" if radians_in(units.get("phi1", "")) == DEGREE else "radians"
    radians = (angle_unit(options) or stated) == "radians"

    def batches() -> Iterator[Points]:
        for points in body.batches(names):
            points.columns["x"] *= scale
            points.columns["y"] *= scale
            yield edax.mark_unindexed(points, radians=radians)

    keys = header.keys
    columns = [number(keys.get(key)) or 0 for key in ("ncols_odd", "ncols_even")]
    result = Scan(
        "EDAX .ang",
        declared,
        batches(),
        stated,
        X_ALONG_A,
        step={axis: (number(keys.get(f"{axis}step")) or 0) * scale for axis in "xy"},
        size={"x": max(columns), "y": number(keys.get("nrows"))},
        hexagonal=keys.get("grid", "").lower().startswith("hex"),
        numbering=edax.numbering if declared else as_found(options.symmetry),
        zeros_suspect=True,
        units=units,
        attrs=edax_attrs(_ASTAR_SETTING if header.astar else None),
    )
    if header.astar:
        result.notes.append("From ASTAR: positions were converted from nm; ci is its reliability.")
    elif header.emsphinx:
        result.numbering = _from_zero
        result.notes.append("From EMSphInx, by the look of its header: phases count from 0.")
    elif header.emsoft:
        result.notes.append("From EMsoft: ci is the dot product.")
    return result


def _header(path: Path) -> tuple[_Header, int]:
    """The header, and the number of the first line after it."""
    header, in_notes = _Header(), False
    for count, line in numbered_lines(path):
        match = _KEY.match(line.strip().strip('"'))
        if not match:
            if sum(number(word) is not None for word in re.split(r"[\s;]+", line)) >= 3:
                return header, count
            continue
        key, value = match[1].lower(), match[2].strip()
        if key.endswith("notes") and value.lower() in ("start", "end"):
            in_notes = value.lower() == "start"
        elif not in_notes:
            header.add(key, value)
    raise InputError("there are no points: no line holds numbers separated by blanks")


def _phases(header: _Header) -> list[Phase]:
    declared = [
        edax.phase(
            int(block.get("phase", position)),
            block.get("materialname") or block.get("formula", ""),
            "".join((block.get("symmetry") or block.get("pointgroupid", "")).split()[:1]),
            unit_cell(map(number, block.get("latticeconstants", "").split())),
        )
        for position, block in enumerate(header.blocks, 1)
    ]
    if len({phase.number for phase in declared}) < len(declared):
        raise InputError("the header gives two phases the same number")
    return sorted(declared, key=lambda phase: phase.number)


def _names(header: _Header, width: int) -> list[str | None]:
    stated = header.keys.get("column_headers") or header.keys.get("column names") or ""
    titles = [title.strip().lower() for title in stated.split(",")]
    if len(titles) == width and titles[:5] == ["phi1", "phi", "phi2", "x", "y"]:
        rest = quality_names(titles[5:])
        phase = next((i for i, title in enumerate(titles[5:]) if title.startswith("phase")), None)
        if phase is not None:
            return [*_LEADING[:5], *rest[:phase], "phase", *rest[phase + 1 :]]
    extras = ["reliability"] if header.astar else ["sem", "fit"]
    extras += [f"column_{i + 1}" for i in range(len(_LEADING) + len(extras), width)]
    return [*_LEADING, *quality_names(extras)][: max(width, 5)]


def _units(header: _Header, names: list[str | None]) -> dict[str, str]:
    """Each column's unit, in the files of OIM that list them."""
    units = [phases.tidy(unit) for unit in header.keys.get("column_units", "").split(",")]
    return {name: unit for name, unit in zip(names, units, strict=False) if name and unit}


def _from_zero(declared: list[Phase], _: dict[int, float]) -> tuple[list[Phase], dict[int, int]]:
    return declared, {_EMSPHINX_UNINDEXED: 0} | {i: i + 1 for i in range(len(declared))}
