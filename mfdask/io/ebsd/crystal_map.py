"""To and from orix's CrystalMap.

orix holds the inverse of a field's quaternion, the rotation from specimen to crystal, and puts
x along a and z along c* in every phase.
"""

from collections.abc import Iterator
from importlib import import_module
from typing import Any

import numpy as np
import xarray as xr

from mfdask.crystal.cells import X_ALONG_A, X_ALONG_A_STAR, unit_cell
from mfdask.crystal.euler import to_euler
from mfdask.crystal.point_groups import class_in_cell
from mfdask.errors import InputError, unknown_choice
from mfdask.grid.units import micrometres
from mfdask.io.ebsd import frames, phases
from mfdask.io.ebsd.field import as_field
from mfdask.io.ebsd.phases import Phase
from mfdask.io.ebsd.scan import ANGLES, BATCH, Points, Scan, numbered_from, quality_names
from mfdask.io.ebsd.writers.raster import Raster
from mfdask.io.options import ReadOptions

_CONJUGATE = np.array([1, -1, -1, -1])
# orix names the centrosymmetric monoclinic group only with c unique.
_POINT_GROUPS = {"2/m:x": "211", "2/m:y": "121", "2/m:z": "2/m", "-3m:x": "-3m"}


def is_crystal_map(candidate: object) -> bool:
    """Whether this is orix's CrystalMap, without importing orix."""
    kinds = type(candidate).__mro__
    return any(k.__name__ == "CrystalMap" and k.__module__.startswith("orix") for k in kinds)


def from_crystal_map(
    xmap: Any, *, symmetry: str | None = None, crystal_frame: str = X_ALONG_A
) -> xr.DataArray:
    """The field of a CrystalMap.

    orix does not convert the angles that it loads. For a map that it read from a .ctf, pass
    ``crystal_frame="x||a*"``; the two-fold axes of class -3m depend on it.
    """
    if not is_crystal_map(xmap):
        raise InputError(f"expected an orix CrystalMap, not {type(xmap).__name__}")
    if crystal_frame not in (X_ALONG_A, X_ALONG_A_STAR):
        raise unknown_choice("crystal frame", crystal_frame, (X_ALONG_A, X_ALONG_A_STAR))
    if not xmap.size:
        raise InputError("the crystal map has no points")
    scale = micrometres(str(xmap.scan_unit))
    declared = [_phase(int(number), phase) for number, phase in xmap.phases if number >= 0]
    scan = Scan(
        "orix CrystalMap",
        declared or [Phase(0, "", None)],
        _batches(xmap, scale or 1.0),
        "radians",
        crystal_frame,
        complete=True,
        length_unit="µm" if scale else "px",
    )
    return as_field(scan, ReadOptions(symmetry=symmetry))


def to_crystal_map(field: xr.DataArray) -> Any:
    """A 2-D field as a CrystalMap, in memory. Phase ids count from 0; -1 is unindexed."""
    try:
        orix = import_module("orix.crystal_map")
    except ImportError as error:
        raise InputError("a CrystalMap needs orix: pip install orix") from error
    from orix.quaternion import Rotation

    declared, turns = frames.in_frames(frames.phases_of(field), lambda _: X_ALONG_A)
    if field.ndim != 3:
        raise InputError("a CrystalMap has two dimensions; choose a slice, as in field.isel(z=0)")
    field = field.compute()
    raster = Raster(field)
    quaternions, numbers = frames.turned(field.values.reshape(-1, field.shape[-1]), turns)
    columns = raster.positions(np.arange(len(numbers)))
    inside = raster.on_grid("mask").ravel() != 0 if "mask" in raster.names else numbers >= 0
    # A square grid keeps its empty cells, as orix takes the map's shape from the points.
    kept = inside if raster.hexagonal else slice(None)
    return orix.CrystalMap(
        Rotation(quaternions[kept] * _CONJUGATE),
        phase_id=np.where(inside, numbers - 1, -1)[kept],
        x=columns["x"][kept],
        y=columns["y"][kept],
        phase_list=orix.PhaseList({p.number - 1: _orix_phase(p) for p in declared}),
        prop={n: raster.on_grid(n).ravel()[kept] for n in raster.names if n != "mask"},
        scan_unit="um" if raster.in_micrometres else "px",
        is_in_data=inside[kept],
    )


def _batches(xmap: Any, scale: float) -> Iterator[Points]:
    count = xmap.size
    # Of several matches a point, the first is the best.
    quaternions = xmap.rotations.data.reshape(count, -1, 4)[:, 0]
    columns = {"phase": xmap.phase_id}
    for axis, values in {"x": xmap.x, "y": xmap.y}.items():
        columns[axis] = np.zeros(count) if values is None else values * scale
    for name, title in zip(quality_names(map(str, xmap.prop)), xmap.prop, strict=True):
        values = np.asarray(xmap.prop[title])
        if name and values.shape == (count,) and values.dtype.kind in "biuf":
            columns[name] = values
    for start in range(0, count, BATCH):
        part = slice(start, start + BATCH)
        angles = dict(zip(ANGLES, to_euler(quaternions[part] * _CONJUGATE), strict=True))
        yield Points(angles | {n: v[part] for n, v in columns.items()}, numbered_from(start))


def _phase(number: int, phase: Any) -> Phase:
    cell = unit_cell(phase.structure.lattice.abcABG())
    symbol = "" if phase.point_group is None else phase.point_group.name
    group = None if phase.space_group is None else phases.space_group(phase.space_group.number)
    return Phase(number, phases.tidy(phase.name), class_in_cell(symbol, cell), cell, group)


def _orix_phase(phase: Phase) -> Any:
    from diffpy.structure import Lattice, Structure
    from orix import crystal_map
    from orix.quaternion import symmetry

    group: Any = _POINT_GROUPS.get(str(phase.laue), phase.laue)
    if group == "-3m:y":
        group = symmetry.Symmetry.from_generators(symmetry.C3, symmetry.C2y, symmetry.Ci)
        group.name = "-31m"
    structure = Structure(lattice=Lattice(*phase.lattice or ()))
    return crystal_map.Phase(phase.title, point_group=group, structure=structure)
