"""Reading NumPy's .npy files."""

import warnings
from pathlib import Path

import xarray as xr
from numpy.lib import format as npy_format

from mfdask.errors import InputError
from mfdask.io.arrays.lazy import check_shape_and_dtype, decoding, guess_component_axes
from mfdask.io.arrays.raw import RawArray


def read(path: Path) -> xr.DataArray:
    with path.open("rb") as file, decoding("the .npy header"), warnings.catch_warnings():
        # NumPy warns about headers that Python 2 wrote, but reads them correctly.
        warnings.simplefilter("ignore")
        if file.read(6) != npy_format.MAGIC_PREFIX:
            raise InputError(
                "the file does not start as a .npy file does; write it with numpy.save"
            )
        file.seek(0)
        if npy_format.read_magic(file) == (1, 0):
            shape, fortran_order, dtype = npy_format.read_array_header_1_0(file)
        else:
            shape, fortran_order, dtype = npy_format.read_array_header_2_0(file)
        offset = file.tell()
    check_shape_and_dtype(shape, dtype)
    component_axes = guess_component_axes(shape)
    if fortran_order:
        # An array in Fortran order is the transpose of one in C order.
        raw = RawArray(path, shape[::-1], dtype, offset=offset)
        reversed_axes = [len(shape) - 1 - axis for axis in component_axes]
        values = raw.to_dask(unsplit_axes=reversed_axes, location=path).T
    else:
        raw = RawArray(path, shape, dtype, offset=offset)
        values = raw.to_dask(unsplit_axes=component_axes, location=path)
    return xr.DataArray(values, name="field", attrs={"format": "NumPy array", "notes": []})
