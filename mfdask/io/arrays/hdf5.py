"""Reading one array of a plain HDF5 file, such as the probabilities that ilastik exports."""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.grid.boxes import Box
from mfdask.io.arrays import cf
from mfdask.io.arrays.axes import channel_axes, image_field, to_image_axes
from mfdask.io.arrays.dataset import choose_variable, field_from_dataset
from mfdask.io.arrays.lazy import check_shape_and_dtype, decoding, guess_component_axes, lazy_array
from mfdask.io.options import ReadOptions


def is_netcdf(path: Path) -> bool:
    """Return whether an HDF5 file was written as netCDF-4."""
    with decoding("the HDF5 file"), h5py.File(path, "r") as file:
        # Before version 4.4.1, only the dimensions had a mark.
        marked = (file.get(name) for name in file)
        return "_NCProperties" in file.attrs or any(
            "_Netcdf4Dimid" in getattr(member, "attrs", ()) for member in marked
        )


def read(path: Path, options: ReadOptions) -> xr.DataArray:
    """Return the array that the option `variable` names, or else the only one in the file."""
    wanted = options.variable
    with decoding("the HDF5 file"), h5py.File(path, "r") as file:
        members: list[str] = []
        file.visit(members.append)
        arrays = [name for name in members if getattr(file[name], "shape", None)]
        name = choose_variable(arrays, wanted and wanted.strip("/"))
        array = file[name]
        check_shape_and_dtype(array.shape, array.dtype)
        # ilastik names the axes in this attribute.
        tags = array.attrs.get("axistags")
        roles = [axis["key"] for axis in json.loads(tags)["axes"]] if tags is not None else []
        read_box = partial(_read_box, path, name)
        values = lazy_array(
            read_box,
            array.shape,
            array.dtype,
            location=path,
            unsplit_axes=channel_axes(roles) if roles else guess_component_axes(array.shape),
            stored_chunks=array.chunks,
        )
        notes: list[str] = []
        if roles:
            values = to_image_axes(values, roles, notes)
            return image_field(values, coords={}, format_name="HDF5 array", notes=notes)
        # Satellite products use these attributes of netCDF in plain HDF5 too.
        stated = {key: np.ravel(array.attrs[key]) for key in cf.KEYS if key in array.attrs}
    attrs = {key: each[0] if len(each) == 1 else each for key, each in stated.items()}
    dims = [f"dim_{n}" for n in range(values.ndim)]
    variable = xr.Variable(dims, values, attrs, encoding={"chunks": values.chunksize})
    return field_from_dataset(
        xr.Dataset({"field": variable}),
        replace(options, variable=None),
        reader_for=lambda _: read_box,
        location=path,
        format_name="HDF5 array",
    )


def _read_box(path: Path, name: str, box: Box) -> NDArray[Any]:
    with h5py.File(path, "r") as file:
        return file[name][box]
