"""Writes a Channel Text File, in 2-D or 3-D."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from mfdask.crystal.cells import X_ALONG_A_STAR
from mfdask.crystal.euler import to_euler
from mfdask.crystal.point_groups import LAUE, TURNED_SPACE_GROUPS, space_group_class
from mfdask.errors import InputError
from mfdask.io.ebsd import frames, phases
from mfdask.io.ebsd.ctf import MAD_IS_CI
from mfdask.io.ebsd.phases import Phase
from mfdask.io.ebsd.writers import printer
from mfdask.io.ebsd.writers.raster import Raster

_NO_SOLUTION, _NOT_ANALYSED = 3, 5
_P_31M = 162
# The microscope's settings are not kept, but programs look for this line.
_SETTINGS = (
    "Euler angles refer to Sample Coordinate system (CS0)!\tMag\t0\tCoverage\t100\tDevice\t0"
    "\tKV\t0\tTiltAngle\t70\tTiltAxis\t0"
)


def write(field: xr.DataArray, path: Path) -> None:
    declared, turns = frames.in_frames(frames.phases_of(field), lambda _: X_ALONG_A_STAR)
    raster = Raster(field)
    axes = list(raster.axes)[::-1]
    header = printer.header(_header(raster, declared, axes))
    with path.open("wb") as file:
        file.write(header)
        for _, values, columns in raster.batches(("bands", "error", "mad", "bc", "bs")):
            quaternions, numbers = frames.turned(values, turns)
            # A point that clean-up has filled no longer has an error.
            stated = np.nan_to_num(columns.get("error", 0))
            failure = np.where(columns.get("mask", 1) == 0, _NOT_ANALYSED, _NO_SOLUTION)
            error = np.where(numbers > 0, 0, np.where(stated > 0, stated, failure))
            table = [
                (numbers, 0),
                *((columns[axis], raster.decimals) for axis in axes),
                (columns.get("bands", 0), 0),
                (error, 0),
                *((angles, 4) for angles in np.degrees(to_euler(quaternions))),
                (columns.get("mad", 0), 4),
                (columns.get("bc", 0), 0),
                (columns.get("bs", 0), 0),
            ]
            file.write(printer.rows(table, "\t"))


def _header(raster: Raster, declared: list[Phase], axes: list[str]) -> list[str]:
    surface = raster.field.attrs.get("acquisition_euler") or (0, 0, 0)
    titles = ("Bands", "Error", "Euler1", "Euler2", "Euler3", "MAD", "BC", "BS")
    return [
        "Channel Text File",
        f"Prj\tmfdask; {MAD_IS_CI}" if raster.is_dimensionless("mad") else "Prj\tmfdask",
        "Author\t[Unknown]",
        "JobMode\tGrid",
        *(f"{axis.upper()}Cells\t{raster.axes[axis].count}" for axis in axes),
        *(f"{axis.upper()}Step\t{abs(raster.axes[axis].step):.9g}" for axis in axes),
        *(f"AcqE{i}\t{float(angle):g}" for i, angle in enumerate(surface, 1)),
        _SETTINGS,
        f"Phases\t{len(declared)}",
        *map(_phase_line, declared),
        "\t".join(["Phase", *map(str.upper, axes), *titles]),
    ]


def _phase_line(phase: Phase) -> str:
    laue = str(phase.laue).partition(":")[0]
    group = phase.space_group if space_group_class(phase.space_group) == laue else None
    # The Laue code cannot tell -31m from -3m1, so the space group must.
    if laue == "-3m" and (group in TURNED_SPACE_GROUPS) != (phase.laue == "-3m:x"):
        group = _P_31M if phase.laue == "-3m:x" else None
    if phases.with_axis(replace(phase, laue=laue, space_group=group), X_ALONG_A_STAR) != phase.laue:
        raise InputError(
            f"a .ctf tells the two-fold axis of {phase.title} by its lattice angles, and those "
            f"do not give {phase.laue}; write an .ang file"
        )
    cell = [f"{value:.7g}" for value in phase.lattice or ()]
    fields = ";".join(cell[:3]), ";".join(cell[3:]), printer.plain_name(phase)
    return "\t".join([*fields, str(LAUE.index(laue) + 1), str(group or 0)])
