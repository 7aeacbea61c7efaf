"""Faults at the n-th change to the files in a folder, whoever makes it: mfdask, Zarr or shutil."""

import errno
import itertools
import os
import sys
import threading
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

_CHANGES = {"os.rename", "os.remove", "os.rmdir", "os.mkdir", "os.link"}
_active = []


class Crash(Exception):
    """The process has died. It changes no file any more, so no clean-up has an effect."""


def crash():
    raise Crash


def full_disk():
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@dataclass
class Injection:
    folder: str
    at: float
    fault: object
    spared: tuple
    events: list = field(default_factory=list)
    lock: object = field(default_factory=threading.Lock)

    def meet(self, event, path):
        # shutil.rmtree names files relative to a descriptor.
        if event in self.spared or (Path(path).is_absolute() and not path.startswith(self.folder)):
            return
        with self.lock:
            self.events.append((event, path))
            due = len(self.events) > self.at
        if due:
            self.fault()


def _audit(event, arguments):
    if _active and (event in _CHANGES or (event == "open" and arguments[2] & os.O_CREAT)):
        for injection in _active:
            injection.meet(event, str(arguments[0]))


sys.addaudithook(_audit)


@contextmanager
def injected(folder, at=float("inf"), fault=crash):
    """From the change numbered `at` on, every change fails; on a full disk, deleting does not."""
    spared = ("os.remove", "os.rmdir") if fault is full_disk else ()
    _active.append(Injection(str(folder), at, fault, spared))
    try:
        yield _active[-1]
    finally:
        _active.pop()


def is_of_chunks(reports):
    """Whether a journal entry is of chunks, and not a decision of the driver's."""
    return reports[0][0] != ()


@contextmanager
def after_group(action, skip=0):
    """Do `action` in the driver, when a checkpointed group ends after `skip` others have."""
    from mfdask.engine.runner import _Groups

    finish, seen = _Groups._finish, itertools.count()

    def noticed(groups, *arguments):
        if groups.work.value.name and next(seen) == skip:
            action()
        return finish(groups, *arguments)

    with mock.patch.object(_Groups, "_finish", noticed):
        yield


@contextmanager
def stopping_after(entries, action=crash):
    """Do `action` once the workers in this process have committed `entries` chunks."""
    from mfdask.engine.journal import Journal
    from mfdask.storage.transfers import finish_writes

    commit, seen, lock = Journal.commit, [], threading.Lock()

    def counted(journal, stage, reports, name):
        commit(journal, stage, reports, name)
        finish_writes()
        if not is_of_chunks(reports):
            return
        with lock:
            seen.append(stage)
            due = len(seen) == entries
        if due:
            action()

    Journal.commit = counted
    try:
        with mock.patch("mfdask.engine.journal._SECONDS_BETWEEN_ENTRIES", 0):
            yield seen
    finally:
        Journal.commit = commit
