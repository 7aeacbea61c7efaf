"""Count a job's requests to an object store, and measure how long its workers wait for them.

The store is a moto server on the loopback interface, which answers each request after a delay.
"""

import json
import logging
import multiprocessing
import os
import re
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import fsspec
import numpy as np

import mfdask
from benchmarks.inputs import as_bytes, mosaic, options
from benchmarks.measure import table
from mfdask.cli import main as command_line
from mfdask.engine import resources
from mfdask.engine.groups import Group
from mfdask.jobs import lock
from mfdask.storage import Location
from pipelines import generated

LATENCY = 0.03
# Rounds are counted with a longer delay, so that requests that are sent together do overlap.
_LATENCY_FOR_COUNTING = 0.3


class Request(NamedTuple):
    start: float
    end: float
    sender: str
    text: str


def _serve(log: Path, latency: Any, port: Any) -> None:
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    store = DomainDispatcherApplication(create_backend_app)

    def delayed(request: dict[str, Any], respond: Any) -> list[bytes]:
        start = time.time()
        answer = list(store(request, respond))
        time.sleep(max(start + latency.value - time.time(), 0))
        sender = re.findall(r"Credential=(\w+)", request["HTTP_AUTHORIZATION"])[0]
        text = f"{request['REQUEST_METHOD']} {request['RAW_URI']}"
        with log.open("a") as file:
            print(json.dumps([start, time.time(), sender, text]), file=file)
        return answer

    logging.disable(logging.INFO)
    server = make_server("127.0.0.1", 0, delayed, threaded=True)
    port.put(server.server_port)
    server.serve_forever()


@contextmanager
def _store() -> Iterator[Callable[[Callable[[], Any], float], list[Request]]]:
    """Start a store with the bucket `data`. Yield a function that returns a job's requests."""
    context = multiprocessing.get_context("spawn")
    latency, port = context.Value("d", 0), context.Queue()
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log")

        def requests_of(job: Callable[[], Any], seconds: float) -> list[Request]:
            log.write_text("")
            latency.value = seconds
            job()
            latency.value = 0
            return sorted(Request(*json.loads(line)) for line in log.read_text().splitlines())

        server = context.Process(target=_serve, args=(log, latency, port), daemon=True)
        server.start()
        settings = {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port.get()}",
            "AWS_ACCESS_KEY_ID": "worker",
            "AWS_SECRET_ACCESS_KEY": "none",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "no_proxy": "*",
        }
        # These settings do not reach worker processes, so the log tells them from the driver.
        own = {"key": "driver", "secret": "none", "endpoint_url": settings["AWS_ENDPOINT_URL"]}
        try:
            with mock.patch.dict(os.environ, settings), mock.patch.dict(fsspec.config.conf, s3=own):
                Location("s3://data").files.mkdir("data")
                yield requests_of
        finally:
            server.kill()
            server.join()


def _upload(tile: np.ndarray, side: int, name: str, *flags: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        path = mosaic(Path(folder, "field.zarr"), tile, (side, side))
        words = ["convert", str(path), f"s3://data/{name}.zarr", "--quiet", *flags]
        command_line(words, standalone_mode=False)
    return words[2]


def serial_rounds(requests: list[Request]) -> list[Request]:
    """Return each request that starts after the first of the round before it has ended."""
    firsts: list[Request] = []
    for request in requests:
        if not firsts or request.start >= firsts[-1].end:
            firsts.append(request)
    return firsts


def counts(small: bool) -> Iterator[list[Any]]:
    yield ["job", "chunks", "requests for each chunk", "serial rounds of the driver"]
    chunk, side = (64, 128) if small else (512, 4096)
    colours, priors, _ = generated.colours((chunk, chunk), 250, 8, 0.2)
    crystal = generated.orientations((chunk, chunk), 300, 300, 0.5, unindexed=0.02).field
    three_passes = {"iterations_per_pass": 4, "max_iterations": 12, "tolerance": 0}
    jobs = {
        "label": (as_bytes(colours), [], {"priors": priors, **three_passes}),
        "grains": (crystal.astype(np.float32), ["--symmetry", "m-3m"], {}),
    }
    with _store() as requests_of:
        for name, (tile, flags, own) in jobs.items():
            field = _upload(tile, side, name, "--chunks", str(chunk), *flags)
            own |= {"output": f"s3://data/{name}-result.zarr", "chunks": chunk}
            job = partial(getattr(mfdask, name), field, scheduler="processes", workers=2, **own)
            # The longer delay must not add renewals of the lease.
            with mock.patch.object(lock, "_RENEWAL_SECONDS", 50), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "stopped at the limit")
                requests = requests_of(job, 0 if small else _LATENCY_FOR_COUNTING)
            rounds = serial_rounds([each for each in requests if each.sender == "driver"])
            chunks = (side // chunk) ** 2
            yield [name, chunks, f"{len(requests) / chunks:.1f}", len(rounds)]


def _thread_times() -> np.ndarray:
    """Return this thread's CPU time, and the wall time for which it has not waited for a core."""
    queued = int(Path("/proc/thread-self/schedstat").read_text().split()[1]) / 1e9
    return np.array([time.thread_time(), time.perf_counter() - queued])


def waiting(small: bool) -> Iterator[list[Any]]:
    yield ["job", "field", "overlap", "share of a worker's time spent waiting"]
    side = 128 if small else 6144
    tile, priors, _ = generated.colours((min(side, 1024),) * 2, 250, 20, 0.1)
    times, call = [], Group.__call__

    def timed(group: Group, link: Any) -> Any:
        before = _thread_times()
        result = call(group, link)
        times.append(_thread_times() - before)
        return result

    mfdask.label(as_bytes(tile)[:64, :64], priors, weights="uniform:5")
    with _store() as requests_of, mock.patch.object(Group, "__call__", timed):
        field = _upload(as_bytes(tile), side, "colours")
        for overlap, memory in (("off", 0), ("on", resources._MOST_TRANSFER_BYTES)):
            times.clear()
            output = f"s3://data/{overlap}.zarr"
            job = partial(
                mfdask.label, field, priors, weights="uniform:5", output=output, workers=1
            )
            with mock.patch.object(resources, "_MOST_TRANSFER_BYTES", memory):
                requests_of(job, LATENCY)
            busy, total = np.sum(times, axis=0)
            yield ["label", f"{side}²", overlap, f"{1 - busy / total:.0%} of {total:.1f} s"]


PARTS = {"counts": counts, "waiting": waiting}


def main(arguments: list[str] | None = None) -> None:
    asked = options(__doc__, list(PARTS), arguments)
    for name in asked.only:
        rows = PARTS[name](asked.small)
        table(next(rows), rows)


if __name__ == "__main__":
    main()
