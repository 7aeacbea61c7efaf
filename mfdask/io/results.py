"""Opening and finishing the Zarr stores that mfdask writes, which hold a result or a field.

docs/results.md describes their contents.
"""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import DTypeLike
from xarray.indexes import PandasIndex

from mfdask._version import __version__
from mfdask.errors import InputError, about
from mfdask.io import netcdf_files
from mfdask.io.formats import refuse_study
from mfdask.io.times import with_times
from mfdask.results import KINDS, ResultKind, kind_named
from mfdask.storage import Location, is_url, zarr_stores
from mfdask.storage.transfers import side_by_side
from mfdask.storage.zarr_files import write_in_one_chunk

# The minor number of `__version__` rises with it.
FORMAT_VERSION = 4
# Among the attributes of an input that was joined from several files, their paths.
CHANNEL_FILES = "channel_files"


def to_json(value: Any) -> Any:
    """Return `value` in the types of strict JSON. Anything else, such as NaN, becomes text."""
    if isinstance(value, np.ndarray | np.generic):
        return to_json(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    return value if value is None or isinstance(value, str | int | float) else str(value)


def identifying_attrs(kind: str) -> dict[str, Any]:
    """Return the attributes that identify a store as mfdask's, and give its kind and version."""
    return {"mfdask": kind, "format_version": FORMAT_VERSION, "mfdask_version": __version__}


def attributes_of(store: Location) -> dict[str, Any]:
    """Return the root attributes of a Zarr 3 store, or {} if there is no such store.

    A failure to read them is raised, so that a store of mfdask is never taken for a foreign one.
    """
    file = store / zarr_stores.METADATA
    try:
        content = file.read()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return {}
    try:
        return dict(json.loads(content).get("attributes", {}))
    except (ValueError, AttributeError, TypeError) as error:
        raise InputError(f"{file}: the Zarr metadata is damaged: {error}") from error


def _is_netcdf_file(place: Location) -> bool:
    return place.is_local and netcdf_files.is_netcdf(place.name) and place.path.is_file()


def is_result(place: str | os.PathLike[str]) -> bool:
    """Return whether there is a finished result of mfdask at a path or URL."""
    store = Location.of(place)
    if _is_netcdf_file(store):
        return netcdf_files.kind_of(store.path) in KINDS
    try:
        return attributes_of(store).get("mfdask") in KINDS
    except PermissionError:
        # S3 also denies access to an absent key. A real denial is reported later, by the reader.
        return False


def kind_of(result: xr.Dataset) -> ResultKind:
    """Return the kind of a result, and refuse any other Dataset."""
    if result.attrs.get("mfdask") not in KINDS:
        raise InputError("this Dataset holds no result of mfdask, or it has lost its attributes")
    return kind_named(result.attrs["mfdask"])


def input_files(attrs: Mapping[Any, Any]) -> list[str]:
    """Return the file of a result's field, or those of its channels. An array has none."""
    path = attrs.get("input")
    return [path] if path else list(attrs.get("input_attrs", {}).get(CHANNEL_FILES, ()))


def is_at_hand(path: Any) -> bool:
    """Return whether a file that a result names can be opened without asking the user."""
    # A result that came from someone else must not make mfdask call their server.
    return bool(path) and not is_url(path) and Path(path).exists()


def field_attrs(result: xr.Dataset) -> dict[str, Any]:
    """Return the attributes of a result's input, with the manifold's settings that the job used."""
    attrs = result.attrs["input_attrs"]
    settings = result.attrs.get("manifold_settings") or attrs.get("manifold_settings", {})
    return {**attrs, "manifold_settings": settings}


def region_count(result: xr.Dataset) -> int:
    """Return the number of a result's regions. Without a table of them, its map is read."""
    kind = kind_of(result)
    return result.sizes[kind.numbered_dim] if kind.numbered_dim else int(result[kind.ids].max()) + 1


def stack_dims(result: xr.Dataset) -> list[str]:
    """Return those dimensions of the option `each` that a result, or a selection from it, has."""
    return [dim for dim in result.attrs.get("each") or () if dim in result.dims]


def check_version(attrs: Mapping[str, Any]) -> None:
    """Refuse a store whose format version is unknown or newer than this mfdask can read."""
    version = attrs.get("format_version")
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"the store has format version {version}, but this mfdask reads only versions up to "
            f"{FORMAT_VERSION}; upgrade mfdask"
        )


def open_result(place: str | os.PathLike[str]) -> xr.Dataset:
    """Open a finished result as a Dataset of lazy arrays."""
    store = Location.of(place)
    if _is_netcdf_file(store):
        with about(place):
            return _open_netcdf(store)
    attrs = attributes_of(store)
    with about(place):
        if attrs.get("mfdask") not in KINDS:
            refuse_study(store)
            raise InputError(
                "this is not a finished result of mfdask" if store.exists() else "no such result"
            )
        check_version(attrs)
        try:
            arrays = (store / name for name in attrs.get("contents", ()))
            side_by_side(zarr_stores.check_complete, arrays, is_local=store.is_local)
            return open_checked_result(store, attrs["mfdask"])
        except InputError:
            raise
        except (FileNotFoundError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"the result is damaged: {error}") from error


def open_checked_result(store: Location, kind: str) -> xr.Dataset:
    """Open a store that is known to be complete, such as one that was finished just now."""
    return with_times(_open_lazily(store, kind, chunks={}, decode_times=False))


def _open_netcdf(file: Location) -> xr.Dataset:
    if not is_result(file.url):
        raise InputError("this is not a finished result of mfdask")
    try:
        result = netcdf_files.open_dataset(file.path)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"the result is damaged: {error}") from error
    check_version(result.attrs)
    if absent := [
        name for name in result.attrs.get("contents", ()) if name not in result.variables
    ]:
        raise InputError(f"the result is damaged: it lacks {', '.join(absent)}")
    return result


def _open_lazily(store: Location, kind: str, **settings: Any) -> xr.Dataset:
    """Open a store without reading the numbers of its rows, which xarray would do."""
    dim = kind_named(kind).numbered_dim
    # Another program's copy lacks the mark, and may hold only some of the rows.
    if dim is None or not _is_marked(store / dim):
        return zarr_stores.open_dataset(store, **settings)
    return _with_numbers(zarr_stores.open_dataset(store, drop_variables=dim, **settings), dim)


def _is_marked(array: Location) -> bool:
    try:
        return (array / zarr_stores.ALL_CHUNKS_WRITTEN).exists()
    except PermissionError:
        return False  # This is how S3 reports an absent key to those who may not list the bucket.


def _with_numbers(result: xr.Dataset, dim: str) -> xr.Dataset:
    """Number the rows along `dim`, with an index that takes no memory."""
    index = PandasIndex(pd.RangeIndex(result.sizes[dim]), dim, coord_dtype=np.dtype("i4"))
    return result.assign_coords(xr.Coordinates(index.create_variables(), {dim: index}))


def _is_text(variable: xr.Variable) -> bool:
    return all(isinstance(value, str) for value in variable.values.flat)


def _storable(dataset: xr.Dataset, text_dtype: DTypeLike = object) -> xr.Dataset:
    """Return a copy that Zarr can store: attributes become JSON, and text gets `text_dtype`."""
    dataset = netcdf_files.without_lost_links(dataset.drop_encoding())
    texts = {}
    for name, variable in dataset.variables.items():
        variable.attrs = to_json(variable.attrs)
        if variable.dtype.kind in "US" or (variable.dtype == object and _is_text(variable)):
            # Zarr 3 has no settled type for text of a fixed width.
            texts[name] = variable.astype(str).astype(text_dtype)
        elif hasattr(variable.dtype, "na_object") and _is_text(variable):
            # An index of pandas has this type, which xarray would store with a fixed width.
            values = variable.values.astype(object).astype(text_dtype)
            texts[name] = xr.Variable(variable.dims, values, variable.attrs)
    return dataset.assign_coords(texts) if texts else dataset


def add_attributes(array: Location, attrs: Mapping[str, Any]) -> None:
    """Give more attributes to an array of a store that is not yet finished."""
    file = Location(array.url, durable=False) / zarr_stores.METADATA
    metadata = json.loads(file.read())
    metadata["attributes"] = {**metadata.get("attributes", {}), **to_json(attrs)}
    file.write(json.dumps(metadata, indent=2).encode())


def as_opened(columns: xr.Dataset) -> xr.Dataset:
    """Return small variables as they would be after storing and opening them."""
    decoded = with_times(xr.decode_cf(columns, decode_times=False))
    return _storable(decoded, np.dtypes.StringDType())


def assemble_result(
    store: Location, rest: xr.Dataset, attrs: Mapping[str, Any], *, chunks: Any
) -> xr.Dataset:
    """Return a result that joins the arrays in `store` with those in `rest`.

    Nothing is written. The Dataset equals the one that `finish_store` and `open_result` would give,
    except that times may have another unit.
    """
    result = as_opened(rest)
    if store.names() != [zarr_stores.METADATA]:
        large = zarr_stores.open_dataset(store, chunks=chunks, consolidated=False, zarr_format=3)
        result = result.assign(large.data_vars)
    if dim := kind_named(attrs["mfdask"]).numbered_dim:
        result = _with_numbers(result, dim)
    names = sorted(map(str, result.variables))
    result.attrs = to_json({**attrs, "contents": names})
    return result[names]


def finish_store(store: Location, rest: xr.Dataset, attrs: Mapping[str, Any]) -> None:
    """Complete a store whose large arrays are written, by adding the small ones in `rest`.

    The attributes are written last, because they mark the store as finished.
    """
    # These files are synced when the store is published.
    store, rest = Location(store.url, durable=False), _storable(rest)
    plain = [name for name in rest.variables if store.is_local and _is_plain(rest, name)]
    if (others := rest.drop_vars(plain)).variables:
        zarr_stores.add_variables(store, others)
    for name in plain:
        write_in_one_chunk(store / name, rest.variables[name])
    # A later job may overwrite only what is listed in "contents".
    zarr_stores.complete_group(store, to_json(attrs))


def _is_plain(dataset: xr.Dataset, name: Any) -> bool:
    """Return whether xarray would store a variable as it is, which takes it much longer."""
    variable = dataset.variables[name]
    is_attached = name in dataset.coords and name not in dataset.dims
    is_small = variable.chunks is None and variable.ndim in (1, 2, 3) and 0 < variable.size < 2**18
    is_number = variable.dtype.kind in "if" and "_FillValue" not in variable.attrs
    return is_small and is_number and not is_attached
