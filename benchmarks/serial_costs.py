"""The time that each kind of message costs the driver and the scheduler, on a real cluster."""

import asyncio
import itertools
import logging
import multiprocessing
import time
import timeit
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import dask
from distributed import Client, LocalCluster, Worker

from mfdask.engine.choose_executor import executor
from mfdask.engine.groups import shorten_group
from mfdask.engine.monitoring import LITTLE_MONITORING

_LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
_REPORTS = 5


class SerialCosts(NamedTuple):
    """Seconds of CPU time of the driver and the scheduler together."""

    submission: float  # for sending any number of tasks at once
    task: float
    progress: float
    question: float
    heartbeat: float
    latency: float  # the least wall time from sending a task to getting its result


def _serve(scheduler: str, count: int) -> None:
    """Run many workers in this one process. Each has its own connections to the scheduler."""

    async def serve() -> None:
        settings = {"nthreads": 1, "memory_limit": 0, "dashboard": False, **_LOOPBACK}
        workers = [await Worker(scheduler, **settings) for _ in range(count)]
        await workers[0].finished()

    logging.disable()
    with dask.config.set(LITTLE_MONITORING):
        asyncio.run(serve())


@contextmanager
def _cluster(workers: int) -> Iterator[Any]:
    """Yield a client of a scheduler in this process. As on a batch system, no nanny is here."""
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(LITTLE_MONITORING))
        quiet = {"silence_logs": logging.CRITICAL, "scheduler_kwargs": {"dashboard": False}}
        cluster = stack.enter_context(LocalCluster(n_workers=0, **_LOOPBACK, **quiet))
        context = multiprocessing.get_context("spawn")
        process = context.Process(target=_serve, args=(cluster.scheduler_address, workers))
        process.start()
        stack.callback(process.join)
        stack.callback(process.kill)
        client = stack.enter_context(Client(cluster, set_as_default=False))
        client.wait_for_workers(workers)
        yield client


def _report(times: int, link: Any) -> None:
    for done in range(times):
        link.report(done)
        time.sleep(0.15)  # Reports that follow each other closely would share a message.


async def _beat(times: int, dask_worker: Any) -> None:
    """Send heartbeats only on demand, so that no other measurement depends on the wall time."""
    dask_worker.periodic_callbacks["heartbeat"].stop()
    for _ in range(times):
        await dask_worker.heartbeat()


def _wait_until_cancelled(link: Any) -> None:
    link.report(0)
    while not link.is_cancelled:
        time.sleep(0.1)


def measure_serial_costs(workers: int, rounds: int) -> SerialCosts:
    """Time the messages of tasks that do nothing, on `workers` worker processes."""
    numbers = itertools.count()

    def start(call: Callable[..., Any], count: int) -> list[int]:
        calls = {next(numbers): call for _ in range(count)}
        batch.start(calls)
        return list(calls)

    def wait_for(kind: str, count: int) -> None:
        while count > 0:
            count -= sum(event.kind == kind for event in batch.wait())

    def run(count: int, reports: int = 0) -> None:
        start(partial(_report, reports), count)
        wait_for("result", count)

    def ask(running: list[int]) -> None:
        batch.ask(dict.fromkeys(running, partial(shorten_group, "", 1)))
        wait_for("answer", len(running))

    def seconds(work: Callable[[], Any], repeats: int = rounds) -> tuple[float, float]:
        """Return the mean CPU time of `work`, and its least wall time, which load hardly spoils."""
        work()
        cpu = time.process_time()
        walls = timeit.repeat(work, "import gc; gc.enable()", number=1, repeat=repeats)
        return (time.process_time() - cpu) / repeats, min(walls)

    with _cluster(workers) as client, executor(client, None, workers=None, memory=None) as cluster:
        batch = cluster.batch(workers)
        still, beating = (seconds(partial(client.run, _beat, n))[0] for n in (0, _REPORTS))
        run(workers)
        one, latency = seconds(partial(run, 1), 5 * rounds)
        all_workers = seconds(partial(run, workers))[0]
        reporting = seconds(partial(run, workers, _REPORTS))[0]
        running = start(_wait_until_cancelled, workers)
        wait_for("progress", workers)
        asking = seconds(partial(ask, running))[0]
    task = max(all_workers - one, 0) / (workers - 1)
    return SerialCosts(
        submission=max(one - task, 0),
        task=task,
        progress=max(reporting - all_workers, 0) / (_REPORTS * workers),
        question=asking / workers,
        heartbeat=max(beating - still, 0) / (_REPORTS * workers),
        latency=latency,
    )
