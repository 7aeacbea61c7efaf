"""From a scan of any format to a lazy orientation field."""

import math
import shutil
from dataclasses import replace
from typing import Any

import xarray as xr

from mfdask.errors import InputError, WarnedNote, format_shape, real_number, unknown_choice, warn
from mfdask.io.column_titles import RADIAN, radians_in
from mfdask.io.ebsd import lazy, qualities
from mfdask.io.ebsd.axis import ScanAxis
from mfdask.io.ebsd.grid import ScanGrid, claimed_step, find_grid
from mfdask.io.ebsd.phases import split_symmetry, symmetries
from mfdask.io.ebsd.scan import Scan
from mfdask.io.ebsd.spool import Spool
from mfdask.io.options import ReadOptions
from mfdask.io.scratch import scratch_folder

_RADIANS = {"degrees": math.pi / 180, "radians": 1.0}
_TURN = 2 * math.pi + 0.01


def angle_unit(options: ReadOptions) -> str | None:
    """The unit that the user gave, if any."""
    if options.angle_unit is None:
        return None
    word = str(options.angle_unit).strip().lower()
    for unit in _RADIANS:
        if len(word) >= 3 and unit.startswith(word):
            return unit
    raise unknown_choice("angle unit", options.angle_unit, _RADIANS)


def as_field(scan: Scan, options: ReadOptions) -> xr.DataArray:
    # What is wrong with the header or an option is said before a long read.
    angle_unit(options)
    if options.z_step is not None:
        real_number("--z-step", options.z_step)
    if scan.phases:
        symmetries(scan.phases, scan.crystal_frame, options.symmetry)
    elif options.symmetry is not None:
        split_symmetry(options.symmetry)
    folder = scratch_folder()
    try:
        spool = Spool(folder, qualities.in_degrees(scan.batches, scan.units))
        return _assemble(scan, spool, options)
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise


def _assemble(scan: Scan, spool: Spool, options: ReadOptions) -> xr.DataArray:
    phases, numbering = scan.numbering(scan.phases, spool.largest)
    for number, place in spool.first_place.items():
        if number not in numbering:
            raise InputError(
                f"{place}: there is no phase {number}; the header lists "
                + ", ".join(str(phase.number) for phase in phases)
            )
    numbering = {0: 0} | {number: numbering[number] for number in spool.largest}
    symmetry = symmetries(phases, scan.crystal_frame, options.symmetry)
    if options.symmetry is None:
        scan.notes += [
            f"The Laue class of {phase.title} is taken from its space group, {phase.space_group}."
            for phase in phases
            if phase.laue is None
        ]
    used = [number for number in spool.largest if numbering[number]]
    unit = _unit(scan, *spool.largest_angle(used), angle_unit(options))
    grid = find_grid(spool, scan)
    _compare_with_header(scan, grid)
    for name, moved in grid.shear.items():
        _caution(
            scan,
            f"the grid is sheared: its {'rows' if name == 'x' else 'columns'} are shifted against "
            f"each other, so each point was moved along {name}, by at most "
            f"{moved / grid.axes[name].step:.2g} of a step, into a rectangular grid",
        )
    if not used:
        _caution(scan, "no point of the map is indexed")
    elif scan.zeros_suspect and spool.zeros and not spool.unindexed and used == list(spool.largest):
        _caution(
            scan,
            f"{spool.zeros:,} point(s) have the Euler angles 0, 0, 0 and count as indexed; some "
            "programs mark unindexed points that way",
        )
    axes = _with_z_step(scan, _in_lengths(scan, grid.axes), options)
    dims = tuple(axes)
    coords: dict[str, Any] = {
        name: (name, axis.positions(), {"units": scan.length_unit}) for name, axis in axes.items()
    }
    if grid.count < math.prod(grid.shape):
        coords["mask"] = (dims, lazy.mask(grid))
    for name, column in spool.qualities.items():
        own = qualities.unit_of(name, scan.units)
        coords[name] = (dims, lazy.floats(grid, column), {"units": own} if own else {})
    if "mad" in spool.qualities and radians_in(scan.units.get("mad", "")) == RADIAN:
        scan.notes.append(qualities.CONVERTED)
    attrs = {
        "point_dims": ["component"],
        "manifold": "orientation",
        "manifold_settings": {"symmetry": symmetry},
        "phases": [phase.record(scan.crystal_frame) for phase in phases],
        "crystal_frame": scan.crystal_frame,
        "step": [axis.step for axis in axes.values()],
        **(
            {"hexagonal": grid.hexagonal, "first_row": float(coords["y"][1][0])}
            if grid.hexagonal
            else {}
        ),
        **scan.attrs,
        "format": scan.format,
        "notes": scan.notes,
    }
    values = lazy.floats(grid, spool.orientations(numbering, _RADIANS[unit]), (5,))
    return xr.DataArray(values, coords, (*dims, "component"), "orientation", attrs)


def _caution(scan: Scan, message: str) -> None:
    warn(message)
    scan.notes.append(WarnedNote(f"{message[0].upper()}{message[1:]}."))


def _unit(scan: Scan, largest: float, place: str, given: str | None) -> str:
    unit = given or scan.angle_unit or ("degrees" if largest > _TURN else "radians")
    if unit == "radians" and largest > 2 * _TURN:
        raise InputError(
            f"{place}: {largest:g} is no Euler angle in radians; if the file is in degrees, "
            "say --angle-unit degrees"
        )
    if not given and 0 < largest <= _TURN and scan.angle_unit != "radians":
        other = "radians" if unit == "degrees" else "degrees"
        _caution(
            scan,
            f"no Euler angle exceeds 2π; they were read as {unit}, so say --angle-unit {other} "
            f"if that is wrong, or --angle-unit {unit} if it is right",
        )
    elif not scan.angle_unit:
        scan.notes.append(f"The Euler angles were read as {unit}.")
    return unit


def _compare_with_header(scan: Scan, grid: ScanGrid) -> None:
    if scan.sliced:
        return
    steps_agree = True
    for name, axis in grid.axes.items():
        claimed = claimed_step(scan, name)
        if claimed and not math.isclose(claimed, axis.step, rel_tol=0.01):
            steps_agree = False
            scan.notes.append(
                f"The step along {name} is {axis.step:g}, not the header's {claimed:g}."
            )
    claims = {name: cells for name in "zyx" if 1 <= (cells := scan.size.get(name) or 0) < 1e18}
    found = {name: grid.axes[name].count if name in grid.axes else 1 for name in claims}
    short = any(found[name] < claims[name] for name in claims if name != "x")
    ragged = grid.points is None and grid.count < math.prod(grid.shape) - bool(grid.hexagonal)
    if not scan.complete and (ragged or (short and steps_agree)):
        promised = f" of the header's {format_shape(map(int, claims.values()))}" if claims else ""
        _caution(
            scan,
            f"the file seems cut off: it was read as far as it goes, {grid.count:,} points on "
            f"{format_shape(grid.shape)} cells{promised}",
        )
    elif found != claims:
        scan.notes.append(
            f"The points span {format_shape(found.values())} cells, not the header's "
            f"{format_shape(map(int, claims.values()))}."
        )


def _in_lengths(scan: Scan, axes: dict[str, ScanAxis]) -> dict[str, ScanAxis]:
    scaled = {
        name: ScanAxis(axes[name].origin / axes[name].step * size, size, axes[name].count)
        for name, size in scan.cell_size.items()
    }
    return axes | scaled


def _with_z_step(
    scan: Scan, axes: dict[str, ScanAxis], options: ReadOptions
) -> dict[str, ScanAxis]:
    if "z" not in axes:
        if options.z_step is not None:
            _caution(scan, "the map is two-dimensional, so --z-step has no effect")
        return axes
    if options.z_step is not None:
        return axes | {"z": replace(axes["z"], step=real_number("--z-step", options.z_step))}
    if scan.sliced:
        step = axes["x"].step
        _caution(
            scan, f"the slices were taken to be {step:g} apart, like the columns; see --z-step"
        )
        return axes | {"z": replace(axes["z"], step=step)}
    return axes
