"""The tables of a result of `grains`."""

from collections.abc import Collection, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.crystal.misorientation import Symmetries, align
from mfdask.grain_finding.measures import SUM_COLUMNS, MapGeometry, is_cut
from mfdask.grain_finding.smooth_length import smooth_unit
from mfdask.io.table_arrays import TableArray, row_ranges
from mfdask.microstructure.problem import GrainProblem
from mfdask.microstructure.records import GRAINS
from mfdask.microstructure.summary import Totals, boundary_totals, grain_totals
from mfdask.results import Column
from mfdask.storage import Location
from mfdask.tables.columns import Columns, ColumnWriter, create_columns, write_columns
from mfdask.tables.rows import Rows, combined, pair_key, row_type, rows_of, starts_of
from mfdask.tables.runs import RunReport, write_runs
from mfdask.tables.steps import Allowance
from mfdask.tables.table import SavedTable, Table

# A stored chunk is computed in batches of this size, which keeps temporary arrays small.
_BATCH_ROWS = 2**14
_NUMBERS = Column("grain", ("grain",), "The coordinate.", dtype="int32")
# What some grains add to their parent, which is the key.
_PARENT_SUM = row_type(pixels="<i8", is_cut="?")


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
    geometry, length = problem.geometry, problem.unit
    ndim = len(geometry.axes)
    units = {
        "length": length,
        "size": f"{length}^{ndim}",
        "boundary_size": length if ndim == 2 else f"{length}^2",
    }
    grains, boundaries, regions = (tables[n].open() for n in ("grains", "boundaries", "regions"))
    sizes = {"grain": len(grains), "boundary": len(boundaries), "prior": len(regions)}
    sizes |= {"axis": len(geometry.steps), "component": 5, "side": 2}
    records = [_NUMBERS, *(each for each in GRAINS.columns if each.only_with in (None, *options))]
    of_grain, of_boundary, of_region = (
        create_columns(store, (each for each in records if each.dims[0] == dim), sizes, units)
        for dim in ("grain", "boundary", "prior")
    )
    grain_batches = partial(
        _grain_batches, sums=tables["grain_sums"], parents=tables["parents"], geometry=geometry
    )
    boundary_batches = partial(
        _boundary_batches,
        sums=tables["boundary_sums"],
        grains=grains,
        geometry=geometry,
        symmetry=problem.parameters.symmetry,
    )
    writers = [
        (grains, ColumnWriter(of_grain, grain_batches, grain_totals)),
        (boundaries, ColumnWriter(of_boundary, boundary_batches, boundary_totals)),
        (regions, ColumnWriter(of_region, _region_batches)),
    ]
    totals = write_columns(writers, allowance)
    if problem.twin_laws:
        count, pixels = _whole_parents(tables, allowance)
        totals["whole parents", 0] = count
        totals["size of whole parents", 0] = pixels * geometry.pixel_size
    return of_grain | of_boundary | of_region, totals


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


def _of_grains(grains: Rows, *, sums: SavedTable, parents: SavedTable) -> list[NDArray[Any]]:
    """Return the sums of some successive grains, and their rows of the table of parents."""
    low = int(grains["key"][0])
    totals = np.zeros((len(grains), SUM_COLUMNS), np.int64)
    for piece in sums.open().between(low, low + len(grains)).pieces():
        starts = starts_of(piece["key"])
        totals[piece["key"][starts] - low] += np.add.reduceat(piece["sums"], starts)
    return [totals, parents.open().look_up(grains["key"])[1]]


def _in_batches(*arrays: NDArray[Any]) -> Iterator[list[NDArray[Any]]]:
    for start in range(0, len(arrays[0]), _BATCH_ROWS):
        yield [each[start : start + _BATCH_ROWS] for each in arrays]


def _grain_batches(
    table: Table, *, sums: SavedTable, parents: SavedTable, geometry: MapGeometry
) -> Iterator[Columns]:
    rows = table.read()
    joined = _of_grains(rows, sums=sums, parents=parents)
    for grains, totals, their_parents in _in_batches(rows, *joined):
        measures = geometry.measure_grains(grains["pixels"], grains["first"], totals)
        yield {
            "grain": grains["key"],
            "grain_phase": grains["phase"],
            "grain_pixels": grains["pixels"],
            "grain_orientation": np.column_stack([grains["orientation"], grains["phase"]]),
            "grain_parent": their_parents["parent"],
            "is_first_of_parent": their_parents["is_first"],
            **{f"grain_{name}": values for name, values in measures.items()},
        }


def _boundary_batches(
    table: Table, *, sums: SavedTable, grains: Table, geometry: MapGeometry, symmetry: Symmetries
) -> Iterator[Columns]:
    rows = table.read()
    smooth_sizes = np.zeros(len(rows), np.int64)
    for places, found in sums.open().matches(pair_key(*rows["grains"].T)):
        smooth_sizes[places] += found["size"]
    side_sizes = geometry.side_sizes()
    for boundaries, smooth in _in_batches(rows, smooth_sizes):
        a, b = grains.look_up(boundaries["grains"].T.ravel().astype(np.int64))[1].reshape(2, -1)
        _, angles = align(a["orientation"], b["orientation"], a["phase"], symmetry=symmetry)
        angles[a["phase"] != b["phase"]] = np.nan
        sides = boundaries["by_direction"][:, : len(side_sizes)]
        yield {
            "boundary_grains": boundaries["grains"],
            "boundary_length": (sides * side_sizes).sum(axis=1),
            "boundary_smooth_length": smooth * smooth_unit(geometry),
            "boundary_misorientation": angles,
            "boundary_twin": boundaries["twin"],
        }


def _region_batches(table: Table) -> Iterator[Columns]:
    for (regions,) in _in_batches(table.read()):
        yield {"priors": np.column_stack([regions["orientation"], regions["phase"]])}
