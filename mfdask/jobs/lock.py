"""The lock that lets only one job at a time write an output.

A killed job must not leave its lock behind. So the lock is a lease: a file that is valid for a
minute, and that its holder keeps renewing. Where the operating system has locks, the file is locked
too. That tells at once whether a job on this machine is alive, but may not reach other machines.
"""

import json
import logging
import os
import socket
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import IO, Any

import psutil

from mfdask.errors import InputError
from mfdask.storage import Location, disk

log = logging.getLogger(__name__)

LOCK = "lock"
_RENEWAL_SECONDS = 10.0  # between two renewals of a lease
_LEASE_SECONDS = 60.0  # how long a lease is valid after a renewal
_LEASE_BYTES = 512  # A lease is padded to this length, so that a renewal covers it wholly.
_POLL_SECONDS = 0.5  # between two readings of another job's lease


def _lost_error(folder: Location) -> InputError:
    return InputError(
        f"this job has lost its lock on {folder}: another job has taken it over, or the folder "
        "was removed; this job stops, and changes nothing more there"
    )


@contextmanager
def locked(folder: Location, tidy: Callable[[], bool]) -> Iterator["Lock"]:
    """Make `folder`, and hold its lock.

    `tidy` runs at the end if the lock is still held. It returns whether the folder can be removed.
    """
    folder.make_folder()
    try:
        lock = Lock(folder)
        remove = False
        try:
            yield lock
        finally:
            try:
                remove = lock.is_held() and tidy()
            finally:
                lock.release(remove=remove)
    finally:
        # This comes last, because NFS keeps a deleted file in its folder for as long as it is open.
        if folder.is_local:
            with suppress(OSError):
                folder.path.rmdir()


def _in_use_error(folder: Location, who: str = "") -> InputError:
    return InputError(f"{folder} is in use by another job{who}; wait for it, or use another output")


class Lock:
    """A job's hold on its workspace, which it loses if it does not renew it in time."""

    def __init__(self, folder: Location) -> None:
        self.folder, self.file = folder, folder / LOCK
        self.token = uuid.uuid4().hex
        self.until = 0.0
        self.lost = False
        self.opened = _with_system_lock(self.file)
        try:
            self._take()
        except BaseException:
            if self.opened:
                self.opened.close()
            raise
        self.stop_renewing = threading.Event()
        self.renewer = threading.Thread(
            target=self._keep_renewing, name="mfdask-lease", daemon=True
        )
        self.renewer.start()

    def _take(self) -> None:
        other = _lease_of_live_job(self.file, is_free_here=self.opened is not None)
        if not other:
            self._write(_LEASE_SECONDS)
            if not self.opened:
                # Of two jobs that start together, the one that wrote last goes on.
                time.sleep(_POLL_SECONDS)
            other = _valid_lease(self.file)
        if other and other["token"] != self.token:
            raise _in_use_error(self.folder, f" (process {other['pid']} on {other['host']})")

    def _write(self, seconds: float) -> None:
        """Write the lease, valid for this time from now."""
        until = time.time() + seconds
        holder = {"host": socket.gethostname(), "pid": os.getpid(), "token": self.token}
        holder |= {"born": psutil.Process().create_time(), "until": until}
        content = json.dumps(holder).encode().ljust(_LEASE_BYTES)
        if self.opened:
            self.opened.seek(0)
            self.opened.write(content)
            os.fsync(self.opened.fileno())
        else:
            self.file.write(content)
        self.until = until

    def _keep_renewing(self) -> None:
        while not self.stop_renewing.wait(_RENEWAL_SECONDS):
            # An object store's client has errors of its own, and the next try may succeed.
            with suppress(Exception):
                if self.is_held():
                    self._write(_LEASE_SECONDS)

    def is_held(self) -> bool:
        """Return whether the workspace is still this job's."""
        try:
            # A lease that is read while it is renewed in place can be torn, but its token stays.
            self.lost = self.lost or self.token.encode() not in self.file.read()
        except FileNotFoundError:
            self.lost = True
        except Exception:
            # Nobody else may take a lease that has not run out.
            if time.time() >= self.until:
                raise
        return not self.lost

    def check(self) -> None:
        """Raise an error if this job may no longer write to the workspace."""
        if not self.is_held():
            raise _lost_error(self.folder)

    def release(self, *, remove: bool) -> None:
        """Release the workspace. With `remove`, delete the lock's file too."""
        self.stop_renewing.set()
        self.renewer.join()
        # If this fails, the lease runs out by itself.
        with self.opened or nullcontext(), suppress(Exception):
            if not self.is_held():
                return
            if not self.opened:
                self._write(0)
            else:
                self.opened.truncate(0)
                if sys.platform == "win32":
                    # Windows cannot delete an open file. So the next job's lock is safe from us.
                    self.opened.close()
            if remove:
                self.file.remove_file()


def _with_system_lock(file: Location) -> IO[bytes] | None:
    """Open a file and lock it until it is closed. Return None where there are no such locks."""
    if not file.is_local:
        return None
    flags = os.O_RDWR | os.O_CREAT | getattr(os, "O_BINARY", 0)
    opened = os.fdopen(os.open(file.path, flags, 0o666), "r+b", buffering=0)
    try:
        taken = disk.try_lock(opened.fileno())
    except OSError:
        opened.close()
        return None
    # The last holder may have finished, and removed the file, since it was opened here.
    found = disk.status(file.path)
    if taken and found and os.path.samestat(os.fstat(opened.fileno()), found):
        return opened
    opened.close()
    raise _in_use_error(file.parent)


def _read_lease(file: Location) -> dict[str, Any] | None:
    """Return the lease in `file`, or None if the file is absent or holds no lease."""
    with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        found = json.loads(file.read())
        return {key: found[key] for key in ("host", "pid", "born", "token", "until")}
    return None


def _valid_lease(file: Location) -> dict[str, Any] | None:
    """Return the lease in `file`, unless it has run out."""
    lease = _read_lease(file)
    return lease if lease and time.time() < lease["until"] else None


def _lease_of_live_job(file: Location, *, is_free_here: bool) -> dict[str, Any] | None:
    """Return the lease in `file` if its job is still running, and otherwise None.

    A process on this machine is looked up, unless a system lock has shown the file `is_free_here`.
    A job on another machine is alive if it renews its lease, so this waits for that or for its end.
    """
    first = now = _valid_lease(file)
    if first and first["host"] == socket.gethostname():
        if is_free_here:
            return None
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(first["pid"])
            # The id of a dead process may have gone to a new one.
            same = abs(process.create_time() - first["born"]) < 2
            return first if same and process.status() != psutil.STATUS_ZOMBIE else None
        return None
    if first:
        # A requeued job can start on another node while the lease of its killed run is valid.
        log.info(
            f"Waiting up to {_LEASE_SECONDS:.0f} s to see whether the job on {first['host']} that "
            "holds the lock is still running."
        )
    while now and now == first:
        time.sleep(_POLL_SECONDS)
        now = _valid_lease(file)
    return now
