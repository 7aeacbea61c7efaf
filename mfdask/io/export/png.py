"""PNG, written a band of rows at a time. The libraries all want the whole image in memory."""

import struct
import zlib
from pathlib import Path
from typing import BinaryIO

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.io.arrays.lazy import boxes
from mfdask.io.export.legend import Legend
from mfdask.io.export.raster import image_values, with_alpha
from mfdask.io.export.staging import staged

_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}
_PALETTE = 3
_BAND_BYTES = 2**22


def write_labels(labels: xr.DataArray, path: Path, legend: Legend) -> list[Path]:
    if legend.table.itemsize > 2:
        raise InputError(f"a PNG holds numbers up to 65535, not {legend.table.max()}; write .tif")
    _write(legend.numbered(image_values(labels)), path, legend.palette())
    return [path]


def write_field(field: xr.DataArray, path: Path) -> list[Path]:
    _write(with_alpha(field)[0], path, None)
    return [path]


def _write(values: da.Array, path: Path, palette: NDArray[np.uint8] | None) -> None:
    if values.ndim == 4:
        values = values.squeeze(values.shape.index(1))
    height, width, channels = values.shape
    size = values.dtype.itemsize
    kind = _COLOUR_TYPES[channels] if palette is None else _PALETTE
    with staged(values, path) as raw, path.open("wb") as file:
        file.write(b"\x89PNG\r\n\x1a\n")
        _chunk(file, b"IHDR", struct.pack(">IIBBBBB", width, height, 8 * size, kind, 0, 0, 0))
        if palette is not None:
            _chunk(file, b"PLTE", palette.tobytes())
            # Index 0, the background, is transparent.
            _chunk(file, b"tRNS", b"\0")
        compressor = zlib.compressobj(6)
        rows = max(_BAND_BYTES // (width * channels * size), 1)
        for box in boxes(raw.shape, (rows, width, channels)):
            band = raw.read(box).astype(f">u{size}")
            # Each row starts with the number of its filter: 0, for none.
            lines = np.pad(band.view(np.uint8).reshape(len(band), -1), ((0, 0), (1, 0)))
            if data := compressor.compress(lines.tobytes()):
                _chunk(file, b"IDAT", data)
        _chunk(file, b"IDAT", compressor.flush())
        _chunk(file, b"IEND", b"")


def _chunk(file: BinaryIO, name: bytes, data: bytes) -> None:
    checksum = zlib.crc32(data, zlib.crc32(name))
    file.write(struct.pack(">I", len(data)) + name + data + struct.pack(">I", checksum))
