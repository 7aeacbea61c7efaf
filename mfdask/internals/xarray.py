"""The private names of xarray."""

from collections.abc import Iterator
from typing import Any

import xarray as xr


def is_in_memory(array: xr.DataArray) -> bool:
    """Return whether the values are known to be loaded, and not read from a file on demand."""
    return bool(getattr(array.variable, "_in_memory", False))


def backing_arrays(given: Any) -> Iterator[Any]:
    """Yield the arrays that lie behind the lazy wrappers of xarray and of Dask."""
    if isinstance(given, xr.Dataset | xr.DataArray):
        own = given.values() if isinstance(given, xr.Dataset) else [given]
        inner = [getattr(each.variable, "_data", None) for each in (*own, *given.coords.values())]
    elif layers := getattr(getattr(given, "dask", None), "layers", None):
        inner = [
            v for name in layers if name.startswith("original-") for v in layers[name].values()
        ]
    elif type(given).__module__.startswith("xarray."):
        inner = [getattr(given, "array", getattr(given, "_array", None))]
    else:
        inner = []
        yield given
    for each in inner:
        yield from backing_arrays(each)
