"""Hiding the delay of storage: requests side by side, and writes in the background."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

PARALLEL_REQUESTS = 64
# Small files are remembered, such as the tables that one step writes and the next one reads. So are
# the pages around small parts of larger ones, in which each chunk looks up its rows.
_PAGE_BYTES = 2**17
_MOST_PAGES_PER_READ = 8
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
    """The writes that are under way, and what was last read or written in small pieces."""

    def __init__(self, pool: ThreadPoolExecutor, memory: float) -> None:
        self.pool, self.memory = pool, memory
        self.writes: deque[tuple[Future[None], int]] = deque()
        self.unwritten: set[str] = set()
        self.remembered: dict[tuple[str, int], bytes] = {}  # by the file and the page
        self.remembered_bytes = 0

    def write(self, url: str, content: bytes | memoryview, send: Callable[[Any], None]) -> None:
        """Start to `send` a file, once the earlier ones leave enough memory for it."""
        if len(content) >= self.memory:
            send(content)
            return
        while self.writes and sum(size for _, size in self.writes) + len(content) > self.memory:
            self._await_oldest()
        content = bytes(content)
        if len(content) < _PAGE_BYTES:
            self._remember({(url, 0): content})
        self.finish_later(url, partial(send, content), len(content))

    def finish_later(self, url: str, finish: Callable[[], None], held: int = 0) -> None:
        """Do the rest of a write in another thread. Until then, it takes `held` bytes."""
        self.unwritten.add(url)
        self.writes.append((self.pool.submit(finish), held))

    def read(self, url: str, part: slice, fetch: Callable[[slice], bytes]) -> bytes:
        """Return a part of a file, from memory or through `fetch`."""
        start = self.remembered.get((url, 0))
        if start is not None and len(start) < _PAGE_BYTES:
            return start[part]
        if url in self.unwritten:
            for write, _ in self.writes.copy():
                write.result()
        if not self.memory:
            return fetch(part)
        if part.stop is None:
            if len(whole := fetch(part)) < _PAGE_BYTES:
                self._remember({(url, 0): whole})
            return whole
        first, skipped = divmod(part.start, _PAGE_BYTES)
        numbers = range(first, -(-part.stop // _PAGE_BYTES))
        if len(numbers) > _MOST_PAGES_PER_READ:
            return fetch(part)
        pages = {(url, n): self.remembered.get((url, n), b"") for n in numbers}
        if absent := [n for n in numbers if not pages[url, n]]:
            content = fetch(slice(absent[0] * _PAGE_BYTES, (absent[-1] + 1) * _PAGE_BYTES))
            new = {(url, n): content[(n - absent[0]) * _PAGE_BYTES :][:_PAGE_BYTES] for n in absent}
            self._remember(new)
            pages |= new
        return b"".join(pages.values())[skipped : skipped + part.stop - part.start]

    def wait(self) -> None:
        """Wait until all files are written, and raise the error of one that could not be."""
        while self.writes:
            self._await_oldest()
        self.unwritten.clear()

    def _await_oldest(self) -> None:
        # A write that has failed stays, so that no later wait can succeed.
        self.writes[0][0].result()
        self.writes.popleft()

    def _remember(self, pages: dict[tuple[str, int], bytes]) -> None:
        if self.remembered_bytes > min(self.memory, _MOST_BYTES_REMEMBERED):
            self.remembered, self.remembered_bytes = {}, 0
        self.remembered |= pages
        self.remembered_bytes += sum(map(len, pages.values()))


current_transfers: ContextVar[Transfers | None] = ContextVar("transfers", default=None)


@contextmanager
def writing_behind(memory: float) -> Iterator[None]:
    """Let this thread go on while its files are written, if they fit into `memory` bytes.

    Larger files on a disk are written at once, but the thread does not wait for the disk.
    No file that it reads or writes may change meanwhile. At the end, all are written.
    """
    with ThreadPoolExecutor(PARALLEL_REQUESTS, "mfdask-write") as pool:
        token = current_transfers.set(Transfers(pool, memory))
        try:
            yield
            finish_writes()
        finally:
            current_transfers.reset(token)


def finish_writes() -> None:
    """Wait until the files that this thread has written are in storage."""
    if transfers := current_transfers.get():
        transfers.wait()
