"""Scratch folders, into which readers unpack files that cannot be read a chunk at a time."""

import atexit
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

# This holds the folder in which the running job keeps its scratch folders, and a list of them.
_job_scratch: ContextVar[tuple[Path, list[Path]] | None] = ContextVar("scratch", default=None)


def scratch_folder() -> Path:
    """Return a new, empty folder.

    It lasts until the job ends or, outside a job, until Python exits.
    """
    if job := _job_scratch.get():
        root, made = job
        root.mkdir(exist_ok=True)
        made.append(Path(tempfile.mkdtemp(dir=root)))
        return made[-1]
    folder = tempfile.mkdtemp(prefix="mfdask-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


@contextmanager
def scratch_in(root: Path) -> Iterator[None]:
    """Put scratch folders into `root`, where a job's workers see them, and remove them on exit."""
    made: list[Path] = []
    token = _job_scratch.set((root, made))
    try:
        yield
    finally:
        _job_scratch.reset(token)
        # Only our own folders are removed, because another job may have taken over the workspace.
        for folder in made:
            shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):
            root.rmdir()
