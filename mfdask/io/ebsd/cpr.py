"""Reading Oxford's pair of files: a .cpr with the settings, and a binary .crc with the points."""

from pathlib import Path
from typing import Any

import numpy as np

from mfdask.crystal.cells import X_ALONG_A_STAR, unit_cell
from mfdask.errors import InputError
from mfdask.io.arrays.raw import RawArray
from mfdask.io.ebsd import phases
from mfdask.io.ebsd.euler_frames import channel_attrs
from mfdask.io.ebsd.lines import numbered_lines, parse_number
from mfdask.io.ebsd.phases import Phase
from mfdask.io.ebsd.scan import ANGLES, Raster, Scan, records_in, stage_attrs
from mfdask.io.options import ReadOptions
from mfdask.storage.input_files import register_input

# The name and the type of the column for each code under [Fields]. One without a name is skipped.
_COLUMN_OF_CODE = {
    1: ("x", "<f4"),
    2: ("y", "<f4"),
    3: ("phi1", "<f4"),
    4: ("Phi", "<f4"),
    5: ("phi2", "<f4"),
    6: ("mad", "<f4"),
    7: ("bc", "u1"),
    8: ("bs", "u1"),
    9: ("", "u1"),
    10: ("bands", "u1"),
    11: ("error", "u1"),
    12: ("", "V4"),
}
# The codes above this one are energy windows of the EDX detector, which are skipped.
_EDX_CODES_ABOVE = 100
_EDX_COLUMN = ("", "V4")
_CELL_KEYS = ("a", "b", "c", "alpha", "beta", "gamma")

# The keys and values under each [section] of a .cpr. Sections and keys are in lower case.
Sections = dict[str, dict[str, str]]


def read_scan(path: Path, options: ReadOptions) -> Scan:
    sections = _read_sections(_file_of_pair(path, ".cpr"))
    crc = _file_of_pair(path, ".crc")
    record = _record_dtype(sections)
    count, extra_bytes = divmod(crc.stat().st_size, record.itemsize)
    job = sections.get("job", {})
    size = {axis: parse_number(job.get(f"{axis}cells")) for axis in "xy"}
    step: dict[str, Any] = {axis: parse_number(job.get(f"griddist{axis}")) for axis in "xy"}
    steps = []
    if not {"x", "y"} <= set(record.names or ()):
        steps = [raster := Raster.of(count, size, step)]
        if extra_bytes and count == raster.size["x"] * raster.size["y"]:
            raise InputError(
                f"{crc.name} is longer than the .cpr says; check that both are from the same map"
            )
    surface = sections.get("acquisitionsurface", {})
    stage = (parse_number(sections.get("stageposition", {}).get(f"{axis}pos")) for axis in "xy")
    return Scan(
        format="Oxford .cpr and .crc",
        phases=_declared_phases(sections),
        files=[records_in(RawArray(crc, (count,), record), steps)],
        angle_unit="radians",
        crystal_frame=X_ALONG_A_STAR,
        step=step,
        size=size,
        attrs=channel_attrs([parse_number(surface.get(f"euler{i}")) for i in "123"])
        | stage_attrs(*stage),
    )


def _file_of_pair(path: Path, suffix: str) -> Path:
    """Return the file of the pair that has this suffix, in any letter case."""
    if path.suffix.lower() == suffix:
        return path
    wanted = path.with_suffix(suffix)
    alike = (file for file in path.parent.iterdir() if file.name.lower() == wanted.name.lower())
    found = wanted if wanted.is_file() else next(alike, None)
    if found is None:
        raise InputError(f"the other file of the pair, {wanted.name}, must be in the same folder")
    register_input(found)
    return found


def _read_sections(path: Path) -> Sections:
    sections: Sections = {}
    section: dict[str, str] = {}
    for _, line in numbered_lines(path):
        key, equals, value = (part.strip() for part in line.partition("="))
        if equals:
            section[key.lower()] = value
        elif key.startswith("["):
            section = sections.setdefault(key.strip("[]").replace(" ", "").lower(), {})
    return sections


def _count_under(sections: Sections, section: str) -> int:
    count = parse_number(sections.get(section, {}).get("count"))
    if count is None or count not in range(1, 1000):
        raise InputError(
            f"the .cpr has no usable Count under [{section.capitalize()}], so it may be damaged; "
            "export the map again"
        )
    return int(count)


def _record_dtype(sections: Sections) -> np.dtype[Any]:
    """Return the type of one point in the .crc. The names of skipped columns start with _."""
    layout = {"phase": "u1"}
    for i in range(1, _count_under(sections, "fields") + 1):
        code = parse_number(sections["fields"].get(f"field{i}")) or 0
        if code not in _COLUMN_OF_CODE and not code > _EDX_CODES_ABOVE:
            raise InputError(
                f"Field{i} of the .cpr is of an unknown kind, so the .crc cannot be read; export "
                "the map as .ctf"
            )
        name, dtype = _COLUMN_OF_CODE[int(code)] if code in _COLUMN_OF_CODE else _EDX_COLUMN
        layout[name if name and name not in layout else f"_{i}"] = dtype
    if not set(ANGLES) <= set(layout):
        raise InputError(
            "the .cpr does not list the three Euler angles under [Fields]; export the indexed map"
        )
    return np.dtype(list(layout.items()))


def _declared_phases(sections: Sections) -> list[Phase]:
    declared = []
    for number in range(1, _count_under(sections, "phases") + 1):
        entries = sections.get(f"phase{number}", {})
        phase = Phase(
            number,
            name=phases.clean_text(entries.get("structurename", "")),
            laue=phases.class_of_oxford_code(parse_number(entries.get("lauegroup"))),
            lattice=unit_cell(parse_number(entries.get(key)) for key in _CELL_KEYS),
            space_group=phases.valid_space_group(parse_number(entries.get("spacegroup"))),
        )
        declared.append(phase)
    return declared
