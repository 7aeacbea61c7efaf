"""The command `mfdask`, with a fault at a chosen point: ``faulty.py FAULT N ARGUMENTS``.

SIGKILL strikes at the n-th change to a file. Other faults come with the n-th committed chunk, or
with the first finished group if the workers are other processes. A signal goes to the whole process
group, as from a terminal, or with `-parent` to the script that started the command; `pause` waits
for a line of input.

On Windows, SIGKILL stands for "End task" and SIGINT for Ctrl-C in the console.
"""

import ctypes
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


def after_chunks(number, fault):
    from mfdask.engine.distributed_executor import Distributed
    from mfdask.engine.executors import Threads

    abandoned = threading.Event()

    def strike():
        if fault == "pause":
            print("paused", flush=True)
            sys.stdin.readline()
        else:
            name, _, manner = fault.partition("-")
            send(name, to_parent=manner == "parent")
            # The job must not finish before it has seen the signal; a stuck one never goes on.
            while not (threading.Event() if manner == "stuck" else abandoned).wait(0.1):
                pass

    for kind in (Threads, Distributed):
        kind.abandon = lambda self, abandon=kind.abandon: (abandon(self), abandoned.set())
    if {"--scheduler", "--cluster"} & set(sys.argv):
        return faults.after_group(strike)
    return faults.stopping_after(number, strike)


if __name__ == "__main__":
    from mfdask.cli import main

    if sys.platform == "win32":
        # A test runner may ignore Ctrl-C, and its children inherit that.
        ctypes.windll.kernel32.SetConsoleCtrlHandler(None, False)
    fault, number = sys.argv[1], int(sys.argv[2])
    sys.argv[:3] = [str(Path(sysconfig.get_path("scripts"), "mfdask"))]
    with kill_at(number) if fault == "SIGKILL" else after_chunks(number, fault):
        main()
