"""Deleting files on the job's workers, which would otherwise wait while the driver does it."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from mfdask.storage import disk
from mfdask.storage.location import Location
from mfdask.workers import current_workers, on_workers

# Deleting a file takes time in proportion to its size, and a smaller file counts as this size.
_BYTES_PER_NAME = 2**17
# Deleting fewer bytes than this takes less time than a call to a worker.
_LEAST_BYTES_PER_CALL = 2**24


def remove_on_workers(files: Sequence[Path]) -> None:
    """Delete a few local files that the workers can see."""
    size = sum(found.st_size for found in map(disk.status, files) if found)
    _remove_in_shares(Path(), list(map(str, files)), size)


def discard_files(folder: Location, names: Sequence[str], *, size: int = 0) -> None:
    """Delete these files in a folder, which take `size` bytes. A failure is only a warning."""
    try:
        if folder.is_local:
            _remove_in_shares(folder.path, names, size)
        else:
            folder.remove_objects(names)
    except Exception:
        # The workers may be gone, and each file that cannot be deleted must be named.
        for name in names:
            (folder / name).discard()


def discard_folder(folder: Location, *, size: int = 0) -> None:
    """Delete a folder or a file of about `size` bytes. A failure is only a warning."""
    if folder.is_local and disk.is_real_folder(folder.path):
        # What the workers leave is deleted below.
        with suppress(Exception):
            if _call_count(names := folder.walk(), size):
                _remove_in_shares(folder.path, names, size)
    folder.discard()


def discard_known(folder: Location, names: Sequence[str]) -> None:
    """Delete a folder. In distant storage, knowing the names in it saves listing them."""
    if folder.is_local:
        discard_folder(folder)
    else:
        discard_files(folder, names)


def _call_count(names: Sequence[str], size: int) -> int:
    worth = (size + len(names) * _BYTES_PER_NAME) // _LEAST_BYTES_PER_CALL
    # The driver sends the calls one after another, so more of them than this would save no time.
    return min(math.isqrt(worth), len(names), current_workers().count(0))


def _remove_in_shares(folder: Path, names: Sequence[str], size: int) -> None:
    if not (count := _call_count(names, size)):
        _remove(folder, names)
        return
    step = math.ceil(len(names) / count)
    shares = (names[start : start + step] for start in range(0, len(names), step))
    list(on_workers(partial(_remove, folder), shares, memory=0))


def _remove(folder: Path, names: Sequence[str]) -> None:
    for name in names:
        disk.remove(folder / name)
