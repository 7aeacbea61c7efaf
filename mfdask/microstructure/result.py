"""The tables of a result of `grains`. Workers compute and write them, one stored chunk a call."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.crystal.misorientation import Symmetries, align
from mfdask.grain_finding.measures import SUM_COLUMNS, MapGeometry
from mfdask.grain_finding.parameters import GrainParameters
from mfdask.io.table_arrays import TableArray, row_ranges
from mfdask.jobs.inputs import Input
from mfdask.microstructure.tables.rows import Rows, starts_of
from mfdask.microstructure.tables.steps import Allowance
from mfdask.microstructure.tables.table import SavedTable, Table
from mfdask.results import GRAINS
from mfdask.storage import Location

# A stored chunk is computed in batches of so many rows, which keeps temporary arrays small.
_BATCH_ROWS = 2**14
# The type of each column that is not float64.
_TYPES = {
    "grain": "int32",
    "grain_phase": "int16",
    "grain_pixels": "int64",
    "grain_orientation": "float32",
    "grain_edge": "bool",
    "boundary_grains": "int32",
    "priors": "float32",
}

Columns = dict[str, NDArray[Any]]


def _geometry(source: Input, parameters: GrainParameters) -> tuple[MapGeometry, str]:
    """Return the geometry of the map and its unit of length.

    Unless all axes have numeric coordinates in the same unit, lengths are in pixels.
    """
    array, lattice = source.array, parameters.lattice
    axes = [array[dim] for dim in source.dims if dim in array.coords]
    units = {str(axis.attrs.get("units", "")) for axis in axes}
    numeric = len(axes) == len(source.dims) and all(axis.dtype.kind in "iuf" for axis in axes)
    if not numeric or len(units) > 1 or units == {""}:
        steps = [1.0] * len(source.dims)
        steps[-2] = 0.75**0.5 if lattice.hexagonal else 1.0
        return MapGeometry(lattice, origin=(0.0,) * len(steps), steps=tuple(steps)), "px"
    stated_steps = array.attrs.get("step") or ()
    steps = []
    for n, (axis, (step, _)) in enumerate(zip(axes, source.steps, strict=True)):
        # A single coordinate gives no step, but the file's header may state one.
        if axis.size == 1 and len(stated_steps) == len(axes):
            step = stated_steps[n]
        steps.append(-step if axis.values[-1] < axis.values[0] else step)
    origin = tuple(float(axis[0]) for axis in axes)
    return MapGeometry(lattice, origin=origin, steps=tuple(steps)), units.pop()


@dataclass(frozen=True)
class _Part:
    """The rows of one stored chunk, and what turns a batch of them into columns."""

    rows: Table
    columns_of: Callable[..., Columns]
    arrays: Mapping[str, TableArray]
    sums: Table | None = None  # for grains


def write_tables(
    store: Location,
    tables: Mapping[str, SavedTable],
    sums: Table,
    *,
    source: Input,
    parameters: GrainParameters,
    allowance: Allowance,
) -> dict[str, TableArray]:
    """Write the tables of the grains, the boundaries and the regions as arrays in `store`."""
    # A resumed job writes the tables again, and a result is synced before it is published.
    store = Location(store.url, durable=False)
    store.make_folder()
    geometry, length = _geometry(source, parameters)
    ndim = len(geometry.axes)
    units = {
        "length": length,
        "size": f"{length}^{ndim}",
        "boundary_size": length if ndim == 2 else f"{length}^2",
    }
    grains = tables["grains"].open()
    rows = {
        "grain": grains,
        "boundary": tables["boundaries"].open(),
        "prior": tables["regions"].open(),
    }
    functions: dict[str, Callable[..., Columns]] = {
        "grain": partial(_grain_columns, geometry=geometry),
        "boundary": partial(
            _boundary_columns, grains=grains, geometry=geometry, symmetry=parameters.symmetry
        ),
        "prior": _region_columns,
    }
    sizes = {dim: len(table) for dim, table in rows.items()}
    sizes |= {"axis": len(source.dims), "component": 5, "side": 2}
    parts = []
    written: dict[str, TableArray] = {}
    for dim, table in rows.items():
        arrays = _create_arrays(store, dim, sizes=sizes, units=units)
        written |= arrays
        for low, high in row_ranges(len(table)):
            own_sums = sums.between(low, high) if dim == "grain" else None
            parts.append(_Part(table.between(low, high), functions[dim], arrays, own_sums))
    allowance.map(_write_part, parts, rows=sum(map(len, rows.values())))
    return written


def _create_arrays(
    store: Location, dim: str, *, sizes: Mapping[str, int], units: Mapping[str, str]
) -> dict[str, TableArray]:
    """Create the arrays of the table along `dim`. Grains also have their numbers as coordinate."""
    columns = [(each.name, each.dims, each.units) for each in GRAINS.columns if each.dims[0] == dim]
    if dim == "grain":
        columns.append((dim, (dim,), None))
    arrays = {
        name: TableArray(
            store / name,
            sizes={each: sizes[each] for each in dims},
            dtype=_TYPES.get(name, "float64"),
            attributes={"units": unit.format(**units)} if unit else {},
        )
        for name, dims, unit in columns
    }
    for array in arrays.values():
        array.create()
    return arrays


def _write_part(part: _Part) -> None:
    low = part.rows.low
    inputs: list[NDArray[Any]] = [part.rows.read()]
    if part.sums is not None:
        inputs.append(_add_up(part.sums, len(inputs[0])))
    columns = {name: array.blank_chunk() for name, array in part.arrays.items()}
    for start in range(0, len(inputs[0]), _BATCH_ROWS):
        batch = part.columns_of(*(each[start : start + _BATCH_ROWS] for each in inputs))
        for name, values in batch.items():
            columns[name][start : start + len(values)] = values
    del inputs
    for name, array in part.arrays.items():
        array.write_chunk(low, columns.pop(name))


def _add_up(sums: Table, count: int) -> NDArray[np.int64]:
    """Return the sums of each of the `count` grains in a range."""
    totals = np.zeros((count, SUM_COLUMNS), np.int64)
    for piece in sums.pieces():
        starts = starts_of(piece["key"])
        totals[piece["key"][starts] - sums.low] += np.add.reduceat(piece["sums"], starts)
    return totals


def _grain_columns(grains: Rows, sums: NDArray[np.int64], geometry: MapGeometry) -> Columns:
    measures = geometry.measure_grains(grains["pixels"], grains["first"], sums)
    return {
        "grain": grains["key"],
        "grain_phase": grains["phase"],
        "grain_pixels": grains["pixels"],
        "grain_orientation": np.column_stack([grains["orientation"], grains["phase"]]),
        **{f"grain_{name}": values for name, values in measures.items()},
    }


def _boundary_columns(
    boundaries: Rows, *, grains: Table, geometry: MapGeometry, symmetry: Symmetries
) -> Columns:
    a, b = grains.look_up(boundaries["grains"].T.ravel().astype(np.int64))[1].reshape(2, -1)
    _, angles = align(a["orientation"], b["orientation"], a["phase"], symmetry=symmetry)
    angles[a["phase"] != b["phase"]] = np.nan
    side_sizes = geometry.side_sizes()
    sides = boundaries["by_direction"][:, : len(side_sizes)]
    return {
        "boundary_grains": boundaries["grains"],
        "boundary_length": (sides * side_sizes).sum(axis=1),
        "boundary_misorientation": angles,
    }


def _region_columns(regions: Rows) -> Columns:
    return {"priors": np.column_stack([regions["orientation"], regions["phase"]])}
