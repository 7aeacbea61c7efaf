"""The journal is the part of a checkpoint that records which work is done.

A job is a fixed sequence of stages. First a task writes its file. Then the worker adds the task's
report, with the file's checksum, to an entry of the journal. A resumed job runs the same sequence,
and skips the chunks that are in an entry. A file without an entry is ignored.
"""

import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from mfdask.engine.chunks import Index
from mfdask.storage import Location, is_clutter
from mfdask.storage.checksummed import read_json, write_json
from mfdask.storage.transfers import finish_writes

Entry = Sequence[tuple[Index, Any]]

# The most chunks in an entry, which is written again with each. That keeps the files few.
_CHUNKS_PER_ENTRY = 32
# Each entry waits until the files of its chunks are safely stored.
_SECONDS_BETWEEN_ENTRIES = 5.0
_PARALLEL_READS = 16


@dataclass(frozen=True)
class Journal:
    """The entries of one job, in a folder for each stage."""

    root: Location | None  # None for a job that cannot be resumed, and so records nothing
    is_new: bool = False  # whether it was begun by this run, so that nothing is to be replayed

    def replay(self, stage: str) -> Iterator[tuple[Index, Any]]:
        """Yield the index and the report of each chunk that is recorded, perhaps more than once."""
        if self.is_new or not self.root:
            return
        folder = self.root / stage
        files = [folder / n for n in folder.names() if n.endswith(".json") and not is_clutter(n)]
        with ThreadPoolExecutor(_PARALLEL_READS) as threads:
            for start in range(0, len(files), _PARALLEL_READS):
                for entry in threads.map(read_json, files[start : start + _PARALLEL_READS]):
                    yield from ((tuple(index), report) for index, report in entry)

    def commit(self, stage: str, reports: Entry, name: str) -> None:
        """Write the entry of this name, whole or not at all."""
        if self.root:
            write_json(self.root / stage / f"{name}.json", reports)

    def once(self, stage: str, compute: Callable[[], Any]) -> Any:
        """Return the value that is recorded for `stage`, or else call `compute` and record that.

        The value must be plain JSON. A resumed job thus repeats the decisions of the first run.
        """
        for _, value in self.replay(stage):
            return value
        value = compute()
        self.commit(stage, [((), value)], uuid.uuid4().hex)
        return value


class GroupJournal:
    """The entries of one run of a group. Without a journal or a stage, it records nothing.

    Each run has entries of its own, so one that is late cannot replace those of another.
    """

    def __init__(self, journal: Journal | None, stage: str | None) -> None:
        self.journal = journal
        self.stage = stage
        self.entry: list[tuple[Index, Any]] = []
        self.entry_name = uuid.uuid4().hex
        self.committed = time.monotonic()
        self.has_news = False

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        """Record what is finished, even if the next chunk has failed."""
        if kind is None:
            self.commit()
        elif issubclass(kind, Exception):
            with suppress(Exception):
                self.commit()

    def add(self, reports: Entry) -> None:
        """Record the reports of some chunks, now or within a few seconds."""
        if self.journal and self.stage:
            self.entry += reports
            self.has_news = True
            if time.monotonic() >= self.committed + _SECONDS_BETWEEN_ENTRIES:
                self.commit()

    def commit(self) -> None:
        """Record all reports that were added, once their chunks' files are written."""
        if self.journal and self.stage and self.has_news:
            self.has_news = False  # An entry that fails is not tried again.
            finish_writes()
            self.journal.commit(self.stage, self.entry, self.entry_name)
            self.committed = time.monotonic()
            if len(self.entry) >= _CHUNKS_PER_ENTRY:
                self.entry, self.entry_name = [], uuid.uuid4().hex
