"""The command `mfdask`, with a fault at a chosen point: ``faulty.py FAULT N ARGUMENTS``.

SIGKILL strikes at the n-th change to a file. Other faults come with the n-th committed window: a
signal goes to the whole process group, as from a terminal, or with `-parent` to the script that
started the command; `pause` waits for a line of input.

On Windows, SIGKILL stands for "End task" and SIGINT for Ctrl-C in the console.
"""

import ctypes
import itertools
import os
import signal
import sys
import sysconfig
import threading
from pathlib import Path

from tests.operations import faults


def kill():
    # Windows ends the process at once, whatever the number, and makes that its exit status.
    os.kill(os.getpid(), 9)


def send(name, *, to_parent):
    if sys.platform != "win32":
        os.kill(os.getppid() if to_parent else 0, getattr(signal, name))
    elif name == "SIGKILL":
        kill()
    elif name == "SIGINT":
        os.kill(0, signal.CTRL_C_EVENT)
    else:
        signal.raise_signal(getattr(signal, name))


def kill_at(number):
    return faults.injected(Path.cwd(), number, kill)


def after_entry(number, fault):
    from mfdask.engine.executors import Distributed, Threads
    from mfdask.engine.journal import Journal

    commit, entries, abandoned = Journal.commit, itertools.count(1), threading.Event()

    def faulty_commit(journal, stage, reports):
        commit(journal, stage, reports)
        if not faults.is_window(reports) or next(entries) != number:
            return
        if fault == "pause":
            print("paused", flush=True)
            sys.stdin.readline()
        else:
            name, _, manner = fault.partition("-")
            send(name, to_parent=manner == "parent")
            # The job must not finish before it has seen the signal; a stuck one never goes on.
            (threading.Event() if manner == "stuck" else abandoned).wait()

    Journal.commit = faulty_commit
    for kind in (Threads, Distributed):
        kind.abandon = lambda self, abandon=kind.abandon: (abandon(self), abandoned.set())


if __name__ == "__main__":
    from mfdask.cli import main

    if sys.platform == "win32":
        # A test runner may ignore Ctrl-C, and its children inherit that.
        ctypes.windll.kernel32.SetConsoleCtrlHandler(None, False)
    fault, number = sys.argv[1], int(sys.argv[2])
    sys.argv[:3] = [str(Path(sysconfig.get_path("scripts"), "mfdask"))]
    if fault == "SIGKILL":
        with kill_at(number):
            main()
    after_entry(number, fault)
    main()
