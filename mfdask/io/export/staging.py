"""From chunks in any order to bytes in a file's order, with each chunk computed once."""

import gzip
import math
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import dask
import dask.array as da
import xarray as xr
from dask.array.core import slices_from_chunks

from mfdask.io.arrays.lazy import plan_chunks
from mfdask.io.arrays.raw import RawArray

_BATCH_BYTES = 2**25
_BATCH_CHUNKS = 256


def lazy_values(array: xr.DataArray | xr.Variable) -> da.Array:
    if array.chunks is not None:
        return array.data
    sides = plan_chunks(array.shape, array.dtype.itemsize)
    return array.chunk(dict(zip(array.dims, sides, strict=True))).data


def write_raw(values: da.Array, path: Path, head: bytes = b"") -> RawArray:
    """Write `head`, then `values` in C order, little-endian.

    The chunks come to this process, a few at a time, so workers need not see `path`.
    """
    raw = RawArray(path, values.shape, values.dtype.newbyteorder("<"), len(head)).create(head)
    blocks, boxes = values.to_delayed().ravel(), slices_from_chunks(values.chunks)
    fitting = _BATCH_BYTES // (math.prod(values.chunksize) * values.dtype.itemsize)
    batch = min(max(fitting, 1), _BATCH_CHUNKS)
    for first in range(0, len(boxes), batch):
        computed = dask.compute(*blocks[first : first + batch])
        for box, block in zip(boxes[first : first + batch], computed, strict=True):
            raw.write(box, block)
        del computed
    return raw


@contextmanager
def staged(values: da.Array, beside: Path) -> Iterator[RawArray]:
    """`values` in a temporary file on the disk of the output, since /tmp may be memory."""
    with tempfile.TemporaryDirectory(dir=beside.parent, prefix=".staging-") as folder:
        yield write_raw(values, Path(folder) / "values")


def write_gzip(values: da.Array, path: Path, *, before: bytes = b"", head: bytes = b"") -> None:
    """Write `before` as it is, then `head` and `values` as one gzip stream."""
    with staged(values, path) as raw, path.open("wb") as file:
        file.write(before)
        _compress(raw, head, file)


def _compress(raw: RawArray, head: bytes, file: BinaryIO) -> None:
    # Without a name and a time, equal labels give equal files.
    with gzip.GzipFile("", "wb", 4, file, mtime=0) as stream, raw.path.open("rb") as source:
        stream.write(head)
        shutil.copyfileobj(source, stream, 2**20)
