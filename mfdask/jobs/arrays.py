"""Turns whatever a user gives as an array into a DataArray, and that into a Dask array."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from mfdask.engine.sources import from_memory
from mfdask.errors import InputError, about, format_shape, warn
from mfdask.features import divisor_of
from mfdask.grid.georeference import with_crs_of, with_grid_mapping
from mfdask.internals.xarray import is_in_memory
from mfdask.io.arrays.cf import with_valid_range
from mfdask.io.arrays.channels import as_channels, field_variables
from mfdask.io.arrays.lazy import plan_chunks
from mfdask.io.formats import read_field
from mfdask.io.nodata import IGNORE, nodata_of, parse_nodata, with_nodata
from mfdask.io.options import ReadOptions
from mfdask.io.scratch import check_scratch_is_shared
from mfdask.jobs.unfinished import refuse_unfinished
from mfdask.results import KINDS

# The number of Sentinel-2's bands. More numbered files than that are more likely slices.
_MOST_USUAL_BANDS = 13


def is_path(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def are_paths(given: Any) -> bool:
    """Return whether `given` is a list of files, which are then the channels of one field."""
    return isinstance(given, list | tuple) and bool(given) and all(map(is_path, given))


def _numbered_alike(paths: Sequence[Any]) -> bool:
    return len({re.sub("[0-9]+", "*", os.fspath(path)) for path in paths}) == 1


def check_not_one_more_file(output: Any, files: Sequence[Any]) -> None:
    """Refuse an output that seems to be the last of the files that a shell's pattern has listed."""
    if len(files) > 1 and output and _numbered_alike([*files, output]) and Path(output).is_file():
        raise InputError(f"{output} seems to be one more input; name the output after the inputs")


def path_of(given: Any) -> Any:
    """Return the path that `given` is, or that it was opened from, if that is known."""
    if is_path(given):
        return given
    # The first is for xarray's objects, the second for a Zarr array, the third for a memory map.
    known = (
        getattr(given, "encoding", {}).get("source"),
        getattr(getattr(given, "store", None), "root", None),
        given.filename if isinstance(given, np.memmap) else None,
    )
    return next(filter(is_path, known), None)


def as_array(given: Any, options: ReadOptions, *, indices: bool = False) -> xr.DataArray:
    """Return a path, several paths, a Dataset, a CrystalMap or any array as a DataArray.

    `indices` is for masks and scribbles: an image with a palette gives its indices, not colours.
    """
    if is_path(given):
        refuse_unfinished(os.fspath(given))
        array = read_field(given, options, indices=indices)
        with about(given):
            check_scratch_is_shared()
    elif are_paths(given):
        return _files_as_channels(given, options)
    elif isinstance(given, xr.Dataset):
        return _variables_as_channels(given, options)
    elif type(given).__name__ == "CrystalMap":
        from mfdask.io.ebsd.crystal_map import from_crystal_map

        array = from_crystal_map(given, symmetry=options.symmetry)
    elif isinstance(given, xr.DataArray):
        array = _as_read(given, options)
    elif isinstance(given, np.ma.MaskedArray):
        array = xr.DataArray((given / np.float32(divisor_of(given.dtype))).filled(np.nan))
    elif hasattr(given, "chunks") and not isinstance(given, da.Array):
        array = xr.DataArray(da.from_array(given, given.chunks or "auto"))
    else:
        try:
            array = xr.DataArray(given if isinstance(given, da.Array) else np.asarray(given))
        except ValueError as error:
            raise InputError(f"this is not an array: {error}") from error
    subject = given if is_path(given) else "the array"
    # Complex numbers are only for Hermitian matrices, which `load_input` checks.
    if array.dtype.itemsize > {**dict.fromkeys("biuf", 8), "c": 16}.get(array.dtype.kind, -1):
        raise InputError(f"{subject} holds {array.dtype}, and not real numbers")
    if np.isnan(array.shape).any():
        raise InputError(f"{subject} has chunks of unknown size; call compute_chunk_sizes() on it")
    if not array.ndim or not array.size:
        raise InputError(f"{subject} is empty (its shape is {format_shape(array.shape)})")
    with about(subject):
        array = with_nodata(array, options.nodata)
    if array.attrs.get("manifold") == "orientation":
        from mfdask.io.ebsd.qualities import with_qualities_in_degrees

        return with_qualities_in_degrees(array)
    return array


def _as_read(array: xr.DataArray, options: ReadOptions) -> xr.DataArray:
    """Complete an array that another library has opened, as mfdask's own readers would."""
    array = with_crs_of(array, array.attrs)
    for name, coord in array.coords.variables.items():
        if coord.dtype == object and name not in array.indexes and not _are_plain(coord.values):
            # stackstac keeps sets, lists and None in coordinates, and no file can hold these.
            texts = np.reshape(list(map(_as_text, coord.values.flat)), coord.shape)
            array = array.assign_coords({name: (coord.dims, texts, coord.attrs)})
    return array if parse_nodata(options.nodata) == IGNORE else with_valid_range(array)


def _are_plain(values: np.ndarray) -> bool:
    return all(isinstance(value, str) or hasattr(value, "calendar") for value in values.flat)


def _as_text(value: Any) -> str:
    if isinstance(value, set | frozenset):
        return str(sorted(value, key=str))
    return "" if value is None else str(value)


def _files_as_channels(paths: Sequence[Any], options: ReadOptions) -> xr.DataArray:
    names = [Path(path).name for path in paths]
    names = names if len(set(names)) == len(names) else list(map(os.fspath, paths))
    if len(set(names)) < len(names):
        raise InputError(f"{max(names, key=names.count)} is given twice")
    if len(paths) > _MOST_USUAL_BANDS and _numbered_alike(paths):
        warn(
            f"the {len(paths)} files are read as the channels of one field; if they are slices, "
            "give their folder, or their pattern in quotes"
        )
    parts = {name: as_array(path, options) for name, path in zip(names, paths, strict=True)}
    return as_channels(parts, as_dask)


def _variables_as_channels(dataset: xr.Dataset, options: ReadOptions) -> xr.DataArray:
    if dataset.attrs.get("mfdask") in KINDS:
        raise InputError("this Dataset is a result of mfdask; give one of its variables")
    names = field_variables(dataset)
    if not names:
        raise InputError("the Dataset has no variable with dimensions")
    variables = {str(name): each for name, each in dataset.items()}
    parts = {}
    for name in names:
        with about(f"variable {name}"):
            part = with_grid_mapping(variables[name], dataset)
            if nodata_of(part) is None:
                # `to_dataset("band")` leaves the no-data value of the bands with the Dataset.
                shared = dataset.attrs.keys() & {"nodata", "_FillValue"}
                part = part.assign_attrs({key: dataset.attrs[key] for key in shared})
            parts[name] = as_array(part, options)
    return as_channels(parts, as_dask)


def as_dask(array: xr.DataArray, ndim: int) -> da.Array:
    """Return the values as a Dask array, without reading or copying them. `ndim` is the grid's."""
    if array.chunks is not None:
        return array.data
    side = {1: 2**20, 2: 512, 3: 64}.get(ndim)
    sides = (side,) * ndim if side else plan_chunks(array.shape[:ndim], array.dtype.itemsize)
    if is_in_memory(array):
        return from_memory(array.values, ndim, sides)
    return array.chunk(dict(zip(array.dims, sides, strict=False))).data
