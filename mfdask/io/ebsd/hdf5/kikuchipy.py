"""orix's crystal maps, in its own files and inside kikuchipy's."""

from typing import Any

import numpy as np

from mfdask.crystal.cells import X_ALONG_A, unit_cell
from mfdask.crystal.point_groups import class_in_cell, space_group_class
from mfdask.grid.units import micrometres
from mfdask.io.ebsd import phases
from mfdask.io.ebsd.hdf5 import access
from mfdask.io.ebsd.phases import Phase
from mfdask.io.ebsd.scan import ANGLES, Points, Scan
from mfdask.io.options import ReadOptions

_INSIDE_KIKUCHIPY = "/EBSD/CrystalMap/crystal_map"
_NOT_QUALITIES = (*ANGLES, "x", "y", "z", "id", "phase_id", "is_in_data")


def name_of(group: Any) -> str | None:
    if access.dataset(group, "data/phi1") is None or access.dataset(group, "data/phase_id") is None:
        return None
    return str(group.name).removesuffix(_INSIDE_KIKUCHIPY)


def scan(group: Any, options: ReadOptions) -> Scan:
    shape = access.required(group, "data/phase_id").shape[:1]
    sources = {"phase": access.column(access.required(group, "data/phase_id"), shape)}
    for name in ANGLES:
        found = access.required(group, f"data/{name}")
        # Of several matches a point, the first is the best.
        several = found.ndim == 2 and found.shape[:1] == shape and found.size
        sources[name] = (found, 0) if several else access.column(found, shape)
    for name in ("x", "y", "z", "is_in_data"):
        found = access.dataset(group, f"data/{name}")
        # A single 0 stands for an axis that the map lacks.
        if found is not None and found.size > 1:
            sources[name] = access.column(found, shape)
    sources |= access.qualities(group, "data", shape, _NOT_QUALITIES)
    unit = access.text(group, "header/scan_unit")
    scale = micrometres(unit) or 1.0
    # kikuchipy's steps are in µm even where the crystal map was left at orix's default unit.
    in_pixels = not micrometres(unit) and not group.name.endswith(_INSIDE_KIKUCHIPY)

    def finish(points: Points, start: int, stop: int) -> Points:
        columns = points.columns
        for axis in {"x", "y", *columns} & set("xyz"):
            columns[axis] = columns.get(axis, np.zeros(stop - start)) * scale
        return points.only(columns.pop("is_in_data") != 0) if "is_in_data" in columns else points

    listed = access.numbered_groups(group, "header/phases")
    return Scan(
        "orix or kikuchipy HDF5",
        [_phase(number, entry) for number, entry in listed.items()] or [Phase(0, "", None)],
        access.batches(sources, shape, finish),
        "radians",
        X_ALONG_A,
        step={a: (access.number(group, f"header/{a}_step") or 0) * scale for a in "xyz"},
        complete=True,
        units=access.units(sources),
        length_unit="px" if in_pixels else "µm",
    )


def _phase(number: int, entry: Any) -> Phase:
    cell = unit_cell(access.numbers(entry, "structure/lattice/abcABG"))
    group = phases.space_group(access.number(entry, "space_group"))
    laue = class_in_cell(access.text(entry, "point_group"), cell)
    name = phases.tidy(access.text(entry, "name"))
    return Phase(number, name, laue or space_group_class(group), cell, group)
