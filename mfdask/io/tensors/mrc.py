"""Reading MRC and CCP4 files, which hold the images, tomograms and maps of electron microscopy."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from mrcfile.dtypes import HEADER_DTYPE
from mrcfile.utils import dtype_from_mode

from mfdask.errors import InputError
from mfdask.grid.spacing import coordinate
from mfdask.io.arrays.blockwise import without_dim
from mfdask.io.arrays.lazy import check_shape_and_dtype, decoding
from mfdask.io.tensors import streams

# IMOD puts this number at this byte of the header, and its flags into the next number. They say
# whether bytes are signed and whether the origin has its sign, as the standard has them.
_IMOD_STAMP, _IMOD_STAMP_AT = 1146047817, 152
_SIGNED_BYTES, _STANDARD_ORIGIN = 1, 4
# These space groups mark a stack of volumes, each of which has `mz` sections.
_VOLUME_STACKS = range(401, 631)


def read(path: Path) -> xr.DataArray:
    """Return the field in an MRC file, on the axes (volume,) (z,) y, x."""
    header = _read_header(path)
    dtype = _voxel_type(header)
    shape: tuple[int, ...] = (int(header.nz), int(header.ny), int(header.nx))
    check_shape_and_dtype(shape, dtype)
    # These say along which of x, y and z, counted from 1, the sections, rows and columns run.
    axes = [int(header.maps), int(header.mapr), int(header.mapc)]
    if axes == [0, 0, 0]:
        axes = [3, 2, 1]
    if sorted(axes) != [1, 2, 3] or header.nsymbt < 0:
        raise InputError(
            f"the MRC header is damaged: it gives the axes {axes[::-1]} and an extended header of "
            f"{header.nsymbt} bytes"
        )
    dims = ["xyz"[axis - 1] for axis in axes]
    starts = dict(zip(dims, (header.nzstart, header.nystart, header.nxstart), strict=True))
    sections = int(header.mz)
    if int(header.ispg) in _VOLUME_STACKS and 0 < sections < shape[0] and not shape[0] % sections:
        shape, dims = (shape[0] // sections, sections, *shape[1:]), ["volume", *dims]
    raw = streams.locate_voxels(path, shape, dtype, offset=header.nbytes + int(header.nsymbt))
    values = raw.to_dask(unsplit_axes=(), location=path)
    attrs = {"format": "MRC", "point_dims": [], "notes": []}
    field = xr.DataArray(values, dims=dims, name="field", attrs=attrs).transpose(..., *"zyx")
    sign = -1 if _lacks_imod_flag(header, _STANDARD_ORIGIN) and not header.nversion else 1
    for dim, start in starts.items():
        length, samples = float(header.cella[dim]), int(header[f"m{dim}"])
        if 0 < length < np.inf and samples > 0:
            step = length / samples
            origin = sign * float(np.nan_to_num(header.origin[dim])) or int(start) * step
            field.coords[dim] = coordinate(dim, field.sizes[dim], step, "angstrom", start=origin)
    return without_dim(field, "z") if field.sizes["z"] == 1 else field


def _read_header(path: Path) -> Any:
    """Return the header alone. mrcfile would also load an extended header of any stated size."""
    with decoding("the MRC header"), streams.open_decompressed(path) as stream:
        block = stream.read(HEADER_DTYPE.itemsize)
        headers = [np.frombuffer(block, HEADER_DTYPE.newbyteorder(order), 1) for order in "<>"]
    # Older programs leave out the stamp that gives the byte order. In the wrong one, these small
    # numbers are huge.
    sizes = [sum(abs(int(each[key][0])) for key in ("mode", "mapc", "nx")) for each in headers]
    return headers[sizes[1] < sizes[0]].reshape(()).view(np.recarray)


def _lacks_imod_flag(header: Any, flag: int) -> bool:
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_STAMP_AT)
    return bool(stamp == _IMOD_STAMP and not flags & flag)


def _voxel_type(header: Any) -> np.dtype[Any]:
    try:
        dtype: np.dtype[Any] = dtype_from_mode(header.mode).newbyteorder(
            header.mode.dtype.byteorder
        )
    except ValueError:
        raise InputError(
            f"the MRC header gives the mode {header.mode}, which cannot be read; the file is in "
            "another format, or must be saved with integers or floats of 8 to 32 bits"
        ) from None
    is_unsigned = header.mode == 0 and _lacks_imod_flag(header, _SIGNED_BYTES)
    return np.dtype(np.uint8) if is_unsigned else dtype
