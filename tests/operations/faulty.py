"""The command `mfdask`, with a fault at a chosen point: ``faulty.py FAULT N ARGUMENTS``.

SIGKILL strikes at the n-th change to a file. Other faults come with the n-th committed window: a
signal goes to the whole process group, as from a terminal, or with `-parent` to the script that
started the command; `pause` waits for a line of input.
"""

import itertools
import os
import signal
import sys
import sysconfig
import threading
from pathlib import Path

from tests.operations import faults


def kill_at(number):
    def kill():
        os.kill(os.getpid(), signal.SIGKILL)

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
            os.kill(os.getppid() if manner == "parent" else 0, getattr(signal, name))
            # The job must not finish before it has seen the signal; a stuck one never goes on.
            (threading.Event() if manner == "stuck" else abandoned).wait()

    Journal.commit = faulty_commit
    for kind in (Threads, Distributed):
        kind.abandon = lambda self, abandon=kind.abandon: (abandon(self), abandoned.set())


if __name__ == "__main__":
    from mfdask.cli import main

    fault, number = sys.argv[1], int(sys.argv[2])
    sys.argv[:3] = [str(Path(sysconfig.get_path("scripts"), "mfdask"))]
    if fault == "SIGKILL":
        with kill_at(number):
            main()
    after_entry(number, fault)
    main()
