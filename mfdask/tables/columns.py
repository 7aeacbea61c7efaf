"""Writing tables as the columns of a result. Workers do that, one stored chunk a call."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr
from numpy.typing import NDArray

from mfdask.io.table_arrays import TableArray, row_ranges
from mfdask.results import Column
from mfdask.storage import Location
from mfdask.storage.transfers import side_by_side
from mfdask.tables.steps import Allowance
from mfdask.tables.table import Table

Columns = dict[str, NDArray[Any]]
# The most rows that are handed to the driver sooner than they are written and read again.
_MOST_ROWS_HELD = 2**15


def arrays_for(
    store: Location, records: Iterable[Column], sizes: Mapping[str, int], units: Mapping[str, str]
) -> dict[str, TableArray]:
    """Return an array for each record. `units` fills the braces in the records' units."""
    # A resumed job writes the tables again, and a result is synced before it is published.
    store = Location(store.url, durable=False)
    arrays = {}
    for each in records:
        attributes = {"units": each.units.format(**units)} if each.units else {}
        shape = {dim: sizes[dim] for dim in each.dims}
        arrays[each.name] = TableArray(store / each.name, shape, each.dtype, attributes)
    return arrays


@dataclass(frozen=True)
class ColumnWriter:
    """How a table whose keys count from 0 becomes columns."""

    arrays: Mapping[str, TableArray]
    batches: Callable[[Table], Iterable[Columns]]  # It yields the columns of a range, in order.
    totals_of: Callable[[Columns], Mapping[Any, Any]] | None = None


def write_columns(
    tables: Sequence[tuple[Table, ColumnWriter]], allowance: Allowance, *, is_kept: bool = True
) -> tuple[dict[str, xr.Variable], Counter[Any]]:
    """Write the tables. Return their columns, unless their store is kept, and their totals.

    A short table whose store is not kept is not written at all.
    """
    parts = []
    stored: dict[str, TableArray] = {}
    variables: dict[str, xr.Variable] = {}
    for table, writer in tables:
        spans = list(row_ranges(len(table)))
        is_held = not is_kept and len(spans) == 1 and len(table) <= _MOST_ROWS_HELD
        parts += [(table.between(*span), writer, is_held) for span in spans]
        stored |= {} if is_held else writer.arrays
    if stored:
        store = next(iter(stored.values())).location.parent
        store.make_folder()
        side_by_side(TableArray.create, stored.values(), is_local=store.is_local)
    totals: Counter[Any] = Counter()
    rows = sum(len(table) for table, _ in tables)
    for held, each in allowance.map(_write_chunk, parts, rows=rows):
        variables |= held
        totals.update(each)
    if not is_kept:
        variables |= {name: array.as_variable() for name, array in stored.items()}
    return variables, totals


def _write_chunk(
    part: tuple[Table, ColumnWriter, bool],
) -> tuple[dict[str, xr.Variable], Counter[Any]]:
    rows, writer, is_held = part
    columns = {name: array.blank_chunk() for name, array in writer.arrays.items()}
    totals: Counter[Any] = Counter()
    stop = 0
    for batch in writer.batches(rows):
        start, stop = stop, stop + len(next(iter(batch.values())))
        for name, column in columns.items():
            column[start:stop] = batch[name]
        if writer.totals_of:
            totals.update(writer.totals_of(batch))
    if is_held:
        return {n: array.as_variable(columns[n]) for n, array in writer.arrays.items()}, totals
    side_by_side(
        lambda name: writer.arrays[name].write_chunk(rows.low, columns.pop(name)),
        writer.arrays,
        is_local=rows.root.is_local,
    )
    return {}, totals
