"""Operations on a local disk that differ between operating systems."""

import errno
import os
import shutil
import stat
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# On Windows, a virus scanner or an indexer opens each new file for a moment. Until it closes the
# file, a rename or a delete fails with "access denied", "sharing violation" or "folder not empty".
_BUSY_ON_WINDOWS = (5, 32, 145)
_RETRY_SECONDS = (0.01, 0.05, 0.2, 0.5, 1.0, 2.0)
_ATTEMPTS_TO_REMOVE = 4
# Windows refuses a name such as *.tif, where other systems find no such file.
_INVALID_NAME_ON_WINDOWS = 123
# A lock on Windows blocks reading, so it is placed far beyond the end of the file.
_LOCKED_BYTE = 2**30


def _retry_while_busy(action: Callable[[], object]) -> None:
    """Call `action`, and try again for a few seconds while Windows says that a file is in use."""
    for seconds in _RETRY_SECONDS:
        try:
            action()
        except OSError as error:
            if getattr(error, "winerror", None) not in _BUSY_ON_WINDOWS:
                raise
            time.sleep(seconds)
        else:
            return
    action()


def rename(source: Path, target: Path) -> None:
    """Move a file or a folder in one step. A file replaces any file at `target`."""
    _retry_while_busy(lambda: source.replace(target))


def remove(path: Path) -> None:
    """Remove a file or a whole folder, if it is there. A link is never followed."""

    def attempt() -> None:
        if is_real_folder(path):
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)

    # A late worker may add or rename a file meanwhile.
    for attempts_left in reversed(range(_ATTEMPTS_TO_REMOVE)):
        try:
            _retry_while_busy(attempt)
            return
        except OSError as error:
            if not attempts_left or error.errno not in (errno.ENOENT, errno.ENOTEMPTY):
                raise


@contextmanager
def unless_absent() -> Iterator[None]:
    """Ignore an error that says that there is no such file."""
    try:
        yield
    except OSError as error:
        is_invalid = getattr(error, "winerror", None) == _INVALID_NAME_ON_WINDOWS
        if not (is_invalid or isinstance(error, FileNotFoundError | NotADirectoryError)):
            raise


def status(path: Path) -> os.stat_result | None:
    """Return the status of `path` itself, or None if it is absent. Any other failure is raised."""
    with unless_absent():
        return path.lstat()
    return None


def is_real_folder(path: Path) -> bool:
    """Return whether `path` is a folder, and neither a link to one nor a Windows junction."""
    found = status(path)
    if found is None or not stat.S_ISDIR(found.st_mode):
        return False
    return getattr(found, "st_reparse_tag", 0) != getattr(stat, "IO_REPARSE_TAG_MOUNT_POINT", -1)


def files_below(folder: Path | str, prefix: str = "") -> Iterator[tuple[str, os.DirEntry[str]]]:
    """Yield the relative name and the entry of every file below a folder, in a fixed order."""
    with unless_absent(), os.scandir(folder) as entries:
        for entry in sorted(entries, key=lambda each: each.name):
            if entry.is_dir(follow_symlinks=False):
                yield from files_below(entry.path, f"{prefix}{entry.name}/")
            else:
                yield prefix + entry.name, entry


def sync_file(path: Path) -> None:
    """Wait until the content of a file is on the disk."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def sync_folder(folder: Path) -> None:
    """Wait until the names in a folder are on the disk, so that a power cut undoes no rename."""
    if sys.platform == "win32":
        return  # Python cannot open a folder there.
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:
        return  # A folder can be writable without being readable.
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some network file systems cannot sync a folder.
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF):
            raise
    finally:
        os.close(descriptor)


def lies_in(inner: Path, outer: Path) -> bool:
    """Return whether `inner` is `outer` or lies below it, however the two are spelled.

    This asks the file system. Only it knows whether two names that differ in letter case or in
    Unicode form are the same file.
    """
    inner, outer = Path(os.path.realpath(inner)), Path(os.path.realpath(outer))
    if inner.is_relative_to(outer):
        return True
    wanted = _file_id(outer)
    return wanted is not None and any(_file_id(path) == wanted for path in (inner, *inner.parents))


def _file_id(path: Path) -> tuple[int, int] | None:
    """Return the device and the number that identify a file, or None if they are not known."""
    with suppress(OSError):
        found = path.stat()
        # Some network drives give every file the number 0.
        return (found.st_dev, found.st_ino) if found.st_ino else None
    return None


def try_lock(descriptor: int) -> bool:
    """Lock an open file until it is closed or the process ends.

    Return False if the file is locked already. Raise OSError if the file system has no locks.
    """
    try:
        if sys.platform == "win32":
            import msvcrt

            os.lseek(descriptor, _LOCKED_BYTE, os.SEEK_SET)
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            return False
        raise
    return True
