"""Readers of general array formats: .npy, Zarr, OME-Zarr, netCDF and HDF5."""

from pathlib import Path
from typing import TYPE_CHECKING

from mfdask.io.options import ReadOptions, warn_if_variable_named
from mfdask.storage import Location

if TYPE_CHECKING:
    import xarray as xr

_NETCDF_SUFFIXES = (".nc", ".nc3", ".nc4", ".cdf", ".netcdf")
_HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf")
_ZARR_METADATA_FILES = ("zarr.json", ".zarray", ".zgroup")


def recognises(path: Path) -> bool:
    suffix = path.suffix.lower()
    if path.is_dir():
        return suffix == ".zarr" or any((path / name).is_file() for name in _ZARR_METADATA_FILES)
    return suffix == ".npy" or suffix in _NETCDF_SUFFIXES + _HDF5_SUFFIXES


def read(path: Path, options: ReadOptions) -> "xr.DataArray":
    if path.is_dir():
        return read_zarr(Location.of(path.resolve()), options)
    if path.suffix.lower() == ".npy":
        from mfdask.io.arrays import npy

        warn_if_variable_named(options.variable)
        return npy.read(path)
    if path.suffix.lower() in _HDF5_SUFFIXES:
        from mfdask.io.arrays import hdf5

        if not hdf5.is_netcdf(path):
            return hdf5.read(path, options)
    from mfdask.io.arrays import netcdf

    return netcdf.read(path, options)


def read_zarr(location: Location, options: ReadOptions) -> "xr.DataArray":
    """Return the field in a Zarr store at a path or URL. Credentials come from the environment."""
    from mfdask.io.arrays import zarr_store

    return zarr_store.read(location, options)
