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
    # An array in Fortran order is the transpose of one in C order.
    axes = list(range(len(shape)))[:: -1 if fortran_order else 1]
    raw = RawArray(path, tuple(shape[axis] for axis in axes), dtype, offset=offset)
    values = raw.to_dask(unsplit_axes=[axes[n] for n in guess_component_axes(shape)], location=path)
    values = values.T if fortran_order else values
    return xr.DataArray(values, name="field", attrs={"format": "NumPy array", "notes": []})
