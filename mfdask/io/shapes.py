"""Reading marks or a mask from the polygons, lines and points in a GeoJSON file."""

import json
import logging
import os
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError, whole_number
from mfdask.grid.boxes import Box, extent
from mfdask.grid.georeference import crs_of, is_in_degrees
from mfdask.grid.position import position_of
from mfdask.io.arrays.lazy import lazy_array
from mfdask.io.text import open_text
from mfdask.storage import Location
from mfdask.storage.input_files import register_input

log = logging.getLogger(__name__)

# The first of these properties that any feature has holds the class. QuPath writes the first.
_CLASS_KEYS = ["classification", "class", "label", "class_id", "classid", "classvalue"]
_CLASS_KEYS += ["class_name", "classname", "category"]
# These often tell single shapes apart, so they count only if there is no other property.
_NAME_KEYS = ["name", "id", "fid"]
# The shapes that QuPath writes have this property, or else name their plane.
_QUPATH_KEY = "objecttype"
# How deeply the positions of each kind of geometry are nested.
_DEPTHS = {"Point": 0, "MultiPoint": 1, "LineString": 1, "MultiLineString": 2, "Polygon": 2}
_DEPTHS["MultiPolygon"] = 3
_CHUNK_SIDE = 512
_LARGEST_NUMBER = 2**14


@dataclass(frozen=True)
class Shapes:
    """The shapes of a file, drawn on the grid of a field."""

    # Each pixel's class from 0, or -1. It has the length 1 along an axis of a mask's copies.
    image: da.Array
    numbers: list[int]  # of the classes
    names: list[str] | None  # of the classes, unless the file gives numbers


@dataclass(frozen=True)
class _Shape:
    kind: str
    parts: Any  # nested lists with an array of (x, y) positions at each end
    properties: dict[str, Any]  # with keys in lower case
    feature: int  # counted from 1

    def moved(self, function: Any) -> "_Shape":
        """Return the shape with `function(x, y)` in place of its positions."""
        return replace(self, parts=_mapped(function, self.parts))


def is_geojson(given: Any) -> bool:
    """Return whether a user has given the path of such a file."""
    is_path = isinstance(given, str | os.PathLike)
    return is_path and os.fspath(given).lower().endswith((".geojson", ".json"))


def read_shapes(path: Any, grid: xr.DataArray, *, classes: bool) -> Shapes:
    """Read a file. Without `classes`, all shapes are of one class, and lie in every slice."""
    content = _load(Location.of(path))
    dims = _plane_dims(grid)
    shapes = _shapes_in(content)
    is_qupath = any(_QUPATH_KEY in shape.properties for shape in shapes)
    shapes = _in_pixels(content, shapes, grid, dims, is_qupath)
    values: list[Any] = _classes(shapes) if classes else [1] * len(shapes)
    found = sorted(set(values))
    others = [dim for dim in grid.dims if dim not in dims and grid.sizes[dim] > 1]
    others = [dim for dim in others if classes or any(_index(s, dim) is not None for s in shapes)]
    drawn = [
        (shape, found.index(value), [_checked_index(shape, grid, dim, is_qupath) for dim in others])
        for shape, value in zip(shapes, values, strict=True)
    ]
    if not _meet_grid(shapes, grid, dims).any():
        raise InputError("all of its shapes lie outside the field")
    shape = [size if dim in (*dims, *others) else 1 for dim, size in grid.sizes.items()]
    chunks = [_CHUNK_SIDE if dim in dims else 1 for dim in grid.dims]
    axes = [grid.dims.index(dim) for dim in (*others, *dims[::-1])]
    read = partial(_draw, drawn=drawn, ends=_ends(shapes), axes=axes)
    image = lazy_array(read, shape, np.int16, chunks=chunks, location=path)
    if isinstance(found[0], str):
        return Shapes(image, list(range(1, len(found) + 1)), found)
    return Shapes(image, found, None)


def _load(file: Location) -> Any:
    if not (file.is_local and file.path.is_file()):
        raise InputError("no such file")
    register_input(file)
    try:
        with open_text(file.path) as text:
            return json.load(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not valid JSON: {error}") from None


def _shapes_in(content: Any) -> list[_Shape]:
    features = content.get("features", [content]) if isinstance(content, dict) else content
    shapes = []
    for number, feature in enumerate(features if isinstance(features, list) else (), 1):
        try:
            geometry = feature.get("geometry", feature) or {"geometries": []}
            properties = {key.lower(): v for key, v in (feature.get("properties") or {}).items()}
            if plane := geometry.get("plane"):
                # QuPath states the slice and the time here.
                properties = {"z": plane.get("z"), "time": plane.get("t")} | properties
                properties.setdefault(_QUPATH_KEY, None)
            for part in geometry.get("geometries", [geometry]):
                if nested := part["coordinates"]:
                    parts = _positions(nested, _DEPTHS[part["type"]], part["type"])
                    shapes.append(_Shape(part["type"], parts, properties, number))
        except (AttributeError, KeyError, TypeError, ValueError, IndexError):
            raise InputError(f"feature {number} has no valid GeoJSON geometry") from None
    if not shapes:
        raise InputError("it holds no polygon, line or point of GeoJSON")
    return shapes


def _positions(nested: Any, depth: int, kind: str) -> Any:
    if depth > 1 and nested:
        return [_positions(each, depth - 1, kind) for each in nested]
    points = np.array([each[:2] for each in nested] if depth else nested[:2], float)
    least = 4 if "Polygon" in kind else 2 if "Line" in kind else 0
    if points.shape[-1] != 2 or len(points) < least or not np.isfinite(points).all():
        raise ValueError
    return points


def _mapped(function: Any, parts: Any) -> Any:
    if isinstance(parts, list):
        return [_mapped(function, part) for part in parts]
    return np.stack(function(parts[..., 0], parts[..., 1]), axis=-1)


def _as_lists(parts: Any) -> Any:
    return list(map(_as_lists, parts)) if isinstance(parts, list) else parts.tolist()


def _bounds(parts: Any) -> NDArray[Any]:
    """Return the least x and y of some positions, and then the greatest."""
    if isinstance(parts, np.ndarray):
        ends = np.tile(parts.reshape(-1, 2), 2)
    else:
        ends = np.array([_bounds(part) for part in parts])
    return np.array([*ends[:, :2].min(axis=0), *ends[:, 2:].max(axis=0)])


def _plane_dims(grid: xr.DataArray) -> tuple[Hashable, ...]:
    """Return the dimensions along x and y. Without such names, they are the last two."""
    dims = position_of(grid).dims[:2]
    if grid.ndim < 2:
        raise InputError("shapes need a field of at least two axes")
    return dims if set(dims) <= set(grid.dims) else grid.dims[:-3:-1]


def _ends(shapes: list[_Shape]) -> NDArray[Any]:
    return np.array([_bounds(shape.parts) for shape in shapes])


def _meet_grid(shapes: list[_Shape], grid: xr.DataArray, dims: tuple[Hashable, ...]) -> Any:
    """Return for each shape in pixels whether its bounds meet the grid."""
    ends = _ends(shapes)
    return ((ends[:, 2:] >= 0) & (ends[:, :2] <= [grid.sizes[dim] for dim in dims])).all(axis=1)


def _in_pixels(
    content: Any,
    shapes: list[_Shape],
    grid: xr.DataArray,
    dims: tuple[Hashable, ...],
    is_qupath: bool,
) -> list[_Shape]:
    """Return the shapes with their positions in pixels from the grid's corner."""
    position = position_of(grid, dims)
    if position.space == "map" and not all(position.is_stated[:2]):
        raise InputError("the field's coordinates are not evenly spaced; give an image instead")
    if position.space == "scan" or is_qupath or not all(position.is_stated[:2]):
        return shapes
    project = _projection(content, _ends(shapes), grid)
    to_index = np.linalg.inv(position.affine)

    def to_pixels(x: Any, y: Any, turn: float) -> list[Any]:
        return [row[0] * (x + turn) + row[1] * y + row[3] + 0.5 for row in to_index[:2]]

    # A longitude comes again after 360 degrees, so one shape can lie at both ends of a map.
    turns = (0, -360, 360) if is_in_degrees(grid) else (0,)
    projected = [shape.moved(project) for shape in shapes] if project else shapes
    placed = [shape.moved(partial(to_pixels, turn=turn)) for shape in projected for turn in turns]
    if position.space == "plain":
        are_on_grid = _meet_grid(placed, grid, dims).reshape(len(shapes), -1).any(axis=1)
        if not are_on_grid.all() and _meet_grid(shapes, grid, dims).all():
            log.info("The shapes lie outside the field's coordinates, so they are taken as pixels.")
            return shapes
        log.info("The shapes are taken to be in the field's coordinates.", extra={"once": True})
    return placed


def _projection(content: Any, ends: NDArray[Any], grid: xr.DataArray) -> Any:
    """Return the function that takes the file's positions to the field's CRS, if it needs one."""
    if not (crs := crs_of(grid)):
        return None
    from pyproj import Transformer

    stated = content.get("crs") if isinstance(content, dict) else None
    if not stated and (np.abs(ends) > [360, 90, 360, 90]).any():
        return None  # The standard asks for degrees, which these cannot be.
    try:
        source = stated["properties"]["name"] if stated else "OGC:CRS84"
        return Transformer.from_crs(source, crs, always_xy=True).transform
    except (RuntimeError, KeyError, TypeError):
        raise InputError(f"its CRS {stated} is not known; save it in that of the field") from None


def _classes(shapes: list[_Shape]) -> list[Any]:
    """Return the class of each shape: all whole numbers, or else all text."""
    keys = {key for shape in shapes for key, value in shape.properties.items() if value is not None}
    others = list(keys - {"z", "time", _QUPATH_KEY, *_NAME_KEYS})
    choices = _CLASS_KEYS + (others + _NAME_KEYS if len(others) < 2 else [])
    key = next((key for key in choices if key in keys), None)
    if key is None:
        raise InputError("it is not clear which property is the class; call that one class")
    texts = []
    for shape in shapes:
        value = shape.properties.get(key)
        value = value.get("name") if isinstance(value, dict) else value
        if value is None or not str(value).strip():
            raise InputError(f"feature {shape.feature} has no {key}; give it one, or delete it")
        is_whole = isinstance(value, float) and value.is_integer()
        texts.append(str(int(value) if is_whole else value).strip())
    is_number = [
        text.isdecimal() and len(text) < 6 and int(text) <= _LARGEST_NUMBER for text in texts
    ]
    return list(map(int, texts)) if all(is_number) else texts


def _index(shape: _Shape, dim: Hashable) -> Any:
    return shape.properties.get(str(dim).lower())


def _checked_index(shape: _Shape, grid: xr.DataArray, dim: Hashable, is_qupath: bool) -> int:
    """Return the slice along `dim` in which a shape lies."""
    given = _index(shape, dim)
    if given is None and is_qupath and dim in ("z", "time"):
        return 0  # QuPath does not name the first plane.
    if given is None:
        raise InputError(
            f"feature {shape.feature} does not say where it lies along {dim}; give it a property "
            f"{dim} with the index of its slice, counted from 0"
        )
    index = whole_number(f"{dim} of feature {shape.feature}", given, least=0)
    if index >= grid.sizes[dim]:
        raise InputError(f"feature {shape.feature} lies at {dim} {index}, beyond the last slice")
    return index


def _draw(box: Box, *, drawn: list[Any], ends: NDArray[Any], axes: list[int]) -> NDArray[np.int16]:
    """Return one chunk of the image. `axes` are those of the slices, and then of y and x."""
    *slices, rows, columns = (box[axis] for axis in axes)
    low, high = (columns.start, rows.start), (columns.stop, rows.stop)
    near = np.flatnonzero((ends[:, 2:] >= low).all(axis=1) & (ends[:, :2] <= high).all(axis=1))
    here = [
        ({"type": shape.kind, "coordinates": _as_lists(shape.parts)}, value)
        for shape, value, indices in map(drawn.__getitem__, near)
        if indices == [side.start for side in slices]
    ]
    # A spare first column keeps the transform from being the identity, of which rasterio warns.
    image = np.full(np.add(extent((rows, columns)), (0, 1)), -1, np.int16)
    if here:
        from rasterio import Affine
        from rasterio.features import rasterize

        corner = Affine.translation(columns.start - 1, rows.start)
        rasterize(here, out=image, transform=corner, skip_invalid=False)
    return (image[:, 1:] if axes[-2] < axes[-1] else image[:, 1:].T).reshape(extent(box))
