"""The position of a grid on the Earth, in the form of the CF conventions and of rioxarray.

A *grid mapping* is a scalar coordinate whose attributes state the coordinate reference system
(CRS). A *transform* has GDAL's six numbers: the x of the grid's corner and its steps along a row
and a column, and then the same for y.
"""

import json
from collections.abc import Hashable
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from mfdask.errors import warn
from mfdask.grid.dimensions import cf_axis, spatial_axis
from mfdask.grid.units import millimetres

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
    return with_crs_of(array, dataset.attrs)


def with_crs_of(array: xr.DataArray, attrs: Any) -> xr.DataArray:
    """Give a map a grid mapping if it has only the attribute ``crs``, as stackstac's maps do."""
    is_flat = {"X", "Y"} <= {spatial_axis(array, dim) for dim in array.dims}
    if "crs" not in attrs or not is_flat or grid_mapping_of(array) is not None:
        return array
    if not (crs := _parsed(str(attrs["crs"]))):
        return array
    wkt = crs.to_wkt()
    return array.assign_coords(spatial_ref=((), 0, {"crs_wkt": wkt, "spatial_ref": wkt}))


def _mapping_attrs(array: xr.DataArray) -> dict[Any, Any]:
    name = grid_mapping_of(array)
    return {} if name is None else array.coords[name].attrs


def wkt_of(array: xr.DataArray) -> str | None:
    """Return the CRS as well-known text, or None if the grid mapping states no valid one."""
    attrs = _mapping_attrs(array)
    if stated := attrs.get("crs_wkt") or attrs.get("spatial_ref"):
        return str(stated)
    if "grid_mapping_name" not in attrs:
        return None
    return _wkt_from_cf(json.dumps(attrs, default=lambda value: np.asarray(value).tolist()))


@lru_cache
def _wkt_from_cf(attrs: str) -> str | None:
    from pyproj import CRS

    try:
        return str(CRS.from_cf(json.loads(attrs)).to_wkt())
    except (RuntimeError, ValueError, KeyError, TypeError):
        return None


def unit_of_crs(array: xr.DataArray) -> str:
    """Return the unit of x and y that the CRS states, or "" if there is none."""
    crs = _parsed(wkt_of(array))
    return str(crs.axis_info[0].unit_name) if crs and crs.axis_info else ""


@lru_cache
def _parsed(text: str | None) -> Any:
    if not text:
        return None
    from pyproj import CRS

    try:
        return CRS.from_user_input(text)
    except RuntimeError:
        return None


def to_crs_unit(array: xr.DataArray, dim: Hashable) -> float:
    """Return the factor that takes the coordinates along x or y to the unit of the CRS."""
    unit = str(array[dim].attrs.get("units", "")).lower()
    length = millimetres(unit)
    if unit in ("rad", "radian", "radians", "microradian"):
        # A geostationary satellite states the angles at which it scans.
        height = float(np.ravel(_mapping_attrs(array).get("perspective_point_height", 0))[0])
        length = height * (1e-3 if unit == "microradian" else 1e3)
    wanted = millimetres(unit_of_crs(array))
    return length / wanted if length and wanted else 1.0


def is_in_degrees(array: xr.DataArray) -> bool:
    """Return whether x and y are a longitude and a latitude."""
    unit = unit_of_crs(array)
    return unit.lower().startswith("degree") if unit else _has_degrees(array)


def crs_of(array: xr.DataArray) -> Any:
    """Return the CRS as pyproj's object, or None. Degrees without one are taken as WGS 84."""
    return _parsed(wkt_of(array) or ("OGC:CRS84" if _has_degrees(array) else None))


def reprojection_between(source: xr.DataArray, target: xr.DataArray) -> Any:
    """Return pyproj's transformer between two maps, or None unless they differ in their CRS."""
    if wkt_of(source) == wkt_of(target) or not all(systems := (crs_of(source), crs_of(target))):
        return None
    is_assumed = not (wkt_of(source) and wkt_of(target))
    is_alike = is_assumed and all(crs.is_geographic and not crs.is_derived for crs in systems)
    if is_alike or systems[0].equals(systems[1], ignore_axis_order=True):
        return None
    from pyproj import Transformer

    try:
        return Transformer.from_crs(*systems, always_xy=True)
    except RuntimeError:
        warn(f"there is no way from the CRS {systems[0].name} to {systems[1].name}")
        return None


def map_dims(array: xr.DataArray) -> tuple[Hashable, Hashable] | None:
    """Return the dimensions along y and x, or None unless the array lies on the Earth."""
    axes = {spatial_axis(array, dim): dim for dim in array.dims}
    if "Y" not in axes or "X" not in axes:
        return None
    is_projected = all(
        dim in array.coords and str(array[dim].attrs.get("standard_name")).startswith("projection")
        for dim in (axes["Y"], axes["X"])
    )
    is_map = is_projected or _has_degrees(array) or grid_mapping_of(array) is not None
    return (axes["Y"], axes["X"]) if is_map else None


def _has_degrees(array: xr.DataArray) -> bool:
    """Return whether the coordinates' names or units say that they are longitude and latitude."""
    axes = {spatial_axis(array, dim): dim for dim in array.dims}
    return all(
        dim in array.coords
        and (
            str(dim).lower().startswith(("lat", "lon"))
            or (cf_axis(array, dim) and "degree" in str(array[dim].attrs.get("units")))
        )
        for dim in (axes.get("Y"), axes.get("X"))
    )


def stated_transform(array: xr.DataArray) -> Transform | None:
    """Return the transform in the grid mapping. It is out of date if the array was cropped."""
    stated = _mapping_attrs(array).get("GeoTransform", "")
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
    y = _corner_and_step(array, dims[0], corner=y0, step=dy)
    x = _corner_and_step(array, dims[1], corner=x0, step=dx)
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
        return stated if list(_mapping_attrs(array).get(SHAPE_KEY, shape)) == shape else None
    numbers: list[float] = []
    for name, (_, *steps) in (("xc", stated[:3]), ("yc", stated[3:])):
        places = array[name].variable.transpose(*dims)
        first, ends = float(places[0, 0]), (float(places[0, -1]), float(places[-1, 0]))
        axes = zip(ends, shape[::-1], steps, strict=True)
        steps = [(end - first) / (size - 1) if size > 1 else step for end, size, step in axes]
        numbers += [first - sum(steps) / 2, *steps]
    return stated if np.allclose(numbers, stated, rtol=1e-12, atol=1e-9) else tuple(numbers)


def _corner_and_step(
    array: xr.DataArray, dim: Hashable, *, corner: float, step: float
) -> Transform | None:
    """Return where an axis begins, and its step. The given ones are kept if they fit exactly."""
    if array[dim].dtype.kind not in "iuf":
        return None
    centres = array[dim].values * to_crs_unit(array, dim)
    places = np.arange(len(centres)) + 0.5
    rounding = 4 * float(np.spacing(np.abs(centres).max()))
    if np.abs(corner + step * places - centres).max() <= rounding:
        return corner, step
    if len(centres) > 1:
        step = (float(centres[-1]) - float(centres[0])) / (len(centres) - 1)
    corner = float(centres[0]) - step / 2
    is_even = np.abs(corner + step * places - centres).max() <= 0.01 * abs(step) + rounding
    return (corner, step) if step and is_even else None
