"""Reading netCDF files: the classic formats through SciPy, and netCDF-4 through h5netcdf."""

import gc
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.grid.boxes import Box
from mfdask.io import netcdf_files
from mfdask.io.arrays.dataset import AS_STORED, field_from_dataset
from mfdask.io.arrays.lazy import BoxReader, decoding
from mfdask.io.options import ReadOptions


def read(path: Path, options: ReadOptions) -> xr.DataArray:
    settings = AS_STORED | _engine_settings(path)
    wanted = options.variable
    if wanted is not None and "/" in wanted.strip("/"):
        settings["group"], wanted = wanted.strip("/").rsplit("/", 1)

    def reader_for(name: str) -> BoxReader:
        return partial(_read_box, path=path, settings=settings, name=name)

    with decoding("the netCDF file"), _open(path, settings) as dataset:
        if "mfdask" in dataset.attrs:
            for variable in dataset.variables.values():
                variable.attrs = netcdf_files.decoded(variable.attrs)
        return field_from_dataset(
            dataset,
            replace(options, variable=wanted),
            reader_for=reader_for,
            location=path,
            format_name="netCDF",
            # No compression gains more, so a larger coordinate was never written.
            most_coordinate_bytes=max(2**26, 1000 * path.stat().st_size),
        )


def _engine_settings(path: Path) -> dict[str, Any]:
    """Return the arguments with which xarray opens this kind of netCDF file."""
    with path.open("rb") as file:
        magic = file.read(4)
    if magic in (b"CDF\x01", b"CDF\x02"):
        return {"engine": "scipy"}
    if magic == b"CDF\x05":
        raise InputError("the CDF-5 format cannot be read; convert the file with `nccopy -k nc4`")
    if magic != b"\x89HDF":
        raise InputError(
            "the file does not start as a netCDF file does; it is damaged or in another format"
        )
    return {"engine": "h5netcdf", "phony_dims": "sort"}


def _open(path: Path, settings: dict[str, Any]) -> xr.Dataset:
    try:
        return xr.open_dataset(path, **settings)
    except (ValueError, TypeError, LookupError) as error:
        cause = str(error)
        # SciPy leaves a file that it cannot parse half open, and warns when the object is garbage
        # collected. The tracebacks keep it alive, so they are dropped to collect it quietly now.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            chained: BaseException | None = error
            while chained is not None:
                chained.__traceback__ = None
                chained = chained.__context__
            gc.collect()
    raise InputError(f"the netCDF file is damaged or cut short: {cause}")


def _read_box(box: Box, *, path: Path, settings: dict[str, Any], name: str) -> NDArray[Any]:
    # The file is opened anew each time. An open one stays locked or, with SciPy, memory-mapped.
    with _open(path, settings) as dataset:
        return dataset.variables[name][box].to_numpy()
