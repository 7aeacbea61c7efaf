"""EDAX OIM's .h5 and .oh5."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from mfdask.crystal.cells import X_ALONG_A, unit_cell
from mfdask.errors import warn
from mfdask.io.ebsd import edax, frames, phases
from mfdask.io.ebsd.field import angle_unit
from mfdask.io.ebsd.hdf5 import access
from mfdask.io.ebsd.phases import Phase
from mfdask.io.ebsd.scan import Points, Scan, as_found, check_raster, raster
from mfdask.io.ebsd.vendors import edax_attrs
from mfdask.io.options import ReadOptions

_COLUMNS = {"phi1": "Phi1", "Phi": "Phi", "phi2": "Phi2", "phase": "Phase"}
_POSITIONS = {"x": "X Position", "y": "Y Position"}
_NOWHERE = -1111111.0


def name_of(group: Any) -> str | None:
    return None if access.dataset(group, "EBSD/Data/Phi1") is None else str(group.name)


def scan(group: Any, options: ReadOptions) -> Scan:
    ebsd = group["EBSD"]
    shape = access.required(ebsd, "Data/Phi1").shape[:1]
    size = {"x": access.number(ebsd, "Header/nColumns"), "y": access.number(ebsd, "Header/nRows")}
    step: dict[str, Any] = {a: access.number(ebsd, f"Header/Step {a.upper()}") for a in "xy"}
    hexagonal = access.text(ebsd, "Header/Grid Type").lower().startswith("hex")
    placed = hexagonal or access.dataset(ebsd, "Data/X Position") is not None
    cells = None if placed else check_raster(shape[0], size, step)
    sources = {
        name: access.column(access.required(ebsd, f"Data/{title}"), shape)
        for name, title in (_COLUMNS | (_POSITIONS if placed else {})).items()
    }
    others = [*_COLUMNS.values(), *_POSITIONS.values(), "Valid"]
    sources |= access.qualities(ebsd, "Data", shape, others)
    width = size["x"] or 0
    padded = hexagonal and width > 1 and shape[0] == width * (size["y"] or 0)
    radians = angle_unit(options) != "degrees"
    last_x = [-np.inf]

    def finish(points: Points, start: int, stop: int) -> Points:
        if cells:
            points.columns |= raster(start, stop, cells, step)
        x = points.columns["x"]
        real = x != _NOWHERE
        if padded:
            # The dummy that fills up a short row does not continue it.
            at_end = np.arange(start + 1, stop + 1) % (2 * width) == 0
            real &= ~(at_end & (np.diff(x, prepend=last_x) <= 0))
            last_x[0] = x[-1]
        return edax.mark_unindexed(points.only(real), radians=radians)

    declared = [
        _phase(n, entry) for n, entry in access.numbered_groups(ebsd, "Header/Phase").items()
    ]
    alignment = phases.tidy(access.text(ebsd, "Header/Cartesian Alignment"))
    # The map's frame is the one that a hexagonal phase would have.
    frame = (frames.frames_with(alignment, frames.HEXAGONAL_CELL) or [X_ALONG_A])[0]
    if alignment:
        declared = [_aligned(phase, alignment, frame) for phase in declared]
    return Scan(
        "EDAX HDF5",
        declared,
        access.batches(sources, shape, finish),
        "radians",
        frame,
        step=step,
        size=size,
        hexagonal=hexagonal,
        units=access.units(sources),
        complete=shape[0] == width * (size["y"] or 0),
        numbering=edax.numbering if declared else as_found(options.symmetry),
        attrs=edax_attrs(access.number(ebsd, "Header/Coordinate System/ID")),
    )


def _aligned(phase: Phase, alignment: str, usual: str) -> Phase:
    """The phase in the crystal frame that the header states; in `usual` if both frames fit."""
    fitting = frames.frames_with(alignment, frames.cell_of(phase))
    if not fitting:
        warn(
            f"the Cartesian Alignment {alignment!r} is no crystal frame that mfdask knows, so "
            f"{phase.frame} was assumed for {phase.title}; for class -3m or 2/m, give the "
            "two-fold axis with --symmetry, as in -3m:y"
        )
        return phase
    return replace(phase, frame=usual if usual in fitting else fitting[0])


def _phase(number: int, entry: Any) -> Phase:
    parts = ("a", "b", "c", "alpha", "beta", "gamma")
    cell = unit_cell(access.number(entry, f"Lattice Constant {part}") for part in parts)
    # As in "Cubic (Oh) [m3m]".
    symbol = re.search(r"\[(.+)\]", access.text(entry, "Laue Group", "Point Group"))
    code = access.text(entry, "LGsymID", "Symmetry", "PGsymID") or (symbol[1] if symbol else "")
    return edax.phase(number, access.text(entry, "MaterialName", "Formula"), code, cell)
