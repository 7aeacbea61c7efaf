"""Running a function on every range of a table, on the workers and within the planned memory."""

import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, count
from typing import Any

import numpy as np

from mfdask.engine.journal import Journal
from mfdask.engine.plan import Plan
from mfdask.engine.resources import Resources
from mfdask.storage import Location
from mfdask.storage.deleting import discard_known
from mfdask.storage.transfers import finish_writes, writing_behind
from mfdask.tables.rows import Rows, select
from mfdask.tables.runs import SMALL_BYTES, RunReport, encode_runs
from mfdask.tables.table import SavedTable, Table, read_together
from mfdask.workers import on_workers

# The most memory that a step takes for each row that it is given, with what it looks up and makes.
BYTES_PER_ROW = 480
# Larger ranges are no faster.
_MOST_ROWS = 2**19
# A table is not cut finer than this for the sake of idle workers, as each call costs the driver.
_LEAST_ROWS = 2**16
# The most rows that the driver works through sooner than it could send them to a worker.
_ROWS_WORTH_A_CALL = 2**11
# In distant storage, files with fewer rows than this on average are gathered into larger ones.
_ROWS_WORTH_A_REQUEST = 2**13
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

    If a step is one call and makes little, its tables hold that, and no file is read back.
    """

    def __init__(self, root: Location, name: str, allowance: Allowance) -> None:
        self.root = root
        self.allowance = allowance
        self.kept = f"{name}.{uuid.uuid4().hex[:8]}"
        self.temporary = f"{self.kept}.temporary"
        self._numbers = count()
        self._temporary_files: list[str] = []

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
        return self._call(function, arguments, makes, rows=rows, keep=keep)

    def gathered(self, *tables: Table) -> Sequence[Table]:
        """Return the tables that a pass has stored by the chunk, in few files if they are distant.

        Each later reading would otherwise send a request for each chunk. A run may then have a key
        several times, even if no chunk has.
        """
        runs = tables[0].together_with(*tables[1:]).runs
        files, places = np.unique(runs["file"], return_inverse=True)
        total = int(runs["rows"].sum())
        if self.root.is_local or len(files) < 2 or total > len(files) * _ROWS_WORTH_A_REQUEST:
            return tables
        # Neighbouring chunks have close keys, so the files stay in the order of the chunks.
        order = np.argsort(np.unique(places, return_index=True)[1])
        ends = np.cumsum(np.bincount(places, runs["rows"])[order])
        cuts = np.flatnonzero(np.diff(ends // self.allowance.rows_per_call(total, weight=2))) + 1
        arguments = [
            ([replace(t, runs=select(t.runs, np.isin(t.runs["file"], some))) for t in tables],)
            for some in np.split(files[order], cuts)
        ]
        return self._call(read_together, arguments, [t.dtype for t in tables], rows=total)

    def _call(
        self,
        function: Callable[..., Sequence[Rows]],
        arguments: Sequence[tuple[Any, ...]],
        makes: Sequence[np.dtype[np.void]],
        *,
        rows: int,
        keep: bool = False,
    ) -> list[Table]:
        prefix = f"{self.kept if keep else self.temporary}/{next(self._numbers)}"
        files = [f"{prefix}.{n}" for n in range(len(arguments))]
        root = Location(self.root.url, durable=self.root.durable and keep)
        call = partial(
            _call_and_store, function=function, root=root, keep=keep, is_alone=len(files) == 1
        )
        results = self.allowance.map(call, zip(files, arguments, strict=True), rows=rows)
        reports, held = {}, {}
        for file, (reports[file], content) in zip(files, results, strict=True):
            if content is not None:
                held[file.encode()] = 0, content
            elif not keep:
                self._temporary_files.append(file.rpartition("/")[2])
        return [
            replace(Table.of(self.root, dtype, ((f, reports[f][n]) for f in files)), held=held)
            for n, dtype in enumerate(makes)
        ]

    def finish(self) -> None:
        """Delete the tables that are not kept."""
        if self._temporary_files:
            discard_known(self.root / self.temporary, self._temporary_files)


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

    saved: dict[str, SavedTable] = {}

    def compute_and_save() -> list[Any]:
        for left_over in [] if journal and journal.is_new else root.names():
            if left_over.startswith(f"{name}."):
                (root / left_over).discard()
        steps = Steps(root, name, allowance)
        with writing_behind(0 if root.is_local else _DRIVER_BYTES_BEHIND):
            tables, value = compute(steps)
            saved.update({key: SavedTable.of(tables[key], f"{steps.kept}/{key}") for key in dtypes})
        steps.finish()
        return [steps.kept, value, {key: table.listed for key, table in saved.items()}]

    # Before format version 4, every list of runs had a file, and the entry had no third item.
    entry = journal.once(name, compute_and_save) if journal else compute_and_save()
    folder, value = entry[:2]
    listed = entry[2] if len(entry) > 2 else {}
    return saved or {
        key: SavedTable(root, dtype, f"{folder}/{key}").restored(listed.get(key))
        for key, dtype in dtypes.items()
    }, value


def _call_and_store(
    item: tuple[str, tuple[Any, ...]],
    function: Callable[..., Sequence[Rows]],
    *,
    root: Location,
    keep: bool,
    is_alone: bool,
) -> tuple[list[RunReport], bytes | None]:
    """Return the reports on the runs that a call makes, and their content if it is to be held."""
    file, arguments = item
    content, reports = encode_runs(function(*arguments))
    is_held = is_alone and len(content) <= SMALL_BYTES
    if content and (keep or not is_held):
        (root / file).write(content)
    return reports, bytes(content) if is_held else None
