"""Writing an EDAX .ang file, on a square or a hexagonal grid."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mfdask.crystal.euler import to_euler
from mfdask.errors import InputError
from mfdask.grid.boxes import Box
from mfdask.io.arrays.computing import on_boxes
from mfdask.io.arrays.lazy import lazy_values
from mfdask.io.ebsd import edax, frames
from mfdask.io.ebsd.phases import Phase, canonical_class
from mfdask.io.ebsd.writers import printer
from mfdask.io.ebsd.writers.raster import RasterGrid, RasterView
from mfdask.io.ebsd.writers.rows import write_rows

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
# Without this line, orix does not recognise the columns of a file that has eleven.
_TITLES_WITH_GRAINS = (
    "Column names: phi1, Phi, phi2, x, y, image_quality, confidence_index, phase_id, "
    "detector_signal, pattern_fit, grain_index"
)


def write(field: xr.DataArray, path: Path) -> None:
    declared, frame_rotations = frames.convert_phases(frames.phases_of(field), edax.frame_of)
    raster = RasterView(field)
    short_rows = _has_short_rows(raster)
    header_lines = _header_lines(raster.grid, declared, short_rows)
    if "grain_id" in raster.column_names:
        header_lines += [_TITLES_WITH_GRAINS, ""]
    header = [f"# {line}".rstrip() for line in header_lines]
    text_of = partial(
        _text_of,
        grid=raster.grid,
        frame_rotations=frame_rotations,
        short_rows=short_rows,
        mad_is_ci=raster.is_dimensionless("mad"),
    )
    qualities = ("iq", "bc", "ci", "sem", "fit", "mad")
    write_rows(raster, path, header=header, qualities=qualities, text_of=text_of)


def _text_of(
    cells: Any,
    values: Any,
    columns: dict[str, Any],
    *,
    grid: RasterGrid,
    frame_rotations: Any,
    short_rows: bool,
    mad_is_ci: bool,
) -> Any:
    if mad_is_ci:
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
        (columns["x"], grid.position_decimals),
        (columns["y"], grid.position_decimals),
        (columns.get("iq", columns.get("bc", 0)), 3),
        (confidence, 3),
        # OIM numbers the only phase of a map 0.
        (numbers if len(frame_rotations) > 1 else 0, 0),
        (columns.get("sem", 0), 0),
        (fit, 3),
    ]
    if "grain_id" in columns:
        table.append((columns["grain_id"] + 1, 0))
    if short_rows:
        width = grid.shape[1]
        kept = ~(grid.is_shifted(cells // width) & (cells % width == width - 1))
        table = [
            (np.broadcast_to(column, kept.shape)[kept], decimals) for column, decimals in table
        ]
    return printer.format_rows(table, " ")


def _has_short_rows(raster: RasterView) -> bool:
    """Return whether the shifted rows of a hexagonal grid all lack their last cell."""
    if not raster.hexagonal or "mask" not in raster.column_names or raster.shape[1] == 1:
        return False
    last_cells = lazy_values(raster.column("mask")[:, -1])
    return not any(list(on_boxes(partial(_fills_shifted_row, raster.grid), [last_cells])))


def _fills_shifted_row(grid: RasterGrid, box: Box, has_cell: Any) -> bool:
    return bool(has_cell[grid.is_shifted(np.arange(box[0].start, box[0].stop))].any())


def _header_lines(grid: RasterGrid, declared: list[Phase], short_rows: bool) -> list[str]:
    y, x = grid.axes.values()
    # OIM counts rows from 1, so its odd rows start with row 0.
    odd_length, even_length = (
        x.count - 1 if short_rows and grid.is_shifted(row) else x.count for row in (0, 1)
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
        f"GRID: {'HexGrid' if grid.hexagonal else 'SqrGrid'}",
        f"XSTEP: {abs(x.step):.{grid.position_decimals + 2}f}",
        f"YSTEP: {abs(y.step):.{grid.position_decimals + 2}f}",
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
