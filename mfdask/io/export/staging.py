"""Writing a Dask array in the order that a file needs, while computing each chunk only once.

An uncompressed file takes its chunks in any order. For every other format the array is first
*staged*: it is written to a temporary uncompressed file, which can then be read in any order.
"""

import gzip
import math
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask
import dask.array as da
import xarray as xr
from dask.array.core import slices_from_chunks

from mfdask.io.arrays.lazy import plan_chunks
from mfdask.io.arrays.raw import RawArray

_MAX_BATCH_BYTES = 2**25
_MAX_BATCH_CHUNKS = 256


def lazy_values(array: xr.DataArray | xr.Variable) -> da.Array:
    """Return the values as a Dask array. An array in memory is split into chunks."""
    if array.chunks is not None:
        return array.data
    sides = plan_chunks(array.shape, array.dtype.itemsize)
    return array.chunk(dict(zip(array.dims, sides, strict=True))).data


def write_raw(values: da.Array, path: Path, header: bytes = b"") -> RawArray:
    """Write `header`, and then `values` in C order and little-endian.

    The chunks are brought to this process a few at a time, so workers need no access to `path`.
    """
    raw = RawArray(path, values.shape, values.dtype.newbyteorder("<"), offset=len(header))
    raw.create(header)
    chunks = values.to_delayed().ravel()
    boxes = slices_from_chunks(values.chunks)
    chunk_bytes = math.prod(values.chunksize) * values.dtype.itemsize
    batch_size = min(max(_MAX_BATCH_BYTES // chunk_bytes, 1), _MAX_BATCH_CHUNKS)
    for first in range(0, len(boxes), batch_size):
        batch = slice(first, first + batch_size)
        computed = dask.compute(*chunks[batch])
        for box, chunk in zip(boxes[batch], computed, strict=True):
            raw.write(box, chunk)
        # This batch is freed before the next one is computed.
        del computed
    return raw


@contextmanager
def staged(values: da.Array, output: Path) -> Iterator[RawArray]:
    """Write `values` to a temporary file, which is removed on exit.

    The file lies beside `output`, because the system's temporary folder may be held in memory.
    """
    with tempfile.TemporaryDirectory(dir=output.parent, prefix=".staging-") as folder:
        yield write_raw(values, Path(folder) / "values")


def write_gzip(
    values: da.Array, path: Path, *, plain_header: bytes = b"", compressed_header: bytes = b""
) -> None:
    """Write `plain_header` as it is, and then `compressed_header` and `values` as a gzip stream."""
    with staged(values, path) as raw, path.open("wb") as file:
        file.write(plain_header)
        # The stream records no name and no time, so that equal values give equal files.
        with (
            gzip.GzipFile(filename="", mode="wb", compresslevel=4, fileobj=file, mtime=0) as stream,
            raw.path.open("rb") as source,
        ):
            stream.write(compressed_header)
            shutil.copyfileobj(source, stream, 2**20)
