"""Reading the image geometries of DREAM3D, in its versions 6 and 7 (SIMPL) and NX."""

from functools import partial
from typing import Any

import numpy as np

from mfdask.crystal.cells import X_ALONG_A, unit_cell
from mfdask.errors import InputError, format_shape
from mfdask.io.ebsd import edax
from mfdask.io.ebsd.hdf5 import access, h5oina
from mfdask.io.ebsd.phases import Phase, clean_text
from mfdask.io.ebsd.scan import PointBatch, Raster, Scan, Step
from mfdask.io.options import ReadOptions

# These are in the order of the codes in CrystalStructures, which count from 0.
LAUE_CLASSES = ("6/mmm", "m-3m", "6/m", "m-3", "-1", "2/m", "mmm", "4/m", "4/mmm", "-3", "-3m")
_ANGLE_TITLES = ("EulerAngles", "Euler Angles", "Eulers")
_NOT_QUALITIES = ("Phases", "Phase", "Mask", "X Position", "Y Position", "X", "Y", "Z")


def scan_name(group: Any) -> str | None:
    angles = access.find_dataset(group, *_ANGLE_TITLES)
    # The mean angles of grains have the same title, but lie on no grid.
    if angles is None or angles.ndim != 4 or not _read_geometry(group.parent, "DIMENSIONS"):
        return None
    return str(group.name).split("/", 2)[-1]


def read_scan(group: Any, options: ReadOptions) -> Scan:
    columns = access.angle_columns(access.required_dataset(group, *_ANGLE_TITLES), ndim=4)
    shape = columns["phi1"].shape
    size = _geometry_by_axis(group.parent, "DIMENSIONS")
    step = _geometry_by_axis(group.parent, "SPACING")
    origin = _geometry_by_axis(group.parent, "ORIGIN")
    # A single slice needs no step along z, so an unusable one must not refuse the file.
    if shape[0] == 1:
        step["z"] = 1.0
    raster = Raster.of(0, size, step)
    if tuple(raster.size.values()) != shape[::-1]:
        raise InputError(
            f"the image geometry has {format_shape(raster.size.values())} cells, but there are "
            f"Euler angles for {format_shape(shape[::-1])}; write the file again from DREAM3D"
        )
    for name, titles in {"phase": ("Phases", "Phase"), "mask": ("Mask",)}.items():
        if (dataset := access.find_dataset(group, *titles)) is not None:
            columns[name] = access.as_column(dataset, shape)
    columns |= access.quality_columns(group, None, shape=shape, skip=_NOT_QUALITIES)
    # DREAM3D copies the columns of an .h5oina file unchanged, and keeps their names.
    from_h5oina = access.find_dataset(group, "Mean Angular Deviation") is not None
    # DREAM3D's origin is the corner of the first cell, and a point lies in the middle of one.
    first_point = {axis: (origin[axis] or 0) + step[axis] / 2 for axis in "xyz"}
    steps: list[Step] = [raster, partial(_finish, first_point), edax.marking(options)]
    steps += [h5oina.to_ctf_error_codes] if from_h5oina else []
    return Scan(
        format="DREAM3D",
        phases=_declared_phases(group.parent),
        files=[access.StoredPoints(columns, *steps)],
        angle_unit="radians",
        crystal_frame=X_ALONG_A,
        step=step,
        units=(h5oina.DEFAULT_UNITS if from_h5oina else {}) | access.column_units(columns),
    )


def _finish(first_point: dict[str, float], batch: PointBatch) -> None:
    for axis, start in first_point.items():
        batch.columns[axis] += start
    # DREAM3D's mask is a threshold on quality. The points that fail it were measured, so they
    # are unindexed and not masked.
    if "mask" in batch.columns:
        batch.set_unindexed(batch.columns.pop("mask") == 0)
    if "phase" in batch.columns:
        batch.set_unindexed(batch.columns["phase"] == 0)


def _read_geometry(container: Any, name: str) -> list[Any]:
    """Return the x, y and z of an entry of the geometry, or an empty list if it is missing."""
    # NX keeps the geometry in attributes, and the earlier versions in a group.
    if f"_{name}" in container.attrs:
        return [float(str(value)) for value in np.ravel(container.attrs[f"_{name}"])]
    return access.read_numbers(container, f"_SIMPL_GEOMETRY/{name}")


def _geometry_by_axis(container: Any, name: str) -> dict[str, Any]:
    """Return an entry of the geometry for each axis, with 0 for a missing value."""
    return dict(zip("xyz", [*_read_geometry(container, name), 0, 0, 0], strict=False))


def _declared_phases(container: Any) -> list[Phase]:
    """Return the phases in the first group that lists any. DREAM3D calls it the ensemble data."""
    for ensemble in access.subgroups(container).values():
        codes = access.read_numbers(ensemble, "CrystalStructures")
        names = access.read_texts(ensemble, "MaterialName", "PhaseName")
        constants = access.read_numbers(ensemble, "LatticeConstants")
        # Entry 0 is a placeholder for unindexed points.
        if len(codes) > 1:
            return [
                Phase(
                    i,
                    name=clean_text(names[i]) if i < len(names) else "",
                    laue=_class_of_code(codes[i]),
                    lattice=unit_cell(constants[6 * i : 6 * i + 6]),
                )
                for i in range(1, len(codes))
            ]
    return []


def _class_of_code(code: float | None) -> str | None:
    if code is not None and code in range(len(LAUE_CLASSES)):
        return LAUE_CLASSES[int(code)]
    return None
