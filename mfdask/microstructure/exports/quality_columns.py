"""Adds quality columns to a cleaned EBSD map. A result lacks them, so its input is read again."""

import logging
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.crystal.quaternions import INVERSE, multiply
from mfdask.crystal.symmetry import rotations
from mfdask.errors import InputError
from mfdask.grain_finding.status import KEPT
from mfdask.io.arrays.computing import on_boxes
from mfdask.io.arrays.region import cut, parse_region
from mfdask.io.options import ReadOptions
from mfdask.jobs.arrays import as_array, as_dask

log = logging.getLogger(__name__)


def with_qualities(result: xr.Dataset) -> xr.Dataset:
    """Return the result with its input's quality columns as coordinates, if the input is intact."""
    path = result.attrs["input"]
    grid = result["status"]
    if not path:
        return result
    try:
        field = as_array(path, ReadOptions(**result.attrs["input_options"]))
        region = parse_region(result.attrs.get("region"), field.sizes)
        field = cut(field, region, list(map(str, field.dims[:-1])))
        if field.shape[:-1] != grid.shape or not _has_the_kept_points(field, result):
            raise InputError(f"{path} is now another map")
    except InputError as error:
        log.warning(f"The cleaned map gets no quality columns: {error}")
        return result
    return result.assign_coords(
        {
            name: column.variable
            for name, column in field.coords.items()
            if column.dims == grid.dims and name not in result.variables
        }
    )


def _has_the_kept_points(field: xr.DataArray, result: xr.Dataset) -> bool:
    """Return whether the points that cleaning left alone are still the same in `field`."""
    ndim = field.ndim - 1
    arrays = [as_dask(each, ndim) for each in (field, result["orientation"], result["status"])]
    return all(list(on_boxes(partial(_are_the_same, _turns(result)), arrays, ndim=ndim)))


def _turns(result: xr.Dataset) -> NDArray[np.float64]:
    """Return the rotations from a point of the result to the input's, if `parents` turned it."""
    if (relationship := result.attrs.get("fitted_relationship")) is None:
        return np.zeros((0, 4))
    classes = sorted(set(result.attrs["manifold_settings"]["symmetry"]))
    return multiply(np.array(relationship), np.vstack(list(map(rotations, classes))))


def _are_the_same(
    turns: NDArray[Any], _: object, now: NDArray[Any], before: NDArray[Any], status: NDArray[Any]
) -> bool:
    now, before = now[..., :4], before[..., :4]
    # Two unit quaternions are the same rotation if their dot product is 1 or -1.
    least = (1 - 1e-5) * (now * now).sum(axis=-1) ** 0.5
    differs = ~(abs((now * before).sum(axis=-1)) > least) & (status == KEPT)
    differences, least = multiply(before[differs] * INVERSE, now[differs]), least[differs]
    is_turned = np.zeros(len(least), np.bool_)
    for turn in turns:
        is_turned |= abs(differences @ turn) > least
    return bool(is_turned.all())
