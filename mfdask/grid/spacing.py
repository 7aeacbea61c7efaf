"""The spacing of a grid, as the coordinates of an xarray object state it."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from mfdask.grid.dimensions import spatial_axis
from mfdask.grid.georeference import stated_transform, to_crs_unit, unit_of_crs
from mfdask.grid.units import millimetres, short_unit


def coordinate(
    dim: str, size: int, step: float, unit: object, start: float = 0.0
) -> tuple[str, Any, dict[str, str]]:
    """Return an evenly spaced coordinate as the (dimension, values, attributes) of xarray."""
    short = short_unit(unit)
    return dim, start + step * np.arange(size), {"units": short} if short else {}


def spacing(array: xr.DataArray, dim: str) -> tuple[float, str]:
    """Return the mean step along `dim` and its unit, or (1, "") if the coordinates have none."""
    if dim not in array.coords or array[dim].dtype.kind not in "iuf" or array.sizes[dim] < 2:
        return 1.0, ""
    values = array[dim].values
    step = abs(float(values[-1]) - float(values[0])) / (len(values) - 1)
    unit = str(array[dim].attrs.get("units", ""))
    if not millimetres(unit) and spatial_axis(array, dim) in ("X", "Y"):
        factor = to_crs_unit(array, dim)
        step, unit = step * factor, unit if unit and factor == 1 else unit_of_crs(array)
    return (step, unit) if 0 < step < np.inf else (1.0, "")


def pixel_size(array: xr.DataArray, dims: Sequence[str]) -> tuple[float, str]:
    """Return the area or volume of a pixel and its unit, which is that of the first axis.

    It is one pixel unless all axes are lengths or share a unit. Those of length 1 do not count.
    """
    long = [dim for dim in dims if array.sizes[dim] > 1]
    transform = stated_transform(array)
    if len(long) == 2 and transform and not set(long) & set(array.coords) and unit_of_crs(array):
        # A rotated grid has no coordinates along its axes.
        area = transform[1] * transform[5] - transform[2] * transform[4]
        return abs(area), f"{unit_of_crs(array)}^2"
    steps = [spacing(array, dim) for dim in long]
    units = ["degree" if unit.lower().startswith("degree") else unit for _, unit in steps]
    size = math.prod(step for step, _ in steps)
    lengths = [length for unit in units if (length := millimetres(unit))]
    if lengths and len(lengths) == len(units):
        size *= math.prod(length / lengths[0] for length in lengths)
    elif len(set(units)) != 1 or not units[0]:
        return 1.0, "pixels"
    return size, f"{units[0]}^{len(units)}"
