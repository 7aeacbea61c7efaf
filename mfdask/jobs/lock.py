"""One job per output. The lock must not outlive a job that is killed."""

import errno
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import psutil

from mfdask.engine.storage import Location
from mfdask.errors import InputError

LOCK = "lock"
_RENEWAL, _LEASE = 15, 60


@contextmanager
def locked(folder: Location, last: Callable[[], None]) -> Iterator[None]:
    """Make and hold `folder`. `last` runs while it is still held, and may remove it."""
    if folder.is_local:
        folder.path.mkdir(exist_ok=True)
        with (folder.path / LOCK).open("a") as file:
            if _flock(file.fileno(), folder):
                try:
                    yield
                finally:
                    last()
                return
    with _lease(folder, last):
        yield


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
    if not os.fstat(descriptor).st_nlink:
        # Its owner finished, and removed it, between our opening and our locking.
        raise _busy(folder)
    return True


@contextmanager
def _lease(folder: Location, last: Callable[[], None]) -> Iterator[None]:
    """A file that names its holder, who renews it. It ends when they fail to, or are seen dead."""
    file = folder / LOCK
    ours = {"host": socket.gethostname(), "pid": os.getpid(), "token": uuid.uuid4().hex}

    def holder() -> dict[str, object] | None:
        with suppress(FileNotFoundError, ValueError):
            found = json.loads(file.read())
            dead = found["host"] == ours["host"] and not psutil.pid_exists(found["pid"])
            if not dead and time.time() < found["until"]:
                return dict(found)
        return None

    def renew(seconds: float = _LEASE) -> None:
        file.write(json.dumps(ours | {"until": time.time() + seconds}).encode())

    def keep() -> None:
        while not over.wait(_RENEWAL):
            with suppress(OSError):
                renew()

    if not (other := holder()):
        renew()
        # Of two jobs that start together, the one that wrote last goes on.
        time.sleep(0.5)
        other = holder()
    if other and other["token"] != ours["token"]:
        who = (
            f" (process {other['pid']} on {other['host']}; if it is dead, this ends in {_LEASE} s)"
        )
        raise _busy(folder, who)
    over = threading.Event()
    keeper = threading.Thread(target=keep, name="mfdask-lease", daemon=True)
    keeper.start()
    try:
        yield
    finally:
        over.set()
        keeper.join()
        with suppress(OSError):
            renew(0)
        last()
