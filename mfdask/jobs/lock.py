"""One job per output. The lock must not outlive a job that is killed."""

import errno
import json
import logging
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import psutil

from mfdask.engine.storage import Location
from mfdask.errors import InputError

log = logging.getLogger(__name__)

LOCK = "lock"
_RENEWAL, _LEASE, _GLANCE = 10.0, 60.0, 0.5


@contextmanager
def locked(folder: Location, last: Callable[[], None]) -> Iterator[None]:
    """Make and hold `folder`. `last` runs while it is still held; if it empties it, it goes."""
    if not folder.is_local:
        with _lease(folder, last):
            yield
        return
    folder.path.mkdir(exist_ok=True)
    try:
        with (folder.path / LOCK).open("a") as file:
            if _flock(file.fileno(), folder):
                try:
                    yield
                finally:
                    last()
                return
        with _lease(folder, last):
            yield
    finally:
        # Only now: NFS keeps a deleted file in its folder for as long as it is open.
        with suppress(OSError):
            folder.path.rmdir()


def _busy(folder: Location, who: str = "") -> InputError:
    return InputError(f"{folder} is in use by another job{who}; wait for it, or use another output")


def _flock(descriptor: int, folder: Location) -> bool:
    """Take the system's lock, which ends with the process. False where there is no such thing."""
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except ImportError:
        return False
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise _busy(folder) from None
        return False
    with suppress(FileNotFoundError):
        if os.path.samestat(os.fstat(descriptor), (folder.path / LOCK).stat()):
            return True
    # Its owner finished, and removed it, between our opening and our locking.
    raise _busy(folder)


@contextmanager
def _lease(folder: Location, last: Callable[[], None]) -> Iterator[None]:
    """A file that names its holder, who renews it. It ends when they fail to, or are seen dead."""
    file = folder / LOCK
    ours = {"host": socket.gethostname(), "pid": os.getpid(), "token": uuid.uuid4().hex}
    ours["born"] = psutil.Process().create_time()

    def renew(seconds: float = _LEASE) -> None:
        file.write(json.dumps(ours | {"until": time.time() + seconds}).encode())

    def keep() -> None:
        while not over.wait(_RENEWAL):
            # An object store's client has errors of its own, and the next try may succeed.
            with suppress(Exception):
                renew()

    if not (other := _living_holder(file)):
        renew()
        # Of two jobs that start together, the one that wrote last goes on.
        time.sleep(_GLANCE)
        other = _holder(file)
    if other and other["token"] != ours["token"]:
        raise _busy(folder, f" (process {other['pid']} on {other['host']})")
    over = threading.Event()
    keeper = threading.Thread(target=keep, name="mfdask-lease", daemon=True)
    keeper.start()
    try:
        yield
    finally:
        over.set()
        keeper.join()
        try:
            last()
        finally:
            with suppress(OSError):
                if (_holder(file) or ours)["token"] == ours["token"] and file.exists():
                    renew(0)


def _holder(file: Location) -> dict[str, Any] | None:
    with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        found = json.loads(file.read())
        if time.time() < found["until"]:
            return {key: found[key] for key in ("host", "pid", "born", "token", "until")}
    return None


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
