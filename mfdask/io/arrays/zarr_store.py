"""Reading Zarr stores of formats 2 and 3: plain arrays, xarray Datasets and mfdask's own fields."""

from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr
import zarr
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.grid.boxes import Box
from mfdask.io.arrays import ome
from mfdask.io.arrays.dataset import AS_STORED, choose_variable, field_from_dataset
from mfdask.io.arrays.lazy import BoxReader, decoding, guess_component_axes
from mfdask.io.arrays.zarr_chunks import guarded_reader, lazy_zarr
from mfdask.io.options import ReadOptions
from mfdask.io.results import FORMAT_VERSION, check_version
from mfdask.storage import Location, zarr_stores


def read(location: Location, options: ReadOptions) -> xr.DataArray:
    node = _open(location)
    if node is None:
        raise InputError(
            "there is no Zarr array or group here; check the path, and that the store was "
            "written to the end"
        )
    with decoding("the Zarr metadata"), zarr_stores.without_zarr_remarks():
        if isinstance(node, zarr.Group):
            return _read_group(node, location, options.variable, options)
        # An array inside a group is read through the group, which holds its coordinates.
        try:
            parent = _open(location.parent) if location.parent != location else None
        except InputError:
            # Access to an array does not imply access to the folder above it.
            parent = None
        if isinstance(parent, zarr.Group):
            return _read_group(parent, location.parent, location.name, options)
        return _read_plain_array(node, location)


def _open(location: Location) -> Any:
    """Return the array or group at `location`, or None if there is neither."""
    remote = not location.is_local
    try:
        try:
            return zarr_stores.open_array(location)
        except (FileNotFoundError, zarr.errors.NodeTypeValidationError):
            pass
        except zarr.errors.BaseZarrError as error:
            # Which class of error Zarr raises when it finds a group depends on its version.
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


def _read_group(
    group: zarr.Group, location: Location, wanted: str | None, options: ReadOptions
) -> xr.DataArray:
    """Return the field at the path `wanted` inside a group, or else the only one in it."""
    _check_mfdask_store(dict(group.attrs), wanted)
    if wanted is not None:
        wanted = wanted.strip("/")
        if isinstance(subgroup := group.get(wanted), zarr.Group):
            return _read_group(subgroup, location / wanted, wanted=None, options=options)
        folder, _, name = wanted.rpartition("/")
        subgroup = group.get(folder) if folder and not ome.is_ome_zarr(group) else None
        if isinstance(subgroup, zarr.Group):
            return _read_group(subgroup, location / folder, name, options=options)
    if ome.is_ome_zarr(group):
        return ome.read(group, location, wanted)
    arrays = dict(group.arrays())
    if not arrays:
        return _read_group(
            group, location, choose_variable(sorted(group.group_keys()), wanted), options=options
        )
    if any(array.ndim and not _dimension_names(array) for array in arrays.values()):
        # xarray cannot open a group in which any array lacks dimension names.
        name = choose_variable(sorted(arrays), wanted)
        return _read_plain_array(arrays[name], location / name)
    return _read_dataset(group, location, replace(options, variable=wanted))


def _read_dataset(group: zarr.Group, location: Location, options: ReadOptions) -> xr.DataArray:
    """Return a variable of a group that xarray can open, with its coordinates."""
    consolidated = group.metadata.consolidated_metadata is not None
    dataset = zarr_stores.open_dataset(location, consolidated=consolidated, **AS_STORED)
    if group.metadata.zarr_format == 2:
        for variable in dataset.variables.values():
            # In format 2, one fill value stands for both absent chunks and missing data. Its
            # default is 0, so a fill value of 0 does not mean that zeros are missing.
            if variable.attrs.get("_FillValue") == 0:
                del variable.attrs["_FillValue"]

    def reader_for(name: str) -> BoxReader:
        read_box = partial(_read_box, dataset.variables[name])
        return guarded_reader(read_box, location / name, group.metadata.zarr_format)

    field = field_from_dataset(
        dataset, options, reader_for=reader_for, location=location, format_name="Zarr"
    )
    # Small coordinates are loaded at once, so no guarded reader has checked them.
    for coord in field.coords.values():
        if coord.chunks is None and coord.name in dataset.variables:
            zarr_stores.check_complete(location / coord.name)
    return field


def _check_mfdask_store(attrs: dict[str, Any], wanted: str | None) -> None:
    """Refuse a store of a newer mfdask, and a result of which the user has named no array."""
    kind = attrs.get("mfdask")
    if kind is None:
        return
    check_version({"format_version": FORMAT_VERSION} | attrs)
    if kind != "field" and wanted is None:
        raise InputError(
            f"this is a result of mfdask ({kind}) and not a field; to read one of its arrays, "
            "name it with --variable, or give its path, as in result.zarr/labels"
        )


def _dimension_names(array: Any) -> list[str] | None:
    """Return the names of an array's dimensions, or None unless each has a name of its own."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    usable = names and all(names) and len(set(names)) == array.ndim
    return [str(name) for name in names] if usable else None


def _read_plain_array(array: Any, location: Location) -> xr.DataArray:
    """Return a Zarr array as a field without coordinates."""
    values = lazy_zarr(array, location, guess_component_axes(array.shape))
    attrs = {"format": "Zarr array", "notes": []}
    return xr.DataArray(values, dims=_dimension_names(array), name="field", attrs=attrs)


def _read_box(variable: xr.Variable, box: Box) -> NDArray[Any]:
    return variable[box].to_numpy()
