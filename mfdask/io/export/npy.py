"""Writing NumPy's .npy files, which hold labels and values unchanged."""

import io
from pathlib import Path

import xarray as xr
from numpy.lib import format as npy_format

from mfdask.io.arrays.lazy import lazy_values
from mfdask.io.export.legend import Legend
from mfdask.io.export.staging import write_raw


def write_labels(labels: xr.DataArray, path: Path, legend: Legend) -> None:
    write_field(labels, path)


def write_field(field: xr.DataArray, path: Path) -> None:
    header = io.BytesIO()
    little_endian = field.dtype.newbyteorder("<")
    npy_format.write_array_header_1_0(
        header, {"descr": little_endian.str, "fortran_order": False, "shape": field.shape}
    )
    write_raw(lazy_values(field), path, header.getvalue())
