"""Hiding the delay of distant storage: requests side by side, and writes in the background."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

PARALLEL_REQUESTS = 64
# Only small files are remembered, such as the tables that one step writes and the next one reads.
_MOST_BYTES_OF_ONE = 2**17
_MOST_BYTES_REMEMBERED = 2**22


def side_by_side(
    function: Callable[[Item], Result], items: Iterable[Item], *, is_local: bool
) -> list[Result]:
    """Call a function that sends requests for each item. On a disk, they run one after another."""
    items = list(items)
    if is_local or len(items) < 2:
        return list(map(function, items))
    with ThreadPoolExecutor(PARALLEL_REQUESTS) as pool:
        futures = [pool.submit(copy_context().run, function, item) for item in items]
        try:
            return [future.result() for future in futures]
        finally:
            pool.shutdown(cancel_futures=True)


class Transfers:
    """The writes that are under way, and what was last read or written of small files."""

    def __init__(self, pool: ThreadPoolExecutor, memory: float) -> None:
        self.pool, self.memory = pool, memory
        self.writes: deque[tuple[Future[None], int]] = deque()
        self.unwritten: set[str] = set()
        self.remembered: dict[str, bytes] = {}
        self.remembered_bytes = 0

    def write(self, url: str, content: bytes | memoryview, send: Callable[[Any], None]) -> None:
        """Start to `send` a file, once the earlier ones leave enough memory for it."""
        if len(content) > self.memory:
            send(content)
            return
        while self.writes and sum(size for _, size in self.writes) + len(content) > self.memory:
            self.writes.popleft()[0].result()
        content = bytes(content)
        self._remember(url, content)
        self.unwritten.add(url)
        self.writes.append((self.pool.submit(send, content), len(content)))

    def read(self, url: str, part: slice, fetch: Callable[[slice], bytes]) -> bytes:
        """Return a part of a file, from memory or through `fetch`."""
        if (whole := self.remembered.get(url)) is not None:
            return whole[part]
        if url in self.unwritten:
            for write, _ in self.writes.copy():
                write.result()
        if part.stop is not None and part.stop >= _MOST_BYTES_OF_ONE:
            return fetch(part)
        # If the file is small, this gets its other parts too.
        start = fetch(part if part.stop is None else slice(0, _MOST_BYTES_OF_ONE))
        self._remember(url, start)
        return start[part]

    def wait(self) -> None:
        """Wait until all files are written, and raise the error of one that could not be."""
        while self.writes:
            self.writes.popleft()[0].result()
        self.unwritten.clear()

    def _remember(self, url: str, content: bytes) -> None:
        if len(content) < _MOST_BYTES_OF_ONE:
            if self.remembered_bytes > min(self.memory, _MOST_BYTES_REMEMBERED):
                self.remembered, self.remembered_bytes = {}, 0
            self.remembered[url] = content
            self.remembered_bytes += len(content)


current_transfers: ContextVar[Transfers | None] = ContextVar("transfers", default=None)


@contextmanager
def writing_behind(memory: float) -> Iterator[None]:
    """Let this thread go on while its files are written, if they fit into `memory` bytes.

    No file that it reads or writes may change meanwhile. At the end, all are written.
    """
    with ThreadPoolExecutor(PARALLEL_REQUESTS, "mfdask-write") as pool:
        token = current_transfers.set(Transfers(pool, memory) if memory else None)
        try:
            yield
            finish_writes()
        finally:
            current_transfers.reset(token)


def finish_writes() -> None:
    """Wait until the files that this thread has written are in storage."""
    if transfers := current_transfers.get():
        transfers.wait()
