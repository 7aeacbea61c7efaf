"""Reading the HDF5 files that Bruker's ESPRIT exports."""

from dataclasses import replace
from typing import Any

from mfdask.crystal.cells import X_ALONG_A_STAR, unit_cell
from mfdask.crystal.point_groups import space_group_class
from mfdask.errors import WarnedNote, warn
from mfdask.io.ebsd import phases
from mfdask.io.ebsd.hdf5 import access
from mfdask.io.ebsd.phases import Phase
from mfdask.io.ebsd.scan import Raster, Scan
from mfdask.io.options import ReadOptions

_TITLES = {"phi1": "phi1", "Phi": "PHI", "phi2": "phi2", "phase": "Phase"}
# These give the positions of the beam, the sample and the pattern centre, and are not qualities.
_GEOMETRY_TITLES = ("X BEAM", "Y BEAM", "X SAMPLE", "Y SAMPLE", "Z SAMPLE", "PCX", "PCY", "DD")


def scan_name(group: Any) -> str | None:
    datasets = (access.find_dataset(group, f"EBSD/Data/{title}") for title in ("phi1", "PHI"))
    return str(group.name) if all(dataset is not None for dataset in datasets) else None


def read_scan(group: Any, options: ReadOptions) -> Scan:
    ebsd = group["EBSD"]
    columns = access.listed_columns(ebsd, _TITLES, skip=_GEOMETRY_TITLES)
    shape = columns["phi1"].shape
    size = {
        "x": access.read_number(ebsd, "Header/NCOLS"),
        "y": access.read_number(ebsd, "Header/NROWS"),
    }
    beam = {axis: _beam_positions(group, axis.upper()) for axis in "xy"}
    has_positions = all(dataset is not None for dataset in beam.values())
    # The header is checked in either case, because its step turns pixels into lengths.
    step = access.read_by_axis(ebsd, "Header/{}STEP")
    raster = Raster.of(0 if has_positions else shape[0], size, step)
    if has_positions:
        columns |= {axis: access.as_column(dataset, shape) for axis, dataset in beam.items()}
    steps = [] if has_positions else [replace(raster, step={"x": 1.0, "y": 1.0})]
    declared = access.read_phases(ebsd, "Header/Phases", _read_phase)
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
        files=[access.StoredPoints(columns, *steps)],
        angle_unit="degrees",
        crystal_frame=X_ALONG_A_STAR,
        size=size,
        cell_size=raster.step,
        units=access.column_units(columns),
        # A region of interest is smaller than the header's grid without being cut off.
        complete=has_positions,
        notes=[note],
    )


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
