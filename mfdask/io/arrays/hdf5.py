"""Reading one array of a plain HDF5 file, such as the probabilities that ilastik exports."""

import json
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import xarray as xr
from numpy.typing import NDArray

from mfdask.io.arrays.axes import image_field, to_image_axes
from mfdask.io.arrays.dataset import choose_variable
from mfdask.io.arrays.lazy import (
    Box,
    check_shape_and_dtype,
    decoding,
    guess_component_axes,
    lazy_array,
    plan_chunks,
)


def read(path: Path, wanted: str | None) -> xr.DataArray:
    """Return the array at the path `wanted` inside the file, or else the only array."""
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
        if roles:
            component_axes: Collection[int] = [roles.index("c")] if "c" in roles else []
        else:
            component_axes = guess_component_axes(array.shape)
        chunks = plan_chunks(
            array.shape,
            array.dtype.itemsize,
            unsplit_axes=component_axes,
            stored_chunks=array.chunks,
        )
        read_box = partial(_read_box, path, name)
        values = lazy_array(read_box, array.shape, array.dtype, chunks=chunks, location=path)
        notes: list[str] = []
        if roles:
            values = to_image_axes(values, roles, notes)
            return image_field(values, coords={}, format_name="HDF5 array", notes=notes)
    return xr.DataArray(values, name="field", attrs={"format": "HDF5 array", "notes": notes})


def _read_box(path: Path, name: str, box: Box) -> NDArray[Any]:
    with h5py.File(path, "r") as file:
        return file[name][box]
