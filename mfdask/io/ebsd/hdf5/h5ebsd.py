"""Reading DREAM3D's .h5ebsd archives, which hold a copy of an .ang or a .ctf for each slice."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mfdask.crystal.cells import X_ALONG_A, X_ALONG_A_STAR, unit_cell
from mfdask.errors import InputError
from mfdask.io.ebsd import edax, phases
from mfdask.io.ebsd.euler_frames import dream3d_attrs, reverses_z
from mfdask.io.ebsd.hdf5 import access
from mfdask.io.ebsd.phases import Phase
from mfdask.io.ebsd.scan import PointBatch, PointFile, Scan, Step, numbering_from_header
from mfdask.io.options import ReadOptions

_EDAX, _OXFORD = "TSL", "HKL"
_TITLES = {
    _EDAX: {"phi1": "Phi1", "Phi": "Phi", "phi2": "Phi2", "phase": "PhaseData"}
    | {"x": "X Position", "y": "Y Position"},
    _OXFORD: {"phi1": "Euler1", "Phi": "Euler2", "phi2": "Euler3", "phase": "Phase"}
    | {"x": "X", "y": "Y"},
}
_HIGH_TO_LOW = 1
_IMPORT_AGAIN = "import the slices into DREAM3D again, or name the folder that holds them"


def scan_name(group: Any) -> str | None:
    found = (access.find_dataset(group, name) for name in ("Manufacturer", "ZStartIndex"))
    return str(group.name) if all(each is not None for each in found) else None


def read_scan(group: Any, options: ReadOptions) -> Scan:
    vendor = phases.clean_text(access.read_text(group, "Manufacturer"))
    if vendor not in _TITLES:
        raise InputError(
            f"/Manufacturer is {vendor!r}, but only archives of .ang files ({_EDAX}) and of .ctf "
            f"files ({_OXFORD}) are supported"
        )
    slices = _slices(group)
    sample = _rotation(group, "Sample")
    # DREAM3D turns each slice by itself, and keeps their order. Here the slices are not turned, so
    # a turn that reverses z must reverse their order, or the volume would be a mirror image.
    is_high_to_low = access.read_number(group, "Stacking Order") == _HIGH_TO_LOW
    numbers = sorted(slices, reverse=is_high_to_low != reverses_z(sample))
    declared = _common_phases(slices, vendor)
    step = access.read_by_axis(group, "{} Resolution", "xyz")
    # The distance that --z-step gives is applied later, to the finished axis.
    z_step = 1.0 if options.z_step is not None or len(numbers) == 1 else step["z"] or 0
    if not 1e-12 < z_step < 1e12:
        raise InputError(
            "/Z Resolution gives no usable distance between the slices; give it with --z-step"
        )
    marks = [edax.marking(options)] if vendor == _EDAX else []
    files = [_points(slices[n], vendor, abs(n - numbers[0]) * z_step, marks) for n in numbers]
    scan = Scan(
        format="DREAM3D .h5ebsd",
        phases=declared,
        files=files,
        angle_unit="radians" if vendor == _EDAX else "degrees",
        crystal_frame=X_ALONG_A if vendor == _EDAX else X_ALONG_A_STAR,
        step=step | {"z": z_step},
        size=access.read_by_axis(slices[numbers[0]], "Header/{}Cells"),
        numbering=edax.numbering if vendor == _EDAX else numbering_from_header,
        zeros_may_be_unindexed=vendor == _EDAX,
        attrs=dream3d_attrs(sample=sample, euler=_rotation(group, "Euler")),
        file_name=Path(group.file.filename).name,
    )
    if len(numbers) > 1:
        scan.notes.append(f"As z grows, the slices run from {numbers[0]} to {numbers[-1]}.")
    if len({each[f"Data/{_TITLES[vendor]['x']}"].size for each in slices.values()}) > 1:
        scan.warn_and_note(
            "the slices differ in size; each point lies at its own coordinates, although DREAM3D "
            "would centre the smaller slices"
        )
        scan.complete = True
    return scan


def _slices(group: Any) -> dict[int, Any]:
    """Return the group of each slice by its number, and refuse an archive that lacks one."""
    found = {int(n): each for n, each in access.subgroups(group).items() if n.isdecimal()}
    if not found:
        raise InputError(f"the archive holds no slice; {_IMPORT_AGAIN}")
    first, last = (access.read_number(group, f"Z{end}Index") for end in ("Start", "End"))
    first = min(found) if first is None else min(int(first), *found)
    last = max(found) if last is None else max(int(last), *found)
    if (missing := next((n for n in range(first, last + 1) if n not in found), None)) is not None:
        raise InputError(
            f"the archive should hold the slices {first} to {last}, but /{missing} is missing; "
            f"{_IMPORT_AGAIN}"
        )
    return found


def _common_phases(slices: dict[int, Any], vendor: str) -> list[Phase]:
    """Return the phases that all slices list, and refuse slices that list different ones."""
    read_phase = _edax_phase if vendor == _EDAX else _oxford_phase
    listed = [access.read_phases(each, "Header/Phases", read_phase) for each in slices.values()]
    first = phases.describe_phases(listed[0])
    for number, own in zip(slices, map(phases.describe_phases, listed), strict=True):
        if own != first:
            raise InputError(
                f"slice {number} lists other phases than slice {next(iter(slices))} ({own} against "
                f"{first}); import only the slices of one map into DREAM3D"
            )
    return listed[0]


def _edax_phase(number: int, entry: Any) -> Phase:
    return edax.make_phase(
        number,
        name=access.read_text(entry, "MaterialName", "Material Name", "Formula"),
        symmetry=access.read_text(entry, "Symmetry"),
        cell=unit_cell(access.read_numbers(entry, "LatticeConstants")),
    )


def _oxford_phase(number: int, entry: Any) -> Phase:
    return Phase(
        number,
        name=phases.clean_text(access.read_text(entry, "PhaseName")),
        laue=phases.class_of_oxford_code(access.read_number(entry, "LaueGroup")),
        lattice=unit_cell(access.read_numbers(entry, "LatticeConstants")),
        space_group=phases.valid_space_group(access.read_number(entry, "SpaceGroup")),
    )


def _rotation(group: Any, frame: str) -> tuple[float | None, list[float | None]]:
    """Return the angle and the axis by which DREAM3D is told to turn a frame."""
    name = f"{frame}Transformation"
    return access.read_number(group, f"{name}Angle"), access.read_numbers(group, f"{name}Axis")


def _points(group: Any, vendor: str, z: float, marks: list[Step]) -> PointFile:
    columns = access.listed_columns(group, _TITLES[vendor], skip=["Z"])
    name = f"slice {group.name.strip('/')}"
    return access.StoredPoints(columns, partial(_add_z, z), *marks, name=name)


def _add_z(z: float, batch: PointBatch) -> None:
    batch.columns["z"] = np.full(len(batch), z)
