"""Writing PNG files, one band of rows at a time.

No library is used for this, because they all need the whole image in memory.
"""

import struct
import zlib
from pathlib import Path
from typing import BinaryIO

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.grid.position import position_of
from mfdask.io.arrays.blockwise import select
from mfdask.io.arrays.lazy import boxes
from mfdask.io.export.legend import Legend
from mfdask.io.export.raster import image_axes, image_values, image_values_with_alpha
from mfdask.io.export.staging import staged

# These are PNG's codes for grey, grey with alpha, RGB and RGBA, by the number of channels.
_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}
_PALETTE_COLOUR_TYPE = 3
_BAND_BYTES = 2**22


def write_labels(labels: xr.DataArray, path: Path, legend: Legend) -> None:
    if legend.dtype.itemsize > 2:
        raise InputError(f"a PNG holds numbers up to 65535, not {legend.largest}; write .tif")
    values = legend.to_numbers(image_values(labels))
    _write(values, path, _offset(labels), legend.palette(), legend.background)


def write_field(field: xr.DataArray, path: Path) -> None:
    values, _ = image_values_with_alpha(field)
    _write(values, path, _offset(field), palette=None)


def _offset(array: xr.DataArray) -> list[int]:
    """Return how many pixels lie before the image along x and y. A map or a scan gets none."""
    counts = np.array([axis.start / axis.step for axis in image_axes(array)[:-3:-1]])
    is_whole = np.allclose(counts, counts.round(), rtol=0, atol=0.01) and max(abs(counts)) < 2**30
    is_plain = position_of(array).space == "plain"
    return counts.round().astype(int).tolist() if is_whole and is_plain else [0, 0]


def _write(
    values: da.Array,
    path: Path,
    offset: list[int],
    palette: NDArray[np.uint8] | None,
    background: int = 0,
) -> None:
    """Write `values`, on the axes (z,) y, x, channel. A volume must have an axis of length 1."""
    if values.ndim == 4:
        values = select(values, *[slice(None)] * values.shape.index(1), 0)
    height, width, channels = values.shape
    itemsize = values.dtype.itemsize
    colour_type = _COLOUR_TYPES[channels] if palette is None else _PALETTE_COLOUR_TYPE
    # The three zeros select the standard compression, the standard filters and no interlacing.
    header = struct.pack(">IIBBBBB", width, height, 8 * itemsize, colour_type, 0, 0, 0)
    with staged(values, path) as raw, path.open("wb") as file:
        file.write(b"\x89PNG\r\n\x1a\n")
        _write_png_chunk(file, b"IHDR", header)
        if any(offset):
            # The last number says that the unit is the pixel.
            _write_png_chunk(file, b"oFFs", struct.pack(">iiB", *offset, 0))
        if palette is not None:
            _write_png_chunk(file, b"PLTE", palette.tobytes())
            _write_png_chunk(file, b"tRNS", b"\xff" * background + b"\0")
        compressor = zlib.compressobj(level=6)
        rows = max(_BAND_BYTES // (width * channels * itemsize), 1)
        for box in boxes(raw.shape, (rows, width, channels)):
            band = raw.read(box).astype(f">u{itemsize}")
            # Each row starts with the number of its filter, and 0 means none.
            lines = np.pad(band.view(np.uint8).reshape(len(band), -1), ((0, 0), (1, 0)))
            if data := compressor.compress(lines.tobytes()):
                _write_png_chunk(file, b"IDAT", data)
        _write_png_chunk(file, b"IDAT", compressor.flush())
        _write_png_chunk(file, b"IEND", b"")


def _write_png_chunk(file: BinaryIO, name: bytes, data: bytes) -> None:
    """Write one of the records that a PNG file consists of: length, name, data and checksum."""
    checksum = zlib.crc32(data, zlib.crc32(name))
    file.write(struct.pack(">I", len(data)) + name + data + struct.pack(">I", checksum))
