"""The Zarr arrays that hold the columns of large tables. Each stored chunk has a single writer.

A result has many columns, and Zarr takes several milliseconds to create, open or write an array.
That would be much of a small job's time, so the two kinds of file are written here.
"""

import base64
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import xarray as xr
from numcodecs import Zstd
from numpy.typing import NDArray

from mfdask.storage import Location
from mfdask.storage.zarr_stores import METADATA

# The rows in a stored chunk. Ten million grains make 39 files for each column.
ROWS_PER_CHUNK = 2**18
_ZSTD_LEVEL = 1
# xarray marks the missing values of floats with this attribute.
_NAN_AS_FILL = {"_FillValue": base64.b64encode(np.array(np.nan, "<f8").tobytes()).decode()}


def row_ranges(rows: int) -> Iterator[tuple[int, int]]:
    """Yield where each stored chunk of a table with so many rows starts and stops."""
    for start in range(0, rows, ROWS_PER_CHUNK):
        yield start, min(start + ROWS_PER_CHUNK, rows)


def read_rows(column: xr.Variable, start: int, stop: int) -> NDArray[Any]:
    """Read some rows of a column in this thread, which may be that of a worker."""
    if start == stop:
        return np.zeros((0, *column.shape[1:]), column.dtype)
    return column[start:stop].compute(scheduler=dask.get).to_numpy()


def take_rows(column: xr.Variable, rows: NDArray[np.integer]) -> NDArray[Any]:
    """Return the values of a column in any rows, reading only the stored chunks that have some."""
    values = np.zeros(rows.shape + column.shape[1:], column.dtype)
    chunks = rows // ROWS_PER_CHUNK
    for chunk in np.flatnonzero(np.bincount(chunks.ravel())).tolist():
        start, inside = chunk * ROWS_PER_CHUNK, chunks == chunk
        values[inside] = read_rows(column, start, start + ROWS_PER_CHUNK)[rows[inside] - start]
    return values


@dataclass(frozen=True)
class TableArray:
    """A Zarr array that is cut into chunks along its first axis only."""

    location: Location
    chunk_shape: tuple[int, ...]
    dtype: str

    @classmethod
    def create(
        cls,
        location: Location,
        *,
        sizes: Mapping[str, int],
        dtype: str,
        attributes: Mapping[str, Any],
    ) -> "TableArray":
        """Create an array with these dimensions and no chunks yet."""
        # The whole result is synced to the disk before it is published.
        location = Location(location.url, durable=False)
        rows, *rest = sizes.values()
        chunk_shape = (max(min(rows, ROWS_PER_CHUNK), 1), *rest)
        kind = np.dtype(dtype).kind
        metadata = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": [rows, *rest],
            "dimension_names": list(sizes),
            "data_type": dtype,
            "fill_value": {"f": "NaN", "b": False, "i": 0}[kind],
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk_shape}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "codecs": [
                {"name": "bytes", "configuration": {"endian": "little"}},
                {"name": "zstd", "configuration": {"level": _ZSTD_LEVEL, "checksum": False}},
            ],
            "attributes": {**attributes, **(_NAN_AS_FILL if kind == "f" else {})},
        }
        (location / METADATA).write(json.dumps(metadata, indent=2).encode())
        (location / "c").make_folder()
        return cls(location, chunk_shape, dtype)

    def blank_chunk(self) -> NDArray[Any]:
        """Return an array for the values of one chunk. The last chunk is stored at full size."""
        return np.zeros(self.chunk_shape, np.dtype(self.dtype).newbyteorder("<"))

    def write_chunk(self, first_row: int, values: NDArray[Any]) -> None:
        """Store an array from `blank_chunk` as the chunk that starts with this row."""
        file = self.location / "c" / (first_row // self.chunk_shape[0])
        for _ in self.chunk_shape[1:]:
            file = file / 0
        file.write(Zstd(_ZSTD_LEVEL).encode(values))
