"""Reading orix's crystal maps, in its own HDF5 files and inside those of kikuchipy."""

from typing import Any

import numpy as np

from mfdask.crystal.cells import X_ALONG_A, unit_cell
from mfdask.crystal.point_groups import class_in_cell, space_group_class
from mfdask.grid.units import micrometres
from mfdask.io.ebsd import phases
from mfdask.io.ebsd.hdf5 import access
from mfdask.io.ebsd.phases import Phase
from mfdask.io.ebsd.scan import ANGLES, PointBatch, Scan, scaling
from mfdask.io.options import ReadOptions

_PATH_IN_KIKUCHIPY = "/EBSD/CrystalMap/crystal_map"
_NOT_QUALITIES = (*ANGLES, "x", "y", "z", "id", "phase_id", "is_in_data")


def scan_name(group: Any) -> str | None:
    if any(access.find_dataset(group, path) is None for path in ("data/phi1", "data/phase_id")):
        return None
    return str(group.name).removesuffix(_PATH_IN_KIKUCHIPY)


def read_scan(group: Any, options: ReadOptions) -> Scan:
    phase_ids = access.required_dataset(group, "data/phase_id")
    shape = phase_ids.shape[:1]
    columns = {"phase": access.as_column(phase_ids, shape)}
    for name in ANGLES:
        dataset = access.required_dataset(group, f"data/{name}")
        # If a point has several matching rotations, the first is the best.
        if dataset.ndim == 2 and dataset.shape[:1] == shape and dataset.size:
            columns[name] = access.StoredColumn(dataset, component=0)
        else:
            columns[name] = access.as_column(dataset, shape)
    for name in ("x", "y", "z", "is_in_data"):
        dataset = access.find_dataset(group, f"data/{name}")
        # A single 0 stands for an axis that the map lacks.
        if dataset is not None and dataset.size > 1:
            columns[name] = access.as_column(dataset, shape)
    columns |= access.quality_columns(group, "data", shape=shape, skip=_NOT_QUALITIES)
    to_micrometres = micrometres(access.read_text(group, "header/scan_unit"))
    # kikuchipy's steps are in µm even where the crystal map was left at orix's default unit.
    in_pixels = not to_micrometres and not group.name.endswith(_PATH_IN_KIKUCHIPY)
    length_factor = to_micrometres or 1.0
    declared = access.read_phases(group, "header/phases", _read_phase)
    return Scan(
        format="orix or kikuchipy HDF5",
        phases=declared or [Phase(0, name="", laue=None)],
        files=[access.StoredPoints(columns, _finish, scaling(dict.fromkeys("xyz", length_factor)))],
        angle_unit="radians",
        crystal_frame=X_ALONG_A,
        step={
            axis: (access.read_number(group, f"header/{axis}_step") or 0) * length_factor
            for axis in "xyz"
        },
        complete=True,
        units=access.column_units(columns),
        length_unit="px" if in_pixels else "µm",
    )


def _finish(batch: PointBatch) -> None:
    for axis in "xy":
        batch.columns.setdefault(axis, np.zeros(len(batch.numbers)))
    if "is_in_data" in batch.columns:
        batch.keep(batch.columns.pop("is_in_data") != 0)


def _read_phase(number: int, entry: Any) -> Phase:
    cell = unit_cell(access.read_numbers(entry, "structure/lattice/abcABG"))
    space_group = phases.valid_space_group(access.read_number(entry, "space_group"))
    laue = class_in_cell(access.read_text(entry, "point_group"), cell)
    return Phase(
        number,
        name=phases.clean_text(access.read_text(entry, "name")),
        laue=laue or space_group_class(space_group),
        lattice=cell,
        space_group=space_group,
    )
