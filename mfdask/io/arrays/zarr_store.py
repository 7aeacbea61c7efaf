"""Zarr stores of formats 2 and 3: bare arrays, xarray datasets and mfdask's own fields."""

from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr
import zarr
from numpy.typing import NDArray
from zarr.storage import FsspecStore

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
from mfdask.io.options import ReadOptions
from mfdask.io.results import FORMAT_VERSION, check_version


def read(location: str, options: ReadOptions) -> xr.DataArray:
    location = location.rstrip("/")
    node = _open(location)
    if node is None:
        raise InputError("there is no Zarr array or group here; was it written to the end?")
    with decoding("the Zarr metadata"):
        if isinstance(node, zarr.Group):
            return _from_group(node, location, options.variable)
        above, name = _split(location)
        try:
            parent = _open(above) if above else None
        except InputError:
            # Access to an array does not imply access to what lies above it.
            parent = None
        if isinstance(parent, zarr.Group):
            return _from_group(parent, above, name)
        return _bare(node, location)


def _split(location: str) -> tuple[str, str]:
    if "://" not in location:
        return str(Path(location).parent), Path(location).name
    above, _, name = location.rpartition("/")
    return ("" if above.endswith(":/") else above), name


class _S3Store(FsspecStore):
    """Travels as its URL alone: fsspec would send along any keys from its own settings."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _store, (f"s3://{self.path}",)


def _store(location: str) -> Any:
    return _S3Store.from_url(location, read_only=True) if location.startswith("s3://") else location


def _open(location: str) -> Any:
    """The array or group at `location`, or None."""
    remote = "://" in location
    try:
        try:
            return zarr.open_array(_store(location), mode="r")
        except (FileNotFoundError, zarr.errors.NodeTypeValidationError):
            pass
        except zarr.errors.BaseZarrError as error:
            # Which class Zarr raises on meeting a group depends on its version.
            if "group" not in str(error).lower():
                raise
        # Consolidated metadata can be stale, but a web server cannot list a group without it.
        return zarr.open_group(
            _store(location), mode="r", use_consolidated=None if remote else False
        )
    except FileNotFoundError:
        return None
    except ImportError as error:
        package = "s3fs" if location.startswith("s3") else "the fsspec package for this protocol"
        raise InputError(f"reading this URL needs {package} to be installed: {error}") from error
    except Exception as error:
        problem = "the store cannot be opened" if remote else "the Zarr metadata is damaged"
        raise InputError(f"{problem}: {error}") from error


def _from_group(group: zarr.Group, location: str, wanted: str | None) -> xr.DataArray:
    _check_own(dict(group.attrs), wanted)
    if wanted is not None:
        wanted = wanted.strip("/")
        inner, _, name = wanted.rpartition("/")
        if isinstance(member := group.get(wanted), zarr.Group):
            return _from_group(member, f"{location}/{wanted}", None)
        if inner and not ome.describes(group) and isinstance(held := group.get(inner), zarr.Group):
            return _from_group(held, f"{location}/{inner}", name)
    if ome.describes(group):
        return ome.read(group, location, wanted)
    arrays = dict(group.arrays())
    unnamed = [name for name, array in arrays.items() if array.ndim and not _dims(array)]
    if not arrays or (unnamed and wanted in (None, *unnamed)):
        members = sorted(arrays or group.group_keys())
        name = choose(members, wanted)
        if not arrays:
            return _from_group(group, location, name)
        return _bare(arrays[name], f"{location}/{name}")
    if unnamed:
        name = choose(sorted(arrays), wanted)
        return _bare(arrays[name], f"{location}/{name}")
    consolidated = group.metadata.consolidated_metadata is not None
    dataset = xr.open_dataset(
        _store(location), engine="zarr", consolidated=consolidated, **AS_STORED
    )
    if group.metadata.zarr_format == 2:
        for variable in dataset.variables.values():
            # Format 2 has one fill value for two purposes, and 0 is merely its default.
            if variable.attrs.get("_FillValue") == 0:
                del variable.attrs["_FillValue"]
    return field_of(
        dataset, wanted, lambda name: partial(_box, dataset.variables[name]), location, "Zarr"
    )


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


def _bare(array: Any, location: str) -> xr.DataArray:
    check_values(array.shape, array.dtype)
    whole = component_axes(array.shape)
    chunks = plan_chunks(array.shape, array.dtype.itemsize, whole, array.chunks)
    values = lazy_array(array.__getitem__, array.shape, array.dtype, chunks, location)
    attrs = {"format": "Zarr array", "notes": []}
    return xr.DataArray(values, dims=_dims(array), name="field", attrs=attrs)


def _box(variable: xr.Variable, box: Box) -> NDArray[Any]:
    return variable[box].to_numpy()
