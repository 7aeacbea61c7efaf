"""Oxford's binary pair: a .cpr with the settings, and a .crc with one record a point."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mfdask.crystal.cells import X_ALONG_A_STAR, unit_cell
from mfdask.errors import InputError
from mfdask.io.ebsd import phases
from mfdask.io.ebsd.lines import number, numbered_lines
from mfdask.io.ebsd.phases import Phase
from mfdask.io.ebsd.scan import ANGLES, BATCH, Points, Scan, check_raster, numbered_from, raster
from mfdask.io.ebsd.vendors import channel_attrs
from mfdask.io.options import ReadOptions
from mfdask.storage.input_files import note_input

_FIELDS = {
    **{code: (name, "<f4") for code, name in enumerate(("x", "y", *ANGLES, "mad"), 1)},
    **{code: (name, "u1") for code, name in enumerate(("bc", "bs", "", "bands", "error"), 7)},
    12: ("", "V4"),
}
_FIRST_EDX_WINDOW = 100

Sections = dict[str, dict[str, str]]


def scan(path: Path, options: ReadOptions) -> Scan:
    settings, records = _sections(_partner(path, ".cpr")), _partner(path, ".crc")
    record = _record(settings)
    count, spare = divmod(records.stat().st_size, record.itemsize)
    job = settings.get("job", {})
    size = {axis: number(job.get(f"{axis}cells")) for axis in "xy"}
    step: dict[str, Any] = {axis: number(job.get(f"griddist{axis}")) for axis in "xy"}
    cells = None
    if not {"x", "y"} <= set(record.names or ()):
        cells = check_raster(count, size, step)
        if spare and count == cells["x"] * cells["y"]:
            raise InputError(f"{records.name} is longer than the .cpr says; they do not match")

    def batches() -> Iterator[Points]:
        for start in range(0, count, BATCH):
            stop = min(start + BATCH, count)
            block = np.fromfile(records, record, stop - start, offset=start * record.itemsize)
            columns = {name: block[name] for name in record.names or () if name[0] != "_"}
            if cells:
                columns |= raster(start, stop, cells, step)
            yield Points(columns, numbered_from(start))

    surface = settings.get("acquisitionsurface", {})
    return Scan(
        "Oxford .cpr and .crc",
        _phases(settings),
        batches(),
        "radians",
        X_ALONG_A_STAR,
        step=step,
        size=size,
        attrs=channel_attrs([number(surface.get(f"euler{i}")) for i in "123"]),
    )


def _partner(path: Path, suffix: str) -> Path:
    if path.suffix.lower() == suffix:
        return path
    wanted = path.with_suffix(suffix)
    alike = (file for file in path.parent.iterdir() if file.name.lower() == wanted.name.lower())
    found = wanted if wanted.is_file() else next(alike, None)
    if found is None:
        raise InputError(f"its other half, {wanted.name}, must be in the same folder")
    note_input(found)
    return found


def _sections(path: Path) -> Sections:
    sections: Sections = {}
    section: dict[str, str] = {}
    for _, line in numbered_lines(path):
        key, equals, value = (part.strip() for part in line.partition("="))
        if equals:
            section[key.lower()] = value
        elif key.startswith("["):
            section = sections.setdefault(key.strip("[]").replace(" ", "").lower(), {})
    return sections


def _count(settings: Sections, section: str) -> int:
    count = number(settings.get(section, {}).get("count"))
    if count is None or count not in range(1, 1000):
        raise InputError(f"the .cpr has no usable Count under [{section.capitalize()}]")
    return int(count)


def _record(settings: Sections) -> np.dtype[Any]:
    layout = {"phase": "u1"}
    for i in range(1, _count(settings, "fields") + 1):
        code = number(settings["fields"].get(f"field{i}")) or 0
        if code not in _FIELDS and not code > _FIRST_EDX_WINDOW:
            raise InputError(f"Field{i} of the .cpr is of no known kind, so its size is unknown")
        name, dtype = _FIELDS[int(code)] if code in _FIELDS else ("", "V4")
        layout[name if name and name not in layout else f"_{i}"] = dtype
    if not set(ANGLES) <= set(layout):
        raise InputError("the fields of the .cpr do not include the three Euler angles")
    return np.dtype(list(layout.items()))


def _phases(settings: Sections) -> list[Phase]:
    declared = []
    for i in range(1, _count(settings, "phases") + 1):
        keys = settings.get(f"phase{i}", {})
        cell = (number(keys.get(key)) for key in ("a", "b", "c", "alpha", "beta", "gamma"))
        group = phases.space_group(number(keys.get("spacegroup")))
        laue = phases.oxford_class(number(keys.get("lauegroup")))
        name = phases.tidy(keys.get("structurename", ""))
        declared.append(Phase(i, name, laue, unit_cell(cell), group))
    return declared
