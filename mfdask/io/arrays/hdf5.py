"""One array of a plain HDF5 file, such as ilastik's export of probabilities."""

import json
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import xarray as xr
from numpy.typing import NDArray

from mfdask.io.arrays.axes import arrange, image_field
from mfdask.io.arrays.dataset import choose
from mfdask.io.arrays.lazy import (
    Box,
    check_values,
    component_axes,
    decoding,
    lazy_array,
    plan_chunks,
)


def read(path: Path, wanted: str | None) -> xr.DataArray:
    with decoding("the HDF5 file"), h5py.File(path, "r") as file:
        members: list[str] = []
        file.visit(members.append)
        arrays = [name for name in members if getattr(file[name], "shape", None)]
        name = choose(arrays, wanted and wanted.strip("/"))
        array = file[name]
        check_values(array.shape, array.dtype)
        tags = array.attrs.get("axistags")
        roles = [axis["key"] for axis in json.loads(tags)["axes"]] if tags is not None else []
        whole = [roles.index("c")] if "c" in roles else [] if roles else component_axes(array.shape)
        chunks = plan_chunks(array.shape, array.dtype.itemsize, whole, array.chunks)
        values = lazy_array(partial(_box, path, name), array.shape, array.dtype, chunks, path)
        notes: list[str] = []
        if roles:
            return image_field(arrange(values, roles, notes), {}, "HDF5 array", notes)
    return xr.DataArray(values, name="field", attrs={"format": "HDF5 array", "notes": notes})


def _box(path: Path, name: str, box: Box) -> NDArray[Any]:
    with h5py.File(path, "r") as file:
        return file[name][box]
