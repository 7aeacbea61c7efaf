"""The checkpoint's record of what is done.

A job is a fixed sequence of stages. A task first writes its file; then the driver writes the
reports of a whole window, checksums included, as one entry. A resumed job runs the same sequence,
and takes from the entries whatever they have. A file without an entry counts for nothing.
"""

import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from mfdask.engine.chunks import Index
from mfdask.storage import Location, is_clutter
from mfdask.storage.checksummed import read_json, write_json


class Journal:
    """`check_lock` raises an error once the job may no longer write to its workspace."""

    def __init__(self, root: Location, check_lock: Callable[[], None] = lambda: None) -> None:
        self.root, self.check_lock = root, check_lock
        self.commits = 0  # by this process

    def replay(self, stage: str) -> Iterator[tuple[Index, Any]]:
        folder = self.root / stage
        for name in folder.names():
            if name.endswith(".json") and not is_clutter(name):
                for index, report in read_json(folder / name):
                    yield tuple(index), report

    def commit(self, stage: str, reports: Sequence[tuple[Index, Any]]) -> None:
        self.check_lock()
        write_json(self.root / stage / f"{uuid.uuid4().hex}.json", reports)
        self.commits += 1

    def once(self, stage: str, compute: Callable[[], Any]) -> Any:
        """The plain JSON that `compute` gives, or gave before the job was interrupted."""
        for _, value in self.replay(stage):
            return value
        value = compute()
        self.commit(stage, [((), value)])
        return value
