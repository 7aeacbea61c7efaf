"""Building the variables of a result from their records in `mfdask.results`."""

import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from pandas import MultiIndex

from mfdask.engine.chunks import Chunks
from mfdask.engine.stores import OutputArray
from mfdask.errors import InputError
from mfdask.grid.boxes import Shape
from mfdask.grid.georeference import grid_mapping_of
from mfdask.grid.position import POSITION_ATTRS
from mfdask.jobs.inputs import Input
from mfdask.results import EACH, POINT, Map, ResultKind
from mfdask.storage import Location
from mfdask.storage.transfers import side_by_side

# The plan does not count maps in memory, and storing larger ones is a small part of a job.
_MOST_BYTES_HELD = 2**23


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
        if is_stacked or not isinstance(coord.dtype, np.dtype) or "/" in str(name):
            advice = "rename it" if "/" in str(name) else "reset or drop it"
            raise InputError(f"{source.name}: Zarr cannot store the coordinate {name}; {advice}")
    for name in sorted({*source.dims, *map(str, coords)}):
        if kind.reserves(name, options):
            raise InputError(
                f"{source.name}: a result needs the name {name!r}; rename that coordinate"
            )


def flag_attrs(meanings: Mapping[int, str]) -> dict[str, Any]:
    """Return the attributes with which the CF conventions say what each value stands for."""
    if not meanings:
        return {}
    return {"flag_values": list(meanings), "flag_meanings": " ".join(meanings.values())}


def position_attrs(source: Input, record: Map, maps: Sequence[Map]) -> dict[str, Any]:
    """Return the attributes by which other programs find a map's position and empty pixels."""
    name = grid_mapping_of(source.array)
    if name is None:
        return {key: source.array.attrs[key] for key in source.array.attrs.keys() & POSITION_ATTRS}
    attached = [other.name for other in maps if other.coordinate_of == record.name]
    attrs = {"grid_mapping": name, "coordinates": " ".join([*attached, str(name)])}
    return attrs | ({"nodata": -1} if record.fill == -1 else {})


def map_attrs(record: Map, maps: Sequence[Map]) -> dict[str, Any]:
    """Return the attributes that one of `maps` has whatever the input is."""
    attrs: dict[str, Any] = {"units": record.units} if record.units else {}
    attrs |= flag_attrs(record.flags)
    if attached := [other.name for other in maps if other.coordinate_of == record.name]:
        attrs["coordinates"] = " ".join(attached)
    return attrs


def create_maps(
    store: Location,
    maps: Sequence[Map],
    chunks: Chunks,
    *,
    dims: Sequence[str],
    shard: Shape | None,
    may_hold: bool,
) -> dict[str, OutputArray]:
    """Create an array for each map, on a grid with the dimensions `dims`.

    With `may_hold`, small maps stay in memory. Others are Zarr arrays in `store`.
    """
    size = math.prod(chunks.shape) * sum(
        np.dtype(each.dtype).itemsize * math.prod(each.point_sizes.values()) for each in maps
    )

    def create(record: Map) -> OutputArray:
        return OutputArray.create(
            store / record.name,
            chunks,
            dims=[*dims, *record.point_sizes],
            dtype=record.dtype,
            fill_value=record.fill,
            point_shape=tuple(record.point_sizes.values()),
            attributes=map_attrs(record, maps),
            shard=shard,
            is_held=may_hold and size <= _MOST_BYTES_HELD,
        )

    arrays = side_by_side(create, maps, is_local=store.is_local)
    return {record.name: array for record, array in zip(maps, arrays, strict=True)}


def as_columns(
    kind: ResultKind,
    values: Mapping[str, Any],
    *,
    units: Mapping[str, str],
    point_dims: Sequence[str] = (),
    each: Sequence[str] = (),
) -> xr.Dataset:
    """Give each array in `values` the dimensions and units of the record that has its name."""
    records = {column.name: column for column in kind.columns}
    columns = {}
    stand_for = {POINT: point_dims, EACH: each}
    for name, array in values.items():
        record = records[name]
        dims = [one for dim in record.dims for one in stand_for.get(dim, [dim])]
        attrs = {"units": record.units.format(**units)} if record.units else {}
        columns[name] = dims, array, attrs | flag_attrs(record.flags)
    coords = {"iteration": np.arange(len(values["entropy"])) + 1} if "entropy" in values else {}
    return xr.Dataset(columns, coords)
