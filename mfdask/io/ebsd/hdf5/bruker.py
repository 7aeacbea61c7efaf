"""Reading the HDF5 files that Bruker's ESPRIT exports."""

from functools import partial
from typing import Any

from mfdask.crystal.cells import X_ALONG_A_STAR, unit_cell
from mfdask.crystal.point_groups import space_group_class
from mfdask.errors import WarnedNote, warn
from mfdask.io.ebsd import phases
from mfdask.io.ebsd.hdf5 import access
from mfdask.io.ebsd.phases import Phase
from mfdask.io.ebsd.scan import PointBatch, Scan, checked_raster_size, raster_coordinates
from mfdask.io.options import ReadOptions

_TITLES = {"phi1": "phi1", "Phi": "PHI", "phi2": "phi2", "phase": "Phase"}
# These give the positions of the beam, the sample and the pattern centre, and are not qualities.
_GEOMETRY_TITLES = ("X BEAM", "Y BEAM", "X SAMPLE", "Y SAMPLE", "Z SAMPLE", "PCX", "PCY", "DD")


def scan_name(group: Any) -> str | None:
    datasets = (access.find_dataset(group, f"EBSD/Data/{title}") for title in ("phi1", "PHI"))
    return str(group.name) if all(dataset is not None for dataset in datasets) else None


def read_scan(group: Any, options: ReadOptions) -> Scan:
    ebsd = group["EBSD"]
    shape = access.required_dataset(ebsd, "Data/phi1").shape[:1]
    columns = {
        name: access.as_column(access.required_dataset(ebsd, f"Data/{title}"), shape)
        for name, title in _TITLES.items()
    }
    not_qualities = [*_TITLES.values(), *_GEOMETRY_TITLES]
    columns |= access.quality_columns(ebsd, "Data", shape=shape, skip=not_qualities)
    size = {
        "x": access.read_number(ebsd, "Header/NCOLS"),
        "y": access.read_number(ebsd, "Header/NROWS"),
    }
    step: dict[str, Any] = {
        axis: access.read_number(ebsd, f"Header/{axis.upper()}STEP") for axis in "xy"
    }
    beam = {axis: _beam_positions(group, axis.upper()) for axis in "xy"}
    has_positions = all(dataset is not None for dataset in beam.values())
    # The header is checked in either case, because its step turns pixels into lengths.
    raster_size = checked_raster_size(0 if has_positions else shape[0], size, step)
    if has_positions:
        columns |= {axis: access.as_column(dataset, shape) for axis, dataset in beam.items()}
    finish = partial(_finish, has_positions=has_positions, raster_size=raster_size)
    phase_groups = access.numbered_groups(ebsd, "Header/Phases")
    declared = [_read_phase(number, entry) for number, entry in phase_groups.items()]
    if not declared:
        raise access.no_phases_error(ebsd)
    note = f"Bruker's crystal frame is not confirmed; {X_ALONG_A_STAR} was assumed."
    if options.symmetry is None and any(phase.laue == "-3m" for phase in declared):
        note = WarnedNote(note)
        warn(
            "Bruker's crystal frame is not confirmed, and it matters for Laue class -3m; Oxford's "
            "frame was assumed; to choose the two-fold axis, give -3m:x or -3m:y in --symmetry"
        )
    return Scan(
        format="Bruker HDF5",
        phases=declared,
        files=[access.stored_points(columns, shape, finish)],
        angle_unit="degrees",
        crystal_frame=X_ALONG_A_STAR,
        size=size,
        cell_size=step,
        units=access.column_units(columns),
        # A region of interest is smaller than the header's grid without being cut off.
        complete=has_positions,
        notes=[note],
    )


def _finish(
    batch: PointBatch, start: int, stop: int, *, has_positions: bool, raster_size: dict[str, int]
) -> PointBatch:
    if not has_positions:
        one_pixel = {"x": 1.0, "y": 1.0}
        batch.columns |= raster_coordinates(start, stop, size=raster_size, step=one_pixel)
    return batch


def _beam_positions(group: Any, axis: str) -> Any:
    """Return the dataset of the beam's X or Y, in pixels of the electron image, or None."""
    return access.find_dataset(
        group,
        f"EBSD/Data/{axis} BEAM",
        f"EBSD/SEM/I{axis}",
        f"EBSD/SEM/SEM I{axis}",
        f"SEM/I{axis}",
        f"SEM/SEM I{axis}",
    )


def _read_phase(number: int, entry: Any) -> Phase:
    # "IT" is the space group's number in the International Tables.
    space_group = phases.valid_space_group(access.read_number(entry, "IT"))
    return Phase(
        number,
        name=phases.clean_text(access.read_text(entry, "Name", "Formula")),
        laue=space_group_class(space_group),
        lattice=unit_cell(access.read_numbers(entry, "LatticeConstants")),
        space_group=space_group,
    )
