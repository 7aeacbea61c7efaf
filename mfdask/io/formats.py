"""Which reader takes which file."""

import os
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from mfdask.errors import InputError, about
from mfdask.io.options import ReadOptions

if TYPE_CHECKING:
    import xarray as xr

# Each module has `recognises(path) -> bool` and `read(path, options) -> DataArray`. It is
# imported only if the ones before it have passed, and loads its libraries only to read.
_READERS = ("tensors", "images", "ebsd", "arrays")
_KNOWN = (
    "Zarr, .npy, netCDF, PNG, JPEG, TIFF, NIfTI, NRRD, .ctf, .ang, .cpr, EBSD HDF5 files, "
    "Euler tables, and a folder of EBSD slices"
)


def is_url(location: object) -> bool:
    return "://" in str(location)


def read_field(location: str | os.PathLike[str], options: ReadOptions) -> "xr.DataArray":
    """The field in a file, a folder, or a Zarr store at a URL."""
    with about(location):
        try:
            field = _read(location, options)
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror or error}") from error
    field.encoding["source"] = str(location)
    return field


def _read(location: str | os.PathLike[str], options: ReadOptions) -> "xr.DataArray":
    if is_url(location):
        return import_module("mfdask.io.arrays").read_zarr(str(location), options)
    path = Path(location).expanduser()
    if not path.exists():
        raise InputError("no such file or folder")
    if path.is_file() and path.stat().st_size == 0:
        raise InputError("the file is empty")
    for name in _READERS:
        reader = import_module(f"mfdask.io.{name}")
        if reader.recognises(path):
            return reader.read(path, options)
    raise InputError(f"not a format that mfdask reads; it reads {_KNOWN}")
