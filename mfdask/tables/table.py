"""A table in storage: where its runs are, and how a worker reads ranges and looks up keys."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.storage import Location
from mfdask.storage.checksummed import damaged, read_json, write_json
from mfdask.storage.transfers import PARALLEL_REQUESTS, side_by_side
from mfdask.tables.rows import Keys, Rows, concatenate, pair_key, select, sorted_by_key, starts_of
from mfdask.tables.runs import SPANS, RunReport, StoredRun

_NO_LIMIT = np.iinfo(np.int64).max
# A list of up to this many runs is passed on as it is, and needs no file.
_FEW_RUNS = 16
_RUN = np.dtype(
    [
        ("file", "S48"),  # relative to the table's root
        ("offset", "i8"),
        ("rows", "i8"),
        ("checksum", "i8"),
        ("spans", "i8", (SPANS, 2)),
    ]
)


@dataclass(frozen=True, eq=False)
class Table:
    """The rows of some runs whose keys lie from `low` up to, but not including, `high`."""

    root: Location
    dtype: np.dtype[np.void]
    runs: NDArray[np.void]
    sample: Keys  # Only the driver has this, to cut the table into ranges.
    low: int = 0
    high: int = _NO_LIMIT
    # What need not be read, by the name of its file: the offset at which it starts, and the bytes.
    held: Mapping[bytes, tuple[int, bytes]] = field(default_factory=dict)

    @classmethod
    def of(
        cls, root: Location, dtype: np.dtype[np.void], reports: Iterable[tuple[str, RunReport]]
    ) -> "Table":
        """Return the table of these runs, given as the name of a file and its task's report."""
        runs, sample = [], []
        for file, report in reports:
            if report:
                spans = (report["spans"] * SPANS)[:SPANS]
                runs.append((file, report["offset"], report["rows"], report["checksum"], spans))
                sample += report["sample"]
        return cls(root, dtype, np.array(runs, _RUN), np.array(sample, np.int64))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"sample": np.zeros(0, np.int64)}

    def __len__(self) -> int:
        """Return the number of rows in the runs, whatever the range."""
        return int(self.runs["rows"].sum())

    @property
    def last_key(self) -> int:
        return int(self.runs["spans"].max())

    def together_with(self, *others: "Table") -> "Table":
        """Return a table that has the rows of this one and of others of the same type."""
        runs = concatenate(_RUN, (table.runs for table in (self, *others)))
        sample = np.concatenate([table.sample for table in (self, *others)])
        held = {file: each for table in (self, *others) for file, each in table.held.items()}
        return replace(self, runs=runs, sample=sample, held=held)

    def numbered(self) -> "Table":
        """Return a table whose keys count from 0 with the sample that lets it be cut."""
        return replace(self, sample=np.arange(0, len(self), 1 + len(self) // 2**14))

    def between(self, low: int, high: int) -> "Table":
        """Return the part of the table that has the keys from `low` to `high` − 1."""
        first, last = np.moveaxis(self.runs["spans"], -1, 0)
        overlapping = ((first < high) & (last >= low)).any(axis=1)
        return replace(self, runs=select(self.runs, overlapping), low=low, high=high)

    def rows_of_chunk(self, number: int) -> Rows:
        """Return a chunk's rows, if the keys are the `pair_key` of a chunk and a number in it."""
        return self.between(int(pair_key(number, 0)), int(pair_key(number + 1, 0))).read()

    def ranges(self, rows: int) -> list["Table"]:
        """Cut the table into parts of about `rows` rows, in the order of their keys."""
        if not len(self):
            return []
        count = min(-(-len(self) // rows), max(len(self.sample), 1))
        cuts = np.unique(np.sort(self.sample)[np.arange(1, count) * len(self.sample) // count])
        lows, highs = [0, *cuts.tolist()], [*cuts.tolist(), _NO_LIMIT]
        return [self.between(low, high) for low, high in zip(lows, highs, strict=True)]

    def _run(self, file: bytes, offset: int, rows: int, checksum: int, _: Any) -> StoredRun:
        start, content = self.held.get(file, (0, None))
        fetched = None if content is None else memoryview(content)[offset - start :]
        return StoredRun(self.root / file.decode(), self.dtype, offset, rows, checksum, fetched)

    def _stored(self, runs: NDArray[np.void]) -> Iterator[StoredRun]:
        stored = (self._run(*run) for run in runs.tolist())
        if self.root.is_local:
            yield from stored
        while some := list(islice(stored, PARALLEL_REQUESTS)):
            heads = side_by_side(StoredRun.head, some, is_local=False)
            yield from (replace(run, fetched=head) for run, head in zip(some, heads, strict=True))

    def pieces(self) -> Iterator[Rows]:
        """Yield the rows run by run. Each piece is sorted, and must not be changed."""
        for run in self._stored(self.runs):
            for rows in run.read(lambda first, last: (first < self.high) & (last >= self.low)):
                start, stop = np.searchsorted(rows["key"], [self.low, self.high])
                yield rows[start:stop]

    def read(self) -> Rows:
        """Return the rows, sorted. Those with the same key are in the order of their runs."""
        return sorted_by_key(concatenate(self.dtype, self.pieces()))

    def count_keys(self) -> int:
        """Return the number of distinct keys."""
        keys = [np.zeros(0, np.int64), *(piece["key"].copy() for piece in self.pieces())]
        return len(starts_of(np.sort(np.concatenate(keys))))

    def matches(self, keys: Keys) -> Iterator[tuple[NDArray[np.intp], Rows]]:
        """Yield the rows that have one of these sorted, distinct keys, and their places in them.

        A place may occur several times in one piece, as it does after `Steps.gathered`.
        """

        def has_a_key(first: Keys, last: Keys) -> NDArray[np.bool_]:
            return np.searchsorted(keys, first) < np.searchsorted(keys, last, side="right")

        wanted = has_a_key(*np.moveaxis(self.runs["spans"], -1, 0)).any(axis=1)
        for run in self._stored(select(self.runs, np.asarray(wanted))):
            for rows in run.read(has_a_key):
                places = np.minimum(np.searchsorted(keys, rows["key"]), len(keys) - 1)
                found = keys[places] == rows["key"]
                yield places[found], select(rows, found)

    def look_up(self, keys: Keys) -> tuple[NDArray[np.bool_], Rows]:
        """Return for each key whether the table has it, and a row with it or else a row of 0."""
        if not len(self.runs):
            return np.zeros(len(keys), np.bool_), np.zeros(len(keys), self.dtype)
        distinct, inverse = np.unique(keys, return_inverse=True)
        numbers = np.zeros(len(distinct), np.intp)
        parts, count = [np.zeros(1, self.dtype)], 1
        for places, rows in self.matches(distinct):
            numbers[places] = count + np.arange(len(rows))
            parts.append(rows)
            count += len(rows)
        numbers = numbers[inverse]
        return numbers > 0, select(concatenate(self.dtype, parts), numbers)


def read_together(tables: Sequence[Table]) -> list[Rows]:
    """Return the rows of tables that share their files, with one request for each file."""
    by_file: dict[bytes, list[StoredRun]] = {}
    for table in tables:
        for run in table.runs.tolist():
            by_file.setdefault(run[0], []).append(table._run(*run))

    def fetch(runs: list[StoredRun]) -> tuple[int, bytes]:
        first, *_, last = sorted(2 * runs, key=lambda run: run.offset)
        return first.offset, bytes(first.read_bytes(0, last.offset + last.size - first.offset))

    contents = side_by_side(fetch, by_file.values(), is_local=tables[0].root.is_local)
    held = dict(zip(by_file, contents, strict=True))
    return [replace(table, held=held).read() for table in tables]


@dataclass(frozen=True)
class SavedTable:
    """A table that a task can hold, however large it is. A long list of runs is in a file."""

    root: Location
    dtype: np.dtype[np.void]
    name: str  # of the file, relative to `root`
    short: Table | None = None  # the table itself, if it needs no file

    @classmethod
    def of(cls, table: Table, name: str) -> "SavedTable":
        is_short = len(table.runs) <= _FEW_RUNS
        saved = cls(table.root, table.dtype, name, table if is_short else None)
        if not is_short:
            saved.save(table)
        return saved

    @property
    def listed(self) -> list[Any] | None:
        """What `restored` needs of a table without a file, as JSON."""
        return None if self.short is None else _as_json(self.short)

    def restored(self, listed: list[Any] | None) -> "SavedTable":
        return self if listed is None else replace(self, short=self._from_json(listed))

    def save(self, table: Table) -> None:
        write_json(self.root / self.name, _as_json(table))

    def open(self) -> Table:
        if self.short is not None:
            return self.short
        try:
            return self._from_json(read_json(self.root / self.name))
        except FileNotFoundError:
            raise damaged(self.root / self.name, "is missing") from None

    def _from_json(self, runs: list[Any]) -> Table:
        no_sample = np.zeros(0, np.int64)
        return Table(self.root, self.dtype, np.array(list(map(tuple, runs)), _RUN), no_sample)


def _as_json(table: Table) -> list[Any]:
    return [(file.decode(), *rest, spans.tolist()) for file, *rest, spans in table.runs.tolist()]
