"""What a worker does with a group of chunks, which is one task for Dask's scheduler.

The worker builds the graph of each window itself, reads from and writes to storage, records the
finished chunks in the journal, and returns the reports.
"""

import threading
import time
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.chunks import Chunks, Index
from mfdask.engine.executors import Link
from mfdask.engine.journal import GroupJournal, Journal
from mfdask.engine.overlap import Task, run_window
from mfdask.engine.sources import SourcePart
from mfdask.engine.stores import writing_shards
from mfdask.grid.boxes import Shape
from mfdask.storage.transfers import writing_behind
from mfdask.workers.shared import Shared

# A group then hands its remaining items back. That bounds what is lost with a worker.
_MOST_SECONDS = 120

# This turns the reports of several chunks into one report of the same kind.
Combine = Callable[[list[Any]], Any]


@dataclass(frozen=True)
class StageWork:
    """What all groups of a stage have in common."""

    task: Task
    chunks: Chunks
    halo: Shape
    items_are_windows: bool  # Otherwise they are chunks.
    combine: Combine | None
    journal: Journal | None
    name: str | None  # of the stage in the journal
    report_interval: float  # the least seconds between two messages about the progress
    reads_ahead: int  # how many stored chunks or files are read before they are needed
    bytes_behind: float  # the memory for files that are still being written


class WindowWork(NamedTuple):
    """The chunks of one window that belong to a group, and the part of each source around them."""

    indices: NDArray[np.intp]
    sources: Mapping[str, SourcePart]


class GroupResult(NamedTuple):
    """What a group returns to the driver."""

    done: int  # how many items, counted from the first
    reports: list[Any]  # one for each of their chunks, or one for all if the stage combines them
    checksums: list[dict[str, Any]]  # for each window, what its sources noted while reading


@dataclass(frozen=True)
class Group:
    """The call that runs a stage's task on some chunks. It may run twice, even at once."""

    name: str
    stage: Shared[StageWork]
    windows: list[WindowWork]
    items: int

    def __call__(self, link: Link) -> GroupResult:
        stage = self.stage.value
        journal = GroupJournal(stage.journal, stage.name)
        checksums: list[dict[str, Any]] = []
        reports: list[Any] = []
        done = 0
        deadline = time.monotonic() + _MOST_SECONDS
        items = self._compute_items(journal, checksums)
        with (
            _registered(self.name, self.items) as share,
            writing_behind(stage.bytes_behind),
            closing(items),
            journal,
        ):
            link.report(0)
            reported = time.monotonic()
            while not link.is_cancelled and share.begin_next():
                reports += next(items)
                done += 1
                if (now := time.monotonic()) > deadline:
                    break
                if done < self.items and now > reported + stage.report_interval:
                    link.report(done)
                    reported = now
        if stage.combine and reports:
            reports = [stage.combine(reports)]
        return GroupResult(done, reports, checksums)

    def _compute_items(
        self, journal: GroupJournal, checksums: list[dict[str, Any]]
    ) -> Generator[list[Any], None, None]:
        """Compute one item at a time, and yield the reports of its chunks."""
        stage = self.stage.value
        for window in self.windows:
            indices: list[Index] = list(map(tuple, window.indices.tolist()))
            sources = window.sources
            checksums.append({name: part.checksums for name, part in sources.items()})
            reports = run_window(
                stage.task,
                sources,
                stage.chunks,
                halo=stage.halo,
                wanted=indices,
                reads_ahead=stage.reads_ahead,
            )
            with closing(reports):
                for item in [indices] if stage.items_are_windows else [[each] for each in indices]:
                    with writing_shards():
                        new = [next(reports) for _ in item]
                    journal.add(list(zip(item, new, strict=True)))
                    yield new


class _Share:
    """How many items a running group may do. The driver can lower that from another thread."""

    def __init__(self, items: int) -> None:
        self.items = items
        self.begun = 0
        self.lock = threading.Lock()

    def begin_next(self) -> bool:
        """Take the next item, and return False if there is none."""
        with self.lock:
            if self.begun == self.items:
                return False
            self.begun += 1
            return True

    def keep(self, items: int) -> int:
        with self.lock:
            self.items = min(max(items, self.begun, 1), self.items)
            return self.items


# These are the groups that run in this process.
_running: dict[str, _Share] = {}


@contextmanager
def _registered(name: str, items: int) -> Iterator[_Share]:
    _running[name] = share = _Share(items)
    try:
        yield share
    finally:
        _running.pop(name, None)


def shorten_group(name: str, items: int) -> int | None:
    """Ask a group to do only `items` items. Return how many it will do, or None if it is gone."""
    share = _running.get(name)
    return share.keep(items) if share else None
