"""Preparing a field for formats that describe a block of equal cells: .vti and .dream3d."""

import math
from dataclasses import dataclass

import dask.array as da
import numpy as np
import xarray as xr

from mfdask.errors import InputError
from mfdask.grid.position import EvenAxis, even_axis
from mfdask.grid.units import micrometres
from mfdask.io.arrays.blockwise import select
from mfdask.io.arrays.lazy import lazy_values
from mfdask.io.export.raster import ordered_grid_dims


@dataclass(frozen=True)
class CellGrid:
    """The cells of a field, with coordinates that grow along every axis. A map is one cell thick.

    On a hexagonal grid, a point becomes two cells that are half a step wide, so the shifted rows
    stay in their place. The half cells that would stick out at the two sides are left out.
    """

    dims: tuple[str, ...]  # the field's own, the slowest first
    axes: tuple[EvenAxis, ...]  # of these dimensions, in one unit
    sizes: tuple[int, ...]
    hexagonal: str | None

    @classmethod
    def of(cls, array: xr.DataArray) -> "CellGrid":
        hexagonal = array.attrs.get("hexagonal")
        dims = tuple(map(str, ordered_grid_dims(array, "" if hexagonal else "zyx")))
        axes = [_axis(array, dims, n) for n in range(len(dims))]
        if all(axis.unit for axis in axes):
            unit = axes[-1].unit
            factors = [(micrometres(axis.unit) or 1) / (micrometres(unit) or 1) for axis in axes]
            pairs = zip(axes, factors, strict=True)
            axes = [EvenAxis(a.start * factor, a.step * factor, unit) for a, factor in pairs]
        return cls(dims, tuple(axes), tuple(array.sizes[dim] for dim in dims), hexagonal)

    @property
    def unit(self) -> str | None:
        """The unit of length as a key of `MILLIMETRES`, or None if it is not known."""
        return self.axes[-1].unit if all(axis.unit for axis in self.axes) else None

    @property
    def counts(self) -> list[int]:
        """The numbers of cells along x, y and z."""
        x, *rest = (*self.sizes[::-1], 1, 1)[:3]
        return [2 * x - 1 if self.hexagonal else x, *rest]

    @property
    def spacing(self) -> list[float]:
        """The sides of a cell along x, y and z."""
        steps = [abs(axis.step) for axis in self.axes[::-1]]
        x, *rest = (*steps, steps[0], steps[0])[:3]
        return [x / 2 if self.hexagonal else x, *rest]

    @property
    def corner(self) -> list[float]:
        """The x, y and z of the block's first corner. The points lie in the middle of cells."""
        pairs = zip(self.axes[::-1], self.sizes[::-1], strict=True)
        lowest = [min(a.start, a.start + a.step * (n - 1)) - abs(a.step) / 2 for a, n in pairs]
        x, *rest = (*lowest, 0.0, 0.0)[:3]
        # The half cells of a hexagonal grid begin at its first point, and not before it.
        return [x + self.spacing[0] if self.hexagonal and self.axes[-1].step > 0 else x, *rest]

    def values(self, variable: xr.Variable) -> da.Array:
        """Return a variable on the axes z, y, x and those of one value, of which there is one."""
        values = lazy_values(variable.transpose(*self.dims, ...))
        ndim = len(self.dims)
        if values.ndim == ndim:
            values = select(values, ..., None)
        if self.hexagonal:
            values = self._in_half_cells(values)
        if any(axis.step < 0 for axis in self.axes):
            values = values[tuple(slice(None, None, -1 if a.step < 0 else 1) for a in self.axes)]
        return select(values, *[None] * (3 - ndim))

    def _in_half_cells(self, values: da.Array) -> da.Array:
        x = len(self.dims) - 1
        doubled = da.repeat(values, 2, axis=x)
        rows = da.arange(values.shape[x - 1], chunks=(values.chunks[x - 1],))
        is_shifted = (rows % 2 == int(self.hexagonal == "odd"))[:, *[None] * (values.ndim - x)]
        before = [slice(None)] * x
        return da.where(is_shifted, doubled[*before, :-1], doubled[*before, 1:])


def _axis(array: xr.DataArray, dims: tuple[str, ...], index: int) -> EvenAxis:
    """Return an axis from its coordinates. One that has none counts pixels."""
    dim = dims[index]
    axis = even_axis(array, dim)
    if axis is None and dim in array.coords and array[dim].dtype.kind in "iuf":
        raise InputError(
            f"the coordinates along {dim} are not evenly spaced, as the cells of this format must "
            "be; correct them, or drop them"
        )
    if axis is None:
        is_of_close_rows = array.attrs.get("hexagonal") and index == len(dims) - 2
        return EvenAxis(step=math.sqrt(3) / 2 if is_of_close_rows else 1.0)
    # A single coordinate gives no step, but the file's header may state one.
    stated = np.ravel(array.attrs.get("step", ()))
    is_stated = array.sizes[dim] == 1 and len(stated) == len(dims)
    step = float(stated[index]) if is_stated else axis.step
    return EvenAxis(axis.start, float(f"{step:.12g}"), axis.unit)
