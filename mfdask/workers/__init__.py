"""Sending calls to the workers of the running job, from code that knows nothing of the engine.

Readers, writers and the merging of tables use this for work that is not on the chunks of the grid.
Outside a job, the calls run one after another in the calling thread.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Protocol, TypeVar

from mfdask.errors import stop_if_unwanted

Item = TypeVar("Item")
Result = TypeVar("Result")


class Workers(Protocol):
    """The workers of a job."""

    @property
    def is_local(self) -> bool:
        """Whether they run on the driver's machine, and so see all of its files."""

    def count(self, memory: float) -> int:
        """Return how many calls can run at once, if each takes `memory` bytes."""

    def map(self, calls: Iterable[Callable[[], Result]], memory: float) -> Iterator[Result]:
        """Run the calls, and yield their results in the same order."""


class _CallingThread:
    is_local = True

    def count(self, memory: float) -> int:
        return 1

    def map(self, calls: Iterable[Callable[[], Result]], memory: float) -> Iterator[Result]:
        for call in calls:
            stop_if_unwanted()
            yield call()


_current: ContextVar[Workers | None] = ContextVar("workers", default=None)


def current_workers() -> Workers:
    """Return the workers of the job that runs in this thread."""
    return _current.get() or _CallingThread()


@contextmanager
def using_workers(workers: Workers | None) -> Iterator[None]:
    """Send the calls of this thread to `workers`. With None, they stay in this thread."""
    token = _current.set(workers)
    try:
        yield
    finally:
        _current.reset(token)


def on_workers(
    function: Callable[[Item], Result], items: Iterable[Item], *, memory: float
) -> Iterator[Result]:
    """Call `function` for each item on the workers, and yield the results in the items' order.

    `memory` is the most bytes that one call takes. Items are taken only as workers become free.

    The function and the items must be picklable, and the results small. A call may run twice, even
    at the same time. Each costs the driver about a millisecond, so it should last half a second.
    """
    return current_workers().map((partial(function, item) for item in items), memory)
