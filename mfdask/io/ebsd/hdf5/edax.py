"""Reading the .h5 and .oh5 files of EDAX's OIM."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

from mfdask.crystal.cells import X_ALONG_A, unit_cell
from mfdask.errors import warn
from mfdask.io.ebsd import edax, frames
from mfdask.io.ebsd.euler_frames import edax_attrs
from mfdask.io.ebsd.hdf5 import access
from mfdask.io.ebsd.phases import Phase, clean_text
from mfdask.io.ebsd.scan import PointBatch, Raster, Scan, Step
from mfdask.io.options import ReadOptions

_TITLES = {"phi1": "Phi1", "Phi": "Phi", "phi2": "Phi2", "phase": "Phase"}
_POSITION_TITLES = {"x": "X Position", "y": "Y Position"}
# A point with this x only pads the arrays, and was not measured.
_PADDING_X = -1111111.0


def scan_name(group: Any) -> str | None:
    return None if access.find_dataset(group, "EBSD/Data/Phi1") is None else str(group.name)


def read_scan(group: Any, options: ReadOptions) -> Scan:
    ebsd = group["EBSD"]
    size = {
        "x": access.read_number(ebsd, "Header/nColumns"),
        "y": access.read_number(ebsd, "Header/nRows"),
    }
    step = access.read_by_axis(ebsd, "Header/Step {}")
    hexagonal = access.read_text(ebsd, "Header/Grid Type").lower().startswith("hex")
    use_positions = hexagonal or access.find_dataset(ebsd, "Data/X Position") is not None
    titles = (_TITLES | _POSITION_TITLES) if use_positions else _TITLES
    columns = access.listed_columns(ebsd, titles, skip=[*_POSITION_TITLES.values(), "Valid"])
    (count,) = columns["phi1"].shape
    width = size["x"] or 0
    fills_header_grid = count == width * (size["y"] or 0)
    rows_may_be_padded = hexagonal and width > 1 and fills_header_grid
    steps: list[Step] = [] if use_positions else [Raster.of(count, size, step)]
    steps += [partial(_drop_padding, width), edax.marking(options)]
    declared = access.read_phases(ebsd, "Header/Phase", _read_phase)
    alignment = clean_text(access.read_text(ebsd, "Header/Cartesian Alignment"))
    # The two frames always differ for a hexagonal cell, so that cell decides the map's frame.
    matching = frames.frames_matching(alignment, frames.HEXAGONAL_CELL)
    map_frame = matching[0] if matching else X_ALONG_A
    if alignment:
        declared = [_with_stated_frame(phase, alignment, map_frame) for phase in declared]
    return Scan(
        format="EDAX HDF5",
        phases=declared,
        files=[access.StoredPoints(columns, *steps, with_previous_x=rows_may_be_padded)],
        angle_unit="radians",
        crystal_frame=map_frame,
        step=step,
        size=size,
        hexagonal=hexagonal,
        units=access.column_units(columns),
        complete=fills_header_grid,
        numbering=edax.numbering,
        attrs=edax_attrs(access.read_number(ebsd, "Header/Coordinate System/ID")),
    )


def _drop_padding(width: float, batch: PointBatch) -> None:
    x = batch.columns["x"]
    measured = x != _PADDING_X
    if access.PREVIOUS_X in batch.columns:
        # Every second row may end in a padding point, which shows by an x that does not grow.
        ends_second_row = (batch.numbers + 1) % (2 * width) == 0
        measured &= ~(ends_second_row & (x - batch.columns.pop(access.PREVIOUS_X) <= 0))
    batch.keep(measured)


def _with_stated_frame(phase: Phase, alignment: str, map_frame: str) -> Phase:
    """Return the phase with the frame that `alignment` states, or with `map_frame` if both fit."""
    matching = frames.frames_matching(alignment, frames.cell_for_frames(phase))
    if not matching:
        warn(
            f"the header's Cartesian Alignment {alignment!r} is not a crystal frame that mfdask "
            f"knows, so {phase.frame} was assumed for {phase.title}; for class -3m or 2/m, give "
            "the two-fold axis with --symmetry, as in -3m:y"
        )
        return phase
    return replace(phase, frame=map_frame if map_frame in matching else matching[0])


def _read_phase(number: int, entry: Any) -> Phase:
    constants = ("a", "b", "c", "alpha", "beta", "gamma")
    cell = unit_cell(access.read_number(entry, f"Lattice Constant {name}") for name in constants)
    code = access.read_text(entry, "LGsymID", "Symmetry", "PGsymID")
    # The group's description has its symbol in brackets, as in "Cubic (Oh) [m3m]".
    symbol = re.search(r"\[(.+)\]", access.read_text(entry, "Laue Group", "Point Group"))
    return edax.make_phase(
        number,
        name=access.read_text(entry, "MaterialName", "Formula"),
        symmetry=code or (symbol[1] if symbol else ""),
        cell=cell,
    )
