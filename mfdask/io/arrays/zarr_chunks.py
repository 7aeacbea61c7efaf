"""Reading a Zarr array without taking chunks that are gone for empty ones."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mfdask.io.arrays.lazy import Box
from mfdask.storage import Location
from mfdask.storage.input_files import changed, note_input
from mfdask.storage.zarr_stores import METADATA, check_complete


def guarded_reader(
    read: Callable[[Box], Any], array: Location, zarr_format: int
) -> Callable[[Box], Any]:
    """Return `read`, made to fail once the array is gone. Refuse an array that has lost a chunk."""
    check_complete(array)
    note_input(array)
    return partial(_read, read, array / (METADATA if zarr_format == 3 else ".zarray"))


def _read(read: Callable[[Box], Any], metadata: Location, box: Box) -> Any:
    values = np.asarray(read(box))
    # Zarr fills absent chunks with one value. Only then is a request to a server worth its time.
    ends = values[(0,) * values.ndim], values[(-1,) * values.ndim]
    suspect = metadata.is_local or not (ends[0] < ends[1] or ends[0] > ends[1])
    if suspect and not metadata.exists():
        raise changed("the store", "moved or deleted")
    return values
