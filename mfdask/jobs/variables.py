"""Building the variables of a result from their records in `mfdask.results`."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from pandas import MultiIndex

from mfdask.engine.chunks import Chunks
from mfdask.engine.stores import OutputArray
from mfdask.errors import InputError
from mfdask.grid.boxes import Shape
from mfdask.jobs.inputs import Input
from mfdask.results import POINT, Map, ResultKind
from mfdask.storage import Location


def check_coordinates(
    source: Input,
    coords: Mapping[Hashable, xr.Variable],
    kind: ResultKind,
    *,
    options: Collection[str],
) -> None:
    """Refuse coordinates that Zarr cannot store, and names that the result needs for itself."""
    for name, coord in coords.items():
        is_stacked = isinstance(source.array.indexes.get(name), MultiIndex)
        if is_stacked or not isinstance(coord.dtype, np.dtype):
            raise InputError(
                f"{source.name}: Zarr cannot store the coordinate {name}; reset or drop it"
            )
    for name in sorted({*source.dims, *map(str, coords)}):
        if kind.reserves(name, options):
            raise InputError(
                f"{source.name}: a result needs the name {name!r}; rename that coordinate"
            )


def create_maps(
    store: Location,
    maps: Sequence[Map],
    chunks: Chunks,
    *,
    dims: Sequence[str],
    shard: Shape | None,
) -> dict[str, OutputArray]:
    """Create a Zarr array for each map, on a grid with the dimensions `dims`."""
    arrays = {}
    for record in maps:
        attrs: dict[str, Any] = {"units": record.units} if record.units else {}
        if record.flags:
            attrs["flag_values"] = list(record.flags)
            attrs["flag_meanings"] = " ".join(record.flags.values())
        if attached := [other.name for other in maps if other.coordinate_of == record.name]:
            attrs["coordinates"] = " ".join(attached)
        arrays[record.name] = OutputArray.create(
            store / record.name,
            chunks,
            dims=[*dims, *record.point_sizes],
            dtype=record.dtype,
            fill_value=record.fill,
            point_shape=tuple(record.point_sizes.values()),
            attributes=attrs,
            shard=shard,
        )
    return arrays


def as_columns(
    kind: ResultKind,
    values: Mapping[str, Any],
    *,
    units: Mapping[str, str],
    point_dims: Sequence[str] = (),
) -> xr.Dataset:
    """Give each array in `values` the dimensions and units of the record that has its name."""
    records = {column.name: column for column in kind.columns}
    columns = {}
    for name, array in values.items():
        record = records[name]
        dims = [each for dim in record.dims for each in (point_dims if dim == POINT else [dim])]
        columns[name] = (
            dims,
            array,
            {"units": record.units.format(**units)} if record.units else {},
        )
    return xr.Dataset(columns, {"iteration": np.arange(len(values["entropy"])) + 1})
