"""The position of a grid on the Earth, in the form of the CF conventions and of rioxarray.

A *grid mapping* is a scalar coordinate whose attributes state the coordinate reference system
(CRS). A *transform* has GDAL's six numbers: the x of the grid's corner and its steps along a row
and a column, and then the same for y.
"""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

from mfdask.errors import warn
from mfdask.grid.dimensions import cf_axis, spatial_axis

Transform = tuple[float, ...]

# The grid mapping of a rotated GeoTIFF has its rows and columns here, so that a crop is noticed.
SHAPE_KEY = "grid_shape"
_CRS_KEYS = ("crs_wkt", "spatial_ref", "grid_mapping_name", "geotiff_keys", "GeoTransform")


def is_grid_mapping(variable: xr.Variable) -> bool:
    return not variable.ndim and any(key in variable.attrs for key in _CRS_KEYS)


def stated_grid_mapping(array: xr.DataArray) -> str | None:
    """Return the name that an array gives for its grid mapping, which it may have lost."""
    stated = array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping")
    # The long form is "crs: x y".
    return str(stated).partition(":")[0].strip() if stated else None


def grid_mapping_of(array: xr.DataArray) -> Hashable | None:
    """Return the name of an array's grid mapping, or None if it has none."""
    names = [name for name, each in array.coords.variables.items() if is_grid_mapping(each)]
    stated = stated_grid_mapping(array)
    return stated if stated in names else next(iter(names), None)


def with_grid_mapping(array: xr.DataArray, dataset: xr.Dataset) -> xr.DataArray:
    """Attach the grid mapping to a variable, if its Dataset has that as a data variable."""
    name = stated_grid_mapping(array)
    if name in dataset.data_vars and not dataset[name].ndim:
        return array.assign_coords({name: dataset.variables[name]})
    return array


def wkt_of(array: xr.DataArray) -> str | None:
    """Return the CRS as well-known text, if the grid mapping has that."""
    name = grid_mapping_of(array)
    attrs = {} if name is None else array.coords[name].attrs
    return str(attrs.get("crs_wkt") or attrs.get("spatial_ref") or "") or None


def unit_of_crs(array: xr.DataArray) -> str:
    """Return the unit of x and y that the CRS states, or "" if there is none."""
    # A vertical system may follow, and has a unit of its own.
    horizontal = re.split(r"VERT_?C", wkt_of(array) or "")[0]
    units = re.findall(r'UNIT\[\s*"([^"]+)"', horizontal)
    return str(units[-1]) if units else ""


def map_dims(array: xr.DataArray) -> tuple[Hashable, Hashable] | None:
    """Return the dimensions along y and x, or None unless the array lies on the Earth."""
    axes = {spatial_axis(array, dim): dim for dim in array.dims}
    if "Y" not in axes or "X" not in axes:
        return None
    has_degrees = all(
        dim in array.coords
        and (
            str(dim).lower().startswith(("lat", "lon"))
            or (cf_axis(array, dim) and "degree" in str(array[dim].attrs.get("units")))
        )
        for dim in (axes["Y"], axes["X"])
    )
    return (axes["Y"], axes["X"]) if has_degrees or grid_mapping_of(array) is not None else None


def stated_transform(array: xr.DataArray) -> Transform | None:
    """Return the transform in the grid mapping. It is out of date if the array was cropped."""
    name = grid_mapping_of(array)
    stated = "" if name is None else array.coords[name].attrs.get("GeoTransform", "")
    try:
        numbers = tuple(map(float, stated.split() if isinstance(stated, str) else stated))
    except (ValueError, TypeError):
        return None
    return numbers if len(numbers) == 6 and np.isfinite(numbers).all() else None


def transform_of(array: xr.DataArray) -> Transform | None:
    """Return the transform of an array on the Earth, or None if its pixels are uneven."""
    dims = map_dims(array)
    stated = stated_transform(array)
    if dims is None:
        return None
    if not all(dim in array.coords for dim in dims):
        return _rotated_transform(array, dims, stated)
    x0, dx, _, y0, _, dy = stated or (0, np.nan, 0, 0, 0, np.nan)
    y = _corner_and_step(array[dims[0]].values, corner=y0, step=dy)
    x = _corner_and_step(array[dims[1]].values, corner=x0, step=dx)
    return x and y and (x[0], x[1], 0.0, y[0], 0.0, y[1])


def with_current_transform(array: xr.DataArray) -> xr.DataArray:
    """Correct the stated transform of an array that was cropped, thinned or flipped."""
    stated, name = stated_transform(array), grid_mapping_of(array)
    if stated is None or map_dims(array) is None or (current := transform_of(array)) == stated:
        return array
    mapping = array.coords[name].variable.copy()
    mapping.attrs = {k: v for k, v in mapping.attrs.items() if k not in ("GeoTransform", SHAPE_KEY)}
    if current:
        mapping.attrs["GeoTransform"] = " ".join(map(repr, current))
    elif SHAPE_KEY in array.coords[name].attrs:
        warn("a rotated map has been cropped, so its position is lost; crop it with rioxarray")
    return array.assign_coords({name: mapping})


def _rotated_transform(
    array: xr.DataArray, dims: tuple[Hashable, Hashable], stated: Transform | None
) -> Transform | None:
    """Return the transform of a grid without coordinates along y and x.

    rioxarray gives such a grid the position of every pixel, as ``xc`` and ``yc``.
    """
    shape = [array.sizes[dim] for dim in dims]
    if not stated or not all(
        n in array.coords and {*array[n].dims} == {*dims} for n in ("xc", "yc")
    ):
        name = grid_mapping_of(array)
        whole = shape if name is None else array.coords[name].attrs.get(SHAPE_KEY, shape)
        return stated if list(whole) == shape else None
    numbers: list[float] = []
    for name, (_, *steps) in (("xc", stated[:3]), ("yc", stated[3:])):
        places = array[name].variable.transpose(*dims)
        first, ends = float(places[0, 0]), (float(places[0, -1]), float(places[-1, 0]))
        axes = zip(ends, shape[::-1], steps, strict=True)
        steps = [(end - first) / (size - 1) if size > 1 else step for end, size, step in axes]
        numbers += [first - sum(steps) / 2, *steps]
    return stated if np.allclose(numbers, stated, rtol=1e-12, atol=1e-9) else tuple(numbers)


def _corner_and_step(centres: np.ndarray, *, corner: float, step: float) -> Transform | None:
    """Return where an axis begins, and its step. The given ones are kept if they fit exactly."""
    if centres.dtype.kind not in "iuf":
        return None
    places = np.arange(len(centres)) + 0.5
    rounding = 4 * float(np.spacing(np.abs(centres).max()))
    if np.abs(corner + step * places - centres).max() <= rounding:
        return corner, step
    if len(centres) > 1:
        step = (float(centres[-1]) - float(centres[0])) / (len(centres) - 1)
    corner = float(centres[0]) - step / 2
    is_even = np.abs(corner + step * places - centres).max() <= 0.01 * abs(step) + rounding
    return (corner, step) if step and is_even else None
