"""The Zarr arrays that hold the columns of large tables. Each stored chunk has a single writer.

A result has many columns, and Zarr takes several milliseconds to create, open or write an array.
That would be much of a small job's time, so the files are written and read here.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import xarray as xr
from numcodecs import Zstd
from numpy.typing import NDArray

from mfdask.grid.boxes import Box, extent
from mfdask.io.arrays.lazy import lazy_array
from mfdask.storage import Location
from mfdask.storage.zarr_files import create_variable, encode_chunk
from mfdask.storage.zarr_stores import chunk_key

# The rows in a stored chunk. Ten million grains make 39 files for each column.
ROWS_PER_CHUNK = 2**18


def row_ranges(rows: int) -> Iterator[tuple[int, int]]:
    """Yield where each stored chunk of a table with `rows` rows starts and stops."""
    for start in range(0, rows, ROWS_PER_CHUNK):
        yield start, min(start + ROWS_PER_CHUNK, rows)


def read_rows(column: xr.Variable, start: int, stop: int) -> NDArray[Any]:
    """Read some rows of a column in this thread, which may be that of a worker."""
    if start == stop:
        return np.zeros((0, *column.shape[1:]), column.dtype)
    values = column[start:stop].data
    return np.asarray(values.compute(scheduler=dask.get) if column.chunks else values)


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
    sizes: Mapping[str, int]  # by dimension
    dtype: str
    attributes: Mapping[str, Any]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def chunk_shape(self) -> tuple[int, ...]:
        return (max(min(self.shape[0], ROWS_PER_CHUNK), 1), *self.shape[1:])

    def create(self) -> None:
        """Write the array's metadata."""
        create_variable(self.location, self.sizes, self.chunk_shape, self.dtype, self.attributes)

    def blank_chunk(self) -> NDArray[Any]:
        """Return an array for the values of one chunk. The last chunk is stored at full size."""
        return np.zeros(self.chunk_shape, np.dtype(self.dtype).newbyteorder("<"))

    def write_chunk(self, first_row: int, values: NDArray[Any]) -> None:
        """Store an array from `blank_chunk` as the chunk that starts with this row."""
        file = self._file(first_row)
        if len(self.shape) > 2:
            file.parent.parent.make_folder()
        file.write(encode_chunk(values, values.dtype))

    def as_variable(self, values: Any = None) -> xr.Variable:
        """Return the array with these values, or else read lazily from its finished files."""
        if not self.shape[0]:
            values = np.zeros(self.shape, self.dtype)
        elif values is None:
            chunks = self.chunk_shape
            values = lazy_array(self._read, self.shape, self.dtype, chunks=chunks, location=None)
        return xr.Variable(tuple(self.sizes), values, dict(self.attributes))

    def _read(self, chunk: Box) -> NDArray[Any]:
        values = self.blank_chunk()
        Zstd().decode(self._file(chunk[0].start).read(), out=values)
        return values[: extent(chunk)[0]]

    def _file(self, first_row: int) -> Location:
        index = [first_row // self.chunk_shape[0], *[0] * (len(self.shape) - 1)]
        return self.location / chunk_key(index)
