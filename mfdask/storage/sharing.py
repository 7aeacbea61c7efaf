"""Local files that the driver shares with workers, which may run on other machines."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from mfdask.workers import current_workers, on_workers, using_workers

log = logging.getLogger(__name__)


def unseen_by_workers(paths: Sequence[Path]) -> Path | None:
    """Return the first of these files and folders that the job's workers cannot see, or None."""
    if current_workers().is_local or not paths:
        return None
    (theirs,) = on_workers(_descriptions, [paths], memory=0)
    compared = zip(paths, _descriptions(paths), theirs, strict=True)
    return next((path for path, ours, other in compared if ours != other), None)


def _descriptions(paths: Sequence[Path]) -> list[object]:
    """Return for each path a value that tells it from another machine's file of the same name."""
    descriptions: list[object] = []
    for path in paths:
        try:
            found = path.stat()
        except OSError:
            descriptions.append(None)
        else:
            descriptions.append("folder" if path.is_dir() else (found.st_size, found.st_mtime_ns))
    return descriptions


@contextmanager
def on_driver_unless_shared(paths: Sequence[Path]) -> Iterator[None]:
    """Keep the calls inside on the driver if the workers cannot see one of `paths`."""
    if (unseen := unseen_by_workers(paths)) is None:
        yield
        return
    log.info(f"The workers cannot see {unseen}, so this process does the work on it alone.")
    with using_workers(None):
        yield


def open_to_fill(path: Path, *, create: bool = False) -> BinaryIO:
    """Open a file to write some of its bytes, while other processes may be writing other bytes.

    The file is not emptied, since a call can run twice at once. It is opened for writing only, as a
    network file system may otherwise read whole pages and write them back.
    """
    flags = os.O_WRONLY | getattr(os, "O_BINARY", 0) | (os.O_CREAT if create else 0)
    return os.fdopen(os.open(path, flags, 0o666), "wb")
