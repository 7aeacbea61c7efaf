"""A small job of six chunks and several passes, and ways to run and watch it."""

import logging
import os
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import xarray as xr
from click.testing import CliRunner
from distributed import LocalCluster, get_worker

import mfdask
from mfdask.cli import main
from tests.systems import WINDOWS

ROOT = Path(__file__).parents[2]
CHUNKS = 6
INPUTS = ["field.npy", "priors.npy"]
# Only a bound on hanging: a cold cache of compiled kernels on a loaded machine takes minutes.
PATIENCE = 600
# The exit status of a process that has met the fault SIGKILL.
KILLED = 9 if WINDOWS else -9


@dataclass(frozen=True)
class Job:
    folder: Path

    @property
    def output(self):
        return self.folder / "out.zarr"

    @property
    def partial(self):
        return self.folder / "out.zarr.partial"

    def copy_to(self, folder):
        for name in INPUTS:
            shutil.copy(self.folder / name, folder)
        return Job(folder)

    def run(self, field=None, **changes):
        usual = {"priors": self.folder / "priors.npy", "output": self.output, "workers": 1}
        usual |= {"chunks": 32, "iterations_per_pass": 5}
        field = self.folder / "field.npy" if field is None else field
        return mfdask.label(field, **usual | changes)

    def words(self, *more, output="out.zarr"):
        usual = "--priors priors.npy --chunks 32 --iterations-per-pass 5 --workers 1"
        return ["label", "field.npy", output, *usual.split(), *map(str, more)]

    def labels(self):
        return xr.open_zarr(self.output)["labels"].values

    def left(self):
        """What is in the folder besides the inputs."""
        return sorted({entry.name for entry in self.folder.iterdir()} - set(INPUTS))


def invoke(*words):
    return CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)


def contents(path):
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    return {f.relative_to(path).as_posix(): f.read_bytes() for f in files if f.is_file()}


def until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError("what the test waits for did not happen")
        time.sleep(0.05)
    return value


@contextmanager
def started(command, **options):
    """A process in a group of its own, with its output piped. None of the group outlives this."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # On Windows, Ctrl-C goes to all processes of a console, so the command gets a hidden one.
    apart = (
        {"creationflags": subprocess.CREATE_NO_WINDOW} if WINDOWS else {"start_new_session": True}
    )
    with subprocess.Popen(command, env=environment, **apart | pipes | options) as process:
        try:
            yield process
        finally:
            _kill_group(process)


def _kill_group(process):
    if not WINDOWS:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, 9)
    elif process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            for child in psutil.Process(process.pid).children(recursive=True):
                with suppress(psutil.NoSuchProcess):
                    child.kill()
        process.kill()


def finished(command, **options):
    """The exit status and standard error of a command."""
    with started(command, **options) as process:
        errors = process.communicate(timeout=PATIENCE)[1]
        return process.returncode, errors


def with_fault(fault, after, words):
    """The real command, which meets `fault` once it has committed `after` chunks."""
    return [sys.executable, str(Path(__file__).with_name("faulty.py")), fault, str(after), *words]


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def listening(processes):
    """The addresses that these processes listen on."""
    found = set()
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            found |= {c.laddr for c in process.net_connections() if c.status == "LISTEN"}
    return found


@contextmanager
def threaded_cluster(workers):
    """A scheduler and workers in this process, which talk over TCP all the same."""
    with LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        memory_limit=0,
        silence_logs=logging.CRITICAL,
    ) as cluster:
        yield cluster


def is_on(address):
    with suppress(ValueError):
        return get_worker().address == address
    return False
