"""netCDF files: the classic kinds through SciPy, netCDF-4 through h5netcdf."""

import gc
import warnings
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.io.arrays.dataset import AS_STORED, field_of
from mfdask.io.arrays.lazy import Box, decoding
from mfdask.io.options import ReadOptions


def read(path: Path, options: ReadOptions) -> xr.DataArray:
    settings = AS_STORED | _engine(path)
    wanted = options.variable
    if wanted is not None and "/" in wanted.strip("/"):
        settings["group"], wanted = wanted.strip("/").rsplit("/", 1)
    with decoding("the netCDF file"), _open(path, settings) as dataset:
        return field_of(
            dataset, wanted, lambda name: partial(_box, path, settings, name), path, "netCDF"
        )


def _engine(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        magic = file.read(4)
    if magic in (b"CDF\x01", b"CDF\x02"):
        return {"engine": "scipy"}
    if magic == b"CDF\x05":
        raise InputError("is in the CDF-5 format; convert it with `nccopy -k nc4`")
    if magic != b"\x89HDF":
        raise InputError("does not start as a netCDF file does")
    if not find_spec("h5netcdf"):
        raise InputError("netCDF-4 needs one more package: pip install 'mfdask[netcdf]'")
    return {"engine": "h5netcdf", "phony_dims": "sort"}


def _open(path: Path, settings: dict[str, Any]) -> xr.Dataset:
    try:
        return xr.open_dataset(path, **settings)
    except (ValueError, TypeError, LookupError) as error:
        cause = str(error)
        # SciPy leaves a file that it cannot parse half open, and complains when that is collected.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            link: BaseException | None = error
            while link is not None:
                link.__traceback__, link = None, link.__context__
            gc.collect()
    raise InputError(f"the netCDF file is damaged or cut short: {cause}")


def _box(path: Path, settings: dict[str, Any], name: str, box: Box) -> NDArray[Any]:
    # A file kept open would stay locked or, with SciPy, mapped into memory.
    with _open(path, settings) as dataset:
        return dataset.variables[name][box].to_numpy()
