"""Conversions between orientation fields and orix's CrystalMap.

orix holds the inverse of a field's quaternion, which is the rotation from specimen to crystal. Its
crystal frame has x along a and z along c* in every phase.
"""

from collections.abc import Callable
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
from mfdask.io.ebsd.field import build_field
from mfdask.io.ebsd.phases import Phase
from mfdask.io.ebsd.scan import ANGLES, Records, Scan, quality_names
from mfdask.io.ebsd.writers.raster import RasterView
from mfdask.io.options import ReadOptions

_CONJUGATE = np.array([1, -1, -1, -1])
# orix has 2/m only with c unique, so the other settings get the group of their rotations.
_ORIX_POINT_GROUPS = {"2/m:x": "211", "2/m:y": "121", "2/m:z": "2/m", "-3m:x": "-3m"}


def is_crystal_map(candidate: object) -> bool:
    """Return whether an object is an orix CrystalMap, without importing orix."""
    classes = type(candidate).__mro__
    return any(c.__name__ == "CrystalMap" and c.__module__.startswith("orix") for c in classes)


def from_crystal_map(
    xmap: Any, *, symmetry: str | None = None, crystal_frame: str = X_ALONG_A
) -> xr.DataArray:
    """Convert an orix CrystalMap to a lazy orientation field.

    Parameters
    ----------
    xmap
        The CrystalMap, on a square or a hexagonal grid. If it has several rotations for each
        point, the first is taken. Its properties with one number for each point become qualities.
    symmetry
        The Laue class of each phase, as in ``"m-3m,6/mmm"``, or one class for all phases. By
        default the classes follow from the point groups of the map's phases.
    crystal_frame
        The crystal frame that the map's rotations refer to: ``"x||a"``, which is orix's own, or
        ``"x||a*"``. orix does not convert the angles that it loads, so pass ``"x||a*"`` for a map
        that it read from a .ctf. The two-fold axes of class -3m depend on the frame.

    Returns
    -------
    xarray.DataArray
        The field, with the dimensions (y, x, component). The components are w, x, y, z and the
        phase, which counts from 1. All five are NaN at unindexed points.

    Raises
    ------
    InputError
        If `xmap` is not a CrystalMap, if it has no points or they lie on no grid, or if the
        symmetry of a phase is not known.

    Examples
    --------
    >>> from orix.crystal_map import CrystalMap
    >>> from mfdask.io.ebsd.crystal_map import from_crystal_map
    >>> xmap = CrystalMap.empty((3, 4))
    >>> field = from_crystal_map(xmap, symmetry="m-3m")
    >>> dict(field.sizes)
    {'y': 3, 'x': 4, 'component': 5}
    >>> field.attrs["manifold_settings"]
    {'symmetry': ['m-3m']}
    """
    if not is_crystal_map(xmap):
        raise InputError(f"xmap must be an orix CrystalMap, not {type(xmap).__name__}")
    if crystal_frame not in (X_ALONG_A, X_ALONG_A_STAR):
        raise unknown_choice("crystal frame", crystal_frame, (X_ALONG_A, X_ALONG_A_STAR))
    if not xmap.size:
        raise InputError("the crystal map has no points")
    to_micrometres = micrometres(str(xmap.scan_unit))
    declared = [_from_orix_phase(int(i), phase) for i, phase in xmap.phases if i >= 0]
    scan = Scan(
        format="orix CrystalMap",
        phases=declared or [Phase(0, name="", laue=None)],
        files=[Records(None, xmap.size, _reader_of(xmap, to_micrometres or 1.0))],
        angle_unit="radians",
        crystal_frame=crystal_frame,
        complete=True,
        length_unit="µm" if to_micrometres else "px",
    )
    return build_field(scan, ReadOptions(symmetry=symmetry))


def to_crystal_map(field: xr.DataArray) -> Any:
    """Convert a 2-D orientation field to an orix CrystalMap, which is held in memory.

    Parameters
    ----------
    field
        The field, as `mfdask.open` returns it for an EBSD map. Its attributes must give the Laue
        class of each phase. Of a 3-D field, pass one slice, such as ``field.isel(z=0)``.

    Returns
    -------
    orix.crystal_map.CrystalMap
        The map, converted to orix's crystal frame. Its phase ids count from 0, and unindexed
        points have the id -1. The field's qualities become its properties.

    Raises
    ------
    InputError
        If orix is not installed, or if `field` is not a 2-D field of orientations with a known
        symmetry.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> from mfdask.io.ebsd.crystal_map import to_crystal_map
    >>> quaternions = np.tile([1.0, 0.0, 0.0, 0.0], (3, 4, 1))
    >>> attrs = {"manifold": "orientation", "manifold_settings": {"symmetry": ["m-3m"]}}
    >>> field = xr.DataArray(quaternions, dims=("y", "x", "component"), attrs=attrs)
    >>> xmap = to_crystal_map(field)
    >>> xmap.shape
    (3, 4)
    >>> xmap.phases[0].point_group.name
    'm-3m'
    """
    try:
        orix = import_module("orix.crystal_map")
    except ImportError as error:
        raise InputError("a CrystalMap needs orix: pip install orix") from error
    from orix.quaternion import Rotation

    declared, frame_rotations = frames.convert_phases(frames.phases_of(field), lambda _: X_ALONG_A)
    if field.ndim != 3:
        raise InputError("a CrystalMap has two dimensions; choose a slice, as in field.isel(z=0)")
    field = field.compute()
    raster = RasterView(field)
    quaternions, numbers = frames.convert_orientations(
        field.values.reshape(-1, field.shape[-1]), frame_rotations
    )
    positions = raster.grid.positions(np.arange(len(numbers)))
    if "mask" in raster.column_names:
        in_domain = raster.column("mask").values.ravel() != 0
    else:
        in_domain = np.ones(len(numbers), bool)
    # A square grid keeps its empty cells, because orix takes the map's shape from the points.
    kept = in_domain if raster.hexagonal else slice(None)
    qualities = [name for name in raster.column_names if name != "mask"]
    return orix.CrystalMap(
        Rotation(quaternions[kept] * _CONJUGATE),
        phase_id=np.where(in_domain, numbers - 1, -1)[kept],
        x=positions["x"][kept],
        y=positions["y"][kept],
        phase_list=orix.PhaseList({phase.number - 1: _to_orix_phase(phase) for phase in declared}),
        prop={name: raster.column(name).values.ravel()[kept] for name in qualities},
        scan_unit="um" if raster.in_micrometres else "px",
        is_in_data=in_domain[kept],
    )


def _reader_of(xmap: Any, length_factor: float) -> Callable[[slice], Any]:
    """Return the function that gives the columns of some points of a CrystalMap."""
    count = xmap.size
    # If a point has several matching rotations, the first is the best.
    quaternions = xmap.rotations.data.reshape(count, -1, 4)[:, 0]
    columns = {"phase": xmap.phase_id}
    for axis, values in {"x": xmap.x, "y": xmap.y}.items():
        columns[axis] = np.zeros(count) if values is None else values * length_factor
    for name, title in zip(quality_names(map(str, xmap.prop)), xmap.prop, strict=True):
        values = np.asarray(xmap.prop[title])
        if name and values.shape == (count,) and values.dtype.kind in "biuf":
            columns[name] = values

    def read(part: slice) -> Any:
        # These points stay on the driver, so this function need not be picklable.
        angles = dict(zip(ANGLES, to_euler(quaternions[part] * _CONJUGATE), strict=True))
        return angles | {name: values[part] for name, values in columns.items()}

    return read


def _from_orix_phase(number: int, phase: Any) -> Phase:
    cell = unit_cell(phase.structure.lattice.abcABG())
    symbol = "" if phase.point_group is None else phase.point_group.name
    space_group = None if phase.space_group is None else phase.space_group.number
    return Phase(
        number,
        name=phases.clean_text(phase.name),
        laue=class_in_cell(symbol, cell),
        lattice=cell,
        space_group=phases.valid_space_group(space_group),
    )


def _to_orix_phase(phase: Phase) -> Any:
    from diffpy.structure import Lattice, Structure
    from orix import crystal_map
    from orix.quaternion import symmetry

    group: Any = _ORIX_POINT_GROUPS.get(str(phase.laue), phase.laue)
    if group == "-3m:y":
        # orix has no name for this setting, so the group is built from its generators.
        group = symmetry.Symmetry.from_generators(symmetry.C3, symmetry.C2y, symmetry.Ci)
        group.name = "-31m"
    structure = Structure(lattice=Lattice(*phase.lattice or ()))
    return crystal_map.Phase(phase.title, point_group=group, structure=structure)
