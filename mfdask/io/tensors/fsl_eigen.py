"""Reading tensors from the eigenvalues and eigenvectors that FSL's dtifit writes by default.

The files are BASE_L1 to BASE_L3 and BASE_V1 to BASE_V3. A user names BASE, or the folder.
"""

import re
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError, about, format_shape
from mfdask.io.arrays.blockwise import with_chunks
from mfdask.storage.input_files import register_input

_PARTS = ("L1", "L2", "L3", "V1", "V2", "V3")
_NAME = re.compile(r"([^.].*)_([LV][123])\.nii(\.gz)?")


def files_for(path: Path) -> dict[str, dict[str, Path]]:
    """Return the eigen files in a folder, or those of a base name, by base name and by part."""
    folder = path if path.is_dir() else path.parent
    sets: dict[str, dict[str, Path]] = {}
    if folder.is_dir() and not path.is_file():
        for file in sorted(folder.iterdir()):
            match = _NAME.fullmatch(file.name)
            if match and (folder == path or match[1] == path.name):
                sets.setdefault(match[1], {})[match[2]] = file
    return sets


def note_on(path: Path) -> list[str]:
    """Return a note on how to get the tensors, if `path` is one of a whole set of eigen files."""
    match = _NAME.fullmatch(path.name)
    if not match or len(files_for(path.with_name(match[1])).get(match[1], ())) < len(_PARTS):
        return []
    return [f"This is one of FSL's six eigen files. To read their tensors, give {match[1]}."]


def read(path: Path) -> xr.DataArray:
    """Return the tensors of the one set of eigen files in a folder, or with a base name."""
    from mfdask.io.tensors import nifti
    from mfdask.io.tensors.components import tensor_field
    from mfdask.io.tensors.volume import nifti_tensor_to_world

    sets = files_for(path)
    if len(sets) > 1:
        raise InputError(
            f"the folder has FSL's eigen files of several fits ({', '.join(sets)}); name one, as "
            f"in {path / next(iter(sets))}"
        )
    ((base, files),) = sets.items()
    if absent := [f"{base}_{part}" for part in _PARTS if part not in files]:
        raise InputError(
            f"tensors need all six of FSL's eigen files, but there is no {', '.join(absent)}"
        )
    parts: dict[str, xr.DataArray] = {}
    for part in _PARTS:
        register_input(files[part])
        with about(files[part].name):
            parts[part] = nifti.read(files[part].absolute(), order=None)
            _check_grid(parts[part], parts["L1"], is_vector=part.startswith("V"))
    first = parts["L1"]
    grid_chunks = parts["V1"].data.chunks[:-1]
    operands: list[Any] = []
    for field in parts.values():
        values = with_chunks(field.data, (*grid_chunks, *field.data.chunks[first.ndim :]))
        operands += [values, range(field.ndim)]
    matrices = da.blockwise(
        _tensors,
        range(first.ndim + 2),
        *operands,
        new_axes={first.ndim + 1: 3},
        meta=np.empty((0,) * (first.ndim + 2), np.float32),
    )
    attrs = first.attrs | {
        "format": "FSL eigen files",
        "notes": [f"The tensors are made from {base}_L1 to _L3 and {base}_V1 to _V3."],
        "nifti": first.attrs["nifti"] | {"components": [6]},
        "tensor_order": "upper",
        "tensor_to_world": nifti_tensor_to_world(np.array(first.attrs["affine"]), "upper").tolist(),
    }
    return tensor_field(matrices, first.dims, coords=first.coords, attrs=attrs)


def _check_grid(field: xr.DataArray, first: xr.DataArray, *, is_vector: bool) -> None:
    wanted = (*first.shape[:3], 3) if is_vector else first.shape[:3]
    if field.shape != wanted:
        raise InputError(
            f"the data has the shape {format_shape(field.shape)}, but this eigen file needs "
            f"{format_shape(wanted)}; all six must come from one run of dtifit"
        )
    if not np.allclose(field.attrs["affine"], first.attrs["affine"], atol=0.01):
        raise InputError(
            "it has another position in space than the L1 file; all six must come from one run "
            "of dtifit"
        )


def _tensors(*blocks: NDArray[Any]) -> NDArray[np.float32]:
    """Return the sum of λ v vᵀ over three eigenvalues λ and then their three eigenvectors v."""
    total = np.zeros((*blocks[0].shape, 3, 3))
    with np.errstate(over="ignore", invalid="ignore"):
        for value, stored in zip(blocks[:3], blocks[3:], strict=True):
            vector = stored.astype(np.float64)
            total += value[..., None, None] * (vector[..., :, None] * vector[..., None, :])
        return total.astype(np.float32)
