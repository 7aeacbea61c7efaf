"""Where graphs are computed: on threads of this process, or on a distributed scheduler."""

import logging
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, Protocol

import dask.threaded

from mfdask.engine import machine
from mfdask.engine.resources import Cluster, Resources
from mfdask.errors import InputError

log = logging.getLogger(__name__)

# Dask gives up on a task whose worker has died three times, which walltimes do to sound tasks.
_ATTEMPTS = 5
_GONE = "the scheduler is gone, or has dropped the job's tasks"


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
    def __init__(self, cluster: Cluster) -> None:
        self.cluster, self.resources = cluster, cluster.resources
        self.client: Any = None
        self.failure: Exception | None = None
        self.lock, self.abandoned = threading.Lock(), threading.Event()

    def compute(self, graph: dict[Any, Any], keys: list[Any], workers: int) -> Sequence[Any]:
        from distributed import KilledWorker

        self._connect()
        for _ in range(_ATTEMPTS):
            try:
                return self._attempt(graph, keys)
            except KilledWorker:
                log.warning("Workers died while on one task; trying it again.")
            # Until every window has let go of the task, the scheduler remembers that it failed.
            while not self.abandoned.wait(1) and any(key in self.client.futures for key in keys):
                pass
        raise InputError(
            "workers died again and again on the same task; if they ran out of memory, give them "
            "more, or start anew with smaller --chunks"
        )

    def _connect(self) -> None:
        with self.lock:
            if self.abandoned.is_set():
                raise CancelledError
            # Each open window comes here, and a cluster that failed must not start again.
            if self.failure:
                raise self.failure
            try:
                self.client = self.client or self.cluster.client()
            except Exception as error:
                self.failure = error
                raise

    def _attempt(self, graph: dict[Any, Any], keys: list[Any]) -> Sequence[Any]:
        if self.client.status != "running":
            raise ConnectionError(_GONE)
        futures = self.client.get(graph, keys, sync=False)
        try:
            self._wait(futures)
            return self.client.gather(futures)
        except CancelledError:
            if self.abandoned.is_set():
                raise
            raise ConnectionError(_GONE) from None
        finally:
            for future in futures:
                future.release()

    def _wait(self, futures: list[Any]) -> None:
        """Until all are done, or one has failed. A result can be lost again with its worker."""
        news = threading.Event()
        for future in futures:
            future.add_done_callback(lambda _: news.set())
        while not all(future.done() for future in futures):
            if failed := [future for future in futures if future.status == "error"]:
                failed[0].result()
            news.wait(0.2)
            news.clear()
            self.cluster.check()
            if self.abandoned.is_set() or self.client.status != "running":
                raise CancelledError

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
            # No task may write once the job has let go of its workspace.
            threads.abandon()
            threads.pool.shutdown()
    else:
        from mfdask.engine.clusters import connect

        with connect(scheduler, cluster, workers, memory) as found:
            distributed = Distributed(found)
            try:
                yield distributed
            finally:
                distributed.abandon()


def _current_client() -> Any:
    # There can be no client unless someone has imported distributed, which takes a while.
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].get_client()
    except ValueError:
        return None
