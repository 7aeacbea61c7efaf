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
from mfdask.engine.scheduler_address import address_of
from mfdask.errors import InputError

log = logging.getLogger(__name__)

# Dask gives up on a task after three workers have died on it. That also happens to a correct task
# when batch jobs reach their walltime, so the graph is submitted again.
_ATTEMPTS = 5
_SCHEDULER_GONE = "the scheduler is gone, or has dropped the job's tasks"


class Executor(Protocol):
    """Something that computes Dask graphs."""

    resources: Resources

    def compute(self, graph: dict[Any, Any], keys: list[Any], workers: int) -> Sequence[Any]:
        """Return the values of `keys`. Several threads may call this, and share the `workers`."""

    def abandon(self) -> None:
        """Make every running or later call of `compute` end soon, with an error."""


class Threads:
    """The executor that uses threads of this process."""

    def __init__(self, resources: Resources) -> None:
        self.resources = resources
        self.workers = 1
        self.pool = ThreadPoolExecutor(self.workers)
        self.lock = threading.Lock()
        self.abandoned = False

    def compute(self, graph: dict[Any, Any], keys: list[Any], workers: int) -> Sequence[Any]:
        with self.lock:
            if self.abandoned:
                raise CancelledError
            if workers != self.workers:
                self.pool.shutdown()
                self.pool = ThreadPoolExecutor(workers, "mfdask-worker")
                self.workers = workers
        return dask.threaded.get(graph, keys, pool=self.pool)

    def abandon(self) -> None:
        with self.lock:
            self.abandoned = True
            self.pool.shutdown(wait=False, cancel_futures=True)


class Distributed:
    """The executor that uses a distributed scheduler. It connects at the first `compute`."""

    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        self.resources = cluster.resources
        self.client: Any = None
        self.failure: Exception | None = None
        self.lock = threading.Lock()
        self.abandoned = threading.Event()

    def compute(self, graph: dict[Any, Any], keys: list[Any], workers: int) -> Sequence[Any]:
        from distributed import KilledWorker

        self._connect()
        for _ in range(_ATTEMPTS):
            try:
                return self._attempt(graph, keys)
            except KilledWorker:
                log.warning("Workers died while on one task. The task is submitted again.")
            # The scheduler remembers the failure until every window has released the task.
            while not self.abandoned.wait(1) and any(key in self.client.futures for key in keys):
                pass
        raise InputError(
            "workers died again and again on the same task; if they ran out of memory, give them "
            "more, or start anew with --overwrite --no-resume and smaller --chunks"
        )

    def _connect(self) -> None:
        with self.lock:
            if self.abandoned.is_set():
                raise CancelledError
            # Every open window calls this, and a cluster that has failed must not start again.
            if self.failure:
                raise self.failure
            try:
                self.client = self.client or self.cluster.client()
            except Exception as error:
                self.failure = error
                raise

    def _attempt(self, graph: dict[Any, Any], keys: list[Any]) -> Sequence[Any]:
        if self.client.status != "running":
            raise ConnectionError(_SCHEDULER_GONE)
        futures = self.client.get(graph, keys, sync=False)
        try:
            self._wait(futures)
            return self.client.gather(futures)
        except CancelledError:
            if self.abandoned.is_set():
                raise
            raise ConnectionError(_SCHEDULER_GONE) from None
        finally:
            for future in futures:
                future.release()

    def _wait(self, futures: list[Any]) -> None:
        """Wait until all futures are done, or one has failed.

        All are checked each time, because a finished result is lost again if its worker dies.
        """
        one_finished = threading.Event()
        for future in futures:
            future.add_done_callback(lambda _: one_finished.set())
        while not all(future.done() for future in futures):
            if failed := [future for future in futures if future.status == "error"]:
                failed[0].result()
            one_finished.wait(0.2)
            one_finished.clear()
            self.cluster.check()
            if self.abandoned.is_set() or self.client.status != "running":
                raise CancelledError

    def abandon(self) -> None:
        self.abandoned.set()


@contextmanager
def executor(
    scheduler: Any, cluster: Any, *, workers: int | None, memory: int | None
) -> Iterator[Executor]:
    """Yield the executor for `scheduler` or for the batch profile `cluster`, and then stop it."""
    if cluster is None and (host := _hosting_worker(scheduler)):
        # The job has one of that worker's threads. If it waited there for tasks on the same
        # cluster, other such jobs could hold all the remaining threads, and none would ever end.
        scheduler = "threads"
        workers = workers or 1
        memory = memory or _memory_of_one_thread(host)
    elif scheduler is None and cluster is None:
        scheduler = _current_client() or "threads"
    if scheduler == "threads":
        resources = Resources(
            workers or machine.cores(), memory or machine.memory(), machine.PROCESS_BYTES
        )
        threads = Threads(resources)
        try:
            yield threads
        finally:
            # No task may write after the job has released its workspace.
            threads.abandon()
            threads.pool.shutdown()
    else:
        from mfdask.engine.clusters import connect

        with connect(scheduler, cluster, workers=workers, memory=memory) as connected:
            distributed = Distributed(connected)
            try:
                yield distributed
            finally:
                distributed.abandon()


def _hosting_worker(scheduler: Any) -> Any:
    """Return the Dask worker in whose task this runs, unless `scheduler` names another cluster."""
    if "distributed" not in sys.modules or scheduler == "processes":
        return None
    try:
        worker = sys.modules["distributed"].get_worker()
    except ValueError:
        return None
    is_own = scheduler in (None, "threads") or address_of(scheduler) == worker.scheduler.address
    return worker if is_own else None


def _memory_of_one_thread(worker: Any) -> int:
    """Return a budget that holds the libraries, and one thread's share of the rest."""
    limit = worker.memory_manager.memory_limit or machine.memory()
    share = max(limit - machine.PROCESS_BYTES, 0) // worker.state.nthreads
    return int(min(machine.PROCESS_BYTES + share, limit))


def _current_client() -> Any:
    """Return the Dask client that the calling program has opened, or None."""
    # Importing distributed is slow, and no client can exist unless it has been imported.
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].get_client()
    except ValueError:
        return None
