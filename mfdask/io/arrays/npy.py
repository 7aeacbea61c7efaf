"""NumPy's .npy files."""

import warnings
from pathlib import Path

import xarray as xr
from numpy.lib import format as npy_format

from mfdask.errors import InputError
from mfdask.io.arrays.lazy import check_values, component_axes, decoding
from mfdask.io.arrays.raw import RawArray


def read(path: Path) -> xr.DataArray:
    with path.open("rb") as file, decoding("the .npy header"), warnings.catch_warnings():
        # NumPy remarks on headers that Python 2 wrote, and reads them rightly.
        warnings.simplefilter("ignore")
        if file.read(6) != npy_format.MAGIC_PREFIX:
            raise InputError("does not start as a .npy file does; write it with numpy.save")
        file.seek(0)
        if npy_format.read_magic(file) == (1, 0):
            shape, fortran, dtype = npy_format.read_array_header_1_0(file)
        else:
            shape, fortran, dtype = npy_format.read_array_header_2_0(file)
        offset = file.tell()
    check_values(shape, dtype)
    whole = component_axes(shape)
    if fortran:
        reverse = [len(shape) - 1 - axis for axis in whole]
        values = RawArray(path, shape[::-1], dtype, offset).lazy(reverse, path).T
    else:
        values = RawArray(path, shape, dtype, offset).lazy(whole, path)
    return xr.DataArray(values, name="field", attrs={"format": "NumPy array", "notes": []})
