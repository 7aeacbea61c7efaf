"""Writing tables as the columns of a result. Workers do that, one stored chunk a call."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from mfdask.io.table_arrays import TableArray, row_ranges
from mfdask.results import Column
from mfdask.storage import Location
from mfdask.storage.transfers import side_by_side
from mfdask.tables.steps import Allowance
from mfdask.tables.table import Table

Columns = dict[str, NDArray[Any]]


def create_columns(
    store: Location, records: Iterable[Column], sizes: Mapping[str, int], units: Mapping[str, str]
) -> dict[str, TableArray]:
    """Create an array for each record. `units` fills the braces in the records' units."""
    # A resumed job writes the tables again, and a result is synced before it is published.
    store = Location(store.url, durable=False)
    store.make_folder()
    arrays = {}
    for each in records:
        attributes = {"units": each.units.format(**units)} if each.units else {}
        shape = {dim: sizes[dim] for dim in each.dims}
        arrays[each.name] = TableArray(store / each.name, shape, each.dtype, attributes)
    side_by_side(TableArray.create, arrays.values(), is_local=store.is_local)
    return arrays


@dataclass(frozen=True)
class ColumnWriter:
    """How a table whose keys count from 0 becomes columns."""

    arrays: Mapping[str, TableArray]
    batches: Callable[[Table], Iterable[Columns]]  # It yields the columns of a range, in order.
    totals_of: Callable[[Columns], Mapping[Any, Any]] | None = None


def write_columns(
    tables: Sequence[tuple[Table, ColumnWriter]], allowance: Allowance
) -> Counter[Any]:
    """Write the tables, and return the totals over all their rows."""
    parts = [(t.between(*span), writer) for t, writer in tables for span in row_ranges(len(t))]
    totals: Counter[Any] = Counter()
    for each in allowance.map(_write_chunk, parts, rows=sum(len(table) for table, _ in tables)):
        totals.update(each)
    return totals


def _write_chunk(part: tuple[Table, ColumnWriter]) -> Counter[Any]:
    rows, writer = part
    columns = {name: array.blank_chunk() for name, array in writer.arrays.items()}
    totals: Counter[Any] = Counter()
    stop = 0
    for batch in writer.batches(rows):
        start, stop = stop, stop + len(next(iter(batch.values())))
        for name, column in columns.items():
            column[start:stop] = batch[name]
        if writer.totals_of:
            totals.update(writer.totals_of(batch))
    side_by_side(
        lambda name: writer.arrays[name].write_chunk(rows.low, columns.pop(name)),
        writer.arrays,
        is_local=rows.root.is_local,
    )
    return totals
