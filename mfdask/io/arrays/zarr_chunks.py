"""Reading a Zarr array without mistaking deleted chunks for empty ones."""

from functools import partial
from typing import Any

import numpy as np

from mfdask.io.arrays.lazy import Box, BoxReader
from mfdask.storage import Location
from mfdask.storage.input_files import changed_input_error, register_input
from mfdask.storage.zarr_stores import METADATA, check_complete


def guarded_reader(read: BoxReader, array: Location, zarr_format: int) -> BoxReader:
    """Return a version of `read` that fails once the array has been moved or deleted.

    An array that has already lost a chunk is refused.
    """
    check_complete(array)
    register_input(array)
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
