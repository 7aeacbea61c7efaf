"""Writing a Channel Text File (.ctf), in 2-D or 3-D."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mfdask.crystal.cells import X_ALONG_A_STAR
from mfdask.crystal.euler import to_euler
from mfdask.crystal.point_groups import LAUE_CLASSES, SPACE_GROUPS_31M, space_group_class
from mfdask.errors import InputError
from mfdask.io.ebsd import frames
from mfdask.io.ebsd.ctf import MAD_IS_CI
from mfdask.io.ebsd.phases import Phase, canonical_class
from mfdask.io.ebsd.writers import printer
from mfdask.io.ebsd.writers.raster import RasterGrid, RasterView
from mfdask.io.ebsd.writers.rows import write_rows

_ERROR_NO_SOLUTION = 3
_ERROR_NOT_ANALYSED = 5
_SPACE_GROUP_P_31M = 162
# The microscope's settings are not kept, but programs look for this line.
_SETTINGS_LINE = (
    "Euler angles refer to Sample Coordinate system (CS0)!\tMag\t0\tCoverage\t100\tDevice\t0"
    "\tKV\t0\tTiltAngle\t70\tTiltAxis\t0"
)


def write(field: xr.DataArray, path: Path) -> None:
    declared, frame_rotations = frames.convert_phases(
        frames.phases_of(field), lambda _: X_ALONG_A_STAR
    )
    raster = RasterView(field)
    axes = list(raster.grid.axes)[::-1]
    header = _header_lines(raster, declared, axes)
    text_of = partial(_text_of, grid=raster.grid, frame_rotations=frame_rotations)
    qualities = ("bands", "error", "mad", "bc", "bs")
    write_rows(raster, path, header=header, qualities=qualities, text_of=text_of)


def _text_of(
    cells: Any, values: Any, columns: dict[str, Any], *, grid: RasterGrid, frame_rotations: Any
) -> Any:
    quaternions, numbers = frames.convert_orientations(values, frame_rotations)
    phi1, Phi, phi2 = np.degrees(to_euler(quaternions))
    masked = columns.get("mask", 1) == 0
    default_error = np.where(masked, _ERROR_NOT_ANALYSED, _ERROR_NO_SOLUTION)
    own_error = np.nan_to_num(columns.get("error", 0))
    # A point that the clean-up has filled is indexed, so it no longer has an error.
    error = np.where(numbers > 0, 0, np.where(own_error > 0, own_error, default_error))
    table = [
        (numbers, 0),
        *((columns[axis], grid.position_decimals) for axis in reversed(grid.axes)),
        (columns.get("bands", 0), 0),
        (error, 0),
        (phi1, 4),
        (Phi, 4),
        (phi2, 4),
        (columns.get("mad", 0), 4),
        (columns.get("bc", 0), 0),
        (columns.get("bs", 0), 0),
    ]
    if "grain_id" in columns:
        table.append((columns["grain_id"] + 1, 0))
    return printer.format_rows(table, "\t")


def _header_lines(raster: RasterView, declared: list[Phase], axes: list[str]) -> list[str]:
    surface_angles = raster.field.attrs.get("acquisition_euler") or (0, 0, 0)
    titles = ["Bands", "Error", "Euler1", "Euler2", "Euler3", "MAD", "BC", "BS"]
    if "grain_id" in raster.column_names:
        # DREAM3D knows the column under this title.
        titles.append("GrainIndex")
    return [
        "Channel Text File",
        f"Prj\tmfdask; {MAD_IS_CI}" if raster.is_dimensionless("mad") else "Prj\tmfdask",
        "Author\t[Unknown]",
        "JobMode\tGrid",
        *(f"{axis.upper()}Cells\t{raster.grid.axes[axis].count}" for axis in axes),
        *(f"{axis.upper()}Step\t{abs(raster.grid.axes[axis].step):.9g}" for axis in axes),
        *(f"AcqE{i}\t{float(angle):g}" for i, angle in enumerate(surface_angles, 1)),
        _SETTINGS_LINE,
        f"Phases\t{len(declared)}",
        *map(_phase_line, declared),
        "\t".join(["Phase", *map(str.upper, axes), *titles]),
    ]


def _phase_line(phase: Phase) -> str:
    """Return a phase's line, and refuse the phase if the line would be read as another class."""
    laue = str(phase.laue).partition(":")[0]
    space_group = phase.space_group if space_group_class(phase.space_group) == laue else None
    # The Laue code cannot tell -31m from -3m1, so the space group must.
    is_31m = phase.laue == "-3m:x"
    if laue == "-3m" and (space_group in SPACE_GROUPS_31M) != is_31m:
        space_group = _SPACE_GROUP_P_31M if is_31m else None
    read_back = replace(phase, laue=laue, space_group=space_group)
    if canonical_class(read_back, X_ALONG_A_STAR) != phase.laue:
        raise InputError(
            f"a .ctf states the two-fold axis of {phase.title} only through its lattice angles, "
            f"and those do not give {phase.laue}; write an .ang file instead"
        )
    cell = [f"{value:.7g}" for value in phase.lattice or ()]
    lengths, angles = ";".join(cell[:3]), ";".join(cell[3:])
    laue_code = LAUE_CLASSES.index(laue) + 1
    return f"{lengths}\t{angles}\t{printer.ascii_name(phase)}\t{laue_code}\t{space_group or 0}"
