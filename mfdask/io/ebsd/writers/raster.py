"""The grid and the columns of an orientation field, as a list of points needs them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.grid.units import micrometres
from mfdask.io.ebsd.axis import ScanAxis
from mfdask.io.ebsd.qualities import DIMENSIONLESS, with_qualities_in_degrees


@dataclass(frozen=True)
class RasterGrid:
    """The positions of a field's cells, which are numbered in raster order (x fastest)."""

    axes: dict[str, ScanAxis]
    hexagonal: str | None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.count for axis in self.axes.values())

    @property
    def position_decimals(self) -> int:
        """The number of decimals that gives every position to a ten-thousandth of a step."""
        smallest_step = min(abs(axis.step) for axis in self.axes.values())
        return min(max(5, 4 - math.floor(math.log10(smallest_step))), 14)

    def is_shifted(self, rows: Any) -> Any:
        """Return whether each of these rows of a hexagonal grid lies half a step to the right."""
        return rows % 2 == (1 if self.hexagonal == "odd" else 0)

    def positions(self, cells: NDArray[np.int64]) -> dict[str, NDArray[np.float64]]:
        """Return the coordinates along each axis of cells that are numbered in raster order."""
        indices = dict(zip(self.axes, np.unravel_index(cells, self.shape), strict=True))
        positions = {
            name: axis.origin + axis.step * indices[name] for name, axis in self.axes.items()
        }
        if self.hexagonal:
            positions["x"] += abs(self.axes["x"].step) / 2 * self.is_shifted(indices["y"])
        return positions


class RasterView:
    """An orientation field as a list of points in raster order, which is what a writer needs."""

    def __init__(self, field: xr.DataArray) -> None:
        self.field = with_qualities_in_degrees(field)
        self.dims = field.dims[:-1]
        self.shape = field.shape[:-1]
        self.hexagonal: str | None = field.attrs.get("hexagonal")
        self.column_names = [
            str(name)
            for name, coord in field.coords.items()
            if set(coord.dims) == set(self.dims) and coord.dtype.kind in "biuf"
        ]
        """The names of the mask and the qualities that the field has."""
        self.in_micrometres = all(self._to_micrometres(dim) is not None for dim in self.dims)
        """Whether every axis has a unit of length. Such axes are converted to µm."""
        axes = {name: self._axis(i) for i, name in enumerate("zyx"[-len(self.dims) :])}
        self.grid = RasterGrid(axes, self.hexagonal)

    def _to_micrometres(self, dim: Any) -> float | None:
        return micrometres(str(self.field[dim].attrs.get("units", "")))

    def _axis(self, index: int) -> ScanAxis:
        """Return an axis from its coordinates, or else from the attribute ``step``."""
        dim, count = self.dims[index], self.shape[index]
        steps = self.field.attrs.get("step") or ()
        if len(steps) >= len(self.dims):
            # A slice of a 3-D field still has three steps, so they are counted from the end.
            step = float(steps[index - len(self.dims)])
        else:
            step = math.sqrt(3) / 2 if self.hexagonal and dim == self.dims[-2] else 1.0
        if dim not in self.field.coords:
            return ScanAxis(0.0, step, count)
        if self.field[dim].dtype.kind not in "iuf":
            raise InputError(
                f"the coordinates along {dim} are not numbers; replace them by positions, or drop "
                "them"
            )
        values = self.field[dim].values.astype(np.float64) * (self._to_micrometres(dim) or 1.0)
        if count > 1:
            step = float(f"{(values[-1] - values[0]) / (count - 1):.9g}")
        axis = ScanAxis(float(values[0]), step, count)
        if not np.abs(axis.positions() - values).max() < 0.05 * abs(step):
            raise InputError(
                f"the coordinates along {dim} are not evenly spaced, as those of an EBSD map must "
                "be; correct them, or drop them"
            )
        return axis

    def is_dimensionless(self, name: str) -> bool:
        """Return whether the field has this quality as a plain number, where an angle is usual."""
        return name in self.column_names and self.field[name].attrs.get("units") == DIMENSIONLESS

    def column(self, name: str) -> xr.Variable:
        """Return the mask or a quality, with the shape of the grid."""
        return self.field[name].variable.transpose(*self.dims)
