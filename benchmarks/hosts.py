"""Freeze, cut off or kill a worker on another host, while two jobs in a row write one output.

The hosts are network namespaces on a private bridge, which need root and the command `ip`. They
share the disk. A worker meets its fault at a seeded change to a file in the first job. A frozen or
cut-off one comes back at a seeded point of the second job, which has other priors.
"""

import asyncio
import ctypes
import logging
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import xarray as xr
from distributed import LocalCluster, Worker

import mfdask
from benchmarks.inputs import options
from benchmarks.measure import table
from mfdask.engine import executors, roster
from pipelines import generated
from tests.operations.faults import after_group
from tests.operations.helpers import until

FAULTS = ("freeze", "cut", "kill")
_NEW_NETWORK = 0x40000000  # CLONE_NEWNET in sched.h
_WORKERS = 3
_NO_HTTP = {"dashboard_address": "127.0.0.1:0", "dashboard": False}


def why_not_possible() -> str | None:
    """Return what this machine lacks for making hosts, or None."""
    if sys.platform != "linux" or not (shutil.which("ip") and shutil.which("unshare")):
        return "network namespaces need Linux with the commands ip and unshare"
    trial = ["unshare", "--net", "ip", "link", "add", "trial", "type", "bridge"]
    refusal = subprocess.run(trial, capture_output=True, text=True, check=False)
    return f"no right to make hosts: {refusal.stderr.strip()}" if refusal.returncode else None


def _ip(*commands: str) -> None:
    subprocess.run(["ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)


def _leave_the_network() -> None:
    """Give this process a network of its own, which ends with it."""
    if ctypes.CDLL(None, use_errno=True).unshare(_NEW_NETWORK):
        raise OSError(ctypes.get_errno(), "no network namespace can be made")
    _ip("link set lo up")


def _work(number: int, scheduler: str, bridge_process: int, countdown: Any) -> None:
    """Run a worker on a host of its own. It freezes when `countdown` runs out."""
    _leave_the_network()
    host = f"10.77.0.{number + 2}"
    _ip(
        f"link add eth0 type veth peer name v{os.getpid()} netns {bridge_process}",
        f"addr add {host}/24 dev eth0",
        "link set eth0 up",
    )

    def count(event: str, arguments: Any) -> None:
        if event == "os.rename" or (event == "open" and arguments[2] & os.O_CREAT):
            countdown.value -= 1
            if countdown.value == 0:
                os.kill(os.getpid(), signal.SIGSTOP)

    async def serve() -> None:
        async with Worker(scheduler, host=host, nthreads=1, memory_limit=0, **_NO_HTTP) as worker:
            await worker.finished()

    logging.disable()
    sys.addaudithook(count)
    asyncio.run(serve())


class _Host:
    """A worker, and its link to the bridge."""

    def __init__(self, number: int, cluster: Any) -> None:
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(
            ["distributed", "tests.operations.faults", "mfdask.labelling.job"]
        )
        self.countdown = context.Value("q", -1, lock=False)
        arguments = number, cluster.scheduler_address, os.getpid(), self.countdown
        self.process = context.Process(target=_work, args=arguments, daemon=True)
        self.process.start()
        self.link = f"v{self.process.pid}"
        until(lambda: self.link in psutil.net_if_stats())
        _ip(f"link set {self.link} master br0 up")

    @contextmanager
    def meeting(self, fault: str, at: int) -> Iterator[threading.Event]:
        """Let the worker meet a fault at its change number `at`. The event says that it has."""
        struck, over = threading.Event(), threading.Event()

        def strike() -> None:
            while psutil.Process(self.process.pid).status() != psutil.STATUS_STOPPED:
                if over.wait(0.01):
                    return
            struck.set()
            if fault == "kill":
                self.process.kill()
            elif fault == "cut":
                _ip(f"link set {self.link} down")
                os.kill(self.process.pid, signal.SIGCONT)

        self.countdown.value = at
        (striker := threading.Thread(target=strike)).start()
        try:
            yield struck
        finally:
            self.countdown.value = -1
            over.set()
            striker.join()

    def come_back(self) -> None:
        if self.process.is_alive():
            _ip(f"link set {self.link} up")
            os.kill(self.process.pid, signal.SIGCONT)


def _runs(faults: Sequence[str], seed: int) -> list[tuple[str, bool]]:
    _leave_the_network()
    _ip("link add br0 type bridge", "addr add 10.77.0.1/24 dev br0", "link set br0 up")
    # The driver's clocks run fast, so that a run need not wait half a minute for a frozen worker.
    executors.SILENT_SECONDS, executors.WAIT_SECONDS = 0.3, 0.05
    roster._SECONDS_BETWEEN_COUNTS = 0.05
    field, priors, _ = generated.colours((96, 128), 12, 4, 0.2)
    label = partial(mfdask.label, field, chunks=32, iterations_per_pass=8)
    expected = [label(each) for each in (priors, priors[::-1])]
    rng, outcomes = np.random.default_rng(seed), []
    quiet = {"silence_logs": logging.CRITICAL, "scheduler_kwargs": _NO_HTTP}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=0, host="10.77.0.1", protocol="tcp", **quiet) as cluster,
    ):
        job = partial(label, output=Path(folder, "out.zarr"), overwrite=True, scheduler=cluster)
        hosts = [_Host(number, cluster) for number in range(_WORKERS)]
        try:
            until(lambda: len(cluster.scheduler.running) == _WORKERS)
            job(priors)  # Each worker loads its kernels.
            while len(outcomes) < len(faults):
                fault, number = faults[len(outcomes)], int(rng.integers(_WORKERS))
                struck, results = _two_jobs(job, priors, hosts[number], fault, rng)
                if fault == "kill" and struck:
                    hosts[number] = _Host(number + _WORKERS * (len(outcomes) % 80 + 1), cluster)
                until(lambda: len(cluster.scheduler.running) == _WORKERS)
                is_right = all(map(xr.Dataset.equals, results, expected))
                if struck or not is_right:
                    outcomes.append((fault, is_right))
        finally:
            for host in hosts:
                host.process.kill()
    return outcomes


def _two_jobs(
    job: Callable[..., Any], priors: Any, host: _Host, fault: str, rng: np.random.Generator
) -> tuple[bool, list[xr.Dataset]]:
    with host.meeting(fault, at=int(rng.integers(1, 32))) as struck:
        first = job(priors).load()
    with after_group(host.come_back, skip=int(rng.integers(10))):
        second = job(priors[::-1])
    host.come_back()
    time.sleep(0.2)  # A worker that is back only now must leave the result alone too.
    return struck.is_set(), [first, second.load()]


def runs(faults: Sequence[str], networks: int = 1) -> list[tuple[str, bool]]:
    """Return each fault, and whether both results are those of jobs on threads.

    A run mostly waits, so several networks share the faults. The number of each is its seed.
    """
    shares = [faults[n::networks] for n in range(networks)]
    with ProcessPoolExecutor(networks, multiprocessing.get_context("spawn")) as pool:
        return list(chain.from_iterable(pool.map(_runs, shares, range(networks))))


def main(arguments: list[str] | None = None) -> None:
    asked = options(__doc__, list(FAULTS), arguments)
    if reason := why_not_possible():
        print(f"Skipped: {reason}")
        return
    each = 1 if asked.small else 67
    outcomes = Counter(runs(list(asked.only) * each, networks=1 if asked.small else 2))
    rows = [[fault, each, outcomes[fault, True]] for fault in asked.only]
    table(["fault", "runs", "runs in which both results are identical"], rows)


if __name__ == "__main__":
    main()
