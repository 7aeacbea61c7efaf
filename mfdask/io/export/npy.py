"""NumPy's .npy: the values as they are."""

import io
from pathlib import Path

import xarray as xr
from numpy.lib import format as npy_format

from mfdask.io.export.legend import Legend
from mfdask.io.export.staging import lazy_values, write_raw


def write_labels(labels: xr.DataArray, path: Path, legend: Legend) -> list[Path]:
    return write_field(labels, path)


def write_field(field: xr.DataArray, path: Path) -> list[Path]:
    head = io.BytesIO()
    descr = field.dtype.newbyteorder("<").str
    npy_format.write_array_header_1_0(
        head, {"descr": descr, "fortran_order": False, "shape": field.shape}
    )
    write_raw(lazy_values(field), path, head.getvalue())
    return [path]
