"""Reading the .h5 and .oh5 files of EDAX's OIM."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mfdask.crystal.cells import X_ALONG_A, unit_cell
from mfdask.errors import warn
from mfdask.io.ebsd import edax, frames
from mfdask.io.ebsd.euler_frames import edax_attrs
from mfdask.io.ebsd.field import given_angle_unit
from mfdask.io.ebsd.hdf5 import access
from mfdask.io.ebsd.phases import Phase, clean_text
from mfdask.io.ebsd.scan import (
    PointBatch,
    Scan,
    checked_raster_size,
    numbering_from_points,
    raster_coordinates,
)
from mfdask.io.options import ReadOptions

_TITLES = {"phi1": "Phi1", "Phi": "Phi", "phi2": "Phi2", "phase": "Phase"}
_POSITION_TITLES = {"x": "X Position", "y": "Y Position"}
# A point with this x only pads the arrays, and was not measured.
_PADDING_X = -1111111.0


def scan_name(group: Any) -> str | None:
    return None if access.find_dataset(group, "EBSD/Data/Phi1") is None else str(group.name)


def read_scan(group: Any, options: ReadOptions) -> Scan:
    ebsd = group["EBSD"]
    shape = access.required_dataset(ebsd, "Data/Phi1").shape[:1]
    size = {
        "x": access.read_number(ebsd, "Header/nColumns"),
        "y": access.read_number(ebsd, "Header/nRows"),
    }
    step: dict[str, Any] = {
        axis: access.read_number(ebsd, f"Header/Step {axis.upper()}") for axis in "xy"
    }
    hexagonal = access.read_text(ebsd, "Header/Grid Type").lower().startswith("hex")
    use_positions = hexagonal or access.find_dataset(ebsd, "Data/X Position") is not None
    raster_size = None if use_positions else checked_raster_size(shape[0], size, step)
    titles = (_TITLES | _POSITION_TITLES) if use_positions else _TITLES
    columns = {
        name: access.as_column(access.required_dataset(ebsd, f"Data/{title}"), shape)
        for name, title in titles.items()
    }
    not_qualities = [*_TITLES.values(), *_POSITION_TITLES.values(), "Valid"]
    columns |= access.quality_columns(ebsd, "Data", shape=shape, skip=not_qualities)
    width = size["x"] or 0
    fills_header_grid = shape[0] == width * (size["y"] or 0)
    rows_may_be_padded = hexagonal and width > 1 and fills_header_grid
    in_radians = given_angle_unit(options) != "degrees"
    finish = partial(
        _finish, raster_size=raster_size, step=step, width=width, in_radians=in_radians
    )
    phase_groups = access.numbered_groups(ebsd, "Header/Phase")
    declared = [_read_phase(number, entry) for number, entry in phase_groups.items()]
    alignment = clean_text(access.read_text(ebsd, "Header/Cartesian Alignment"))
    # The two frames always differ for a hexagonal cell, so that cell decides the map's frame.
    matching = frames.frames_matching(alignment, frames.HEXAGONAL_CELL)
    map_frame = matching[0] if matching else X_ALONG_A
    if alignment:
        declared = [_with_stated_frame(phase, alignment, map_frame) for phase in declared]
    return Scan(
        format="EDAX HDF5",
        phases=declared,
        files=[access.stored_points(columns, shape, finish, with_previous_x=rows_may_be_padded)],
        angle_unit="radians",
        crystal_frame=map_frame,
        step=step,
        size=size,
        hexagonal=hexagonal,
        units=access.column_units(columns),
        complete=fills_header_grid,
        numbering=edax.numbering if declared else numbering_from_points(options.symmetry),
        attrs=edax_attrs(access.read_number(ebsd, "Header/Coordinate System/ID")),
    )


def _finish(
    batch: PointBatch,
    start: int,
    stop: int,
    *,
    raster_size: dict[str, int] | None,
    step: dict[str, float],
    width: float,
    in_radians: bool,
) -> PointBatch:
    if raster_size:
        batch.columns |= raster_coordinates(start, stop, size=raster_size, step=step)
    x = batch.columns["x"]
    measured = x != _PADDING_X
    if access.PREVIOUS_X in batch.columns:
        # Every second row may end in a padding point, which shows by an x that does not grow.
        ends_second_row = np.arange(start + 1, stop + 1) % (2 * width) == 0
        measured &= ~(ends_second_row & (x - batch.columns.pop(access.PREVIOUS_X) <= 0))
    return edax.mark_unindexed(batch.select(measured), radians=in_radians)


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
