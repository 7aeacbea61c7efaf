"""Bruker ESPRIT's HDF5 export."""

from typing import Any

from mfdask.crystal.cells import X_ALONG_A_STAR, unit_cell
from mfdask.crystal.point_groups import space_group_class
from mfdask.errors import InputError, WarnedNote, warn
from mfdask.io.ebsd import phases
from mfdask.io.ebsd.hdf5 import access
from mfdask.io.ebsd.phases import Phase
from mfdask.io.ebsd.scan import Points, Scan, check_raster, raster
from mfdask.io.options import ReadOptions

_COLUMNS = {"phi1": "phi1", "Phi": "PHI", "phi2": "phi2", "phase": "Phase"}
_PLACES = ("X BEAM", "Y BEAM", "X SAMPLE", "Y SAMPLE", "Z SAMPLE", "PCX", "PCY", "DD")


def name_of(group: Any) -> str | None:
    found = (access.dataset(group, f"EBSD/Data/{title}") for title in ("phi1", "PHI"))
    return str(group.name) if all(member is not None for member in found) else None


def scan(group: Any, options: ReadOptions) -> Scan:
    ebsd = group["EBSD"]
    shape = access.required(ebsd, "Data/phi1").shape[:1]
    sources = {
        name: access.column(access.required(ebsd, f"Data/{title}"), shape)
        for name, title in _COLUMNS.items()
    }
    sources |= access.qualities(ebsd, "Data", shape, [*_COLUMNS.values(), *_PLACES])
    size = {"x": access.number(ebsd, "Header/NCOLS"), "y": access.number(ebsd, "Header/NROWS")}
    step: dict[str, Any] = {a: access.number(ebsd, f"Header/{a.upper()}STEP") for a in "xy"}
    beam = {axis: _beam(group, axis.upper()) for axis in "xy"}
    placed = all(found is not None for found in beam.values())
    cells = check_raster(0 if placed else shape[0], size, step)
    if placed:
        sources |= {axis: access.column(found, shape) for axis, found in beam.items()}

    def finish(points: Points, start: int, stop: int) -> Points:
        if not placed:
            points.columns |= raster(start, stop, cells, {"x": 1.0, "y": 1.0})
        return points

    declared = [_phase(n, e) for n, e in access.numbered_groups(ebsd, "Header/Phases").items()]
    if not declared:
        raise InputError(f"{ebsd.name}/Header/Phases lists no phase")
    note = f"Bruker's crystal frame is not confirmed; {X_ALONG_A_STAR} was assumed."
    if options.symmetry is None and any(phase.laue == "-3m" for phase in declared):
        note = WarnedNote(note)
        warn(
            "Bruker's crystal frame is not confirmed, and for Laue class -3m it matters; Oxford's "
            "was assumed, and --symmetry takes -3m:x or -3m:y"
        )
    return Scan(
        "Bruker HDF5",
        declared,
        access.batches(sources, shape, finish),
        "degrees",
        X_ALONG_A_STAR,
        size=size,
        cell_size=step,
        units=access.units(sources),
        # A region of interest is smaller than the header's grid, and not cut off.
        complete=placed,
        notes=[note],
    )


def _beam(group: Any, axis: str) -> Any:
    """The beam's positions, in pixels of the electron image."""
    in_image = [f"{place}/{n}I{axis}" for place in ("EBSD/SEM", "SEM") for n in ("", "SEM ")]
    return access.dataset(group, f"EBSD/Data/{axis} BEAM", *in_image)


def _phase(number: int, entry: Any) -> Phase:
    group = phases.space_group(access.number(entry, "IT"))
    name = phases.tidy(access.text(entry, "Name", "Formula"))
    cell = unit_cell(access.numbers(entry, "LatticeConstants"))
    return Phase(number, name, space_group_class(group), cell, group)
