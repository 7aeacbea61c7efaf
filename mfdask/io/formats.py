"""Which reader takes which file."""

import os
from importlib import import_module
from typing import TYPE_CHECKING

from mfdask.errors import InputError, about
from mfdask.io.options import ReadOptions
from mfdask.storage import Location
from mfdask.storage.input_files import note_input

if TYPE_CHECKING:
    import xarray as xr

# Each module has `recognises(path) -> bool` and `read(path, options) -> DataArray`. It is
# imported only if the ones before it have passed, and loads its libraries only to read.
_READERS = ("tensors", "images", "ebsd", "arrays")
_KNOWN = (
    "Zarr, .npy, netCDF, HDF5, PNG, JPEG, TIFF, NIfTI, NRRD, .ctf, .ang, .cpr, EBSD HDF5 files, "
    "Euler tables, and a folder of EBSD slices"
)


def read_field(
    location: str | os.PathLike[str], options: ReadOptions, *, indices: bool = False
) -> "xr.DataArray":
    """The field in a file, a folder, or a Zarr store at a URL.

    With `indices`, for masks and scribbles, a palette image gives its indices and not its colours.
    """
    place = Location.of(location)
    with about(location):
        try:
            field = _read(place, options, indices)
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror or error}") from error
    field.encoding["source"] = field.encoding["mfdask_source"] = place.url
    return field


def _read(location: Location, options: ReadOptions, indices: bool) -> "xr.DataArray":
    if not location.is_local:
        try:
            return import_module("mfdask.io.arrays").read_zarr(location, options)
        except InputError as error:
            # With a cause, the store could not be asked at all.
            if error.__cause__ is None:
                location.check_bucket()
            raise
    path = location.path
    if not path.exists():
        raise InputError("no such file or folder")
    if path.is_file() and path.stat().st_size == 0:
        raise InputError("the file is empty")
    if not path.is_dir():
        note_input(location)
    for name in _READERS:
        reader = import_module(f"mfdask.io.{name}")
        if reader.recognises(path):
            return (
                reader.read_indices(path)
                if indices and name == "images"
                else reader.read(path, options)
            )
    raise InputError(f"not a format that mfdask reads; it reads {_KNOWN}")
