"""NIfTI-1 and NIfTI-2, as one file or as a .hdr and .img pair."""

import math
import re
from pathlib import Path
from typing import Any

import dask.array as da
import nibabel
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError, format_shape
from mfdask.io.arrays.lazy import check_values, decoding
from mfdask.io.arrays.raw import RawArray
from mfdask.io.tensors import streams
from mfdask.io.tensors.order import NO_TENSORS
from mfdask.io.tensors.volume import Volume, nifti_frame
from mfdask.storage.input_files import note_input

SYMMETRIC_MATRIX = 1005
# Copied as they are, these give another file the very same geometry.
GEOMETRY = (
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z"),
)
_MILLIMETRES = {1: 1e3, 2: 1.0, 3: 1e-3}


def read(path: Path, order: str | None) -> xr.DataArray:
    with decoding("the NIfTI header"):
        header = _header(_partner(path, "hdr"))
        shape = tuple(int(size) for size in header.get_data_shape())
        dtype, colours = _sample_type(header)
        check_values(shape, dtype)
        slope, intercept = header.get_slope_inter()
        affine, unit, attrs = _geometry(header)
    grid, tail = shape[:3], shape[3:]
    count = math.prod(tail)
    if tail != (3, 3) and sum(size > 1 for size in (*tail, colours)) > 1:
        raise InputError(
            f"has the shape {format_shape(shape)}, and only one axis can follow the three of "
            "the grid; "
            "save one volume at a time"
        )
    # NIfTI's first axis varies fastest, but for the samples of a colour.
    stored = (*grid[::-1], colours) if colours > 1 else (count, *grid[::-1])
    values = _voxels(path, header, stored, dtype, len(grid) if colours > 1 else 0)
    values = da.moveaxis(values.T, 0, -1) if colours > 1 else values.T
    if colours == 1 and slope is not None and (slope, intercept) != (1, 0):
        real = np.result_type(values.dtype, np.float32)
        values = values.map_blocks(_scale, slope, intercept, real, meta=np.empty(0, real))
    volume = Volume(values, affine, unit, attrs)
    if colours > 1:
        return volume.channels(colour=True)
    if header["intent_code"] == SYMMETRIC_MATRIX and count > 1 and order != NO_TENSORS:
        if count != 6:
            raise InputError(
                f"holds symmetric matrices of {count} components, and a diffusion tensor has six; "
                f"--tensor-order {NO_TENSORS} reads them as plain channels"
            )
        field = volume.six(order, "lower", stated=True)
    else:
        usual = "diag" if b"mrtrix" in header["descrip"].item().lower() else "upper"
        field = volume.unlabelled(order, "lower" if len(tail) > 1 else usual)
    if "manifold" in field.attrs:
        field.attrs["nifti"]["components"] = list(tail)
        field.attrs["tensor_to_world"] = nifti_frame(affine, attrs.get("tensor_order")).tolist()
    return field


def _partner(path: Path, extension: str) -> Path:
    """The .hdr or the .img of a pair. A single file is both."""
    match = re.fullmatch(r"(.*\.)(hdr|img)(\.gz)?", path.name, re.IGNORECASE)
    if match is None or match[2].lower() == extension:
        return path
    for ending in (extension, f"{extension}.gz", extension.upper(), f"{extension}.gz".upper()):
        if (other := path.with_name(match[1] + ending)).is_file():
            note_input(other)
            return other
    raise InputError(f"the other file of the pair, {match[1]}{extension}, is missing")


def _header(path: Path) -> Any:
    with streams.opened(path) as stream:
        block = stream.read(540)
    header: Any
    # Nibabel's own checks would print to the terminal.
    if block[4:8] in (b"n+2\0", b"ni2\0") and len(block) == 540:
        header = nibabel.Nifti2Header(block, check=False)
    elif block[344:348] in (b"n+1\0", b"ni1\0"):
        header = nibabel.Nifti1Header(block[:348], check=False)
    else:
        raise InputError("has no NIfTI header; it is cut short, or in another format (Analyze?)")
    if not 1 <= header["dim"][0] <= 7:
        raise InputError(f"the NIfTI header is damaged: it states {header['dim'][0]} axes")
    return header


def _sample_type(header: Any) -> tuple[np.dtype[Any], int]:
    dtype = header.get_data_dtype()
    return (np.dtype(np.uint8), len(dtype.names)) if dtype.names else (dtype, 1)


def _geometry(header: Any) -> tuple[NDArray[Any], str | None, dict[str, Any]]:
    """The affine, its unit, and the field's attributes."""
    # The repairs that every reader makes: unused sizes are often 0, and so is the handedness.
    sizes = np.abs(np.nan_to_num(header["pixdim"][1:4], posinf=0, neginf=0))
    header["pixdim"][:4] = [-1 if header["pixdim"][0] < 0 else 1, *np.where(sizes, sizes, 1)]
    if header["sform_code"] > 0:
        affine = header.get_sform()
    elif header["qform_code"] > 0:
        affine = header.get_qform()
    else:
        affine = np.diag([*header["pixdim"][1:4], 1.0])
    code, notes = int(header["xyzt_units"]) % 8, []
    known = code in _MILLIMETRES or header["sform_code"] > 0 or header["qform_code"] > 0
    if known and code not in _MILLIMETRES:
        notes.append("The header names no unit of length; millimetres are assumed.")
    affine[:3] *= _MILLIMETRES.get(code, 1.0)
    fields = {key: np.nan_to_num(header[key]).tolist() for key in GEOMETRY}
    fields |= {"pixdim": header["pixdim"][:4].tolist(), "xyzt_units": code}
    return affine, "mm" if known else None, {"format": "NIfTI", "notes": notes, "nifti": fields}


def _voxels(
    path: Path, header: Any, shape: tuple[int, ...], dtype: np.dtype[Any], whole: int
) -> da.Array:
    file = _partner(path, "img")
    with decoding("the NIfTI header"):
        offset = header.get_data_offset()
    if header["magic"].item().startswith(b"n+"):
        offset = offset or header.single_vox_offset
        if offset < header.sizeof_hdr:
            raise InputError(f"the NIfTI header is damaged: it puts the data at byte {offset}")
        # The voxels of a bare .img can start with any bytes, so only here does content decide.
        compressed = streams.compression_of(file) is not None
    elif file == _partner(path, "hdr") or offset < 0:
        raise InputError("is the header of a .hdr and .img pair, under another name or damaged")
    else:
        compressed = file.suffix.lower() == ".gz"
    if not compressed:
        with decoding("the data"):
            return RawArray(file, shape, dtype, offset).lazy([whole], path)
    with decoding("the data"), streams.opened(file) as stream:
        stream.seek(offset)
        raw, _ = streams.unpack(streams.blocks(stream), shape, dtype)
    return raw.lazy([whole], path)


def _scale(
    stored: NDArray[Any], slope: float, intercept: float, dtype: np.dtype[Any]
) -> NDArray[Any]:
    values = stored.astype(np.float64) * slope + intercept
    if stored.dtype.kind != "f":
        # With an intercept, no integer need stand for 0 exactly. The nearest one is background.
        values[(np.abs(values) <= 0.5001 * abs(slope)).all(axis=-1) & (values.shape[-1] > 1)] = 0
    return values.astype(dtype)
