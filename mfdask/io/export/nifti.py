"""Writing NIfTI files that have the geometry of the input."""

from pathlib import Path
from typing import Any

import dask.array as da
import nibabel
import numpy as np
import xarray as xr

from mfdask.grid.position import LPS_TO_RAS, Position
from mfdask.io.export.legend import Legend
from mfdask.io.export.placement import (
    matrices_to_components,
    tensor_to_world,
    voxel_position,
    voxel_values,
)
from mfdask.io.export.staging import write_gzip, write_raw
from mfdask.io.tensors.nifti import GEOMETRY_FIELDS
from mfdask.io.tensors.order import ORDERS
from mfdask.io.tensors.volume import nifti_tensor_to_world

_LONGEST_NIFTI1_AXIS = 32767


def write_labels(labels: xr.DataArray, path: Path, legend: Legend) -> None:
    values = legend.to_numbers(voxel_values(labels))
    header = _new_header(
        values.shape, values.dtype, attrs=labels.attrs, position=voxel_position(labels)
    )
    header.set_intent("label")
    header["cal_max"] = legend.largest
    _write(header, values, path)
    legend.write_colour_tables(path)


def write_field(field: xr.DataArray, path: Path) -> None:
    values = voxel_values(field)
    position = voxel_position(field)
    component_shape = values.shape[3:]
    if values.ndim == 5:
        order, component_shape = _tensor_layout(field.attrs)
        # NIfTI states no frame, so the tensors are rotated into the one that readers will assume.
        assumed_frame = nifti_tensor_to_world(LPS_TO_RAS @ position.affine, order)
        rotation = np.linalg.solve(assumed_frame, tensor_to_world(field, position))
        values = matrices_to_components(
            values,
            component_index=ORDERS.get(order, np.arange(9)),
            rotation=None if np.allclose(rotation, np.eye(3)) else rotation,
        )
    shape = values.shape[:3] + component_shape
    header = _new_header(shape, values.dtype, attrs=field.attrs, position=position)
    if component_shape == (1, 6):
        header.set_intent("symmetric matrix", (3,))
    _write(header, values, path)


def _tensor_layout(attrs: dict[str, Any]) -> tuple[str, tuple[int, ...]]:
    """Return the order of a tensor's components in the file, and the shape of their axes."""
    source = attrs.get("nifti", {})
    if "components" not in source:
        # Tensors that were not read from NIfTI get the one layout that its standard defines.
        return "lower", (1, 6)
    order = attrs.get("tensor_order", "full")
    return order, (6,) if order in ("upper", "diag") else tuple(source["components"])


def _new_header(
    shape: tuple[int, ...], dtype: Any, *, attrs: dict[str, Any], position: Position
) -> Any:
    """Return a header that has the geometry of the input and nothing else of it.

    A copy of the input's header would also pass on its type, intent, scaling and display range.
    """
    fits_nifti1 = max(shape) <= _LONGEST_NIFTI1_AXIS
    header_class = nibabel.Nifti1Header if fits_nifti1 else nibabel.Nifti2Header
    header = header_class(endianness="<")
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header["vox_offset"] = header.single_vox_offset
    header["descrip"] = b"mfdask"
    header["scl_slope"] = 1
    header["scl_inter"] = 0
    source = attrs.get("nifti", {})
    affine = LPS_TO_RAS @ position.affine + 0.0
    if source and np.array_equal(affine, attrs["affine"]):
        for key in (*GEOMETRY_FIELDS, "xyzt_units"):
            header[key] = source[key]
        header["pixdim"][:4] = source["pixdim"]
    else:
        code = source.get("sform_code") or source.get("qform_code") or "scanner"
        header.set_qform(affine, code)
        header.set_sform(affine, code)
        header.set_xyzt_units("mm" if position.has_length else None)
    return header


def _write(header: Any, values: da.Array, path: Path) -> None:
    # Four zero bytes after the header say that no extension follows.
    header_bytes = header.binaryblock + bytes(4)
    if path.suffix.lower() == ".gz":
        write_gzip(values.T, path, compressed_header=header_bytes)
    else:
        write_raw(values.T, path, header_bytes)
