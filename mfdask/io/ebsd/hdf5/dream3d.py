"""DREAM3D's image geometries, of versions 6 and 7 (SIMPL) and NX."""

from typing import Any

import numpy as np

from mfdask.crystal.cells import X_ALONG_A, unit_cell
from mfdask.errors import InputError, format_shape
from mfdask.io.ebsd import edax, phases
from mfdask.io.ebsd.field import angle_unit
from mfdask.io.ebsd.hdf5 import access, h5oina
from mfdask.io.ebsd.phases import Phase
from mfdask.io.ebsd.scan import Points, Scan, as_declared, as_found, check_raster, raster
from mfdask.io.options import ReadOptions

_CLASSES = ("6/mmm", "m-3m", "6/m", "m-3", "-1", "2/m", "mmm", "4/m", "4/mmm", "-3", "-3m")
_ANGLES = ("EulerAngles", "Euler Angles", "Eulers")
_NOT_QUALITIES = ("Phases", "Phase", "Mask", "X Position", "Y Position", "X", "Y", "Z")


def name_of(group: Any) -> str | None:
    angles = access.dataset(group, *_ANGLES)
    # A grain's mean angles go by the same name, but lie on no grid.
    if angles is None or angles.ndim != 4 or not _geometry(group.parent, "DIMENSIONS"):
        return None
    return str(group.name).split("/", 2)[-1]


def scan(group: Any, options: ReadOptions) -> Scan:
    sources = access.components(access.required(group, *_ANGLES), 4)
    shape = sources["phi1"][0].shape[:3]
    size, step, origin = (
        dict(zip("xyz", _geometry(group.parent, name) + [0] * 3, strict=False))
        for name in ("DIMENSIONS", "SPACING", "ORIGIN")
    )
    if shape[0] == 1:
        step["z"] = 1.0
    cells = check_raster(0, size, step)
    if tuple(cells.values()) != shape[::-1]:
        raise InputError(
            f"the geometry has {format_shape(cells.values())} cells, but the angles "
            f"{format_shape(shape[::-1])}"
        )
    for name, titles in {"phase": ("Phases", "Phase"), "mask": ("Mask",)}.items():
        if (found := access.dataset(group, *titles)) is not None:
            sources[name] = access.column(found, shape)
    sources |= access.qualities(group, None, shape, _NOT_QUALITIES)
    radians = angle_unit(options) != "degrees"
    # DREAM3D copies the columns of an .h5oina file unchanged, and keeps their names.
    from_h5oina = access.dataset(group, "Mean Angular Deviation") is not None

    def finish(points: Points, start: int, stop: int) -> Points:
        for axis, values in raster(start, stop, cells, step).items():
            points.columns[axis] = values + (origin[axis] or 0)
        # DREAM3D's mask is a threshold on quality: the points were measured, and failed.
        if "mask" in points.columns:
            points.unindex(points.columns.pop("mask") == 0)
        if "phase" in points.columns:
            points.unindex(points.columns["phase"] == 0)
        if from_h5oina and "error" in points.columns:
            points.columns["error"] = h5oina.channel_errors(points.columns["error"])
        return edax.mark_unindexed(points, radians=radians)

    declared = _phases(group.parent)
    return Scan(
        "DREAM3D",
        declared,
        access.batches(sources, shape, finish),
        "radians",
        X_ALONG_A,
        step=step,
        units=(h5oina.UNITS if from_h5oina else {}) | access.units(sources),
        numbering=as_declared if declared else as_found(options.symmetry),
    )


def _geometry(container: Any, name: str) -> list[Any]:
    """Three numbers in x, y, z order, or none."""
    if f"_{name}" in container.attrs:
        return [float(str(value)) for value in np.ravel(container.attrs[f"_{name}"])]
    return access.numbers(container, f"_SIMPL_GEOMETRY/{name}")


def _phases(container: Any) -> list[Phase]:
    for ensemble in access.groups(container).values():
        codes = access.numbers(ensemble, "CrystalStructures")
        names = access.texts(ensemble, "MaterialName", "PhaseName") + [""] * len(codes)
        constants = access.numbers(ensemble, "LatticeConstants")
        # Entry 0 is a placeholder for unindexed points.
        if len(codes) > 1:
            return [
                Phase(
                    i,
                    phases.tidy(names[i]),
                    _CLASSES[int(code)] if code is not None and code in range(11) else None,
                    unit_cell(constants[6 * i : 6 * i + 6]),
                )
                for i, code in enumerate(codes)
                if i
            ]
    return []
