"""The tables of a result of `grains`."""

from collections.abc import Collection, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.crystal.misorientation import Symmetries
from mfdask.grain_finding.measures import MapGeometry, is_cut
from mfdask.grain_finding.smooth_length import smooth_unit
from mfdask.microstructure.misorientations import misorientations
from mfdask.microstructure.problem import GrainProblem
from mfdask.microstructure.records import GRAINS
from mfdask.microstructure.summary import Totals, boundary_totals, grain_totals
from mfdask.results import Column
from mfdask.storage import Location
from mfdask.tables.columns import Columns, ColumnWriter, arrays_for, write_columns
from mfdask.tables.rows import Rows, combined, pair_key, row_type, rows_of, starts_of
from mfdask.tables.steps import Allowance, Steps
from mfdask.tables.table import SavedTable, Table

# A stored chunk is computed in batches of this size, which keeps temporary arrays small.
_BATCH_ROWS = 2**14
# The sums of the grains are read for this many batches at once.
_BATCHES_PER_READ = 4
_NUMBERS = Column("grain", ("grain",), "The coordinate.", dtype="int32")
# What some grains add to their parent, which is the key.
_PARENT_SUM = row_type(pixels="<i8", is_cut="?")
# What some boundaries add to the neighbours of a grain, which is the key.
_NEIGHBOURS = row_type(count="<i8")


def write_tables(
    store: Location,
    tables: Mapping[str, SavedTable],
    *,
    problem: GrainProblem,
    options: Collection[str],
    allowance: Allowance,
    is_kept: bool,
) -> tuple[dict[str, xr.Variable], Totals]:
    """Write the tables of the grains, the boundaries and the regions as arrays in `store`.

    `options` names those that are set. This returns the columns, unless the store `is_kept` as
    the result, and the totals over their rows.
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
    sizes |= {"axis": len(geometry.steps), "grain_axis": ndim, "component": 5, "side": 2}
    records = [_NUMBERS, *(each for each in GRAINS.columns if each.only_with in (None, *options))]
    of_grain, of_boundary, of_region = (
        arrays_for(store, (each for each in records if each.dims[0] == dim), sizes, units)
        for dim in ("grain", "boundary", "prior")
    )
    steps = Steps(grains.root, "totals", allowance)
    grain_batches = partial(
        _grain_batches,
        sums=tables["grain_sums"],
        parents=tables["parents"],
        neighbours=steps.run(_neighbours, boundaries.numbered(), [_NEIGHBOURS])[0],
        geometry=geometry,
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
    columns, totals = write_columns(writers, allowance, is_kept=is_kept)
    if problem.twin_laws:
        count, pixels = _whole_parents(steps, tables)
        totals["whole parents", 0] = count
        totals["size of whole parents", 0] = pixels * geometry.pixel_size
    return columns, totals


def _neighbours(boundaries: Table) -> tuple[Rows]:
    grains, counts = np.unique(boundaries.read()["grains"], return_counts=True)
    return (rows_of(_NEIGHBOURS, grains, count=counts),)


def _whole_parents(steps: Steps, tables: Mapping[str, SavedTable]) -> list[Any]:
    """Return the number of the parents that have no cut grain, and the number of their pixels."""
    add_up = partial(_parent_sums, sums=tables["grain_sums"], parents=tables["parents"])
    (sums,) = steps.run(add_up, tables["grains"].open().numbered(), [_PARENT_SUM])
    ranges = sums.ranges(steps.allowance.rows_per_call(len(sums), weight=1))
    return np.sum(steps.allowance.map(_count_whole, ranges, rows=len(sums)), axis=0).tolist()


def _parent_sums(table: Table, sums: SavedTable, parents: SavedTable) -> tuple[Rows]:
    grains = table.read()
    keys = parents.open().look_up(grains["key"])[1]["parent"]
    cut = is_cut(_totals(sums.open(), "sums", grains))
    return (_by_parent(rows_of(_PARENT_SUM, keys, pixels=grains["pixels"], is_cut=cut)),)


def _by_parent(rows: Rows) -> Rows:
    return combined(rows, pixels=np.add, is_cut=np.logical_or)


def _count_whole(parent_sums: Table) -> tuple[int, int]:
    parents = _by_parent(parent_sums.read())
    pixels = parents["pixels"][~parents["is_cut"]]
    return len(pixels), int(pixels.sum())


def _totals(table: Table, column: str, grains: Rows) -> NDArray[np.int64]:
    """Return the sums of a column for some successive grains, which are the table's keys."""
    low = int(grains["key"][0])
    totals = np.zeros((len(grains), *table.dtype[column].shape), np.int64)
    for piece in table.between(low, low + len(grains)).pieces():
        starts = starts_of(piece["key"])
        totals[piece["key"][starts] - low] += np.add.reduceat(piece[column], starts)
    return totals


def _in_batches(*arrays: NDArray[Any], batches: int = 1) -> Iterator[list[NDArray[Any]]]:
    rows = batches * _BATCH_ROWS
    for start in range(0, len(arrays[0]), rows):
        yield [each[start : start + rows] for each in arrays]


def _grain_batches(
    table: Table, *, sums: SavedTable, parents: SavedTable, neighbours: Table, geometry: MapGeometry
) -> Iterator[Columns]:
    all_sums, all_parents = sums.open(), parents.open()
    for (rows,) in _in_batches(table.read(), batches=_BATCHES_PER_READ):
        for grains, totals, counts, their_parents in _in_batches(
            rows,
            _totals(all_sums, "sums", rows),
            _totals(neighbours, "count", rows),
            all_parents.look_up(rows["key"])[1],
        ):
            measures = geometry.measure_grains(
                grains["pixels"], grains["first"], totals, perimeter_unit=smooth_unit(geometry)
            )
            yield {
                "grain": grains["key"],
                "grain_phase": grains["phase"],
                "grain_pixels": grains["pixels"],
                "grain_neighbors": counts,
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
        np.add.at(smooth_sizes, places, found["size"])
    side_sizes = geometry.side_sizes()
    for boundaries, smooth in _in_batches(rows, smooth_sizes):
        a, b = grains.look_up(boundaries["grains"].T.ravel().astype(np.int64))[1].reshape(2, -1)
        within, between = misorientations(a, b, symmetry)
        sides = boundaries["by_direction"][:, : len(side_sizes)]
        yield {
            "boundary_grains": boundaries["grains"],
            "boundary_length": (sides * side_sizes).sum(axis=1),
            "boundary_smooth_length": smooth * smooth_unit(geometry),
            "boundary_misorientation": within,
            "boundary_phase_misorientation": between,
            "boundary_twin": boundaries["twin"],
        }


def _region_batches(table: Table) -> Iterator[Columns]:
    for (regions,) in _in_batches(table.read()):
        yield {"priors": np.column_stack([regions["orientation"], regions["phase"]])}
