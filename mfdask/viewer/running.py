"""A job file that runs in a process of its own, so that it can be cancelled at any moment."""

import os
import re
import subprocess
import sys
import threading
from pathlib import Path

_TIME = re.compile(r"^[\d-]{10} [\d:]{8} ")
_CHUNKS = re.compile(r": (\d+) of (\d+) chunks")


class RunningJob:
    """``mfdask run`` on a file. It resumes a checkpoint of the same job, and replaces others."""

    def __init__(self, file: Path) -> None:
        self.line = "Starting…"  # the latest that the job has printed
        self.share = 0.0  # of the current stage that is done
        self.messages: list[str] = []  # its warnings and its error
        self.is_cancelled = False
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "mfdask", "run", str(file), "--resume", "--overwrite"],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            errors="replace",
            env=os.environ | {"MFDASK_EVERY_STEP": "1", "PYTHONIOENCODING": "utf-8"},
        )
        self._thread = threading.Thread(target=self._follow, daemon=True)
        self._thread.start()

    def _follow(self) -> None:
        with self._process as process:
            for text in process.stderr or ():
                self.line = line = _TIME.sub("", text.strip())
                if line.startswith(("Warning: ", "Error: ")):
                    self.messages.append(line)
                if match := _CHUNKS.search(line):
                    self.share = int(match[1]) / max(int(match[2]), 1)

    @property
    def status(self) -> int | None:
        """The exit status, or None while the job runs."""
        return None if self._thread.is_alive() else self._process.returncode

    def cancel(self) -> None:
        """Stop the job. Its checkpoint stays."""
        self.is_cancelled = True
        self._process.terminate()

    def wait(self) -> None:
        self._thread.join()
