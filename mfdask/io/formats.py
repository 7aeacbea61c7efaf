"""Reading a field from any file, by choosing the reader for its format."""

import os
from importlib import import_module
from typing import TYPE_CHECKING

from mfdask.errors import InputError, about, is_out_of_space
from mfdask.io.options import ReadOptions
from mfdask.io.scratch import out_of_scratch_space
from mfdask.storage import Location
from mfdask.storage.input_files import register_input

if TYPE_CHECKING:
    import xarray as xr

# The output folder of `--each file` has this file.
STUDY_RECORD = "study.json"
# Each of these packages has `recognises(path) -> bool` and `read(path, options) -> DataArray`.
# To keep start-up short, a package is imported only if those before it do not recognise the file,
# and it imports its libraries only when it reads.
_READERS = ("tensors", "images", "ebsd", "arrays")
# A folder of EBSD slices or a Zarr store may have pictures in it too.
_READERS_OF_FOLDERS = ("ebsd", "arrays", "tensors", "images")
# The base name of FSL's eigen files and a pattern of slices are paths at which there is nothing.
_READERS_OF_NAMES = ("tensors", "images")
_READABLE_FORMATS = (
    "Zarr, .npy, netCDF, HDF5, PNG, JPEG, TIFF, NIfTI, NRRD, MRtrix's .mif, MRC, .ctf, .ang, "
    ".osc, .cpr, EBSD HDF5 files, tables of Euler angles, FSL's eigen files, and a folder of "
    "numbered images or of EBSD slices"
)


def read_field(
    location: str | os.PathLike[str], options: ReadOptions, *, indices: bool = False
) -> "xr.DataArray":
    """Return the field in a file, in a folder, or in a Zarr store at a URL.

    With `indices`, a palette image gives its indices instead of its colours, and a segmentation
    the numbers of its segments instead of its layers. Masks and scribbles are read in this way.
    """
    source = Location.of(location)
    with about(location):
        try:
            if source.is_local:
                field = _read_path(source, options, indices)
            else:
                field = _read_url(source, options)
        except OSError as error:
            if is_out_of_space(error):
                raise out_of_scratch_space(error, location) from error
            raise InputError(f"cannot be read: {error.strerror or error}") from error
    field.encoding["source"] = field.encoding["mfdask_source"] = source.url
    return field


def _read_url(location: Location, options: ReadOptions) -> "xr.DataArray":
    try:
        return import_module("mfdask.io.arrays").read_zarr(location, options)
    except InputError as error:
        # An error with a cause means that the server could not be asked, so asking for the bucket
        # would fail too.
        if error.__cause__ is None:
            location.check_bucket()
        raise


def _read_path(location: Location, options: ReadOptions, indices: bool) -> "xr.DataArray":
    path = location.path
    if path.is_file() and path.stat().st_size == 0:
        raise InputError("the file is empty")
    names: tuple[str, ...] = _READERS_OF_FOLDERS if path.is_dir() else _READERS_OF_NAMES
    if path.exists() and not path.is_dir():
        register_input(location)
        names = _READERS
    for name in names:
        reader = import_module(f"mfdask.io.{name}")
        if reader.recognises(path):
            if indices and name in ("images", "tensors"):
                return reader.read(path, options, indices=True)
            return reader.read(path, options)
    if not path.exists():
        raise InputError("no such file or folder")
    refuse_study(Location.of(path))
    if path.suffix.lower() in (".bdouble", ".bfloat"):
        raise InputError(
            "Camino's raw files do not state the shape of the grid; convert the tensors to NIfTI, "
            "as with Camino's dt2nii"
        )
    raise InputError(f"this is not a format that mfdask reads; it reads {_READABLE_FORMATS}")


def refuse_study(place: Location) -> None:
    if (place / STUDY_RECORD).exists():
        raise InputError("this folder holds the results of --each file; name one of them")
