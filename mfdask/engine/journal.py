"""The journal is the part of a checkpoint that records which work is done.

A job is a fixed sequence of stages. First each task writes its file. Then the driver writes the
reports of a whole window, with the checksums of the files, as one entry of the journal. A resumed
job runs the same sequence, and skips the chunks that have an entry. A file without an entry is
ignored.
"""

import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from mfdask.engine.chunks import Index
from mfdask.storage import Location, is_clutter
from mfdask.storage.checksummed import read_json, write_json


class Journal:
    """The entries of one job, in a folder for each stage.

    `check_lock` must raise an error if the job may no longer write to its workspace.
    """

    def __init__(self, root: Location, check_lock: Callable[[], None] = lambda: None) -> None:
        self.root = root
        self.check_lock = check_lock
        self.commits = 0  # how many entries this process has written

    def replay(self, stage: str) -> Iterator[tuple[Index, Any]]:
        """Yield the index and the report of each chunk that is recorded for a stage."""
        folder = self.root / stage
        for name in folder.names():
            if name.endswith(".json") and not is_clutter(name):
                for index, report in read_json(folder / name):
                    yield tuple(index), report

    def commit(self, stage: str, reports: Sequence[tuple[Index, Any]]) -> None:
        """Record the reports of some chunks as one entry, which is written whole or not at all."""
        self.check_lock()
        write_json(self.root / stage / f"{uuid.uuid4().hex}.json", reports)
        self.commits += 1

    def once(self, stage: str, compute: Callable[[], Any]) -> Any:
        """Return the value that is recorded for `stage`, or else call `compute` and record that.

        The value must be plain JSON. A resumed job thus repeats the decisions of the first run.
        """
        for _, value in self.replay(stage):
            return value
        value = compute()
        self.commit(stage, [((), value)])
        return value
