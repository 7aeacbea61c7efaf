"""A file for the HDF5 library to write to, which keeps a full disk from crashing the process."""

import io
from pathlib import Path
from typing import Any


class Hdf5Output(io.FileIO):
    """A new file that reports a failure to write only in `check`, and when its `with` block ends.

    HDF5 cannot close a file after a write has failed, and later crashes on it. So it is told that
    all went well. What it writes from then on is kept in memory, because it may read that back.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self._failure: OSError | None = None
        self._held: list[tuple[int, bytes]] = []

    def check(self) -> None:
        """Raise the first failure to write, if there was one."""
        if self._failure:
            raise self._failure

    def write(self, data: Any) -> int:
        start, content = self.tell(), memoryview(data).cast("B")
        try:
            while not self._failure and (done := self.tell() - start) < len(content):
                super().write(content[done:])
        except OSError as error:
            self._failure = error
        if self._failure:
            self._held.append((start, bytes(content)))
            self.seek(start + len(content))
        return len(content)

    def readinto(self, buffer: Any) -> int:
        start, target = self.tell(), memoryview(buffer).cast("B")
        count = super().readinto(target) or 0
        for place, content in self._held:
            low, high = max(place, start), min(place + len(content), start + len(target))
            if low < high:
                target[low - start : high - start] = content[low - place : high - place]
                count = max(count, high - start)
        self.seek(start + count)
        return count

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error
            return size or 0

    def __exit__(self, *details: Any) -> None:
        self.close()
        self.check()
