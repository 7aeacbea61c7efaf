"""Where readers unpack the formats that cannot be read a chunk at a time."""

import atexit
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_root: ContextVar[Path | None] = ContextVar("scratch", default=None)


def scratch_folder() -> Path:
    """A new, empty folder. It lasts until the job ends or, outside a job, until Python does."""
    root = _root.get()
    if root is not None:
        root.mkdir(exist_ok=True)
        return Path(tempfile.mkdtemp(dir=root))
    folder = tempfile.mkdtemp(prefix="mfdask-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


@contextmanager
def scratch_in(root: Path) -> Iterator[None]:
    """Make scratch folders in `root`, where a job's workers see them, and remove it afterwards."""
    token = _root.set(root)
    try:
        yield
    finally:
        _root.reset(token)
        shutil.rmtree(root, ignore_errors=True)
