"""Zarr stores of formats 2 and 3: bare arrays, xarray datasets and mfdask's own fields."""

from collections.abc import Callable
from functools import partial
from typing import Any

import xarray as xr
import zarr
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.io.arrays import ome
from mfdask.io.arrays.dataset import AS_STORED, choose, field_of
from mfdask.io.arrays.lazy import (
    Box,
    check_values,
    component_axes,
    decoding,
    lazy_array,
    plan_chunks,
)
from mfdask.io.arrays.zarr_chunks import guarded_reader
from mfdask.io.options import ReadOptions
from mfdask.io.results import FORMAT_VERSION, check_version
from mfdask.storage import Location, zarr_stores


def read(location: Location, options: ReadOptions) -> xr.DataArray:
    node = _open(location)
    if node is None:
        raise InputError("there is no Zarr array or group here; was it written to the end?")
    with decoding("the Zarr metadata"), zarr_stores.without_zarr_remarks():
        if isinstance(node, zarr.Group):
            return _from_group(node, location, options.variable)
        try:
            parent = _open(location.parent) if location.parent != location else None
        except InputError:
            # Access to an array does not imply access to what lies above it.
            parent = None
        if isinstance(parent, zarr.Group):
            return _from_group(parent, location.parent, location.name)
        return _bare(node, location)


def _open(location: Location) -> Any:
    """The array or group at `location`, or None."""
    remote = not location.is_local
    try:
        try:
            return zarr_stores.open_array(location)
        except (FileNotFoundError, zarr.errors.NodeTypeValidationError):
            pass
        except zarr.errors.BaseZarrError as error:
            # Which class Zarr raises on meeting a group depends on its version.
            if "group" not in str(error).lower():
                raise
        # Consolidated metadata can be stale, but a web server cannot list a group without it.
        return zarr_stores.open_group(location, consolidated=None if remote else False)
    except FileNotFoundError:
        return None
    except ImportError as error:
        package = "s3fs" if location.scheme == "s3" else "the fsspec package for this protocol"
        raise InputError(f"reading this URL needs {package} to be installed: {error}") from error
    except InputError:
        raise
    except Exception as error:
        unreachable = remote or isinstance(error, OSError)
        problem = "the store cannot be opened" if unreachable else "the Zarr metadata is damaged"
        raise InputError(f"{problem}: {error}") from error


def _from_group(group: zarr.Group, location: Location, wanted: str | None) -> xr.DataArray:
    _check_own(dict(group.attrs), wanted)
    if wanted is not None:
        wanted = wanted.strip("/")
        inner, _, name = wanted.rpartition("/")
        if isinstance(member := group.get(wanted), zarr.Group):
            return _from_group(member, location / wanted, None)
        if inner and not ome.describes(group) and isinstance(held := group.get(inner), zarr.Group):
            return _from_group(held, location / inner, name)
    if ome.describes(group):
        return ome.read(group, location, wanted)
    arrays = dict(group.arrays())
    unnamed = [name for name, array in arrays.items() if array.ndim and not _dims(array)]
    if not arrays or (unnamed and wanted in (None, *unnamed)):
        members = sorted(arrays or group.group_keys())
        name = choose(members, wanted)
        if not arrays:
            return _from_group(group, location, name)
        return _bare(arrays[name], location / name)
    if unnamed:
        name = choose(sorted(arrays), wanted)
        return _bare(arrays[name], location / name)
    consolidated = group.metadata.consolidated_metadata is not None
    dataset = zarr_stores.open_dataset(location, consolidated=consolidated, **AS_STORED)
    if group.metadata.zarr_format == 2:
        for variable in dataset.variables.values():
            # Format 2 has one fill value for two purposes, and 0 is merely its default.
            if variable.attrs.get("_FillValue") == 0:
                del variable.attrs["_FillValue"]

    def reader(name: str) -> Callable[[Box], Any]:
        read = partial(_box, dataset.variables[name])
        return guarded_reader(read, location / name, group.metadata.zarr_format)

    field = field_of(dataset, wanted, reader, location, "Zarr")
    for coord in field.coords.values():
        if coord.chunks is None:
            zarr_stores.check_complete(location / coord.name)
    return field


def _check_own(attrs: dict[str, Any], wanted: str | None) -> None:
    kind = attrs.get("mfdask")
    if kind is None:
        return
    check_version({"format_version": FORMAT_VERSION} | attrs)
    if kind != "field" and wanted is None:
        raise InputError(
            f"is a result of mfdask ({kind}) and not a field; "
            "to read one of its arrays, name it with --variable, or as in result.zarr/labels"
        )


def _dims(array: Any) -> list[str] | None:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    usable = names and all(names) and len(set(names)) == array.ndim
    return [str(name) for name in names] if usable else None


def _bare(array: Any, location: Location) -> xr.DataArray:
    check_values(array.shape, array.dtype)
    whole = component_axes(array.shape)
    chunks = plan_chunks(array.shape, array.dtype.itemsize, whole, array.chunks)
    read = guarded_reader(array.__getitem__, location, array.metadata.zarr_format)
    values = lazy_array(read, array.shape, array.dtype, chunks, location)
    attrs = {"format": "Zarr array", "notes": []}
    return xr.DataArray(values, dims=_dims(array), name="field", attrs=attrs)


def _box(variable: xr.Variable, box: Box) -> NDArray[Any]:
    return variable[box].to_numpy()
