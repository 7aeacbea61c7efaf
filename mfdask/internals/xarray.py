"""The private names of xarray."""

import xarray as xr


def is_in_memory(array: xr.DataArray) -> bool:
    """Return whether the values are known to be loaded, and not read from a file on demand."""
    return bool(getattr(array.variable, "_in_memory", False))
