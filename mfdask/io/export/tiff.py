"""Tiled TIFF, with a page for each plane."""

from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import tifffile
import xarray as xr

from mfdask.grid.units import MILLIMETRES
from mfdask.io.arrays.lazy import boxes
from mfdask.io.export.legend import Legend
from mfdask.io.export.raster import ExportAxis, image_axes, image_values, with_alpha
from mfdask.io.export.staging import staged

_TILE = 512
# Offsets of 32 bits end at 4 GiB. How well the data will compress is not known beforehand.
BIGTIFF_FROM = 2**32 - 2**28


def write_labels(labels: xr.DataArray, path: Path, legend: Legend) -> list[Path]:
    tags: dict[str, Any] = {"photometric": "minisblack"}
    # In an OME-TIFF, a palette would only be a tint.
    if (palette := legend.palette()) is not None and not _is_ome(path):
        tags = {"photometric": "palette", "colormap": palette.T.astype(np.uint16) * 257}
    _write(legend.numbered(image_values(labels)), path, image_axes(labels), tags)
    return [path]


def write_field(field: xr.DataArray, path: Path) -> list[Path]:
    values, alpha = with_alpha(field)
    colours = values.shape[-1] - alpha
    tags: dict[str, Any] = {"photometric": "rgb" if colours == 3 else "minisblack"}
    if values.shape[-1] > 1:
        extra = ["unassalpha"] if alpha else [] if colours == 3 else ["unspecified"] * (colours - 1)
        tags |= {"planarconfig": "contig", "extrasamples": extra}
    _write(values, path, image_axes(field), tags)
    return [path]


def _is_ome(path: Path) -> bool:
    return path.stem.lower().endswith(".ome")


def _write(values: da.Array, path: Path, axes: list[ExportAxis], tags: dict[str, Any]) -> None:
    *grid, channels = values.shape
    tile = [min(_TILE, -(-size // 16) * 16) for size in grid[-2:]]
    names = "ZYX"[-len(grid) :]
    metadata: dict[str, Any] = {"axes": names + "S" * (channels > 1)}
    micrometres = {
        name: abs(axis.step) * MILLIMETRES[axis.unit] * 1e3
        for name, axis in zip(names, axes, strict=True)
        if axis.unit
    }
    metadata |= {f"PhysicalSize{name}": step for name, step in micrometres.items()}
    per_centimetre = [1e4 / micrometres.get(name, np.inf) for name in "XY"]
    if all(2**-16 < count < 2**31 for count in per_centimetre):
        tags = tags | {"resolution": per_centimetre, "resolutionunit": "centimeter"}
    shapes = [values.shape if channels > 1 else tuple(grid)]
    if len(grid) == 3 and grid[-1] == channels == 1 and not _is_ome(path):
        # Given such a stack at once, tifffile would drop its width and make it one page.
        shapes, metadata = [tuple(grid[1:])] * grid[0], {}
    with staged(values, path) as raw:
        sides = [1] * (len(grid) - 2) + [*tile, channels]
        tiles = (raw.read(box)[(0,) * (len(grid) - 2)] for box in boxes(raw.shape, sides))
        big = raw.nbytes >= BIGTIFF_FROM
        with tifffile.TiffWriter(path, bigtiff=big, byteorder="<", ome=_is_ome(path)) as writer:
            for shape in shapes:
                writer.write(
                    tiles,
                    shape=shape,
                    dtype=raw.dtype,
                    tile=tile,
                    compression="zlib",
                    metadata=metadata,
                    software="mfdask",
                    # With more, tifffile gathers hundreds of megabytes before it compresses.
                    maxworkers=1,
                    **tags,
                )
