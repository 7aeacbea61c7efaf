"""Choosing the executor of a job from the user's options, and stopping it at the end."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cache
from typing import Any

from mfdask.engine import machine
from mfdask.engine.allocator import reusing_freed_memory
from mfdask.engine.executors import Executor, Threads
from mfdask.engine.resources import Cluster, Resources
from mfdask.engine.scheduler_address import address_of


@contextmanager
def executor(
    scheduler: Any, cluster: Any, *, workers: int | None, memory: int | None
) -> Iterator[Executor]:
    """Yield the executor for `scheduler` or for the batch profile `cluster`, and then stop it.

    `scheduler` may be the `Cluster` of a running job, which then goes on.
    """
    is_lent = isinstance(scheduler, Cluster)
    if cluster is None and not is_lent and (host := _hosting_worker(scheduler)):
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
            with reusing_freed_memory():
                yield threads
        finally:
            # No task may write after the job has released its workspace.
            threads.abandon()
            threads.pool.shutdown()
    else:
        from mfdask.engine.clusters import connect
        from mfdask.engine.distributed_executor import Distributed

        limits = {"workers": workers, "memory": memory}
        with nullcontext(scheduler) if is_lent else connect(scheduler, cluster, **limits) as found:
            distributed = Distributed(replace(found, client=cache(found.client)))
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
    from mfdask.internals.distributed import limits_of

    limit, threads = limits_of(worker)
    limit = limit or machine.memory()
    share = max(limit - machine.PROCESS_BYTES, 0) // (threads or machine.cores())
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
