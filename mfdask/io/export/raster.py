"""A field as image formats see it: planes of rows of pixels."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from mfdask.grid.units import MILLIMETRES, short_unit
from mfdask.io.export.staging import lazy_values


@dataclass(frozen=True)
class ExportAxis:
    """Where an axis starts and how far it steps. `unit` is a key of MILLIMETRES, or None."""

    start: float = 0.0
    step: float = 1.0
    unit: str | None = None


def axis_of(array: xr.DataArray, dim: Hashable) -> ExportAxis | None:
    """None unless the coordinate `dim` is there and evenly spaced."""
    if dim not in array.coords or array[dim].dtype.kind not in "iuf":
        return None
    positions = array[dim].to_numpy().astype(float).ravel()
    step = (positions[-1] - positions[0]) / (len(positions) - 1) if len(positions) > 1 else 1.0
    if not step or not np.isfinite(positions).all():
        return None
    if not np.allclose(np.diff(positions), step, rtol=0.01, atol=0):
        return None
    unit = short_unit(array[dim].attrs.get("units"))
    return ExportAxis(float(positions[0]), float(step), unit if unit in MILLIMETRES else None)


def grid_dims(array: xr.DataArray, order: str) -> list[Hashable]:
    """The grid's dimensions: in `order` if they are all named x, y or z, or else as they come."""
    dims = [dim for dim in array.dims if dim not in array.attrs["point_dims"]]
    return [dim for dim in order if dim in dims] if set(dims) <= set(order) else dims


def image_axes(array: xr.DataArray) -> list[ExportAxis]:
    """The two or three axes of `image_values`."""
    axes = [axis_of(array, dim) or ExportAxis() for dim in grid_dims(array, "zyx")]
    return [ExportAxis()] * (2 - len(axes)) + axes


def image_values(array: xr.DataArray) -> da.Array:
    """The values on the axes (z,) y, x, channel."""
    grid, point = grid_dims(array, "zyx"), array.attrs["point_dims"]
    values = lazy_values(array.variable.transpose(*grid, *point))
    values = values if point else values[..., None]
    return values[None] if len(grid) == 1 else values


def with_alpha(field: xr.DataArray) -> tuple[da.Array, bool]:
    """As `image_values`, with the mask of a grey or RGB image as one more channel."""
    values = image_values(field)
    if values.dtype.kind == "b":
        values = values.astype(np.uint8)
    if "mask" not in field.coords or values.shape[-1] not in (1, 3):
        return values, False
    grid = grid_dims(field, "zyx")
    mask = field.coords["mask"].variable.set_dims({dim: field.sizes[dim] for dim in grid})
    inside = image_values(xr.DataArray(mask, attrs={"point_dims": []}))
    opaque: Any = 1 if values.dtype.kind == "f" else np.iinfo(values.dtype).max
    alpha = (inside != 0).astype(values.dtype) * values.dtype.type(opaque)
    return da.concatenate([values, alpha], axis=-1).rechunk({-1: -1}), True
