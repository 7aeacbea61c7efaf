"""Distributed schedulers: processes on this machine, a running scheduler, or a batch system."""

import logging
import signal
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from typing import Any

import dask

# Imported before any setting is changed: undoing that would drop the defaults it brings.
from distributed import Client, LocalCluster

from mfdask.engine import machine
from mfdask.engine.batch import Fleet
from mfdask.engine.profiles import LOOPBACK_PORT, from_profile
from mfdask.engine.resources import Cluster, Resources
from mfdask.errors import InputError, about, unknown_choice
from mfdask.units import format_bytes

log = logging.getLogger(__name__)

# Above this share of their limit, Dask's workers spill and pause.
_USABLE = 0.7
_TRIM = "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_"


@contextmanager
def connect(
    scheduler: Any, profile: Mapping[str, Any] | None, workers: int | None, memory: int | None
) -> Iterator[Cluster]:
    """A cluster of our own starts only when it is needed: a refused job submits nothing."""
    # Blocks of an array that was given in memory have to travel in the graph.
    quiet = {"distributed.admin.large-graph-warning-threshold": "1TB"}
    with ExitStack() as stack, dask.config.set(quiet):
        if profile is not None:
            with about("cluster profile"):
                cluster = _batch(stack, profile)
        elif scheduler == "processes":
            cluster = _processes(stack, workers, memory or machine.memory())
        else:
            cluster = _running(stack, scheduler, workers, memory)
        yield cluster


def _client(stack: ExitStack, target: Any) -> Any:
    # Entering a client would make it the current one, for the caller's own work too.
    client = Client(target, set_as_default=False)
    stack.callback(client.close)
    return client


@contextmanager
def _deaf_children() -> Iterator[None]:
    """Ctrl-C goes to a whole group of processes, but it is for the driver to stop its workers."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    # Its start would unblock the signal.
    resource_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _processes(stack: ExitStack, workers: int | None, memory: int) -> Cluster:
    process = machine.PROCESS_BYTES
    wanted = workers or machine.cores()
    # Each process takes its libraries' memory again, and should have half as much for data.
    count = max(min(wanted, int((memory - process) / (1.5 * process))), 1)
    if count < wanted:
        log.warning(f"{format_bytes(memory)} of memory is enough for {count} of {wanted} workers.")

    @_deaf_children()
    def start() -> Any:
        # Dask has its workers hand each freed array back to the system, which slows the next one.
        stack.enter_context(dask.config.set({_TRIM: None}))
        cluster = LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            memory_limit=0,  # the plan keeps to the budget; spilling would only slow it
            host="127.0.0.1",
            dashboard_address=LOOPBACK_PORT,
            worker_dashboard_address=LOOPBACK_PORT,
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )
        return _client(stack, stack.enter_context(cluster))

    return Cluster(start, Resources(count, memory, (count + 1) * process, divisible=False))


def _running(stack: ExitStack, scheduler: Any, workers: int | None, memory: int | None) -> Cluster:
    client = scheduler
    if not hasattr(scheduler, "scheduler_info"):
        if not isinstance(scheduler, str) or ":" not in scheduler:
            raise unknown_choice(
                "scheduler", scheduler, ["threads", "processes", "tcp://HOST:PORT"]
            )
        try:
            client = _client(stack, scheduler)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"cannot reach the scheduler at {scheduler}: {error}") from error
    elif not hasattr(scheduler, "gather"):
        client = _client(stack, scheduler)
    if not client.nthreads():
        log.info("Waiting for a worker to join the scheduler.")
    while not (found := list(client.scheduler_info(n_workers=-1)["workers"].values())):
        client.wait_for_workers(1)
    threads = sum(worker["nthreads"] for worker in found)
    # `workers` says how many will have joined in the end. They are taken to be like these.
    growth = max((workers or threads) / threads, 1)
    reserved = machine.PROCESS_BYTES * len(found) * growth
    if memory is None:
        even = machine.memory() / len(found)
        share = min((w["memory_limit"] or even) / w["nthreads"] for w in found)
        memory = int(share * threads * growth * _USABLE)
    resources = Resources(round(threads * growth), memory, round(reserved), divisible=False)
    return Cluster(lambda: client, resources)


def _batch(stack: ExitStack, profile: Mapping[str, Any]) -> Cluster:
    batch = from_profile(profile)
    reserved = batch.jobs * machine.PROCESS_BYTES
    resources = Resources(batch.threads, int(batch.memory * _USABLE), reserved, divisible=False)
    fleet = Fleet(batch)
    return Cluster(
        lambda: _client(stack, stack.enter_context(fleet.running())), resources, fleet.check
    )
