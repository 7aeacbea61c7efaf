"""Writes an EDAX .ang file, on a square or a hexagonal grid."""

from pathlib import Path

import numpy as np
import xarray as xr

from mfdask.crystal.euler import to_euler
from mfdask.errors import InputError
from mfdask.io.ebsd import edax, frames, phases
from mfdask.io.ebsd.phases import Phase
from mfdask.io.ebsd.writers import printer
from mfdask.io.ebsd.writers.raster import Raster

_CODES = {
    **{"-1": 1, "2/m:x": 21, "2/m:y": 20, "2/m:z": 2, "mmm": 22, "4/m": 4, "4/mmm": 42},
    **{"-3": 3, "-3m:x": 32, "6/m": 6, "6/mmm": 62, "m-3": 23, "m-3m": 43},
}
_NO_FIT = 180


def write(field: xr.DataArray, path: Path) -> None:
    declared, turns = frames.in_frames(frames.phases_of(field), edax.frame_of)
    raster = Raster(field)
    width, short = raster.shape[1], _has_short_rows(raster)
    header = printer.header([f"# {line}".rstrip() for line in _header(raster, declared, short)])
    with path.open("wb") as file:
        file.write(header)
        for cells, values, columns in raster.batches(("iq", "bc", "ci", "sem", "fit", "mad")):
            if raster.is_dimensionless("mad"):
                columns.setdefault("ci", columns.pop("mad"))
            quaternions, numbers = frames.turned(values, turns)
            indexed = numbers > 0
            angles = np.where(indexed, to_euler(quaternions), edax.NO_ANGLE)
            # A negative index would undo the clean-up that filled a point.
            confidence = np.where(indexed, np.fmax(columns.get("ci", 1), 0), -1)
            table = [
                *((column, 5) for column in angles),
                (columns["x"], raster.decimals),
                (columns["y"], raster.decimals),
                (columns.get("iq", columns.get("bc", 0)), 3),
                (confidence, 3),
                (numbers * (len(declared) > 1), 0),
                (columns.get("sem", 0), 0),
                (np.where(indexed, columns.get("fit", columns.get("mad", 0)), _NO_FIT), 3),
            ]
            if short:
                real = ~(raster.shifted(cells // width) & (cells % width == width - 1))
                table = [(np.broadcast_to(c, real.shape)[real], places) for c, places in table]
            file.write(printer.rows(table, " "))


def _has_short_rows(raster: Raster) -> bool:
    """Whether the shifted rows of a hexagonal grid all lack their last cell."""
    if not raster.hexagonal or "mask" not in raster.names or raster.shape[1] == 1:
        return False
    last = np.asarray(raster.on_grid("mask")[:, -1])
    return not last[raster.shifted(np.arange(len(last)))].any()


def _header(raster: Raster, declared: list[Phase], short: bool) -> list[str]:
    y, x = raster.axes.values()
    return [
        "TEM_PIXperUM          1.000000",
        *(f"{axis}-star                0.500000" for axis in "xyz"),
        "WorkingDistance       0.000000",
        "",
        # OIM lists the last phase first, and relies on that when it reads.
        *(line for phase in reversed(declared) for line in _phase_lines(phase)),
        f"GRID: {'HexGrid' if raster.hexagonal else 'SqrGrid'}",
        f"XSTEP: {abs(x.step):.{raster.decimals + 2}f}",
        f"YSTEP: {abs(y.step):.{raster.decimals + 2}f}",
        f"NCOLS_ODD: {x.count - (short and raster.shifted(0))}",
        f"NCOLS_EVEN: {x.count - (short and raster.shifted(1))}",
        f"NROWS: {y.count}",
        "",
        "OPERATOR: mfdask",
        "SAMPLEID:",
        "SCANID:",
        "",
    ]


def _phase_lines(phase: Phase) -> list[str]:
    code = _CODES.get(str(phase.laue))
    if code is None or phases.with_axis(
        edax.phase(1, "", str(code), phase.lattice), str(phase.frame)
    ) != str(phase.laue):
        raise InputError(
            f"an .ang file cannot state the two-fold axes of {phase.title}; write .ctf"
        )
    name = printer.plain_name(phase)
    return [
        f"Phase {phase.number}",
        f"MaterialName  \t{name}",
        f"Formula     \t{name.replace(' ', '_')}",
        "Info",
        f"Symmetry              {code}",
        f"LatticeConstants      {' '.join(f'{value:.4f}' for value in phase.lattice or ())}",
        "NumberFamilies        0",
        "",
    ]
