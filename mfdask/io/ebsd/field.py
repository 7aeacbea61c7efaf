"""Building a lazy orientation field from a scan of any format."""

import math
import shutil
from dataclasses import replace
from itertools import pairwise
from typing import Any

import xarray as xr

from mfdask.errors import InputError, format_shape, real_number, warn
from mfdask.io.column_titles import RADIAN, radians_in
from mfdask.io.ebsd import lazy, qualities
from mfdask.io.ebsd.absent import mask_attrs
from mfdask.io.ebsd.axis import ScanAxis
from mfdask.io.ebsd.grid import ScanGrid, find_grid, header_step
from mfdask.io.ebsd.phases import Phase, laue_classes, split_symmetry
from mfdask.io.ebsd.scan import RADIANS_PER_UNIT, Scan, given_angle_unit, numbering_from_points
from mfdask.io.ebsd.summary import PointSummary
from mfdask.io.ebsd.unpacking import UnpackedPoints
from mfdask.io.options import ReadOptions
from mfdask.io.scratch import scratch_folder, unpacking_on_workers

# One turn in radians, with a margin for rounding.
_FULL_TURN = 2 * math.pi + 0.01


def build_field(scan: Scan, options: ReadOptions) -> xr.DataArray:
    """Unpack a scan's points into a scratch folder, and return the field that reads them there."""
    _check_options(scan, options)
    folder = scratch_folder()
    try:
        with unpacking_on_workers(scan.files[0].path):
            return _field_of_points(scan, UnpackedPoints(folder, scan), options)
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise


def _check_options(scan: Scan, options: ReadOptions) -> None:
    """Refuse a wrong option or an unknown symmetry before the long read of the points."""
    given_angle_unit(options)
    if options.z_step is not None:
        real_number("--z-step", options.z_step)
    if scan.phases:
        laue_classes(scan.phases, scan.crystal_frame, options.symmetry)
    elif options.symmetry is not None:
        split_symmetry(options.symmetry)


def _field_of_points(scan: Scan, points: UnpackedPoints, options: ReadOptions) -> xr.DataArray:
    _check_slices_overlap(scan, points, options)
    _warn_of_short_slices(scan, points)
    phases, field_numbers = _number_phases(scan, points, options)
    symmetry = laue_classes(phases, scan.crystal_frame, options.symmetry)
    if options.symmetry is None:
        scan.notes += [
            f"The Laue class of {phase.title} is taken from its space group, {phase.space_group}."
            for phase in phases
            if phase.laue is None
        ]
    indexed_numbers = [number for number in points.summary.largest_angles if field_numbers[number]]
    largest_angle, place = points.checked_largest_angle(indexed_numbers)
    unit = _choose_angle_unit(scan, options, largest_angle=largest_angle, place=place)
    grid = find_grid(points, scan)
    _compare_with_header(scan, grid)
    _warn_of_shear(scan, grid)
    _warn_of_indexing(scan, points.summary, indexed_numbers)
    axes = _with_z_step(scan, _axes_as_lengths(scan, grid.axes), options)
    records, quality_columns = points.join(field_numbers, RADIANS_PER_UNIT[unit])
    dims = tuple(axes)
    coords: dict[str, Any] = {
        name: (name, axis.positions(), {"units": scan.length_unit}) for name, axis in axes.items()
    }
    if grid.point_count < math.prod(grid.shape):
        coords["mask"] = (dims, lazy.on_grid(grid), mask_attrs(scan.format))
    for name, column in quality_columns.items():
        quality_unit = qualities.unit_in_field(name, scan.units)
        quality_attrs = {"units": quality_unit} if quality_unit else {}
        coords[name] = (dims, lazy.on_grid(grid, column), quality_attrs)
    if "mad" in points.summary.qualities and radians_in(scan.units.get("mad", "")) == RADIAN:
        scan.notes.append(qualities.MAD_CONVERTED_NOTE)
    attrs: dict[str, Any] = {
        "point_dims": ["component"],
        "manifold": "orientation",
        "manifold_settings": {"symmetry": symmetry},
        "phases": [phase.as_attribute(scan.crystal_frame) for phase in phases],
        "crystal_frame": scan.crystal_frame,
        "step": [axis.step for axis in axes.values()],
    }
    if grid.hexagonal:
        attrs |= {"hexagonal": grid.hexagonal, "first_row": float(axes["y"].positions()[0])}
    attrs |= scan.attrs | {"format": scan.format, "notes": scan.notes}
    return xr.DataArray(
        lazy.on_grid(grid, records),
        coords=coords,
        dims=(*dims, "component"),
        name="orientation",
        attrs=attrs,
    )


def _check_slices_overlap(scan: Scan, points: UnpackedPoints, options: ReadOptions) -> None:
    """Refuse a folder of maps that lie side by side, unless ``--z-step`` says they are slices."""
    slices = zip(scan.slice_names, (log.spans for log in points.logs), strict=False)
    for (name, spans), (next_name, next_spans) in pairwise(slices):
        for axis in "xy":
            (a, b), (c, d) = spans[axis], next_spans[axis]
            # Slices drift by a small part of their width, and tiles overlap by a small part.
            if min(b, d) - max(a, c) >= min(b - a, d - c) / 2:
                continue
            found = (
                f"the maps {name} and {next_name} lie side by side ({axis} from {a:g} to {b:g}, "
                f"and from {c:g} to {d:g}), like tiles of one map and not like slices"
            )
            if options.z_step is None:
                raise InputError(
                    f"{found}; stitch them with mfdask assemble --layout tiles, or name one file; "
                    "if they are slices, give their distance with --z-step"
                )
            scan.warn_and_note(f"{found}; they were read as slices because of --z-step")
            return


def _warn_of_short_slices(scan: Scan, points: UnpackedPoints) -> None:
    most = max(log.point_count for log in points.logs)
    slices = zip(scan.slice_names, points.logs, strict=False)
    if short := [name for name, log in slices if log.point_count < most]:
        warn(
            f"{len(short)} slice(s) have fewer points than the largest one, and the first is "
            f"{short[0]}; they may be cut off, and the cells that they lack have no data"
        )


def _number_phases(
    scan: Scan, points: UnpackedPoints, options: ReadOptions
) -> tuple[list[Phase], dict[int, int]]:
    """Return the field's phases, and the field's phase number for each number in the file."""
    angles = points.summary.largest_angles
    if scan.phases:
        phases, field_numbers = scan.numbering(scan.phases, angles)
    else:
        phases, field_numbers = numbering_from_points(options.symmetry, angles)
    for number, place in points.summary.first_places.items():
        if number not in field_numbers:
            listed = ", ".join(str(phase.number) for phase in phases)
            raise InputError(
                f"{points.place(place)}: there is no phase {number}, as the header lists only "
                f"{listed}; correct the point, or add the phase to the header"
            )
    return phases, {0: 0} | {number: field_numbers[number] for number in angles}


def _choose_angle_unit(
    scan: Scan, options: ReadOptions, *, largest_angle: float, place: str
) -> str:
    """Return the unit of the Euler angles: the user's, the format's, or else the likelier one.

    `place` is where `largest_angle` is in the file.
    """
    given = given_angle_unit(options)
    unit = given or scan.angle_unit or ("degrees" if largest_angle > _FULL_TURN else "radians")
    if unit == "radians" and largest_angle > 2 * _FULL_TURN:
        raise InputError(
            f"{place}: {largest_angle:g} is too large for an Euler angle in radians; if the file "
            "is in degrees, give --angle-unit degrees"
        )
    if not given and 0 < largest_angle <= _FULL_TURN and scan.angle_unit != "radians":
        other = "radians" if unit == "degrees" else "degrees"
        scan.warn_and_note(
            f"no Euler angle exceeds 2π, and the angles were read as {unit}; give --angle-unit "
            f"{other} if that is wrong, or --angle-unit {unit} if it is right"
        )
    elif not scan.angle_unit:
        scan.notes.append(f"The Euler angles were read as {unit}.")
    return unit


def _compare_with_header(scan: Scan, grid: ScanGrid) -> None:
    """Note where the grid differs from the header's, and warn if the file seems to be cut off."""
    if scan.is_stack:
        return
    steps_agree = True
    for name, axis in grid.axes.items():
        stated_step = header_step(scan, name)
        if stated_step and not math.isclose(stated_step, axis.step, rel_tol=0.01):
            steps_agree = False
            scan.notes.append(
                f"The step along {name} is {axis.step:g}, not the header's {stated_step:g}."
            )
    stated = {name: cells for name in "zyx" if 1 <= (cells := scan.size.get(name) or 0) < 1e18}
    found = {name: grid.axes[name].count if name in grid.axes else 1 for name in stated}
    stated_shape = format_shape(map(int, stated.values()))
    lacks_rows = any(found[name] < stated[name] for name in stated if name != "x")
    # The last row of a whole hexagonal grid may be one point shorter than the others.
    whole_count = math.prod(grid.shape) - (1 if grid.hexagonal else 0)
    ends_early = grid.cell_to_point is None and grid.point_count < whole_count
    if not scan.complete and (ends_early or (lacks_rows and steps_agree)):
        of_header = f" of the header's {stated_shape}" if stated else ""
        scan.warn_and_note(
            f"the file seems cut off: it was read as far as it goes, {grid.point_count:,} points "
            f"on {format_shape(grid.shape)} cells{of_header}"
        )
    elif found != stated:
        scan.notes.append(
            f"The points span {format_shape(found.values())} cells, not the header's "
            f"{stated_shape}."
        )


def _warn_of_shear(scan: Scan, grid: ScanGrid) -> None:
    for name, distance in grid.shear.items():
        lines = "rows" if name == "x" else "columns"
        scan.warn_and_note(
            f"the grid is sheared: its {lines} are shifted against each other, so each point was "
            f"moved along {name}, by at most {distance / grid.axes[name].step:.2g} of a step, "
            "into a rectangular grid"
        )


def _warn_of_indexing(scan: Scan, summary: PointSummary, indexed_numbers: list[int]) -> None:
    """Warn if no point is indexed, or if angles of 0, 0, 0 may stand for unindexed points."""
    all_indexed = not summary.unindexed_count and indexed_numbers == list(summary.largest_angles)
    if not indexed_numbers:
        scan.warn_and_note("no point of the map is indexed")
    elif scan.zeros_may_be_unindexed and summary.zero_angles_count and all_indexed:
        scan.warn_and_note(
            f"{summary.zero_angles_count:,} point(s) have the Euler angles 0, 0, 0 and count as "
            "indexed, unless grains finds otherwise; some programs mark unindexed points that way"
        )


def _axes_as_lengths(scan: Scan, axes: dict[str, ScanAxis]) -> dict[str, ScanAxis]:
    """Return the axes, with those that count pixels scaled to the length of a cell."""
    scaled = {
        name: ScanAxis(axes[name].origin / axes[name].step * size, size, axes[name].count)
        for name, size in scan.cell_size.items()
    }
    return axes | scaled


def _with_z_step(
    scan: Scan, axes: dict[str, ScanAxis], options: ReadOptions
) -> dict[str, ScanAxis]:
    """Return the axes with ``--z-step`` applied. Without it, a stack takes the step of x."""
    if "z" not in axes:
        if options.z_step is not None:
            scan.warn_and_note("the map is two-dimensional, so --z-step has no effect")
        return axes
    if options.z_step is not None:
        return axes | {"z": replace(axes["z"], step=real_number("--z-step", options.z_step))}
    if scan.is_stack:
        step = axes["x"].step
        scan.warn_and_note(
            f"the slices were taken to be {step:g} apart, like the columns; give their true "
            "distance with --z-step"
        )
        return axes | {"z": replace(axes["z"], step=step)}
    return axes
