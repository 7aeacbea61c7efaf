"""Scratch folders, into which readers unpack files that cannot be read a chunk at a time."""

import atexit
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from mfdask.errors import InputError
from mfdask.storage.deleting import remove_on_workers
from mfdask.storage.sharing import on_driver_unless_shared, unseen_by_workers
from mfdask.workers import Workers, current_workers, using_workers


@dataclass
class _JobScratch:
    """The scratch folders of the running job."""

    root: Path
    made: list[Path] = field(default_factory=list)
    is_checked: bool = False
    """Whether the workers are known to see `root`."""


_job_scratch: ContextVar[_JobScratch | None] = ContextVar("scratch", default=None)


def scratch_folder() -> Path:
    """Return a new, empty folder.

    It lasts until the job ends or, outside a job, until Python exits.
    """
    if job := _job_scratch.get():
        job.root.mkdir(exist_ok=True)
        job.made.append(Path(tempfile.mkdtemp(dir=job.root)))
        return job.made[-1]
    folder = tempfile.mkdtemp(prefix="mfdask-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def out_of_scratch_space(error: OSError, source: object) -> OSError:
    """Return the error for an input that does not fit into its scratch folder."""
    job = _job_scratch.get()
    place = job.root if job else f"{tempfile.gettempdir()} (TMPDIR)"
    return OSError(error.errno, f"unpacking {source} into {place} failed: {error.strerror}")


def check_scratch_is_shared() -> None:
    """Refuse to go on if the job has scratch folders that its workers cannot see."""
    job = _job_scratch.get()
    if job is None or job.is_checked or not job.made:
        return
    if unseen_by_workers(job.made[-1:]):
        raise InputError(
            f"the workers cannot see {job.root}, where the file is unpacked; give an output on a "
            "file system that they share or, for an output in an object store, set TMPDIR to a "
            "folder that they share"
        )
    job.is_checked = True


def opening_workers() -> Workers | None:
    """Return the workers for the work of opening an input, or None if the driver must do it."""
    # A dry run has no output, so its scratch folders are private. It must start no cluster either.
    is_private = _job_scratch.get() is None and not current_workers().is_local
    return None if is_private else current_workers()


@contextmanager
def unpacking_on_workers(source: Path | None) -> Iterator[None]:
    """Let the workers read a file into the scratch folders that have been made, if they can.

    `source` is None for data in memory, which would take longer to send than to unpack.
    """
    check_scratch_is_shared()
    with (
        using_workers(opening_workers() if source else None),
        on_driver_unless_shared([source] if source else []),
    ):
        yield


@contextmanager
def emptying_scratch() -> Iterator[None]:
    """Let the workers delete the files in the job's scratch folders, once the job has succeeded."""
    yield
    if job := _job_scratch.get():
        # The job is done even if its workers are gone, and `scratch_in` deletes what they leave.
        with suppress(Exception):
            remove_on_workers([file for folder in job.made for file in folder.glob("*")])


@contextmanager
def scratch_in(root: Path) -> Iterator[None]:
    """Put scratch folders into `root`, where a job's workers see them, and remove them on exit."""
    job = _JobScratch(root)
    token = _job_scratch.set(job)
    try:
        yield
    finally:
        _job_scratch.reset(token)
        # Only our own folders are removed, because another job may have taken over the workspace.
        for folder in job.made:
            shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):
            root.rmdir()
