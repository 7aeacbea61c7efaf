"""The tags with which a TIFF file states its CRS, its transform and its no-data value.

The CRS is stored as *keys*. Only GDAL can translate these from and to well-known text, so that
needs rasterio. Without it, the keys still go from one GeoTIFF to another unchanged.
"""

import io
import json
from html import escape
from importlib.util import find_spec
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
import xarray as xr

from mfdask.errors import InputError, warn
from mfdask.grid.georeference import SHAPE_KEY, Transform, grid_mapping_of, wkt_of

# A tag for tifffile to write: its code, type, count and value, and whether only page 1 gets it.
Tag = tuple[int, str, int, Any, bool]

_SCALE, _TIEPOINTS, _MATRIX, _METADATA, _NODATA = 33550, 33922, 34264, 42112, 42113
_DIRECTORY = 34735
_KEY_TAGS = {_DIRECTORY: "H", 34736: "d", 34737: "s"}
_MODEL_KEY, _RASTER_KEY, _LINEAR_UNIT_KEY = 1024, 1025, 3076
_GEOGRAPHIC, _PIXEL_IS_AREA, _PIXEL_IS_POINT = 2, 1, 2
_LINEAR_UNITS = {9001: "m", 9002: "ft", 9003: "US survey foot"}
_INSTALL = "pip install 'mfdask[geo]'"


def placing_tags(page: Any) -> list[Any]:
    """Return the values of the tags that give a page's position and its no-data value."""
    codes = _SCALE, _TIEPOINTS, _MATRIX, _NODATA, *_KEY_TAGS
    return [np.ravel(page.tags.valueof(code)).tolist() for code in codes]


def nodata_in(page: Any) -> float | None:
    """Return the no-data value of a page, if it states one."""
    text = page.tags.valueof(_NODATA)
    try:
        return None if text is None else float(str(text).replace(",", "."))
    except ValueError:
        raise InputError(
            f"the file states {text!r} as its no-data value, which is no number; correct the tag"
        ) from None


def coordinates_in(page: Any, notes: list[str]) -> dict[str, Any]:
    """Return the coordinates y, x and spatial_ref of a page, or {} unless it is georeferenced."""
    keys = _keys_in(page)
    settings = _settings(keys)
    transform = _transform_in(page, is_point=settings.get(_RASTER_KEY) == _PIXEL_IS_POINT)
    if transform is None:
        if _TIEPOINTS in page.tags:
            warn("the file is placed by control points, which are not kept; warp it with gdalwarp")
        return {}
    attrs: dict[str, Any] = {"GeoTransform": " ".join(map(repr, transform))}
    if keys and not find_spec("rasterio"):
        attrs["geotiff_keys"] = json.dumps(keys)
        notes.append(f"Only a .tif output will state the CRS. For the others, {_INSTALL}")
    elif keys and (wkt := _wkt_from(keys)):
        attrs |= {"crs_wkt": wkt, "spatial_ref": wkt}
    coords: dict[str, Any] = {"spatial_ref": ((), 0, attrs)}
    x0, dx, x_by_row, y0, y_by_column, dy = transform
    if x_by_row or y_by_column:
        notes.append("The grid is rotated, so y and x have no coordinates.")
        attrs[SHAPE_KEY] = [int(page.imagelength), int(page.imagewidth)]
        return coords
    axes = {"y": (y0, dy, page.imagelength), "x": (x0, dx, page.imagewidth)}
    for dim, (corner, step, size) in axes.items():
        coords[dim] = dim, corner + step * (np.arange(size) + 0.5), _cf_attrs(dim, settings)
    return coords


def _cf_attrs(dim: str, settings: dict[int, int]) -> dict[str, str]:
    attrs = {"axis": dim.upper(), "standard_name": f"projection_{dim}_coordinate"}
    if settings.get(_MODEL_KEY) == _GEOGRAPHIC:
        name, direction = ("longitude", "east") if dim == "x" else ("latitude", "north")
        return attrs | {"standard_name": name, "units": f"degrees_{direction}"}
    unit = _LINEAR_UNITS.get(settings.get(_LINEAR_UNIT_KEY, 0))
    return attrs | ({"units": unit} if unit else {})


def _keys_in(page: Any) -> dict[int, Any]:
    values = {code: page.tags.valueof(code) for code in _KEY_TAGS if code in page.tags}
    keys = {c: v if isinstance(v, str) else np.ravel(v).tolist() for c, v in values.items()}
    return keys if _DIRECTORY in keys else {}


def _settings(keys: dict[int, Any]) -> dict[int, int]:
    """Return the keys that are single integers. Each entry of the directory has four numbers."""
    entries = keys.get(_DIRECTORY, [])
    return {entries[n]: entries[n + 3] for n in range(4, len(entries) - 3, 4) if not entries[n + 1]}


def _transform_in(page: Any, *, is_point: bool) -> Transform | None:
    scale, ties, matrix = (page.tags.valueof(code) for code in (_SCALE, _TIEPOINTS, _MATRIX))
    if scale is not None and ties is not None and scale[0] and scale[1]:
        column, row, _, x, y = np.ravel(ties)[:5]
        dx, dy = scale[0], -abs(scale[1])
        numbers = [x - column * dx, dx, 0, y - row * dy, 0, dy]
    elif matrix is not None:
        numbers = list(np.ravel(matrix)[[3, 0, 1, 7, 4, 5]])
    else:
        return None
    if is_point:
        # The file then places the centre of the first pixel, and not its corner.
        numbers[0] -= (numbers[1] + numbers[2]) / 2
        numbers[3] -= (numbers[4] + numbers[5]) / 2
    return tuple(map(float, numbers))


def _key_tags(keys: dict[int, Any]) -> list[Tag]:
    """Return the tags for these keys. They say that the transform places a pixel's corner."""
    entries = list(keys[_DIRECTORY])
    for n in range(4, len(entries) - 3, 4):
        if entries[n] == _RASTER_KEY:
            entries[n + 3] = _PIXEL_IS_AREA
    values = keys | {_DIRECTORY: entries}
    return [
        (
            code,
            _KEY_TAGS[code],
            len(value),
            value.encode() if isinstance(value, str) else value,
            True,
        )
        for code, value in values.items()
    ]


def _transform_tags(transform: Transform) -> list[Tag]:
    x0, dx, x_by_row, y0, y_by_column, dy = transform
    if dx > 0 > dy and not (x_by_row or y_by_column):
        return [
            (_SCALE, "d", 3, (dx, -dy, 0), True),
            (_TIEPOINTS, "d", 6, (0, 0, 0, x0, y0, 0), True),
        ]
    matrix = dx, x_by_row, 0, x0, y_by_column, dy, 0, y0, *(0,) * 7, 1
    return [(_MATRIX, "d", 16, matrix, True)]


def _wkt_from(keys: dict[int, Any]) -> str | None:
    from rasterio import MemoryFile

    tags = _key_tags(keys) + _transform_tags((0, 2, 0, 0, 0, -2))
    tifffile.imwrite(content := io.BytesIO(), np.zeros((1, 1), np.uint8), extratags=tags)
    with MemoryFile(content.getvalue()) as memory, memory.open() as raster:
        return str(raster.crs.to_wkt()) if raster.crs else None


def _keys_from(wkt: str) -> dict[int, Any]:
    from rasterio import Affine, MemoryFile
    from rasterio.crs import CRS

    profile = {"driver": "GTiff", "width": 1, "height": 1, "count": 1, "dtype": "uint8"}
    with MemoryFile() as memory:
        memory.open(**profile, crs=CRS.from_wkt(wkt), transform=Affine.scale(2, -2)).close()
        with tifffile.TiffFile(io.BytesIO(memory.read())) as tiff:
            return _keys_in(tiff.pages.first)


def tags_for(array: xr.DataArray, transform: Transform) -> list[Tag]:
    """Return the tags that put an array on the Earth."""
    name = grid_mapping_of(array)
    attrs = {} if name is None else array.coords[name].attrs
    keys, wkt = {}, wkt_of(array)
    if "geotiff_keys" in attrs and not wkt:
        keys = {int(code): value for code, value in json.loads(attrs["geotiff_keys"]).items()}
    elif wkt or "grid_mapping_name" in attrs:
        try:
            keys = _keys_from(wkt or _wkt_from_cf(attrs))
            cause = "GeoTIFF has no keys for it"
        except ImportError:
            cause = f"that needs {_INSTALL}"
        except (ValueError, RuntimeError, KeyError) as error:
            cause = f"the grid mapping {name} is not valid ({error})"
        if not keys:
            warn(f"the TIFF file gets the transform but not the CRS, because {cause}")
    return (_key_tags(keys) if keys else []) + _transform_tags(transform)


def _wkt_from_cf(attrs: Any) -> str:
    from pyproj import CRS

    return str(CRS.from_cf(dict(attrs)).to_wkt())


def band_names_tag(names: list[str]) -> Tag:
    """Return the tag in which GDAL looks for the name of each band."""
    root = ElementTree.Element("GDALMetadata")
    for number, name in enumerate(names):
        attrs = {"name": "DESCRIPTION", "sample": str(number), "role": "description"}
        # GDAL undoes the escaping twice.
        ElementTree.SubElement(root, "Item", attrs).text = escape(name, quote=False)
    return _METADATA, "s", 0, ElementTree.tostring(root), True


def nodata_tag(value: float) -> Tag:
    """Return the tag that states a no-data value."""
    return (
        _NODATA,
        "s",
        0,
        str(int(value)) if abs(value) < 2**53 and value % 1 == 0 else repr(value),
        True,
    )
