"""Where a grid lies. Every writer, and every second file of a job, goes by `position_of`.

A reader states the position with the field's coordinates, so it stays true when a user crops or
flips the field. Two things can stand beside the coordinates:

- The attribute ``affine`` takes the indices of a scan's file to RAS coordinates. The coordinates x,
  y and z are then distances along the file's axes, from its first voxel.
- A grid mapping puts the grid on the Earth. `georeference` describes it.

The *world* has three axes. In a scan they are ITK's, which point to the subject's left, to the back
and upwards (LPS). Otherwise they are the coordinates x, y and z.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.grid.dimensions import spatial_axis
from mfdask.grid.georeference import map_dims, to_crs_unit, transform_of, unit_of_crs
from mfdask.grid.units import MILLIMETRES, millimetres, short_unit

# This matrix also takes RAS to LPS.
LPS_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])
# A reader sets this attribute to False if its file gives the size of the pixels, but no origin.
HAS_ORIGIN = "has_origin"
POSITION_ATTRS = ("affine", HAS_ORIGIN)


@dataclass(frozen=True)
class EvenAxis:
    """The coordinate of the first pixel along an axis, and the distance between pixels.

    `unit` is a key of `MILLIMETRES`, or None if the unit is not a known length.
    """

    start: float = 0.0
    step: float = 1.0
    unit: str | None = None


def even_axis(array: xr.DataArray, dim: Hashable) -> EvenAxis | None:
    """Return the axis along `dim`, or None unless it has coordinates that are evenly spaced."""
    if dim not in array.coords or array[dim].dtype.kind not in "iuf" or array[dim].ndim > 1:
        return None
    positions = array[dim].to_numpy().astype(float).ravel()
    step = (positions[-1] - positions[0]) / (len(positions) - 1) if len(positions) > 1 else 1.0
    if not step or not np.isfinite(positions).all():
        return None
    rounding = 2 * float(np.spacing(np.abs(array[dim].to_numpy()).max()))
    if not np.allclose(np.diff(positions), step, rtol=0.01, atol=rounding):
        return None
    unit = short_unit(array[dim].attrs.get("units"))
    return EvenAxis(float(positions[0]), float(step), unit if unit in MILLIMETRES else None)


@dataclass(frozen=True, eq=False)
class Position:
    """The place in the world of three axes of a grid. The grid may lack some of them."""

    dims: tuple[Hashable | None, ...]
    affine: NDArray[np.float64]  # 4 x 4: from the indices along `dims` to the centre of a pixel
    is_stated: tuple[bool, ...]  # for each of `dims`; the others count pixels from 0
    units: tuple[str | None, ...]  # of each axis of the world
    space: Literal["scan", "map", "plain"]
    has_origin: bool

    @property
    def sizes(self) -> NDArray[np.float64]:
        """The distance between pixels along each of `dims`."""
        return np.asarray(np.linalg.norm(self.affine[:3, :3], axis=0))

    @property
    def directions(self) -> NDArray[np.float64]:
        """A unit vector along each of `dims`, as columns."""
        return self.affine[:3, :3] / self.sizes

    @property
    def has_length(self) -> bool:
        """Whether any axis has a known unit of length."""
        return any(map(millimetres, self.units))

    def in_units(self, units: Sequence[str | None]) -> "Position":
        """Convert each axis of the world, if both its unit and the new one are lengths."""
        affine, converted = self.affine.copy(), list(self.units)
        for axis, (old, new) in enumerate(zip(self.units, units, strict=True)):
            if (size := millimetres(old)) and (new_size := millimetres(new)):
                affine[axis] *= size / new_size
                converted[axis] = new
        return replace(self, affine=affine, units=tuple(converted))


def scan_affine(attrs: Any) -> NDArray[np.float64] | None:
    """Return the attribute ``affine``, unless another program has used that name otherwise."""
    try:
        affine = np.array(attrs.get("affine"), float).reshape(4, 4)
    except (TypeError, ValueError):
        return None
    return affine if np.isfinite(affine).all() and np.linalg.det(affine[:3, :3]) else None


def position_of(array: xr.DataArray, dims: Sequence[Hashable | None] | None = None) -> Position:
    """Return where up to three dimensions of an array lie.

    By default these are the ones that run along x, y and z. Of given `dims`, those whose names and
    attributes state no direction take the remaining axes of the world, in their order.
    """
    if dims is None:
        # A dimension goes before a scalar coordinate, which says where a slice was taken.
        scalars = [name for name, each in array.coords.variables.items() if not each.ndim]
        along = {spatial_axis(array, name): name for name in (*scalars, *array.dims)}
        dims = [along.get(letter) for letter in "XYZ"]
    dims = (*dims, None, None, None)[:3]
    world_axes = _world_axes(array, dims)
    base, space = np.eye(4), "plain"
    units: list[str | None] = [None] * 3
    on_map = map_dims(array) or ()
    is_placed = [False] * 3  # whether `base` alone places an axis of the world
    if (scan := scan_affine(array.attrs)) is not None:
        base, space, is_placed = LPS_TO_RAS @ scan, "scan", [True] * 3
    elif on_map:
        space = "map"
        units[:2] = [short_unit(unit_of_crs(array))] * 2
        if not set(on_map) <= set(array.coords) and (transform := transform_of(array)):
            base[:2, [3, 0, 1]] = np.reshape(transform, (2, 3))
            base[:2, 3] += base[:2, :2].sum(axis=1) / 2
            is_placed[:2] = True, True
    crop = np.zeros((4, 4))  # from the array's indices to what `base` takes
    crop[3, 3] = 1
    is_stated = []
    for slot, (dim, world) in enumerate(zip(dims, world_axes, strict=True)):
        axis = even_axis(array, dim)
        is_stated.append(axis is not None or (is_placed[world] and dim not in array.coords))
        step, start = 1.0, 0.0
        if axis and space == "scan":
            step, start = _in_voxels(axis, float(np.linalg.norm(base[:3, world])))
            step = step if array.sizes.get(dim, 1) > 1 else 1.0
            units = [axis.unit] * 3 if axis.unit else units
        elif axis and not is_placed[world]:
            factor = to_crs_unit(array, dim) if dim in on_map else 1.0
            step, start = axis.step * factor, axis.start * factor
            units[world] = units[world] or axis.unit
        crop[world, [slot, 3]] = step, start
    # Adding 0.0 turns -0.0 into 0.0.
    affine = base @ crop + 0.0
    has_origin = bool(array.attrs.get(HAS_ORIGIN, True) or affine[:3, 3].any())
    return Position(dims, affine, tuple(is_stated), tuple(units), space, has_origin)  # type: ignore[arg-type]


def _world_axes(array: xr.DataArray, dims: Sequence[Hashable | None]) -> list[int]:
    """Return the axis of the world, or of a scan's file, along which each dimension runs."""
    letters = [dim and spatial_axis(array, dim) for dim in dims]
    letters = [each if letters.count(each) == 1 else None for each in letters]
    free = (letter for letter in "XYZ" if letter not in letters)
    return ["XYZ".index(str(letter or next(free))) for letter in letters]


def _in_voxels(axis: EvenAxis, voxel_size: float) -> tuple[float, float]:
    """Return the step and the start of an axis of a scan, without the rounding errors of a crop."""
    exact = np.array([axis.step, axis.start]) / voxel_size
    step, start = np.where(np.abs(exact - np.rint(exact)) < 1e-4, np.rint(exact), exact)
    return float(step), float(start)
