"""One job per output. The lock must not outlive a job that is killed."""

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
from typing import IO, Any

import psutil

from mfdask.errors import InputError
from mfdask.storage import Location, disk

log = logging.getLogger(__name__)

LOCK = "lock"
# In seconds: between renewals of a lease, how long it lasts, and between looks at another's.
_RENEWAL, _LEASE, _GLANCE = 10.0, 60.0, 0.5


class Lock(ABC):
    """A job's hold on its workspace, which it can lose."""

    def __init__(self, folder: Location) -> None:
        self.folder, self.file = folder, folder / LOCK

    @abstractmethod
    def is_held(self) -> bool:
        """Return whether the workspace is still this job's."""

    @abstractmethod
    def release(self, *, remove: bool) -> None:
        """Let go of the workspace. With `remove`, delete the lock's file too."""

    def check(self) -> None:
        """Raise an error if this job may no longer write to the workspace."""
        if not self.is_held():
            raise InputError(
                f"this job has lost its lock on {self.folder}: another job has taken it over, or "
                "the folder was removed; this job stops, and changes nothing more there"
            )


@contextmanager
def locked(folder: Location, tidy: Callable[[], bool]) -> Iterator[Lock]:
    """Make and hold `folder`.

    `tidy` runs at the end if the folder is still held, and returns whether the folder can go.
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
        # Only now: NFS keeps a deleted file in its folder for as long as it is open.
        if folder.is_local:
            with suppress(OSError):
                folder.path.rmdir()


def _busy(folder: Location, who: str = "") -> InputError:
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
        lock = cls(folder, (folder.path / LOCK).open("ab"))
        try:
            taken = disk.try_lock(lock.opened.fileno())
        except OSError:
            lock.opened.close()
            return None
        # The last holder may have finished, and removed the file, since it was opened here.
        if taken and lock.is_held():
            return lock
        lock.opened.close()
        raise _busy(folder)

    def is_held(self) -> bool:
        found = disk.status(self.file.path)
        return found is not None and os.path.samestat(os.fstat(self.opened.fileno()), found)

    def release(self, *, remove: bool) -> None:
        with self.opened:
            if sys.platform == "win32":
                # Windows deletes no open file. That also protects the lock of the next job.
                self.opened.close()
            if remove:
                with suppress(PermissionError):
                    self.file.path.unlink()


class _Lease(Lock):
    """A file that names its holder, who renews it. It ends when they fail to, or are seen dead."""

    def __init__(self, folder: Location) -> None:
        super().__init__(folder)
        self.token, self.until, self.lost = uuid.uuid4().hex, 0.0, False
        if not (other := _living_holder(self.file)):
            self._write(_LEASE)
            # Of two jobs that start together, the one that wrote last goes on.
            time.sleep(_GLANCE)
            other = _holder(self.file)
        if other and other["token"] != self.token:
            raise _busy(folder, f" (process {other['pid']} on {other['host']})")
        self.over = threading.Event()
        self.keeper = threading.Thread(target=self._keep, name="mfdask-lease", daemon=True)
        self.keeper.start()

    def _write(self, seconds: float) -> None:
        until = time.time() + seconds
        holder = {"host": socket.gethostname(), "pid": os.getpid(), "token": self.token}
        holder |= {"born": psutil.Process().create_time(), "until": until}
        self.file.write(json.dumps(holder).encode())
        self.until = until

    def _keep(self) -> None:
        while not self.over.wait(_RENEWAL):
            # An object store's client has errors of its own, and the next try may succeed.
            with suppress(Exception):
                if self.is_held():
                    self._write(_LEASE)

    def is_held(self) -> bool:
        try:
            self.lost = self.lost or (_read_lease(self.file) or {}).get("token") != self.token
        except Exception:
            # Nobody else may take a lease that has not run out.
            if time.time() >= self.until:
                raise
        return not self.lost

    def release(self, *, remove: bool) -> None:
        self.over.set()
        self.keeper.join()
        # If this fails, the lease runs out by itself.
        with suppress(Exception):
            if self.is_held():
                self._write(0)
                if remove:
                    self.file.remove()


def _read_lease(file: Location) -> dict[str, Any] | None:
    with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        found = json.loads(file.read())
        return {key: found[key] for key in ("host", "pid", "born", "token", "until")}
    return None


def _holder(file: Location) -> dict[str, Any] | None:
    """Return the lease in `file`, unless it has run out."""
    lease = _read_lease(file)
    return lease if lease and time.time() < lease["until"] else None


def _living_holder(file: Location) -> dict[str, Any] | None:
    first = now = _holder(file)
    if first and first["host"] == socket.gethostname():
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(first["pid"])
            same = abs(process.create_time() - first["born"]) < 2
            return first if same and process.status() != psutil.STATUS_ZOMBIE else None
        return None
    if first:
        # A requeued job can start on another node while the lease of its killed self still runs.
        log.info(f"Waiting up to {_LEASE:.0f} s to see whether the job on {first['host']} lives.")
    while now and now == first:
        time.sleep(_GLANCE)
        now = _holder(file)
    return now
