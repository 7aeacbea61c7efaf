"""Measuring time and the memory of whole process trees, and printing tables."""

import os
import platform
import select
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil


class Usage(NamedTuple):
    """The time and the memory that a command took, and what it printed."""

    seconds: float
    peak_bytes: int
    stdout: str
    stderr: str = ""

    @property
    def memory(self) -> str:
        return f"{self.peak_bytes / 1e6:,.0f} MB"


class Comparison(NamedTuple):
    """A row of the table of peers: one piece of work, timed with mfdask and with the peer."""

    work: str
    beside: str
    ours: float  # seconds
    theirs: float
    quality: str = ""

    def row(self) -> list[str]:
        times = [f"{s:,.0f} s" if s >= 100 else f"{s:#.3g} s" for s in (self.ours, self.theirs)]
        gain = self.theirs / self.ours
        decimals = 1 if gain < 30 else 0
        ratio = f"{gain:.{decimals}f}× as fast" if gain > 1 else f"{1 / gain:.2f}× as long"
        return [self.work, self.beside, *times, f"**{ratio}**", self.quality]


def peak(command: Sequence[Any], **options: Any) -> Usage:
    """Run a command. Its memory is the sum of each of its processes' own highest resident size."""
    highest: dict[int, int] = {}
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        started = time.perf_counter()
        process = psutil.Popen(list(map(str, command)), stdout=out, stderr=err, **options)
        ended = os.pidfd_open(process.pid)
        while process.poll() is None:
            with suppress(psutil.Error):
                for each in (process, *process.children(recursive=True)):
                    highest[each.pid] = max(highest.get(each.pid, 0), _high_water(each))
            # Unlike `wait`, which polls, this wakes up the moment that the process ends.
            select.select([ended], [], [], 0.1)
        seconds = time.perf_counter() - started
        os.close(ended)
        out.seek(0)
        err.seek(0)
        if process.returncode:
            raise subprocess.SubprocessError(f"{command} failed:\n{err.read()}")
        return Usage(seconds, sum(highest.values()), out.read(), err.read())


def _high_water(process: psutil.Process) -> int:
    # Linux keeps the peak itself, so none can slip between two samples.
    with suppress(OSError):
        for line in Path(f"/proc/{process.pid}/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) * 1024
    return process.memory_info().rss


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """Return the shortest time of several runs in seconds, and what the last run returned."""
    best = float("inf")
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        best = min(best, time.perf_counter() - started)
    return best, result


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def hardware() -> str:
    name = platform.processor()
    with suppress(OSError, IndexError):
        name = Path("/proc/cpuinfo").read_text().split("model name")[1].split("\n")[0].strip("\t: ")
    memory = psutil.virtual_memory().total / 2**30
    from numba.core.codegen import get_host_cpu_features

    features = get_host_cpu_features().split(",")
    vectors = [kind for kind in ("avx512f", "avx2", "neon") if f"+{kind}" in features]
    name += f" ({vectors[0].upper()})" if vectors else ""
    return (
        f"{name}, {psutil.cpu_count()} cores, {memory:.0f} GiB, Python {platform.python_version()}"
    )
