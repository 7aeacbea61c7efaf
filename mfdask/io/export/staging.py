"""Writing a Dask array from the workers, in the order that a file needs.

An uncompressed file takes its chunks in any order. For every other format the array is first
*staged*: it is written to a temporary uncompressed file, which can then be read in any order. So
each chunk is computed only once.
"""

import gzip
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask.array as da
import xarray as xr

from mfdask.io.arrays.computing import on_boxes
from mfdask.io.arrays.lazy import plan_chunks
from mfdask.io.arrays.raw import RawArray
from mfdask.storage.deleting import remove_on_workers


def lazy_values(array: xr.DataArray | xr.Variable) -> da.Array:
    """Return the values as a Dask array. An array in memory is split into chunks."""
    if array.chunks is not None:
        return array.data
    sides = plan_chunks(array.shape, array.dtype.itemsize)
    return array.chunk(dict(zip(array.dims, sides, strict=True))).data


def write_raw(values: da.Array, path: Path, header: bytes = b"") -> RawArray:
    """Write `header`, and then `values` in C order and little-endian."""
    raw = RawArray(path, values.shape, values.dtype.newbyteorder("<"), offset=len(header))
    raw.create(header)
    list(on_boxes(raw.write, [values]))
    return raw


@contextmanager
def staging_folder(output: Path) -> Iterator[Path]:
    """Yield a folder for temporary files, which is removed on exit.

    It lies beside `output`, because the workers may not see the system's temporary folder, and
    because that may be held in memory.
    """
    # After a failure, workers may still be writing into the folder.
    with tempfile.TemporaryDirectory(
        dir=output.parent, prefix=".staging-", ignore_cleanup_errors=True
    ) as name:
        yield Path(name)
        remove_on_workers(list(Path(name).iterdir()))


@contextmanager
def staged(values: da.Array, output: Path) -> Iterator[RawArray]:
    """Write `values` to a file in a `staging_folder`, where the caller may put others too."""
    with staging_folder(output) as folder:
        yield write_raw(values, folder / "values")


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
