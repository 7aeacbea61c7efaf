"""Kill both jobs at seeded points, resume them, and compare with an unbroken run.

Each job is the real command in a process of its own. It gets SIGKILL at its n-th change to a file,
where n is drawn from all the changes of an unbroken run. The resumed job is killed too, up to three
times in all, and it gets another number of workers each time.
"""

import io
import multiprocessing
import os
import shutil
import signal
import tempfile
from collections.abc import Iterator
from contextlib import chdir, redirect_stdout
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import xarray as xr

from benchmarks.inputs import options
from benchmarks.measure import table
from mfdask.cli import main as command_line
from mfdask.engine import stores
from mfdask.io.results import open_result
from pipelines import generated
from tests.operations import faults

JOBS = {
    "label": "label colours.npy out.zarr --priors 4 --iterations-per-pass 4 --polish --soft",
    "grains": "grains map.npy out.zarr --symmetry m-3m",
}
_KILLS_PER_RUN = 3


def _run(words: list[str], kill_at: float, sharded: bool, changes: Any) -> None:
    with (
        redirect_stdout(io.StringIO()),
        mock.patch.object(stores, "_FEW_FILES", 2 if sharded else 1000),
        faults.injected(Path.cwd(), kill_at, lambda: os.kill(os.getpid(), signal.SIGKILL)) as seen,
    ):
        command_line([*words, "--chunks", "32", "--resume", "--quiet"], standalone_mode=False)
    changes.value = len(seen.events)


def _in_new_process(words: list[str], kill_at: float, *, sharded: bool) -> int | None:
    """Run a job. Return how many changes it made to files, or None if it was killed."""
    # The server has imported all libraries, and the job's process is a copy of it.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.inputs", "mfdask.api", "mfdask.cli.summary"])
    changes = context.Value("q", lock=False)
    process = context.Process(target=_run, args=(words, kill_at, sharded, changes))
    process.start()
    process.join()
    if process.exitcode not in (0, -signal.SIGKILL):
        raise RuntimeError(f"{words} failed with the status {process.exitcode}")
    return None if process.exitcode else changes.value


def killed_runs(name: str, kills: int, seed: int = 0) -> Iterator[tuple[int, bool]]:
    """Run a job in this folder until it has been killed so often.

    Yield for each run how often it was killed, and whether its result is that of an unbroken one.
    """
    np.save("colours.npy", generated.colours((96, 160), 12, 4, 0.2).field)
    np.save("map.npy", generated.orientations((96, 160), 40, 40, 0.5, unindexed=0.05).field)
    words = JOBS[name].split()
    count = _in_new_process(words, np.inf, sharded=False)
    expected = open_result("out.zarr").load()
    rng = np.random.default_rng(seed)
    while kills:
        shutil.rmtree("out.zarr")
        sharded, killed = bool(rng.integers(2)), 0
        while True:
            # Later kills come sooner, because less work is left.
            at = rng.integers(count >> killed) if killed < min(_KILLS_PER_RUN, kills) else np.inf
            workers = ["--workers", str(rng.integers(1, 4))]
            if _in_new_process(words + workers, at, sharded=sharded) is not None:
                break
            killed += 1
        kills -= killed
        yield killed, xr.Dataset.identical(open_result("out.zarr"), expected)


def main(arguments: list[str] | None = None) -> None:
    asked = options(__doc__, list(JOBS), arguments)
    rows = []
    for name in asked.only:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            kills, identical = zip(*killed_runs(name, 3 if asked.small else 100), strict=True)
        rows.append([name, sum(kills), len(kills), sum(identical)])
    table(["job", "kills", "runs", "runs with an identical result"], rows)


if __name__ == "__main__":
    main()
