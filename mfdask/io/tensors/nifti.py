"""Reading NIfTI-1 and NIfTI-2, from one file or from a pair of .hdr and .img files."""

import math
import re
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import nibabel
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError, format_shape
from mfdask.grid.position import HAS_ORIGIN
from mfdask.io.arrays.lazy import check_shape_and_dtype, decoding
from mfdask.io.tensors import streams
from mfdask.io.tensors.order import NO_TENSORS, ORDERS
from mfdask.io.tensors.volume import Volume, nifti_tensor_to_world
from mfdask.storage.input_files import register_input

# A file that gets an unchanged copy of these header fields has exactly the same geometry.
GEOMETRY_FIELDS = (
    "qform_code",
    "quatern_b",
    "quatern_c",
    "quatern_d",
    "qoffset_x",
    "qoffset_y",
    "qoffset_z",
    "sform_code",
    "srow_x",
    "srow_y",
    "srow_z",
)
_SYMMETRIC_MATRIX_INTENT = 1005
# NIfTI's codes 1, 2 and 3 stand for metres, millimetres and micrometres.
_MILLIMETRES_PER_UNIT = {1: 1e3, 2: 1.0, 3: 1e-3}
_NIFTI1_HEADER_BYTES = 348
_NIFTI2_HEADER_BYTES = 540


def read(path: Path, order: str | None) -> xr.DataArray:
    """Return the field in a NIfTI file. `order` is the tensor order that the user gave, if any."""
    with decoding("the NIfTI header"):
        header = _read_header(_file_of_pair(path, "hdr"))
        shape = tuple(int(size) for size in header.get_data_shape())
        dtype, colour_channels = _voxel_type(header)
        check_shape_and_dtype(shape, dtype)
        slope, intercept = header.get_slope_inter()
        affine, unit, attrs = _geometry(header)
    grid_shape, component_shape = shape[:3], shape[3:]
    components = math.prod(component_shape)
    long_axes = sum(size > 1 for size in (*component_shape, colour_channels))
    if component_shape != (3, 3) and long_axes > 1:
        raise InputError(
            f"the data has the shape {format_shape(shape)}, but only one axis can follow the three "
            "of the grid; save one volume at a time"
        )
    # In NIfTI the first axis varies fastest. Only the channels of a colour vary faster still.
    if colour_channels > 1:
        stored_shape = (*grid_shape[::-1], colour_channels)
        values = _voxels(path, header, stored_shape, dtype, component_axis=len(grid_shape))
        values = da.moveaxis(values, 0, -1)
        return Volume(values, affine, unit=unit, attrs=attrs).as_channels(colour=True)
    values = _voxels(path, header, (components, *grid_shape[::-1]), dtype, component_axis=0)
    if slope is not None:
        values = rescaled(values, slope=slope, intercept=intercept)
    volume = Volume(values, affine, unit=unit, attrs=attrs)
    if header["intent_code"] == _SYMMETRIC_MATRIX_INTENT and components > 1 and order != NO_TENSORS:
        if components != 6:
            raise InputError(
                f"the file holds symmetric matrices of {components} components, but a diffusion "
                f"tensor has six; give --tensor-order {NO_TENSORS} to read them as plain channels"
            )
        field = volume.from_six_components(given=order, expected="lower", in_header=True)
    else:
        field = volume.from_unknown_components(
            given=order, expected=_usual_order(header, component_shape)
        )
    if "manifold" in field.attrs:
        # Of Camino's eight values, only the tensor is kept.
        field.attrs["nifti"]["components"] = [6 if n == 8 else n for n in component_shape]
        to_world = nifti_tensor_to_world(affine, attrs.get("tensor_order"))
        field.attrs["tensor_to_world"] = to_world.tolist()
    elif components == 3:
        # A program writes its eigenvectors in the frame of its tensors.
        writer = order if order in ORDERS else _usual_order(header, component_shape)
        field.attrs["vector_to_world"] = nifti_tensor_to_world(affine, writer).tolist()
    return field


def _usual_order(header: Any, component_shape: tuple[int, ...]) -> str:
    """Return the tensor order of the program that most likely wrote a file with this layout."""
    if len(component_shape) > 1:
        return "lower"
    return "diag" if b"mrtrix" in header["descrip"].item().lower() else "upper"


def _file_of_pair(path: Path, extension: str) -> Path:
    """Return the "hdr" or the "img" file of a pair. A single .nii file serves as both."""
    match = re.fullmatch(r"(.*\.)(hdr|img)(\.gz)?", path.name, re.IGNORECASE)
    if match is None or match[2].lower() == extension:
        return path
    for ending in (extension, f"{extension}.gz", extension.upper(), f"{extension}.gz".upper()):
        if (other := path.with_name(match[1] + ending)).is_file():
            register_input(other)
            return other
    raise InputError(
        f"the other file of the pair, {match[1]}{extension}, is missing; put both into one folder"
    )


def _read_header(path: Path) -> Any:
    with streams.open_decompressed(path) as stream:
        block = stream.read(_NIFTI2_HEADER_BYTES)
    header: Any
    # Nibabel's own checks are turned off, because they would print to the terminal.
    if block[4:8] in (b"n+2\0", b"ni2\0") and len(block) == _NIFTI2_HEADER_BYTES:
        header = nibabel.Nifti2Header(block, check=False)
    elif block[344:348] in (b"n+1\0", b"ni1\0"):
        header = nibabel.Nifti1Header(block[:_NIFTI1_HEADER_BYTES], check=False)
    else:
        raise InputError(
            "the file has no NIfTI header; it is cut short, or in another format such as Analyze"
        )
    if not 1 <= header["dim"][0] <= 7:
        raise InputError(f"the NIfTI header is damaged: it states {header['dim'][0]} axes")
    return header


def _voxel_type(header: Any) -> tuple[np.dtype[Any], int]:
    """Return the type of the numbers, and the colour channels: 3 for RGB, 4 for RGBA, or else 1."""
    dtype = header.get_data_dtype()
    return (np.dtype(np.uint8), len(dtype.names)) if dtype.names else (dtype, 1)


def _geometry(header: Any) -> tuple[NDArray[Any], str | None, dict[str, Any]]:
    """Return the matrix from voxel indices to RAS, its unit, and the attributes of the field."""
    # Files often have 0 for an unused voxel size or for the handedness. Other readers take 1 too.
    sizes = np.abs(np.nan_to_num(header["pixdim"][1:4], posinf=0, neginf=0))
    handedness = -1 if header["pixdim"][0] < 0 else 1
    header["pixdim"][:4] = [handedness, *np.where(sizes, sizes, 1)]
    if header["sform_code"] > 0:
        affine = header.get_sform()
    elif header["qform_code"] > 0:
        affine = header.get_qform()
    else:
        affine = np.diag([*header["pixdim"][1:4], 1.0])
    # The lowest three bits hold the unit of length.
    unit_code = int(header["xyzt_units"]) % 8
    states_unit = unit_code in _MILLIMETRES_PER_UNIT
    in_millimetres = states_unit or header["sform_code"] > 0 or header["qform_code"] > 0
    notes = []
    if in_millimetres and not states_unit:
        notes.append("The header names no unit of length; millimetres are assumed.")
    affine[:3] *= _MILLIMETRES_PER_UNIT.get(unit_code, 1.0)
    fields = {key: np.nan_to_num(header[key]).tolist() for key in GEOMETRY_FIELDS}
    fields |= {"pixdim": header["pixdim"][:4].tolist(), "xyzt_units": unit_code}
    attrs: dict[str, Any] = {"format": "NIfTI", "notes": notes, "nifti": fields}
    if header["sform_code"] <= 0 and header["qform_code"] <= 0:
        attrs[HAS_ORIGIN] = False
    return affine, "mm" if in_millimetres else None, attrs


def _voxels(
    path: Path, header: Any, shape: tuple[int, ...], dtype: np.dtype[Any], *, component_axis: int
) -> da.Array:
    """Return the transpose of the voxels, which are stored in C order with this `shape`."""
    file = _file_of_pair(path, "img")
    with decoding("the NIfTI header"):
        offset = header.get_data_offset()
    is_single_file = header["magic"].item().startswith(b"n+")
    if is_single_file:
        offset = offset or header.single_vox_offset
        if offset < header.sizeof_hdr:
            raise InputError(f"the NIfTI header is damaged: it puts the data at byte {offset}")
    elif file == _file_of_pair(path, "hdr") or offset < 0:
        raise InputError(
            "this is the header of a .hdr and .img pair, but it has another extension or is damaged"
        )
    may_unpack = is_single_file or file.suffix.lower() == ".gz"
    raw = streams.locate_voxels(file, shape, dtype, offset=offset, may_unpack=may_unpack)
    with decoding("the data"):
        return raw.to_dask(unsplit_axes=[component_axis], location=path).T


def rescaled(values: da.Array, *, slope: float, intercept: float) -> da.Array:
    """Return the voxels with a header's slope and intercept applied."""
    if (slope, intercept) == (1, 0):
        return values
    float_type = np.result_type(values.dtype, np.float32)
    rescale = partial(_rescale, slope=slope, intercept=intercept, dtype=float_type)
    return values.map_blocks(rescale, meta=np.empty(0, float_type))


def _rescale(
    stored: NDArray[Any], *, slope: float, intercept: float, dtype: np.dtype[Any]
) -> NDArray[Any]:
    """Apply the slope and intercept of the header, and keep the background at exactly 0."""
    values = stored.astype(np.float64) * slope + intercept
    if stored.dtype.kind != "f" and values.shape[-1] > 1:
        # With an intercept, there may be no integer that stands for exactly 0. A voxel whose
        # components are all at the integer nearest to 0 is background.
        values[(np.abs(values) <= 0.5001 * abs(slope)).all(axis=-1)] = 0
    return values.astype(dtype)
