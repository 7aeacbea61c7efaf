"""Rasters as GDAL sees them: their values, which of these are valid, and where they lie.

GDAL also makes the tags of the GeoTIFF files that tifffile writes.
"""

import io
import json
import logging
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import warn
from mfdask.grid.boxes import Box
from mfdask.grid.georeference import SHAPE_KEY, Transform, grid_mapping_of, wkt_of
from mfdask.grid.units import short_unit
from mfdask.storage.input_files import register_input

# A tag for tifffile to write: its code, type, count and value, and whether only page 1 gets it.
Tag = tuple[int, str, int, Any, bool]

_TRANSFORM_TAGS = {33550: "d", 33922: "d", 34264: "d"}
_CRS_TAGS = {34735: "H", 34736: "d", 34737: "s"}
_GDAL_TAGS = {42112: "s", 42113: "s"}  # the bands' names, and the no-data value
_TAGS = _TRANSFORM_TAGS | _CRS_TAGS | _GDAL_TAGS


def is_for_gdal(page: Any) -> bool:
    """Return whether a TIFF page has tags or a compression that only GDAL reads rightly."""
    is_lerc = page.compression == tifffile.COMPRESSION.LERC
    return is_lerc or any(code in page.tags for code in _TAGS)


def _gdal() -> Any:
    """Return rasterio, which is told to keep quiet about files that are not on the Earth."""
    import rasterio

    logging.getLogger("rasterio").propagate = False
    # Workers call this in threads, where `warnings.catch_warnings` is not safe.
    warnings.filterwarnings("ignore", category=rasterio.errors.NotGeoreferencedWarning)
    warnings.filterwarnings("ignore", category=rasterio.errors.NodataShadowWarning)
    return rasterio


@dataclass(frozen=True)
class Raster:
    """What GDAL says about the first image in a file."""

    path: Path
    driver: str
    coords: dict[str, Any]  # y, x and spatial_ref, or {} if the image is not on the Earth
    nodata: float | None
    has_mask: bool  # whether a mask is stored beside the values
    band_names: list[str] | None
    notes: list[str]

    @classmethod
    def of(cls, path: Path, driver: str = "GTiff") -> "Raster":
        rasterio = _gdal()
        with rasterio.open(path, driver=driver) as file:
            for name in file.files[1:]:
                register_input(Path(name))
            notes: list[str] = []
            names = list(file.descriptions)
            return cls(
                path,
                driver,
                coords=_coordinates(file, notes),
                nodata=file.nodata,
                has_mask=file.mask_flag_enums[0] == [rasterio.enums.MaskFlags.per_dataset],
                band_names=names if all(names) and len(set(names)) == len(names) else None,
                notes=notes,
            )

    def values(self, box: Box) -> NDArray[Any]:
        """Read a box on the axes y, x and band. A value that GDAL finds invalid is `nodata`."""
        window = _window(box)
        with _gdal().open(self.path, driver=self.driver) as file:
            bands = list(file.indexes[box[2]])
            values = file.read(bands, window=window)
            if values.dtype.kind == "f" and self.nodata is not None and not self.has_mask:
                # GDAL allows for a no-data value that was rounded when it was written as text.
                values[file.read_masks(bands, window=window) == 0] = self.nodata
        return np.ascontiguousarray(np.moveaxis(values, 0, -1))

    def inside(self, box: Box) -> NDArray[np.bool_]:
        """Read a box of the stored mask."""
        with _gdal().open(self.path, driver=self.driver) as file:
            return file.read_masks(1, window=_window(box)) != 0


def _window(box: Box) -> tuple[tuple[int, int], ...]:
    return tuple((side.start, side.stop) for side in box[:2])


def _coordinates(file: Any, notes: list[str]) -> dict[str, Any]:
    if file.transform.is_identity and not file.crs:
        if file.gcps[0]:
            warn("the file is placed by control points, which are not kept; warp it with gdalwarp")
        return {}
    transform = file.transform.to_gdal()
    attrs: dict[str, Any] = {"GeoTransform": " ".join(map(repr, transform))}
    if file.crs:
        attrs |= dict.fromkeys(("crs_wkt", "spatial_ref"), file.crs.to_wkt())
    coords: dict[str, Any] = {"spatial_ref": ((), 0, attrs)}
    x0, dx, x_by_row, y0, y_by_column, dy = transform
    if x_by_row or y_by_column:
        notes.append("The grid is rotated, so y and x have no coordinates.")
        attrs[SHAPE_KEY] = list(file.shape)
        return coords
    for dim, corner, step, size in zip("yx", (y0, x0), (dy, dx), file.shape, strict=True):
        coords[dim] = dim, corner + step * (np.arange(size) + 0.5), _cf_attrs(dim, file.crs)
    return coords


def _cf_attrs(dim: str, crs: Any) -> dict[str, str]:
    attrs = {"axis": dim.upper(), "standard_name": f"projection_{dim}_coordinate"}
    if crs and crs.is_geographic:
        name, direction = ("longitude", "east") if dim == "x" else ("latitude", "north")
        return attrs | {"standard_name": name, "units": f"degrees_{direction}"}
    if not crs or not crs.is_projected:
        return attrs
    short = short_unit(crs.linear_units)
    return attrs | {"units": short if short in ("m", "ft") else crs.linear_units}


def tags_for(
    array: xr.DataArray,
    transform: Transform | None,
    *,
    nodata: float | None,
    band_names: Sequence[str] = (),
) -> list[Tag]:
    """Return the tags that state a no-data value, the bands' names and an array's position."""
    if not transform and nodata is None:
        return []
    name = grid_mapping_of(array)
    attrs = {} if name is None or not transform else array.coords[name].attrs
    profile = {"width": 1, "height": 1, "count": len(band_names) or 1, "nodata": nodata}
    rasterio = _gdal()
    with rasterio.Env(GDAL_PAM_ENABLED=False), rasterio.MemoryFile() as memory:
        with memory.open(driver="GTiff", dtype="float64", **profile) as file:
            if band_names:
                file.descriptions = band_names
            if transform:
                file.transform = rasterio.Affine.from_gdal(*transform)
                try:
                    if wkt := wkt_of(array) or _wkt_of_stored_keys(attrs):
                        file.crs = wkt
                except ValueError:
                    wkt = None
        with tifffile.TiffFile(io.BytesIO(memory.read())) as tiff:
            tags = tiff.pages.first.tags
            values = {code: tags.valueof(code) for code in _TAGS if code in tags}
    states_crs = {"crs_wkt", "spatial_ref", "grid_mapping_name"} & set(attrs)
    if states_crs and not set(_CRS_TAGS) & set(values):
        cause = "GeoTIFF has no keys for it" if wkt else f"the grid mapping {name} is not valid"
        warn(f"the TIFF file gets the transform but not the CRS, because {cause}")
    return _as_tags(values)


def _as_tags(values: dict[int, Any]) -> list[Tag]:
    plain = {
        code: value.encode() if isinstance(value, str) else np.ravel(value).tolist()
        for code, value in values.items()
    }
    return [(code, _TAGS[code], len(value), value, True) for code, value in plain.items()]


def _wkt_of_stored_keys(attrs: Any) -> str | None:
    """Return the CRS of a store of format version 2 that was made without rasterio."""
    if "geotiff_keys" not in attrs:
        return None
    keys = {int(code): value for code, value in json.loads(attrs["geotiff_keys"]).items()}
    tifffile.imwrite(content := io.BytesIO(), np.zeros((1, 1), np.uint8), extratags=_as_tags(keys))
    with _gdal().open(io.BytesIO(content.getvalue())) as file:
        return str(file.crs.to_wkt()) if file.crs else None
