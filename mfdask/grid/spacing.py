"""The spacing of a grid, as the coordinates of an xarray object state it."""

from typing import Any

import numpy as np
import xarray as xr

from mfdask.grid.units import short_unit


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
    return (step, str(array[dim].attrs.get("units", ""))) if 0 < step < np.inf else (1.0, "")
