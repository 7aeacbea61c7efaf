"""Writing a Dataset as netCDF-4 piece by piece, and undoing what the format has made necessary.

netCDF has no nested attributes, no None, no booleans and no complex numbers. Such attributes become
JSON text, and the attribute ``mfdask_json`` beside them lists their names. A complex variable gets
a last dimension for its two parts.
"""

import json
import os
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mfdask.errors import InputError
from mfdask.grid.georeference import grid_mapping_of, map_dims, with_current_transform
from mfdask.io.hdf5_output import Hdf5Output
from mfdask.io.times import with_times
from mfdask.workers.array_parts import ArrayParts

SUFFIXES = (".nc", ".nc4")
_JSON_NAMES = "mfdask_json"
_LINKS = {"bounds", "climatology", "ancillary_variables", "cell_measures", "formula_terms"}
_COMPLEX_DIM = "real_and_imaginary"
_COMPRESSION: dict[str, Any] = {"compression": "gzip", "compression_opts": 1, "shuffle": True}
# A variable in memory that has more values than this is compressed too.
_MOST_UNCOMPRESSED = 2**12


def is_netcdf(path: str | os.PathLike[str]) -> bool:
    """Return whether a name is that of a netCDF output."""
    return os.fspath(path).lower().endswith(SUFFIXES)


def check_names(names: Iterable[Hashable]) -> None:
    """Refuse dimensions or variables whose names netCDF does not allow."""
    for name in map(str, names):
        if "/" in name or not name.isprintable() or name != name.strip() or not name:
            raise InputError(f"netCDF does not allow the name {name!r}; rename it, or write .zarr")


def without_lost_links(dataset: xr.Dataset) -> xr.Dataset:
    """Remove the attributes of the CF conventions that name variables which the Dataset lacks."""
    dataset = dataset.copy()
    for variable in dataset.variables.values():
        for key in variable.attrs.keys() & _LINKS:
            words = variable.attrs[key].split() if isinstance(variable.attrs[key], str) else ()
            names = [word for word in words if not word.endswith(":")]
            if not set(names) <= set(dataset.variables):
                del variable.attrs[key]
    return dataset


def write(dataset: xr.Dataset, path: Path) -> None:
    """Write a Dataset. Only one chunk of a lazy variable is in memory at a time."""
    import h5netcdf

    check_names([*dataset.dims, *dataset.variables])
    dataset = without_lost_links(dataset)
    for name in list(dataset.data_vars):
        if (mapping := grid_mapping_of(dataset[name])) is not None and map_dims(dataset[name]):
            current = with_current_transform(dataset[name])
            dataset = dataset.assign_coords({mapping: current.coords[mapping].variable})
    variables = {name: _storable(each) for name, each in dataset.variables.items()}
    large = {n: each for n, each in variables.items() if n not in dataset.dims and _is_large(each)}
    small = {n: each.compute() for n, each in variables.items() if n not in large}
    coords = {name: small.pop(name) for name in dataset.coords if name in small}
    rest = xr.Dataset(small, coords, _encoded({"Conventions": "CF-1.8", **dataset.attrs}))
    try:
        # The conventions allow no fill value in the coordinate of a dimension.
        plain = {name: {"_FillValue": None} for name in coords if name in dataset.dims}
        with Hdf5Output(path) as output:
            rest.to_netcdf(output, engine="h5netcdf", encoding=plain)  # type: ignore[call-overload]
            output.check()
            with h5netcdf.File(output, "a") as file:
                for name, variable in large.items():
                    if name in dataset.data_vars:
                        others = [str(n) for n in dataset[name].coords if n not in dataset.dims]
                        variable.attrs |= {"coordinates": " ".join(others)} if others else {}
                    _write_in_pieces(file, str(name), variable, output=output)
    except InputError:
        raise
    except (ValueError, TypeError, AttributeError) as error:
        raise InputError(f"netCDF cannot hold this: {error}") from error


def _is_large(variable: xr.Variable) -> bool:
    is_long = variable.size > (1 if variable.chunks else _MOST_UNCOMPRESSED)
    return is_long and variable.dtype.kind in "biuf"


def _storable(variable: xr.Variable) -> xr.Variable:
    values, dims = variable.data, variable.dims
    if variable.dtype.kind == "c":
        values, dims = np.stack([values.real, values.imag], axis=-1), (*dims, _COMPLEX_DIM)
    elif variable.dtype.kind == "T":
        values = variable.values.astype(object)
    elif variable.dtype == np.float16:
        values = values.astype(np.float32)
    attrs = dict(variable.attrs)
    flags = (
        {"flag_values": np.array(attrs.pop("flag_values"), values.dtype)}
        if "flag_values" in attrs
        else {}
    )
    return xr.Variable(dims, values, _encoded(attrs, with_arrays=True) | flags)


def _write_in_pieces(file: Any, name: str, variable: xr.Variable, *, output: Hdf5Output) -> None:
    for dim, size in variable.sizes.items():
        if dim not in file.dimensions:
            file.dimensions[dim] = size
    is_boolean = variable.dtype == np.bool_
    target = file.create_variable(
        name,
        variable.dims,
        np.int8 if is_boolean else variable.dtype,
        chunks=variable.data.chunksize if variable.chunks else True,
        fillvalue=np.nan if variable.dtype.kind == "f" else None,
        **_COMPRESSION,
    )
    variable.attrs.pop("_FillValue", None)
    # This is how xarray marks booleans.
    target.attrs.update(variable.attrs | ({"dtype": "bool"} if is_boolean else {}))
    if variable.chunks is None:
        target[...] = variable.values.astype(target.dtype, copy=False)
        return
    parts = ArrayParts(variable.data)
    for index in np.ndindex(variable.data.numblocks):
        box = tuple(slice(*edges[n : n + 2]) for edges, n in zip(parts.edges, index, strict=True))
        target[box] = parts.part(box).compute(index).astype(target.dtype, copy=False)
        output.check()


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _is_number(value: Any) -> bool:
    return type(value) is float or (type(value) is int and abs(value) < 2**63)


def _encoded(attrs: Mapping[Hashable, Any], *, with_arrays: bool = False) -> dict[str, Any]:
    """Return attributes that netCDF can hold. `with_arrays` keeps lists of numbers as they are."""
    encoded, names = {}, []
    for key, given in attrs.items():
        value = _plain(given)
        is_text = isinstance(value, str) and value and value.replace("\n", "").isprintable()
        is_array = with_arrays and isinstance(value, list | tuple) and len(value) > 1
        if is_text or _is_number(value) or (is_array and all(map(_is_number, value))):
            encoded[str(key)] = given
        else:
            encoded[str(key)] = json.dumps(value, default=_as_json)
            names.append(str(key))
    return encoded | ({_JSON_NAMES: json.dumps(names)} if names else {})


def _as_json(value: Any) -> Any:
    return _plain(value) if isinstance(value, np.ndarray | np.generic) else str(value)


def decoded(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return the attributes that `write` was given, in plain Python types."""
    values = {key: _plain(value) for key, value in attrs.items()}
    try:
        for name in json.loads(values.pop(_JSON_NAMES, "[]")):
            if name in values:
                values[name] = json.loads(values[name])
    except (ValueError, TypeError) as error:
        raise InputError(f"an attribute that {_JSON_NAMES} lists is damaged: {error}") from error
    return values


def restored(dataset: xr.Dataset) -> xr.Dataset:
    """Return a Dataset as it was before `write`. Any other is returned as it is."""
    if _JSON_NAMES not in dataset.attrs:
        return dataset
    dataset = dataset.copy()
    dataset.attrs = decoded(dataset.attrs)
    dataset.attrs.pop("Conventions", None)
    for name, variable in list(dataset.variables.items()):
        variable.attrs = decoded(variable.attrs)
        if _COMPLEX_DIM in variable.dims:
            values = variable.data[..., 0] + 1j * variable.data[..., 1]
            dataset[name] = variable.dims[:-1], values, variable.attrs
    return dataset


def kind_of(path: Path) -> str | None:
    """Return the attribute ``mfdask`` of a file, which says what kind of result it holds."""
    import h5py

    try:
        with h5py.File(path, "r") as file:
            kind = file.attrs.get("mfdask")
    except OSError:
        return None
    return kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)


def open_dataset(path: Path) -> xr.Dataset:
    """Open a file that `write` has made, as a Dataset of lazy arrays."""
    dataset = xr.open_dataset(path.absolute(), engine="h5netcdf", chunks={}, decode_times=False)
    # The file is opened again when it is read, and need not stay locked until then.
    with dataset:
        return with_times(restored(dataset))
