"""Writing an EDAX .ang file, on a square or a hexagonal grid."""

from pathlib import Path

import numpy as np
import xarray as xr

from mfdask.crystal.euler import to_euler
from mfdask.errors import InputError
from mfdask.io.ebsd import edax, frames
from mfdask.io.ebsd.phases import Phase, canonical_class
from mfdask.io.ebsd.writers import printer
from mfdask.io.ebsd.writers.raster import RasterView

_SYMMETRY_CODES = {
    "-1": 1,
    "2/m:x": 21,
    "2/m:y": 20,
    "2/m:z": 2,
    "mmm": 22,
    "4/m": 4,
    "4/mmm": 42,
    "-3": 3,
    "-3m:x": 32,
    "6/m": 6,
    "6/mmm": 62,
    "m-3": 23,
    "m-3m": 43,
}
_UNINDEXED_FIT = 180


def write(field: xr.DataArray, path: Path) -> None:
    declared, frame_rotations = frames.convert_phases(frames.phases_of(field), edax.frame_of)
    raster = RasterView(field)
    width = raster.shape[1]
    short_rows = _has_short_rows(raster)
    header_lines = _header_lines(raster, declared, short_rows)
    header = printer.format_header([f"# {line}".rstrip() for line in header_lines])
    with path.open("wb") as file:
        file.write(header)
        for cells, values, columns in raster.batches(("iq", "bc", "ci", "sem", "fit", "mad")):
            if raster.is_dimensionless("mad"):
                # This mad is EMsoft's dot product, which an .ang file keeps as its CI.
                columns.setdefault("ci", columns.pop("mad"))
            quaternions, numbers = frames.convert_orientations(values, frame_rotations)
            indexed = numbers > 0
            phi1, Phi, phi2 = np.where(indexed, to_euler(quaternions), edax.UNINDEXED_ANGLE)
            # A negative CI would mark a point that the clean-up has filled as unindexed again.
            confidence = np.where(indexed, np.fmax(columns.get("ci", 1), 0), -1)
            fit = np.where(indexed, columns.get("fit", columns.get("mad", 0)), _UNINDEXED_FIT)
            table = [
                (phi1, 5),
                (Phi, 5),
                (phi2, 5),
                (columns["x"], raster.position_decimals),
                (columns["y"], raster.position_decimals),
                (columns.get("iq", columns.get("bc", 0)), 3),
                (confidence, 3),
                # OIM numbers the only phase of a map 0.
                (numbers if len(declared) > 1 else 0, 0),
                (columns.get("sem", 0), 0),
                (fit, 3),
            ]
            if short_rows:
                kept = ~(raster.is_shifted(cells // width) & (cells % width == width - 1))
                table = [
                    (np.broadcast_to(column, kept.shape)[kept], decimals)
                    for column, decimals in table
                ]
            file.write(printer.format_rows(table, " "))


def _has_short_rows(raster: RasterView) -> bool:
    """Return whether the shifted rows of a hexagonal grid all lack their last cell."""
    if not raster.hexagonal or "mask" not in raster.column_names or raster.shape[1] == 1:
        return False
    has_last_cell = np.asarray(raster.column("mask")[:, -1])
    return not has_last_cell[raster.is_shifted(np.arange(len(has_last_cell)))].any()


def _header_lines(raster: RasterView, declared: list[Phase], short_rows: bool) -> list[str]:
    y, x = raster.axes.values()
    # OIM counts rows from 1, so its odd rows start with row 0.
    odd_length, even_length = (
        x.count - 1 if short_rows and raster.is_shifted(row) else x.count for row in (0, 1)
    )
    return [
        "TEM_PIXperUM          1.000000",
        "x-star                0.500000",
        "y-star                0.500000",
        "z-star                0.500000",
        "WorkingDistance       0.000000",
        "",
        # OIM lists the last phase first, and relies on that when it reads.
        *(line for phase in reversed(declared) for line in _phase_lines(phase)),
        f"GRID: {'HexGrid' if raster.hexagonal else 'SqrGrid'}",
        f"XSTEP: {abs(x.step):.{raster.position_decimals + 2}f}",
        f"YSTEP: {abs(y.step):.{raster.position_decimals + 2}f}",
        f"NCOLS_ODD: {odd_length}",
        f"NCOLS_EVEN: {even_length}",
        f"NROWS: {y.count}",
        "",
        "OPERATOR: mfdask",
        "SAMPLEID:",
        "SCANID:",
        "",
    ]


def _symmetry_code(phase: Phase) -> int:
    """Return a phase's code, and refuse the phase if the code would be read as another class."""
    code = _SYMMETRY_CODES.get(str(phase.laue))
    if code is not None:
        read_back = edax.make_phase(1, name="", symmetry=str(code), cell=phase.lattice)
        if canonical_class(read_back, str(phase.frame)) == phase.laue:
            return code
    raise InputError(
        f"an .ang file cannot state the two-fold axes of {phase.title}; write a .ctf instead"
    )


def _phase_lines(phase: Phase) -> list[str]:
    name = printer.ascii_name(phase)
    return [
        f"Phase {phase.number}",
        f"MaterialName  \t{name}",
        f"Formula     \t{name.replace(' ', '_')}",
        "Info",
        f"Symmetry              {_symmetry_code(phase)}",
        f"LatticeConstants      {' '.join(f'{value:.4f}' for value in phase.lattice or ())}",
        "NumberFamilies        0",
        "",
    ]
