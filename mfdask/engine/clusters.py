"""Distributed schedulers: processes on this machine, a running scheduler, or a batch system."""

import ctypes
import logging
import signal
import sys
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from multiprocessing import resource_tracker
from typing import Any

import dask

# This import adds defaults to Dask's settings. It must come before any setting is changed, because
# undoing the change would remove those defaults too.
from distributed import Client, LocalCluster
from distributed.comm import CommClosedError

from mfdask.engine import executors, machine
from mfdask.engine.batch import BatchJobs
from mfdask.engine.monitoring import LITTLE_MONITORING
from mfdask.engine.profiles import LOOPBACK_PORT, from_profile
from mfdask.engine.resources import Cluster, Resources
from mfdask.engine.scheduler_address import address_of
from mfdask.errors import InputError, about
from mfdask.internals.distributed import RareChecks, most_workers
from mfdask.units import format_bytes

log = logging.getLogger(__name__)

# Above this share of their memory limit, Dask's workers move data to the disk and then pause.
_USABLE_SHARE = 0.7
_MALLOC_TRIM_SETTING = "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_"


@contextmanager
def connect(
    scheduler: Any, profile: Mapping[str, Any] | None, *, workers: int | None, memory: int | None
) -> Iterator[Cluster]:
    """Yield the cluster that `scheduler` or `profile` names, and close what was opened at the end.

    Local processes and batch jobs start only when the first task is to run. So a job that is
    refused before then submits nothing.
    """
    # An input that is in memory has to travel in the graph, so large graphs are expected.
    quiet = {"distributed.admin.large-graph-warning-threshold": "1TB"}
    with ExitStack() as stack, dask.config.set(quiet):
        if profile is not None:
            with about("cluster profile"):
                cluster = _batch_system(stack, profile)
        elif scheduler == "processes":
            cluster = _local_processes(stack, workers, memory or machine.memory())
        else:
            cluster = _existing_scheduler(stack, scheduler, workers=workers, memory=memory)
        yield cluster


def _open_client(stack: ExitStack, target: Any) -> Any:
    # A `with` statement would make this the current client, also for the caller's own work.
    client = Client(target, set_as_default=False)

    def is_worth_showing(record: logging.LogRecord) -> bool:
        # Whichever part of Dask notices a lost connection logs a traceback, even before the client
        # knows of the loss. The job's own error says enough.
        if not record.exc_info:
            return True
        return client.status == "running" and not isinstance(record.exc_info[1], CommClosedError)

    for name in list(logging.root.manager.loggerDict):
        if name.partition(".")[0] in ("distributed", "tornado"):
            (of_dask := logging.getLogger(name)).addFilter(is_worth_showing)
            stack.callback(of_dask.removeFilter, is_worth_showing)
    stack.callback(client.close)
    return client


@contextmanager
def _children_ignore_ctrl_c() -> Iterator[None]:
    """Block SIGINT in the processes that are started inside.

    Ctrl-C goes to a whole group of processes, but only the driver should stop its workers.
    """
    if sys.platform == "win32":
        # Children inherit this switch, which makes a process ignore Ctrl-C.
        ignore_ctrl_c = partial(ctypes.windll.kernel32.SetConsoleCtrlHandler, None)
        ignore_ctrl_c(True)
        try:
            yield
        finally:
            ignore_ctrl_c(False)
        return
    # If the resource tracker started later, it would unblock the signal.
    resource_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _local_processes(stack: ExitStack, workers: int | None, memory: int) -> Cluster:
    """Return a cluster of processes on this machine, with one thread each."""
    per_process = machine.PROCESS_BYTES
    wanted = workers or machine.cores()
    # Each process loads the libraries again, and needs at least half that much for its data.
    count = max(min(wanted, int((memory - per_process) / (1.5 * per_process))), 1)
    if count < wanted:
        log.warning(
            f"{format_bytes(memory)} of memory is enough for only {count} of {wanted} worker "
            "processes. To use more, give a larger --memory, or --scheduler threads."
        )

    @_children_ignore_ctrl_c()
    def start() -> Any:
        # By default Dask's workers return each freed array to the system, which slows allocation.
        stack.enter_context(dask.config.set({_MALLOC_TRIM_SETTING: None, **LITTLE_MONITORING}))
        cluster = LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            memory_limit=0,  # The plan keeps to the budget, so spilling would only slow the job.
            host="127.0.0.1",
            dashboard_address=LOOPBACK_PORT,
            worker_dashboard_address=LOOPBACK_PORT,
            scheduler_kwargs={"dashboard": False, "plugins": [RareChecks()]},
            scheduler_sync_interval=3600,  # The cluster's name is all that this would send.
            silence_logs=logging.CRITICAL,
        )
        return _open_client(stack, stack.enter_context(cluster))

    reserved = (count + 1) * per_process  # The driver is a process too.
    return Cluster(start, Resources(count, memory, reserved, workers_may_idle=False))


def _existing_scheduler(
    stack: ExitStack, scheduler: Any, *, workers: int | None, memory: int | None
) -> Cluster:
    """Connect to a running scheduler. `scheduler` is any of the ways to name one."""
    if hasattr(scheduler, "gather"):
        # Of Dask's objects, only a client has this method.
        client = scheduler
    elif hasattr(scheduler, "scheduler_info"):
        client = _open_client(stack, scheduler)
    else:
        address = address_of(scheduler)
        try:
            client = _open_client(stack, address)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"cannot reach the scheduler at {address}: {error}") from error
    found = _first_workers(client)
    threads = sum(worker["nthreads"] for worker in found)
    # `workers` is the final number of threads. Later workers are assumed to be like these.
    most = most_workers(getattr(client, "cluster", None)) or len(found)
    growth = max(workers / threads if workers else most / len(found), 1)
    reserved = machine.PROCESS_BYTES * len(found) * growth
    if memory is None:
        equal_share = machine.memory() / len(found)
        per_thread = min((w["memory_limit"] or equal_share) / w["nthreads"] for w in found)
        memory = int(per_thread * threads * growth * _USABLE_SHARE)
    resources = Resources(round(threads * growth), memory, round(reserved), workers_may_idle=False)
    return Cluster(lambda: client, resources, may_grow=True)


def _first_workers(client: Any) -> list[dict[str, Any]]:
    """Return what the scheduler knows of its workers, once it has one."""
    logged, waiting_task = -executors.SILENT_SECONDS, None
    while not (found := list(client.scheduler_info(n_workers=-1)["workers"].values())):
        # An adaptive cluster starts no worker until a task waits for one.
        waiting_task = waiting_task or client.submit(int, key=f"first-worker-{uuid.uuid4().hex}")
        if client.status != "running":
            raise ConnectionError("the scheduler is gone, and no worker had joined it")
        if time.monotonic() >= logged + executors.SILENT_SECONDS:
            logged = time.monotonic()
            log.info(f"Waiting for a worker to join the scheduler at {client.scheduler.address}.")
        time.sleep(0.1)
    return found


def _batch_system(stack: ExitStack, settings: Mapping[str, Any]) -> Cluster:
    """Return a cluster whose workers are the batch jobs that a profile describes."""
    profile = from_profile(settings)
    resources = Resources(
        workers=profile.threads,
        memory=int(profile.memory * _USABLE_SHARE),
        reserved=profile.jobs * machine.PROCESS_BYTES,
        workers_may_idle=False,
    )
    jobs = BatchJobs(profile)

    def start() -> Any:
        stack.enter_context(dask.config.set(LITTLE_MONITORING))
        client = _open_client(stack, stack.enter_context(jobs.running()))
        client.register_plugin(RareChecks())
        return client

    return Cluster(start, resources, jobs.check)
