"""Running a function on every range of a table, on the workers and within the planned memory."""

import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, count
from typing import Any

import numpy as np

from mfdask.engine.journal import Journal
from mfdask.engine.plan import Plan
from mfdask.engine.resources import Resources
from mfdask.storage import Location
from mfdask.storage.deleting import discard_folder
from mfdask.storage.transfers import finish_writes, writing_behind
from mfdask.tables.rows import Rows
from mfdask.tables.runs import RunReport, write_runs
from mfdask.tables.table import SavedTable, Table
from mfdask.workers import on_workers

# The most memory that a step takes for each row that it is given, with what it looks up and makes.
BYTES_PER_ROW = 480
# Larger ranges are no faster.
_MOST_ROWS = 2**19
# A table is not cut finer than this for the sake of idle workers, as each call costs the driver.
_LEAST_ROWS = 2**16
# The most rows that the driver works through sooner than it could send them to a worker.
_ROWS_WORTH_A_CALL = 2**11
_DRIVER_BYTES_BEHIND = 2**22  # for the small tables of the steps that the driver does itself


@dataclass(frozen=True)
class Allowance:
    """The share of a job's plan that calls on tables may use."""

    calls: int  # how many run at once
    memory: float  # bytes for each
    claim: float  # what each must ask `on_workers` for, so that no more run at once

    def map(self, function: Callable[[Any], Any], items: Iterable[Any], *, rows: int) -> list[Any]:
        """Call `function` for each item. `rows` is how many rows all the calls work on."""
        if rows <= _ROWS_WORTH_A_CALL:
            return list(map(function, items))
        finish_writes()
        return list(on_workers(function, items, memory=self.claim))

    def rows_per_call(self, total: int, weight: int) -> int:
        """Return the rows in a range of a table. Each takes the memory of `weight` usual rows."""
        fitting = int(self.memory / BYTES_PER_ROW) // weight
        return max(min(fitting, _MOST_ROWS, max(-(-total // self.calls), _LEAST_ROWS)), 1)


def table_allowance(plan: Plan, available: Resources) -> Allowance:
    """Return what calls on tables may use, so that they stay within what the plan has promised."""
    calls = min(plan.workers, len(plan.chunks))
    memory = plan.resources.memory_for_arrays / calls
    return Allowance(calls, memory, claim=available.memory_for_arrays / (calls + 0.5))


class Steps:
    """Runs a sequence of steps, and names their files.

    The files lie in two folders below `root`: one for the tables that a checkpoint keeps, and one
    for the others. Each sequence has folders of its own, because a resumed job may cut the tables
    differently, while workers of the earlier job are still writing.
    """

    def __init__(self, root: Location, name: str, allowance: Allowance) -> None:
        self.root = root
        self.allowance = allowance
        self.kept = f"{name}.{uuid.uuid4().hex[:8]}"
        self.temporary = f"{self.kept}.temporary"
        self._numbers = count()

    def run(
        self,
        function: Callable[..., Sequence[Rows]],
        table: Table,
        makes: Sequence[np.dtype[np.void]],
        *,
        keep: bool = False,
        weight: int = 1,
        counting: Callable[[Table], int] | None = None,
    ) -> list[Table]:
        """Call `function` with each range of `table`, and return the tables of what it returns.

        `makes` has the type of each. With `keep`, they outlast `finish` and a power cut.

        A function can number what it makes, in the order of the keys. `counting` must then say how
        many numbers a range needs, and the function gets its first number as a second argument.
        """
        parts = table.ranges(self.allowance.rows_per_call(len(table), weight))
        rows = len(table) * weight
        arguments: list[tuple[Any, ...]] = [(part,) for part in parts]
        if counting:
            firsts = accumulate(self.allowance.map(counting, parts[:-1], rows=rows), initial=0)
            arguments = list(zip(parts, firsts, strict=False))
        prefix = f"{self.kept if keep else self.temporary}/{next(self._numbers)}"
        files = [f"{prefix}.{n}" for n in range(len(parts))]
        root = Location(self.root.url, durable=self.root.durable and keep)
        call = partial(_call_and_store, function=function, root=root)
        reports = self.allowance.map(call, zip(files, arguments, strict=True), rows=rows)
        return [
            Table.of(self.root, dtype, _column(files, reports, n)) for n, dtype in enumerate(makes)
        ]

    def finish(self) -> None:
        """Delete the tables that are not kept."""
        discard_folder(self.root / self.temporary)


def run_once(
    name: str,
    compute: Callable[[Steps], tuple[Mapping[str, Table], Any]],
    dtypes: Mapping[str, np.dtype[np.void]],
    *,
    root: Location,
    allowance: Allowance,
    journal: Journal | None,
) -> tuple[dict[str, SavedTable], Any]:
    """Return the tables and the small value that `compute` makes, or has made before."""

    def saved_in(folder: str) -> dict[str, SavedTable]:
        return {key: SavedTable(root, dtypes[key], f"{folder}/{key}") for key in dtypes}

    def compute_and_save() -> list[Any]:
        for left_over in [] if journal and journal.is_new else root.names():
            if left_over.startswith(f"{name}."):
                (root / left_over).discard()
        steps = Steps(root, name, allowance)
        with writing_behind(0 if root.is_local else _DRIVER_BYTES_BEHIND):
            tables, value = compute(steps)
            for key, saved in saved_in(steps.kept).items():
                saved.save(tables[key])
        steps.finish()
        return [steps.kept, value]

    folder, value = journal.once(name, compute_and_save) if journal else compute_and_save()
    return saved_in(folder), value


def _column(files: list[str], reports: list[Any], n: int) -> Iterator[tuple[str, RunReport]]:
    return zip(files, (report[n] for report in reports), strict=True)


def _call_and_store(
    item: tuple[str, tuple[Any, ...]], function: Callable[..., Sequence[Rows]], root: Location
) -> list[RunReport]:
    file, arguments = item
    return write_runs(root / file, function(*arguments))
