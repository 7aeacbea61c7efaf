"""NIfTI, on the geometry of the input."""

from pathlib import Path
from typing import Any

import dask.array as da
import nibabel
import numpy as np
import xarray as xr

from mfdask.io.export.legend import Legend
from mfdask.io.export.placement import Placement, components, frame_of, placement_of, voxels
from mfdask.io.export.staging import write_gzip, write_raw
from mfdask.io.tensors.nifti import GEOMETRY
from mfdask.io.tensors.order import ORDERS
from mfdask.io.tensors.volume import nifti_frame

_LONGEST_NIFTI1_AXIS = 32767


def write_labels(labels: xr.DataArray, path: Path, legend: Legend) -> list[Path]:
    values = legend.numbered(voxels(labels))
    header = _header(values.shape, values.dtype, labels.attrs, placement_of(labels))
    header.set_intent("label")
    header["cal_max"] = legend.table.max()
    _write(header, values, path)
    return [path, *legend.write_tables(path)]


def write_field(field: xr.DataArray, path: Path) -> list[Path]:
    values, place = voxels(field), placement_of(field)
    tail = values.shape[3:]
    if values.ndim == 5:
        # Tensors from elsewhere get the one layout that the standard defines.
        order, tail = "lower", tuple(field.attrs.get("nifti", {}).get("components", (1, 6)))
        if "components" in field.attrs.get("nifti", {}):
            order = field.attrs.get("tensor_order", "full")
            tail = (6,) if order in ("upper", "diag") else tail
        turn = np.linalg.solve(nifti_frame(place.affine, order), frame_of(field, place))
        index = ORDERS.get(order, np.arange(9))
        values = components(values, index, None if np.allclose(turn, np.eye(3)) else turn)
    header = _header(values.shape[:3] + tail, values.dtype, field.attrs, place)
    if tail == (1, 6):
        header.set_intent("symmetric matrix", (3,))
    _write(header, values, path)
    return [path]


def _header(shape: tuple[int, ...], dtype: Any, attrs: dict[str, Any], place: Placement) -> Any:
    """A fresh one: the input's would pass on its type, intent, scaling and display range."""
    kind = nibabel.Nifti1Header if max(shape) <= _LONGEST_NIFTI1_AXIS else nibabel.Nifti2Header
    header = kind(endianness="<")
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header["vox_offset"], header["descrip"] = header.single_vox_offset, b"mfdask"
    header["scl_slope"], header["scl_inter"] = 1, 0
    source = attrs.get("nifti", {})
    if source and place.original:
        for key in (*GEOMETRY, "xyzt_units"):
            header[key] = source[key]
        header["pixdim"][:4] = source["pixdim"]
    else:
        code = source.get("sform_code") or source.get("qform_code") or "scanner"
        header.set_qform(place.affine, code)
        header.set_sform(place.affine, code)
        header.set_xyzt_units("mm" if place.in_millimetres else None)
    return header


def _write(header: Any, values: da.Array, path: Path) -> None:
    # Four zeros say that no extension follows.
    head = header.binaryblock + bytes(4)
    if path.suffix.lower() == ".gz":
        write_gzip(values.T, path, head=head)
    else:
        write_raw(values.T, path, head)
