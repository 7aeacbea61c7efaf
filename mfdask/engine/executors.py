"""Where graphs are computed: on threads of this process, or on a distributed scheduler."""

import logging
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, Protocol

import dask.threaded

from mfdask.engine import machine
from mfdask.engine.plan import Resources
from mfdask.errors import InputError

log = logging.getLogger(__name__)

# Dask gives up on a task whose worker has died three times, which walltimes do to sound tasks.
_ATTEMPTS = 5


class Executor(Protocol):
    resources: Resources

    def compute(self, graph: dict[Any, Any], keys: list[Any], workers: int) -> Sequence[Any]:
        """The values of `keys`. Several threads call this at once, and share the `workers`."""

    def abandon(self) -> None:
        """Make every `compute` end soon, with an error."""


class Threads:
    def __init__(self, resources: Resources) -> None:
        self.resources = resources
        self.pool, self.workers = ThreadPoolExecutor(1), 1
        self.lock, self.abandoned = threading.Lock(), False

    def compute(self, graph: dict[Any, Any], keys: list[Any], workers: int) -> Sequence[Any]:
        with self.lock:
            if self.abandoned:
                raise CancelledError
            if workers != self.workers:
                self.pool.shutdown()
                self.pool, self.workers = ThreadPoolExecutor(workers, "mfdask-worker"), workers
        return dask.threaded.get(graph, keys, pool=self.pool)

    def abandon(self) -> None:
        with self.lock:
            self.abandoned = True
            self.pool.shutdown(wait=False, cancel_futures=True)


class Distributed:
    def __init__(self, connect: Callable[[], Any], resources: Resources) -> None:
        self.connect, self.resources = connect, resources
        self.client: Any = None
        self.lock, self.abandoned = threading.Lock(), threading.Event()

    def compute(self, graph: dict[Any, Any], keys: list[Any], workers: int) -> Sequence[Any]:
        from distributed import KilledWorker

        with self.lock:
            self.client = self.client or self.connect()
        for _ in range(_ATTEMPTS):
            try:
                return self._attempt(graph, keys)
            except KilledWorker:
                log.warning("Workers died while on one task; trying it again.")
        raise InputError(
            "workers died again and again on the same task; if they ran out of memory, use "
            "smaller --chunks or give them more"
        )

    def _attempt(self, graph: dict[Any, Any], keys: list[Any]) -> Sequence[Any]:
        futures = self.client.get(graph, keys, sync=False)
        finished = threading.Semaphore(0)
        try:
            for future in futures:
                future.add_done_callback(lambda _: finished.release())
            for _ in futures:
                while not finished.acquire(timeout=0.2):
                    if self.abandoned.is_set():
                        raise CancelledError
                    if self.client.status != "running":
                        raise ConnectionError("the connection to the scheduler is lost")
            return self.client.gather(futures)
        except CancelledError:
            if self.abandoned.is_set():
                raise
            raise ConnectionError("the scheduler has dropped the job's tasks") from None
        finally:
            for future in futures:
                future.release()

    def abandon(self) -> None:
        self.abandoned.set()


@contextmanager
def executor(
    scheduler: Any, cluster: Any, workers: int | None, memory: int | None
) -> Iterator[Executor]:
    """Start or connect to what `scheduler` or the profile `cluster` names, and stop it after."""
    if scheduler is None and cluster is None:
        scheduler = _current_client() or "threads"
    if scheduler == "threads":
        resources = Resources(
            workers or machine.cores(), memory or machine.memory(), machine.PROCESS_BYTES
        )
        threads = Threads(resources)
        try:
            yield threads
        finally:
            threads.pool.shutdown()
    else:
        from mfdask.engine.clusters import connect

        with connect(scheduler, cluster, workers, memory) as (start, resources):
            yield Distributed(start, resources)


def _current_client() -> Any:
    # There can be no client unless someone has imported distributed, which takes a while.
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].get_client()
    except ValueError:
        return None
