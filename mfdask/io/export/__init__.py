"""Writers of labels and fields in the formats that other programs read.

Each format has a module with `write_labels(labels, path, legend)` and, if the format can hold a
field, `write_field(field, path)`.
"""

import os
from collections.abc import Hashable, Sequence
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mfdask.errors import InputError, format_shape

if TYPE_CHECKING:
    import xarray as xr
    from numpy.typing import DTypeLike, NDArray

    from mfdask.io.export.legend import NumberedLabels

# This gives the module that writes the files with each extension.
EXTENSIONS = {
    ".nii": "nifti",
    ".nii.gz": "nifti",
    ".nrrd": "nrrd",
    ".nhdr": "nrrd",
    ".png": "png",
    ".tif": "tiff",
    ".tiff": "tiff",
    ".ome.zarr": "ome",
    ".npy": "npy",
    ".vti": "vti",
}
# `mfdask.io.ebsd.writers` writes these. It is imported only when one of them is asked for.
EBSD_EXTENSIONS = (".ctf", ".ang", ".dream3d")
_USUAL_POINT_DIMS = ("channel", "row", "column")
_MATRIX_SHAPES = {"nifti": [[3, 3]], "nrrd": [[2, 2], [3, 3]], "vti": [[2, 2], [3, 3]]}


def format_of(path: str | os.PathLike[str]) -> str | None:
    """Return the name of the format that a file's extension stands for, or None."""
    name = Path(path).name.lower()
    return next((kind for ending, kind in EXTENSIONS.items() if name.endswith(ending)), None)


def check_can_hold(
    path: str | os.PathLike[str],
    array_shape: Sequence[int],
    dims: Sequence[Hashable],
    *,
    hexagonal: bool,
    point_dims: Sequence[Hashable] | None = None,
    dtype: "DTypeLike | None" = None,
    each: Sequence[Hashable] = (),
) -> None:
    """Refuse an array that the format of `path` cannot hold.

    For labels, give only the axes of the grid. For a field, give all of its axes, its `dtype`, and
    its `point_dims` unless they are called "channel", "row" or "column". `each` are the dimensions
    that count separate slices.
    """
    import numpy as np

    kind = format_of(path)
    if kind is None:
        raise InputError(f"its extension names no format; choose from {', '.join(EXTENSIONS)}")
    if kind == "npy":
        return
    if point_dims is None:
        point_dims = [dim for dim in dims[2:] if dim in _USUAL_POINT_DIMS]
    sizes = list(zip(dims, array_shape, strict=True))
    grid_shape = [size for dim, size in sizes if dim not in point_dims]
    point_shape = [size for dim, size in sizes if dim in point_dims]
    if hexagonal and kind != "vti":
        raise InputError("this format would distort a hexagonal grid; write .zarr or .npy")
    has_frames = len(each) == 1 and kind in ("tiff", "ome")
    if not 1 <= len(grid_shape) <= 3 + has_frames:
        raise InputError(
            f"this format cannot hold a grid of {format_shape(grid_shape)}; write .zarr, .nc "
            "or .npy"
        )
    if kind == "ome" and (point_shape or dtype is not None):
        raise InputError("OME-Zarr is written for labels only; write a field as .tif or .zarr")
    if len(point_shape) > 1 and point_shape not in _MATRIX_SHAPES.get(kind, []):
        others = ".nii.gz, .nrrd or .npy" if point_shape == [3, 3] else ".npy"
        raise InputError(
            f"this format cannot hold {format_shape(point_shape)} matrices; write {others}"
        )
    if kind == "png":
        if sum(size > 1 for size in grid_shape) > 2:
            raise InputError(
                f"a PNG cannot hold a volume ({format_shape(grid_shape)}); write .tif or .nii.gz"
            )
        if point_shape not in ([], [1], [3]):
            raise InputError(f"a PNG holds 1 or 3 channels, not {point_shape[0]}; write .tif")
        if dtype is not None and np.dtype(dtype) not in (np.uint8, np.uint16):
            raise InputError(f"a PNG holds uint8 or uint16, not {np.dtype(dtype)}; write .tif")


def write_labels(
    labels: "xr.DataArray",
    path: str | os.PathLike[str],
    *,
    source_attrs: dict[str, Any],
    colours: "NDArray[Any] | None",
    names: "list[str] | NumberedLabels",
    numbers: list[int] | None = None,
    ome: Any = None,
) -> None:
    """Write `labels`, which count from 0 and are -1 outside the domain.

    A .npy file gets these values. Every other format gets 0 outside the domain, and for each label
    its entry in `numbers`, or else the label plus 1. `colours` (RGB, from 0 to 255) and `names`
    have one entry for each label. `source_attrs` are the attributes of the labelled field. For
    OME-Zarr, `ome` is the version, or the `OmeImage` that the labels will go into.
    """
    from mfdask.io.export.legend import Legend

    hexagonal = bool(source_attrs.get("hexagonal"))
    check_can_hold(
        path,
        labels.shape,
        labels.dims,
        hexagonal=hexagonal,
        point_dims=(),
        each=source_attrs.get("each", ()),
    )
    labels = labels.copy(deep=False)
    labels.attrs = source_attrs | {"point_dims": []}
    settings = {"ome": ome} if ome else {}
    legend = Legend(colours, names, numbers)
    _writer_for(path).write_labels(labels, Path(path), legend, **settings)


def write_field(field: "xr.DataArray", path: str | os.PathLike[str]) -> None:
    """Write a field. Values keep their type, and tensors keep the layout that they were read in."""
    if field.dtype.kind == "c" and format_of(path) != "npy":
        raise InputError("this format cannot hold complex matrices; write .zarr or .npy")
    point_dims = field.attrs.get("point_dims")
    if point_dims is None:
        # A short third axis is taken as channels, just as when such an array is labelled.
        has_channels = (
            field.ndim == 3 and field.shape[-1] <= 4 and field.dims[-1] not in ("x", "y", "z")
        )
        grid_ndim = 2 if has_channels else 3
        point_dims = field.dims[grid_ndim:]
    hexagonal = bool(field.attrs.get("hexagonal"))
    check_can_hold(
        path,
        field.shape,
        field.dims,
        hexagonal=hexagonal,
        point_dims=point_dims,
        dtype=field.dtype,
        each=field.attrs.get("each", ()),
    )
    field = field.assign_attrs(point_dims=list(point_dims))
    _writer_for(path).write_field(field, Path(path))


def _writer_for(path: str | os.PathLike[str]) -> Any:
    return import_module(f"{__name__}.{format_of(path)}")
