"""Labels and fields, in the form that the next program wants.

A format's module has `write_labels(labels, path, legend)` and, if it can hold one,
`write_field(field, path)`. Both return the files that they wrote.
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

EXTENSIONS = {
    **dict.fromkeys((".nii", ".nii.gz"), "nifti"),
    **dict.fromkeys((".nrrd", ".nhdr"), "nrrd"),
    ".png": "png",
    **dict.fromkeys((".tif", ".tiff"), "tiff"),
    ".ome.zarr": "ome",
    ".npy": "npy",
}
_POINT_DIMS = ("channel", "row", "column")


def format_of(path: str | os.PathLike[str]) -> str | None:
    name = Path(path).name.lower()
    return next((kind for ending, kind in EXTENSIONS.items() if name.endswith(ending)), None)


def check(
    path: str | os.PathLike[str],
    array_shape: Sequence[int],
    dims: Sequence[Hashable],
    hexagonal: bool,
    *,
    point_dims: Sequence[Hashable] | None = None,
    dtype: "DTypeLike | None" = None,
) -> None:
    """Refuse what the format of `path` cannot hold.

    For labels, give the grid alone. For a field, give all of its axes, its `point_dims` (unless
    they have the readers' names) and its `dtype`.
    """
    import numpy as np

    kind = format_of(path)
    if kind is None:
        raise InputError(f"its extension names no format; choose from {', '.join(EXTENSIONS)}")
    if kind == "npy":
        return
    if point_dims is None:
        point_dims = [dim for dim in dims[2:] if dim in _POINT_DIMS]
    grid = [size for dim, size in zip(dims, array_shape, strict=True) if dim not in point_dims]
    point = [size for dim, size in zip(dims, array_shape, strict=True) if dim in point_dims]
    if hexagonal:
        raise InputError("this format would skew a hexagonal grid; write .zarr or .npy")
    if not 1 <= len(grid) <= 3:
        raise InputError(
            f"this format cannot hold a grid of {format_shape(grid)}; write .zarr or .npy"
        )
    if kind == "ome" and (point or dtype is not None):
        raise InputError("OME-Zarr is written for labels only; write a field as .tif or .zarr")
    matrices = {"nifti": [[3, 3]], "nrrd": [[2, 2], [3, 3]]}.get(kind, [])
    if len(point) > 1 and point not in matrices:
        others = ".nii.gz, .nrrd or .npy" if point == [3, 3] else ".npy"
        raise InputError(f"this format cannot hold {format_shape(point)} matrices; write {others}")
    if kind == "png":
        if sum(size > 1 for size in grid) > 2:
            raise InputError(
                f"a PNG cannot hold a volume ({format_shape(grid)}); write .tif or .nii.gz"
            )
        if point not in ([], [1], [3]):
            raise InputError(f"a PNG holds 1 or 3 channels, not {point[0]}; write .tif")
        if dtype is not None and np.dtype(dtype) not in (np.uint8, np.uint16):
            raise InputError(f"a PNG holds uint8 or uint16, not {np.dtype(dtype)}; write .tif")


def write_labels(
    labels: "xr.DataArray",
    path: str | os.PathLike[str],
    *,
    source_attrs: dict[str, Any],
    colours: "NDArray[Any]",
    names: list[str],
    numbers: list[int] | None = None,
) -> list[Path]:
    """Write `labels`, which count from 0 and are -1 outside the domain.

    All formats but .npy get 0 outside, and for each label its entry in `numbers`, or else the label
    plus 1. `source_attrs` are the attributes of the field that was labelled.
    """
    from mfdask.io.export.legend import Legend

    hexagonal = bool(source_attrs.get("hexagonal"))
    check(path, labels.shape, labels.dims, hexagonal, point_dims=())
    labels = labels.copy(deep=False)
    labels.attrs = source_attrs | {"point_dims": []}
    return _module(path).write_labels(labels, Path(path), Legend(colours, names, numbers))


def write_field(field: "xr.DataArray", path: str | os.PathLike[str]) -> list[Path]:
    """Write a field's values in their own type, and tensors in the layout that they came in."""
    point_dims = field.attrs.get("point_dims")
    if point_dims is None:
        # As for a bare array on the way in: a short last axis is a pixel's, not the grid's.
        short = field.ndim == 3 and field.shape[-1] <= 4 and field.dims[-1] not in ("x", "y", "z")
        point_dims = field.dims[2 if short else 3 :]
    hexagonal = bool(field.attrs.get("hexagonal"))
    check(path, field.shape, field.dims, hexagonal, point_dims=point_dims, dtype=field.dtype)
    return _module(path).write_field(field.assign_attrs(point_dims=list(point_dims)), Path(path))


def _module(path: str | os.PathLike[str]) -> Any:
    return import_module(f"{__name__}.{format_of(path)}")
