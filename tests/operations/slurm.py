"""Stand-ins for SLURM's commands. A job is its real script, run at once on this machine."""

import os
import signal
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from tests.operations.helpers import is_alive

# A job's id is that of its process, and of its process group.
COMMANDS = {
    "sbatch": """
        script=$(mktemp "$here/XXXXXX.sh") && cp "$1" "$script"
        set -m
        bash "$script" >"$script.log" 2>&1 </dev/null &
        echo $! >>"$here/submitted"
        echo "Submitted batch job $!"
    """,
    "scancel": """
        echo "$1" >>"$here/cancelled"
        grep -qx "$1" "$here/submitted" && kill -KILL -- "-$1"
    """,
    "squeue": """
        for job in $(cat "$here/submitted"); do
            ps -o stat= -p "$job" | grep -qv Z && echo "$job"
        done
        true
    """,
    "scontrol": 'echo "$*" >>"$here/controlled"',
}

LOOPBACK = {
    "scheduler_options": {"host": "127.0.0.1"},
    "worker_extra_args": ["--host", "127.0.0.1"],
}


@dataclass(frozen=True)
class Slurm:
    folder: Path

    def install(self, name, body):
        file = self.folder / name
        file.write_text(f'#!/usr/bin/env bash\nhere=$(dirname "$0")\n{body}\n')
        file.chmod(0o755)

    def lines(self, name):
        file = self.folder / name
        return file.read_text().splitlines() if file.exists() else []

    def scripts(self):
        return [file.read_text() for file in self.folder.glob("*.sh")]

    def processes(self):
        """Those of all jobs that still run."""
        found = []
        for job in self.lines("submitted"):
            with suppress(psutil.NoSuchProcess):
                leader = psutil.Process(int(job))
                if any(str(self.folder) in word for word in leader.cmdline()):
                    found += [leader, *leader.children(recursive=True)]
        return list(filter(is_alive, found))

    def kill(self):
        for process in self.processes():
            with suppress(ProcessLookupError):
                os.kill(process.pid, signal.SIGKILL)
