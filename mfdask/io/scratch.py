"""Where readers unpack the formats that cannot be read a chunk at a time."""

import atexit
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

# Where the running job keeps scratch folders, and those that it has made.
_job: ContextVar[tuple[Path, list[Path]] | None] = ContextVar("scratch", default=None)


def scratch_folder() -> Path:
    """A new, empty folder. It lasts until the job ends or, outside a job, until Python does."""
    if job := _job.get():
        root, made = job
        root.mkdir(exist_ok=True)
        made.append(Path(tempfile.mkdtemp(dir=root)))
        return made[-1]
    folder = tempfile.mkdtemp(prefix="mfdask-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


@contextmanager
def scratch_in(root: Path) -> Iterator[None]:
    """Make scratch folders in `root`, where a job's workers see them, and remove them after."""
    made: list[Path] = []
    token = _job.set((root, made))
    try:
        yield
    finally:
        _job.reset(token)
        # A job that has taken the workspace over may have folders of its own in `root`.
        for folder in made:
            shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):
            root.rmdir()
