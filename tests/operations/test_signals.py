"""The real command, signalled when it has committed its first pass."""

import re
import shlex
import signal
import sys
from importlib import import_module

import numpy as np
import pytest

from mfdask.cli import shell
from tests.operations.helpers import CHUNKS, finished, invoke, with_fault
from tests.systems import WINDOWS

# In the package, the function of that name hides the module.
console = import_module("mfdask.cli.console")


def stopped(job, fault, *flags):
    """The command that a stopped job prints."""
    status, errors = finished(with_fault(fault, CHUNKS, job.words(*flags)))
    assert status == 75, errors
    *log, last = errors.splitlines()
    assert all(re.match(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d ", line) for line in log), errors
    assert job.left() == ["out.zarr.partial"]
    assert last.startswith("Stopped. To go on: ")
    return last.removeprefix("Stopped. To go on: ")


def test_the_printed_command_works_in_a_shell(job, expected):
    command = stopped(job, "SIGTERM", "--weights", "uniform: 3", "--overwrite", "--no-resume")
    status, errors = finished(command, shell=True)
    assert (status, "Resuming from" in errors) == (0, True), errors
    np.testing.assert_array_equal(job.labels(), expected)


@pytest.mark.parametrize(
    ("fault", "flags"),
    [
        ("SIGBREAK-stuck" if WINDOWS else "SIGUSR1-stuck", []),
        ("SIGINT", []),
        ("SIGINT", ["--scheduler", "processes"]),
    ],
    ids=["with a task that never ends", "Ctrl-C", "Ctrl-C on processes"],
)
def test_a_signal_stops_the_job(job, expected, fault, flags):
    words = shlex.split(stopped(job, fault, *flags), posix=not WINDOWS)[1:]
    assert words == job.words(*flags, "--resume")
    log = invoke(*job.words("--resume")).stderr
    assert ("Resuming from" in log, "pass 1," in log, "pass 2," in log) == (True, False, True)
    np.testing.assert_array_equal(job.labels(), expected)


def test_the_handlers_are_put_back(job):
    before = signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)
    invoke("info", "absent.npy")
    assert (signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)) == before


def test_the_command_to_resume_is_started_as_the_first_was(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["mfdask/__main__.py", "label", "--", "-a b.png", "o.zarr"])
    words = [sys.executable, "-m", "mfdask", "label", "--resume", "--", "-a b.png", "o.zarr"]
    printed = shlex.split(shell.resume_command(), posix=not WINDOWS)
    assert [word.strip('"') for word in printed] == words


def test_the_log_suits_a_batch_job(job, monkeypatch):
    monkeypatch.setattr(console, "_SECONDS_BETWEEN_LINES", -1)
    log = invoke(*job.words()).stderr
    assert all(re.match(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d \w", line) for line in log.splitlines())
    assert re.search(r"Iteration 5: entropy \S+, pass 1, \S+ M pixel updates/s, about .* left", log)
    assert re.search(r"Iterations 6-10, entropy \S+ 6 of 6 chunks, \S+ Mpixel/s, .* left", log)
    assert not invoke(*job.words("--overwrite", "--quiet")).stderr
