"""The tables of a result of `grains`. Workers compute and write them, one stored chunk a call."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.crystal.misorientation import Symmetries, align
from mfdask.grain_finding.measures import SUM_COLUMNS, MapGeometry, is_cut
from mfdask.grain_finding.smooth_length import smooth_unit
from mfdask.io.table_arrays import TableArray, row_ranges
from mfdask.microstructure.problem import GrainProblem
from mfdask.microstructure.records import GRAINS
from mfdask.microstructure.summary import Totals, boundary_totals, grain_totals
from mfdask.storage import Location
from mfdask.tables.rows import Rows, combined, pair_key, row_type, rows_of, starts_of
from mfdask.tables.runs import RunReport, write_runs
from mfdask.tables.steps import Allowance
from mfdask.tables.table import SavedTable, Table

# A stored chunk is computed in batches of so many rows, which keeps temporary arrays small.
_BATCH_ROWS = 2**14
# The type of each column that is not float64.
_TYPES = {
    "grain": "int32",
    "grain_phase": "int16",
    "grain_pixels": "int64",
    "grain_orientation": "float32",
    "grain_edge": "bool",
    "grain_cut": "bool",
    "grain_parent": "int32",
    "boundary_grains": "int32",
    "boundary_twin": "int8",
    "priors": "float32",
}
# What some grains add to their parent, which is the key.
_PARENT_SUM = row_type(pixels="<i8", is_cut="?")

Columns = dict[str, NDArray[Any]]


class _Conversion(NamedTuple):
    """How the rows of one table become columns."""

    columns_of: Callable[..., Columns]  # takes a batch of rows, and of each array of `joined`
    joined: Callable[[Rows], list[NDArray[Any]]] | None = None  # what other tables have for rows
    totals_of: Callable[[Columns], Totals] | None = None


@dataclass(frozen=True)
class _Part:
    """The rows of one stored chunk."""

    rows: Table
    conversion: _Conversion
    arrays: Mapping[str, TableArray]


def write_tables(
    store: Location,
    tables: Mapping[str, SavedTable],
    *,
    problem: GrainProblem,
    options: Collection[str],
    allowance: Allowance,
) -> tuple[dict[str, TableArray], Totals]:
    """Write the tables of the grains, the boundaries and the regions as arrays in `store`.

    `options` names those that are set. This returns the arrays, and the totals over their rows.
    """
    # A resumed job writes the tables again, and a result is synced before it is published.
    store = Location(store.url, durable=False)
    store.make_folder()
    geometry, length = problem.geometry, problem.unit
    ndim = len(geometry.axes)
    units = {
        "length": length,
        "size": f"{length}^{ndim}",
        "boundary_size": length if ndim == 2 else f"{length}^2",
    }
    rows = {
        "grain": tables["grains"].open(),
        "boundary": tables["boundaries"].open(),
        "prior": tables["regions"].open(),
    }
    conversions = {
        "grain": _Conversion(
            partial(_grain_columns, geometry=geometry),
            partial(_of_grains, sums=tables["grain_sums"], parents=tables["parents"]),
            grain_totals,
        ),
        "boundary": _Conversion(
            partial(
                _boundary_columns,
                grains=rows["grain"],
                geometry=geometry,
                symmetry=problem.parameters.symmetry,
            ),
            partial(_of_boundaries, sums=tables["boundary_sums"]),
            boundary_totals,
        ),
        "prior": _Conversion(_region_columns),
    }
    sizes = {dim: len(table) for dim, table in rows.items()}
    sizes |= {"axis": len(geometry.steps), "component": 5, "side": 2}
    parts = []
    written: dict[str, TableArray] = {}
    for dim, table in rows.items():
        arrays = _create_arrays(store, dim, sizes=sizes, units=units, options=options)
        written |= arrays
        for low, high in row_ranges(len(table)):
            parts.append(_Part(table.between(low, high), conversions[dim], arrays))
    totals: Totals = Counter()
    for each in allowance.map(_write_part, parts, rows=sum(map(len, rows.values()))):
        totals.update(each)
    if problem.twin_laws:
        count, pixels = _whole_parents(tables, allowance)
        totals["whole parents", 0] = count
        totals["size of whole parents", 0] = pixels * geometry.pixel_size
    return written, totals


def _whole_parents(tables: Mapping[str, SavedTable], allowance: Allowance) -> list[Any]:
    """Return the number of the parents that have no cut grain, and the number of their pixels."""
    grains = tables["grains"].open()
    parts = {
        f"parent_sums/{low}": grains.between(low, high) for low, high in row_ranges(len(grains))
    }
    store = partial(_store_parent_sums, sums=tables["grain_sums"], parents=tables["parents"])
    reports = allowance.map(store, parts.items(), rows=len(grains))
    sums = Table.of(grains.root, _PARENT_SUM, zip(parts, reports, strict=True))
    ranges = sums.ranges(allowance.rows_per_call(len(sums), weight=1))
    return np.sum(allowance.map(_count_whole, ranges, rows=len(sums)), axis=0).tolist()


def _store_parent_sums(part: tuple[str, Table], sums: SavedTable, parents: SavedTable) -> RunReport:
    file, table = part
    grains = table.read()
    totals, their_parents = _of_grains(grains, sums=sums, parents=parents)
    keys = their_parents["parent"]
    rows = rows_of(_PARENT_SUM, keys, pixels=grains["pixels"], is_cut=is_cut(totals))
    return write_runs(table.root / file, [_by_parent(rows)])[0]


def _by_parent(rows: Rows) -> Rows:
    return combined(rows, pixels=np.add, is_cut=np.logical_or)


def _count_whole(parent_sums: Table) -> tuple[int, int]:
    parents = _by_parent(parent_sums.read())
    pixels = parents["pixels"][~parents["is_cut"]]
    return len(pixels), int(pixels.sum())


def _create_arrays(
    store: Location,
    dim: str,
    *,
    sizes: Mapping[str, int],
    units: Mapping[str, str],
    options: Collection[str],
) -> dict[str, TableArray]:
    """Create the arrays of the table along `dim`. Grains also have their numbers as coordinate."""
    columns = [
        (each.name, each.dims, each.units)
        for each in GRAINS.columns
        if each.dims[0] == dim and each.only_with in (None, *options)
    ]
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


def _write_part(part: _Part) -> Totals:
    conversion = part.conversion
    inputs: list[NDArray[Any]] = [part.rows.read()]
    if conversion.joined:
        inputs += conversion.joined(inputs[0])
    columns = {name: array.blank_chunk() for name, array in part.arrays.items()}
    totals: Totals = Counter()
    for start in range(0, len(inputs[0]), _BATCH_ROWS):
        batch = conversion.columns_of(*(each[start : start + _BATCH_ROWS] for each in inputs))
        for name, column in columns.items():
            column[start : start + len(batch[name])] = batch[name]
        if conversion.totals_of:
            totals.update(conversion.totals_of(batch))
    del inputs
    for name, array in part.arrays.items():
        array.write_chunk(part.rows.low, columns.pop(name))
    return totals


def _of_grains(grains: Rows, *, sums: SavedTable, parents: SavedTable) -> list[NDArray[Any]]:
    """Return the sums of some successive grains, and their rows of the table of parents."""
    low = int(grains["key"][0])
    totals = np.zeros((len(grains), SUM_COLUMNS), np.int64)
    for piece in sums.open().between(low, low + len(grains)).pieces():
        starts = starts_of(piece["key"])
        totals[piece["key"][starts] - low] += np.add.reduceat(piece["sums"], starts)
    return [totals, parents.open().look_up(grains["key"])[1]]


def _of_boundaries(boundaries: Rows, *, sums: SavedTable) -> list[NDArray[Any]]:
    """Return the smooth sizes of some successive boundaries, as integers."""
    keys = pair_key(*boundaries["grains"].T)
    totals = np.zeros(len(keys), np.int64)
    for places, rows in sums.open().matches(keys):
        totals[places] += rows["size"]
    return [totals]


def _grain_columns(
    grains: Rows, sums: NDArray[np.int64], parents: Rows, geometry: MapGeometry
) -> Columns:
    measures = geometry.measure_grains(grains["pixels"], grains["first"], sums)
    return {
        "grain": grains["key"],
        "grain_phase": grains["phase"],
        "grain_pixels": grains["pixels"],
        "grain_orientation": np.column_stack([grains["orientation"], grains["phase"]]),
        "grain_parent": parents["parent"],
        "is_first_of_parent": parents["is_first"],
        **{f"grain_{name}": values for name, values in measures.items()},
    }


def _boundary_columns(
    boundaries: Rows,
    smooth: NDArray[np.int64],
    *,
    grains: Table,
    geometry: MapGeometry,
    symmetry: Symmetries,
) -> Columns:
    a, b = grains.look_up(boundaries["grains"].T.ravel().astype(np.int64))[1].reshape(2, -1)
    _, angles = align(a["orientation"], b["orientation"], a["phase"], symmetry=symmetry)
    angles[a["phase"] != b["phase"]] = np.nan
    side_sizes = geometry.side_sizes()
    sides = boundaries["by_direction"][:, : len(side_sizes)]
    return {
        "boundary_grains": boundaries["grains"],
        "boundary_length": (sides * side_sizes).sum(axis=1),
        "boundary_smooth_length": smooth * smooth_unit(geometry),
        "boundary_misorientation": angles,
        "boundary_twin": boundaries["twin"],
    }


def _region_columns(regions: Rows) -> Columns:
    return {"priors": np.column_stack([regions["orientation"], regions["phase"]])}
