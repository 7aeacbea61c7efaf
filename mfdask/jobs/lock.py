"""The lock that lets only one job at a time write an output.

A killed job must not leave its lock behind. So the lock is the operating system's where there is
one, and elsewhere a lease: a file that is valid for a minute, and that its holder keeps renewing.
"""

import json
import logging
import os
import socket
import sys
import threading
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO, Any

import psutil

from mfdask.errors import InputError
from mfdask.storage import Location, disk

log = logging.getLogger(__name__)

LOCK = "lock"
_RENEWAL_SECONDS = 10.0  # between two renewals of a lease
_LEASE_SECONDS = 60.0  # how long a lease is valid after a renewal
_POLL_SECONDS = 0.5  # between two readings of another job's lease


class Lock(ABC):
    """A job's hold on its workspace, which it can lose."""

    def __init__(self, folder: Location) -> None:
        self.folder, self.file = folder, folder / LOCK
        self.token = uuid.uuid4().hex  # The lock's file holds this for as long as the job runs.

    @abstractmethod
    def is_held(self) -> bool:
        """Return whether the workspace is still this job's."""

    @abstractmethod
    def release(self, *, remove: bool) -> None:
        """Release the workspace. With `remove`, delete the lock's file too."""

    def check(self) -> None:
        """Raise an error if this job may no longer write to the workspace."""
        if not self.is_held():
            raise _lost_error(self.folder)


@dataclass(frozen=True)
class LockCheck:
    """The call with which a worker makes sure that its job still holds the lock, if it has one."""

    file: Location | None = None
    token: str = ""

    def __call__(self) -> None:
        if self.file is None:
            return
        try:
            content = self.file.read()
        except FileNotFoundError:
            content = b""
        except Exception:
            return  # A store that cannot be reached fails the next write, with a clearer error.
        if self.token.encode() not in content:
            raise _lost_error(self.file.parent)


def _lost_error(folder: Location) -> InputError:
    return InputError(
        f"this job has lost its lock on {folder}: another job has taken it over, or the folder "
        "was removed; this job stops, and changes nothing more there"
    )


@contextmanager
def locked(folder: Location, tidy: Callable[[], bool]) -> Iterator[Lock]:
    """Make `folder`, and hold its lock.

    `tidy` runs at the end if the lock is still held. It returns whether the folder can be removed.
    """
    folder.make_folder()
    try:
        lock = _SystemLock.take(folder) or _Lease(folder)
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


class _SystemLock(Lock):
    """The operating system's lock on a file, which ends with the process."""

    def __init__(self, folder: Location, opened: IO[bytes]) -> None:
        super().__init__(folder)
        self.opened = opened

    @classmethod
    def take(cls, folder: Location) -> "_SystemLock | None":
        """Return the lock, or None where the file system has no locks."""
        if not folder.is_local:
            return None
        lock = cls(folder, (folder.path / LOCK).open("ab", buffering=0))
        try:
            taken = disk.try_lock(lock.opened.fileno())
        except OSError:
            lock.opened.close()
            return None
        # The last holder may have finished, and removed the file, since it was opened here.
        if taken and lock.is_held():
            # Workers of a killed job may still run. They stop when they find another token.
            try:
                lock.opened.truncate(0)
                lock.opened.write(lock.token.encode())
                os.fsync(lock.opened.fileno())
            except BaseException:
                lock.opened.close()
                raise
            return lock
        lock.opened.close()
        raise _in_use_error(folder)

    def is_held(self) -> bool:
        found = disk.status(self.file.path)
        return found is not None and os.path.samestat(os.fstat(self.opened.fileno()), found)

    def release(self, *, remove: bool) -> None:
        with self.opened:
            with suppress(OSError):
                self.opened.truncate(0)
            if sys.platform == "win32":
                # Windows cannot delete an open file. So the next job's lock is safe from us too.
                self.opened.close()
            if remove:
                with suppress(PermissionError):
                    self.file.path.unlink()


class _Lease(Lock):
    """A lock for places without system locks: a file that names the job that holds it.

    The lease ends if the job does not renew it in time, or if its process is seen to be dead.
    """

    def __init__(self, folder: Location) -> None:
        super().__init__(folder)
        self.until = 0.0
        self.lost = False
        if not (other := _lease_of_live_job(self.file)):
            self._write(_LEASE_SECONDS)
            # Of two jobs that start together, the one that wrote last goes on.
            time.sleep(_POLL_SECONDS)
            other = _valid_lease(self.file)
        if other and other["token"] != self.token:
            raise _in_use_error(folder, f" (process {other['pid']} on {other['host']})")
        self.stop_renewing = threading.Event()
        self.renewer = threading.Thread(
            target=self._keep_renewing, name="mfdask-lease", daemon=True
        )
        self.renewer.start()

    def _write(self, seconds: float) -> None:
        """Write the lease, which ends `seconds` from now."""
        until = time.time() + seconds
        holder = {"host": socket.gethostname(), "pid": os.getpid(), "token": self.token}
        holder |= {"born": psutil.Process().create_time(), "until": until}
        self.file.write(json.dumps(holder).encode())
        self.until = until

    def _keep_renewing(self) -> None:
        while not self.stop_renewing.wait(_RENEWAL_SECONDS):
            # An object store's client has errors of its own, and the next try may succeed.
            with suppress(Exception):
                if self.is_held():
                    self._write(_LEASE_SECONDS)

    def is_held(self) -> bool:
        try:
            self.lost = self.lost or (_read_lease(self.file) or {}).get("token") != self.token
        except Exception:
            # Nobody else may take a lease that has not run out.
            if time.time() >= self.until:
                raise
        return not self.lost

    def release(self, *, remove: bool) -> None:
        self.stop_renewing.set()
        self.renewer.join()
        # If this fails, the lease runs out by itself.
        with suppress(Exception):
            if self.is_held():
                self._write(0)
                if remove:
                    self.file.remove()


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


def _lease_of_live_job(file: Location) -> dict[str, Any] | None:
    """Return the lease in `file` if its job is still running, and otherwise None.

    A process on this machine is looked up. A job on another machine is alive if it renews its
    lease, so this waits until the lease is renewed or runs out.
    """
    first = now = _valid_lease(file)
    if first and first["host"] == socket.gethostname():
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
