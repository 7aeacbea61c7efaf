"""Reading a Zarr array without mistaking deleted chunks for empty ones."""

from collections.abc import Collection
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from mfdask.grid.boxes import Box
from mfdask.io.arrays.lazy import BoxReader, check_shape_and_dtype, lazy_array
from mfdask.storage import Location
from mfdask.storage.input_files import changed_input_error, register_input
from mfdask.storage.zarr_stores import METADATA, check_complete


def lazy_zarr(array: Any, location: Location, unsplit_axes: Collection[int]) -> da.Array:
    """Return the Zarr array at `location` as a Dask array whose chunks span the `unsplit_axes`."""
    check_shape_and_dtype(array.shape, array.dtype)
    read = guarded_reader(array.__getitem__, location, array.metadata.zarr_format)
    chunking: dict[str, Any] = {"unsplit_axes": unsplit_axes, "stored_chunks": array.chunks}
    return lazy_array(read, array.shape, array.dtype, location=location, **chunking)


def guarded_reader(read: BoxReader, array: Location, zarr_format: int) -> BoxReader:
    """Return a version of `read` that fails once the array has been moved or deleted.

    An array that has already lost a chunk is refused.
    """
    check_complete(array, listed=register_input(array))
    return partial(_read_and_check, read, array / (METADATA if zarr_format == 3 else ".zarray"))


def _read_and_check(read: BoxReader, metadata: Location, box: Box) -> Any:
    values = np.asarray(read(box))
    # Zarr fills absent chunks with one value, which may be NaN. A request to a server is slow, so
    # it is made only if the first and the last value could both be that one.
    first, last = values[(0,) * values.ndim], values[(-1,) * values.ndim]
    should_check = metadata.is_local or not (first < last or first > last)
    if should_check and not metadata.exists():
        raise changed_input_error("the store", "moved or deleted")
    return values
