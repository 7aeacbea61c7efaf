"""Turns whatever a user gives as an array into a DataArray, and that into a Dask array."""

import os
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from mfdask.engine.sources import from_memory
from mfdask.errors import InputError, about, format_shape
from mfdask.features import divisor_of
from mfdask.io.formats import read_field
from mfdask.io.options import ReadOptions
from mfdask.io.scratch import check_scratch_is_shared
from mfdask.jobs.unfinished import refuse_unfinished


def is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def path_of(given: Any) -> Any:
    """Return the path that `given` is, or that it was opened from, if that is known."""
    if is_path(given):
        return given
    # The first is for xarray's objects, the second for a Zarr array, the third for a memory map.
    known = (
        getattr(given, "encoding", {}).get("source"),
        getattr(getattr(given, "store", None), "root", None),
        given.filename if isinstance(given, np.memmap) else None,
    )
    return next(filter(is_path, known), None)


def as_array(given: Any, options: ReadOptions, *, indices: bool = False) -> xr.DataArray:
    """Return a path, a CrystalMap or any kind of array as a DataArray of numbers.

    `indices` is for masks and scribbles: an image with a palette gives its indices, not colours.
    """
    if is_path(given):
        refuse_unfinished(os.fspath(given))
        array = read_field(given, options, indices=indices)
        with about(given):
            check_scratch_is_shared()
    elif isinstance(given, xr.Dataset):
        names = ", ".join(map(str, given))
        raise InputError(f"a Dataset cannot be used as a whole; choose one variable: {names}")
    elif type(given).__name__ == "CrystalMap":
        from mfdask.io.ebsd.crystal_map import from_crystal_map

        array = from_crystal_map(given, symmetry=options.symmetry)
    elif isinstance(given, xr.DataArray):
        array = given
    elif isinstance(given, np.ma.MaskedArray):
        array = xr.DataArray((given / np.float32(divisor_of(given.dtype))).filled(np.nan))
    elif hasattr(given, "chunks") and not isinstance(given, da.Array):
        array = xr.DataArray(da.from_array(given, given.chunks or "auto"))
    else:
        try:
            array = xr.DataArray(given if isinstance(given, da.Array) else np.asarray(given))
        except ValueError as error:
            raise InputError(f"this is not an array: {error}") from error
    subject = given if is_path(given) else "the array"
    # Complex numbers are only for Hermitian matrices, which `load_input` checks.
    if array.dtype.itemsize > {**dict.fromkeys("biuf", 8), "c": 16}.get(array.dtype.kind, -1):
        raise InputError(f"{subject} holds {array.dtype}, and not real numbers")
    if not array.ndim or not array.size > 0:
        raise InputError(f"{subject} is empty (its shape is {format_shape(array.shape)})")
    if array.attrs.get("manifold") == "orientation":
        from mfdask.io.ebsd.qualities import with_qualities_in_degrees

        return with_qualities_in_degrees(array)
    return array


def as_dask(array: xr.DataArray, ndim: int) -> da.Array:
    """Return the values as a Dask array, without reading or copying them. `ndim` is the grid's."""
    if array.chunks is not None:
        return array.data
    side = {1: 2**20, 2: 512, 3: 64}.get(ndim, 8)
    if array.variable._in_memory:
        return from_memory(array.values, ndim, (side,) * ndim)
    return array.chunk(dict.fromkeys(array.dims[:ndim], side)).data
