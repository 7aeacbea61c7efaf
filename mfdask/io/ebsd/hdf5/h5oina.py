"""Reading the .h5oina files of Oxford Instruments' AZtec."""

import math
from typing import Any

import numpy as np

from mfdask.crystal.cells import X_ALONG_A_STAR, unit_cell
from mfdask.io.ebsd import phases
from mfdask.io.ebsd.euler_frames import aztec_attrs
from mfdask.io.ebsd.hdf5 import access
from mfdask.io.ebsd.phases import Phase
from mfdask.io.ebsd.qualities import H5OINA_FORMAT
from mfdask.io.ebsd.scan import PointBatch, Raster, Scan, Step, stage_attrs
from mfdask.io.options import ReadOptions

# AZtec keeps a cleaned copy of a map in this group, beside the measured map in the group EBSD.
CLEANED_COPY = "/Data Processing"
# The specification has all angles in radians.
DEFAULT_UNITS = {"mad": "radians"}
# The code that a .ctf has for each of this format's error codes. In a .ctf, 0 means success.
_CTF_ERROR_CODES = np.array([5, 0, 3, 1, 2, 4, 6, 0], np.float64)
_UNEXPECTED_ERROR = 6
_NOT_QUALITIES = ("Phase", "X", "Y", "Beam Position X", "Beam Position Y")


def scan_name(group: Any) -> str | None:
    if access.find_dataset(group, "Data/Euler") is None:
        return None
    if group.name.endswith(CLEANED_COPY):
        return str(group.name)
    return str(group.parent.name) if group.name.endswith("/EBSD") else None


def read_scan(group: Any, options: ReadOptions) -> Scan:
    # A cleaned copy takes its grid, and any qualities or phases it lacks, from the measured map.
    measured = access.subgroups(group.parent).get("EBSD", group)
    columns = access.angle_columns(access.required_dataset(group, "Data/Euler"), ndim=2)
    shape = columns["phi1"].shape
    columns["phase"] = access.as_column(access.required_dataset(group, "Data/Phase"), shape)
    for source in (measured, group):
        columns |= access.quality_columns(source, "Data", shape=shape, skip=_NOT_QUALITIES)
    size, step = (access.read_by_axis(measured, f"Header/{{}} {key}") for key in ("Cells", "Step"))
    positions = {axis: access.find_dataset(measured, f"Data/{axis.upper()}") for axis in "xy"}
    steps: list[Step] = [to_ctf_error_codes, _drop_empty_cells]
    if all(dataset is not None for dataset in positions.values()):
        columns |= {axis: access.as_column(dataset, shape) for axis, dataset in positions.items()}
    else:
        steps.insert(0, Raster.of(shape[0], size, step))
    declared = access.read_phases(group, "Header/Phases", _read_phase)
    declared = declared or access.read_phases(measured, "Header/Phases", _read_phase)
    if not declared:
        raise access.no_phases_error(measured)
    surface_angles = _to_degrees(access.read_numbers(measured, "Header/Specimen Orientation Euler"))
    scan_rotation = access.read_number(measured, "Header/Scanning Rotation Angle")
    stage = access.read_by_axis(measured, "Header/Stage Position/{}")
    return Scan(
        format=H5OINA_FORMAT,
        phases=declared,
        files=[access.StoredPoints(columns, *steps)],
        angle_unit="radians",
        crystal_frame=X_ALONG_A_STAR,
        step=step,
        size=size,
        units=DEFAULT_UNITS | access.column_units(columns),
        complete=shape[0] == (size["x"] or 0) * (size["y"] or 0),
        attrs=aztec_attrs(surface_angles, scan_rotation) | stage_attrs(**stage),
    )


def _drop_empty_cells(batch: PointBatch) -> None:
    # The cells outside an irregular area of acquisition are stored too, as NaN.
    batch.keep(~np.isnan(batch.columns["phi1"] + batch.columns["x"] + batch.columns["y"]))


def to_ctf_error_codes(batch: PointBatch) -> None:
    """Convert the error codes of an .h5oina file to those of a .ctf."""
    if (codes := batch.columns.get("error")) is not None:
        codes = np.where(np.isin(codes, range(len(_CTF_ERROR_CODES))), codes, _UNEXPECTED_ERROR)
        batch.columns["error"] = _CTF_ERROR_CODES[codes.astype(int)]


def _read_phase(number: int, entry: Any) -> Phase:
    angles = _to_degrees(access.read_numbers(entry, "Lattice Angles"))
    return Phase(
        number,
        name=phases.clean_text(access.read_text(entry, "Phase Name")),
        laue=phases.class_of_oxford_code(access.read_number(entry, "Laue Group")),
        lattice=unit_cell(access.read_numbers(entry, "Lattice Dimensions") + angles),
        space_group=phases.valid_space_group(access.read_number(entry, "Space Group")),
    )


def _to_degrees(angles: list[float | None]) -> list[float | None]:
    # Rounding makes exactly 90 of a right angle that was stored as a float32 in radians.
    return [None if angle is None else round(math.degrees(angle), 4) for angle in angles]
