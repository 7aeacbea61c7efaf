"""Writing tiled, compressed TIFF files, with a page for each plane."""

import math
from collections.abc import Generator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import tifffile
import xarray as xr

from mfdask.grid.units import MILLIMETRES
from mfdask.io.arrays.computing import on_ranges
from mfdask.io.arrays.lazy import count_boxes, nth_box
from mfdask.io.arrays.raw import RawArray
from mfdask.io.export.legend import Legend
from mfdask.io.export.raster import ExportAxis, image_axes, image_values, image_values_with_alpha
from mfdask.io.export.staging import staged
from mfdask.storage.sharing import open_to_fill

_TILE_SIDE = 512
# Plain TIFF has offsets of 32 bits, which end at 4 GiB. The uncompressed size decides, because it
# is not known beforehand how well the data will compress.
BIGTIFF_FROM_BYTES = 2**32 - 2**28


def write_labels(labels: xr.DataArray, path: Path, legend: Legend) -> list[Path]:
    tags: dict[str, Any] = {"photometric": "minisblack"}
    # An OME-TIFF gets no palette, because its readers take one as a mere display setting.
    if (palette := legend.palette()) is not None and not _is_ome(path):
        tags = {"photometric": "palette", "colormap": palette.T.astype(np.uint16) * 257}
    _write(legend.to_numbers(image_values(labels)), path, axes=image_axes(labels), tags=tags)
    return [path]


def write_field(field: xr.DataArray, path: Path) -> list[Path]:
    values, has_alpha = image_values_with_alpha(field)
    channels = values.shape[-1]
    is_rgb = channels == (4 if has_alpha else 3)
    tags: dict[str, Any] = {"photometric": "rgb" if is_rgb else "minisblack"}
    if channels > 1:
        tags["planarconfig"] = "contig"
        if has_alpha:
            tags["extrasamples"] = ["unassalpha"]
        else:
            tags["extrasamples"] = [] if is_rgb else ["unspecified"] * (channels - 1)
    _write(values, path, axes=image_axes(field), tags=tags)
    return [path]


def _is_ome(path: Path) -> bool:
    return path.stem.lower().endswith(".ome")


def _write(values: da.Array, path: Path, *, axes: list[ExportAxis], tags: dict[str, Any]) -> None:
    """Write `values`, on the axes (z,) y, x, channel. `tags` are further arguments of tifffile."""
    grid_shape, channels = values.shape[:-1], values.shape[-1]
    stack_ndim = len(grid_shape) - 2
    # The sides of a TIFF tile must be multiples of 16.
    tile = [min(_TILE_SIDE, -(-size // 16) * 16) for size in grid_shape[-2:]]
    letters = "ZYX"[-len(grid_shape) :]
    metadata: dict[str, Any] = {"axes": f"{letters}S" if channels > 1 else letters}
    micrometres = {
        letter: abs(axis.step) * MILLIMETRES[axis.unit] * 1e3
        for letter, axis in zip(letters, axes, strict=True)
        if axis.unit
    }
    metadata |= {f"PhysicalSize{letter}": step for letter, step in micrometres.items()}
    per_centimetre = [1e4 / micrometres.get(letter, np.inf) for letter in "XY"]
    # The resolution is a ratio of 32-bit integers. It is left out if it is unknown or does not fit.
    if all(2**-16 < count < 2**31 for count in per_centimetre):
        tags = tags | {"resolution": per_centimetre, "resolutionunit": "centimeter"}
    shapes = [values.shape if channels > 1 else grid_shape]
    if stack_ndim and grid_shape[-1] == channels == 1 and not _is_ome(path):
        # A stack that is one pixel wide is written page by page. Given all of it at once, tifffile
        # would drop its width and make it one page.
        shapes = [grid_shape[1:]] * grid_shape[0]
        metadata = {}
    sides = [1] * stack_ndim + [*tile, channels]
    with staged(values, path) as raw, closing(_compressed_tiles(raw, sides)) as tiles:
        bigtiff = raw.nbytes >= BIGTIFF_FROM_BYTES
        with tifffile.TiffWriter(path, bigtiff=bigtiff, byteorder="<", ome=_is_ome(path)) as writer:
            for shape in shapes:
                writer.write(
                    tiles,
                    shape=shape,
                    dtype=raw.dtype,
                    tile=tile,
                    compression="zlib",
                    metadata=metadata,
                    software="mfdask",
                    **tags,
                )


def _compressed_tiles(raw: RawArray, sides: list[int]) -> Generator[bytes, None, None]:
    """Yield the tiles in order. The workers compress them, into files beside the staged values."""
    count = math.prod(count_boxes(raw.shape, sides))
    memory = 4 * math.prod(sides) * raw.dtype.itemsize
    for path in on_ranges(partial(_compress, raw, sides), count, size=raw.nbytes, memory=memory):
        with path.open("rb") as file:
            while length := file.read(8):
                yield file.read(int.from_bytes(length))


def _compress(raw: RawArray, sides: list[int], numbers: range) -> Path:
    """Write some compressed tiles to a file, each after its length, and return that file."""
    compress = tifffile.TIFF.COMPRESSORS[tifffile.COMPRESSION.ADOBE_DEFLATE]
    path = raw.path.with_name(f"tiles{numbers.start}")
    with open_to_fill(path, create=True) as file:
        for number in numbers:
            values = raw.read(nth_box(number, raw.shape, sides))
            padding = [(0, side - size) for side, size in zip(sides, values.shape, strict=True)]
            tile = compress(np.pad(values, padding))
            file.write(len(tile).to_bytes(8) + tile)
    return path
