"""The time that each kind of message costs the driver and the scheduler, on a real cluster."""

import itertools
import logging
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import dask
from distributed import Client, LocalCluster
from distributed.scheduler import heartbeat_interval

from mfdask.engine.choose_executor import executor
from mfdask.engine.groups import shorten_group
from mfdask.engine.monitoring import LITTLE_MONITORING

_LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
_REPORTS = 20


class SerialCosts(NamedTuple):
    """Seconds of CPU time of the driver and the scheduler together."""

    submission: float  # for sending any number of tasks at once
    task: float
    progress: float
    question: float
    heartbeat: float
    latency: float  # the wall time from sending a task to getting its result


@contextmanager
def _cluster(workers: int) -> Iterator[Any]:
    """Yield a client of a scheduler in this process. As on a batch system, no nanny is here."""
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(LITTLE_MONITORING))
        quiet = {"silence_logs": logging.CRITICAL, "scheduler_kwargs": {"dashboard": False}}
        cluster = stack.enter_context(LocalCluster(n_workers=0, **_LOOPBACK, **quiet))
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--no-nanny", "--nthreads=1", "--no-dashboard"]
        command += [f"--{key.replace('_', '-')}={value}" for key, value in _LOOPBACK.items()]
        environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
        for _ in range(workers):
            process = subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL)
            stack.enter_context(process)
            stack.callback(process.kill)
        client = stack.enter_context(Client(cluster, set_as_default=False))
        client.wait_for_workers(workers)
        # Each worker imports this module now, and not in a task that is timed.
        client.run(_report, 0, None)
        yield client


def _report(times: int, link: Any) -> None:
    for done in range(times):
        link.report(done)
        time.sleep(0.01)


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

    def seconds(work: Callable[[], Any], idle_share: float) -> tuple[float, float]:
        """Return the CPU time of `work` without that of the heartbeats, and its wall time."""
        work()
        cpu, wall = time.process_time(), time.perf_counter()
        for _ in range(rounds):
            work()
        cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
        return max(cpu - idle_share * wall, 0) / rounds, wall / rounds

    with _cluster(workers) as client, executor(client, None, workers=None, memory=None) as cluster:
        batch = cluster.batch(workers)
        run(workers)
        idle = seconds(partial(time.sleep, 0.3), 0)[0] / 0.3
        one, latency = seconds(partial(run, 1), idle)
        all_workers = seconds(partial(run, workers), idle)[0]
        reporting = seconds(partial(run, workers, _REPORTS), idle)[0]
        running = start(_wait_until_cancelled, workers)
        wait_for("progress", workers)
        asking = seconds(partial(ask, running), idle)[0]
    task = max(all_workers - one, 0) / (workers - 1)
    return SerialCosts(
        submission=max(one - task, 0),
        task=task,
        progress=max(reporting - all_workers, 0) / (_REPORTS * workers),
        question=asking / workers,
        heartbeat=idle / workers * heartbeat_interval(workers),
        latency=latency,
    )
