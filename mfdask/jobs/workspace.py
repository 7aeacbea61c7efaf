"""The folder in which a job keeps its checkpoint, and builds its result: OUTPUT.partial.

OUTPUT itself appears only when it is whole, and what stood there goes only then.
"""

import logging
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mfdask.engine.storage import LITTER, Location, read_json, write_json
from mfdask.errors import InputError, about
from mfdask.io.results import FORMAT_VERSION, attributes_of, check_version
from mfdask.io.scratch import scratch_in
from mfdask.jobs import publishing
from mfdask.jobs.lock import LOCK, locked
from mfdask.jobs.publishing import PUBLISHING, REPLACED, check_replaceable

log = logging.getLogger(__name__)

SUFFIX = ".partial"
RECORD = "job.json"
_OURS = {RECORD, LOCK, "journal", "state", "input", "result", "export", REPLACED, PUBLISHING}


@dataclass
class Workspace:
    root: Location
    output: Location | None  # None: the caller takes the result from the workspace
    overwrite: bool
    resume: bool
    inputs: Sequence[Any] = ()

    @property
    def journal(self) -> Location:
        return self.root / "journal"

    @property
    def state(self) -> Location:
        return self.root / "state"

    @property
    def result(self) -> Location:
        return self.root / "result"

    @property
    def output_is_store(self) -> bool:
        """Whether the output is the whole result, and not one part in another format."""
        name = str(self.output).lower()
        return self.output is None or (name.endswith(".zarr") and not name.endswith(".ome.zarr"))

    @property
    def has_checkpoint(self) -> bool:
        return (self.root / RECORD).exists()

    def checkpoint(self, identity: Mapping[str, Any]) -> dict[str, Any] | None:
        """What `begin` recorded, if this job is to go on from there."""
        if not self.resume or not self.has_checkpoint:
            return None
        record: dict[str, Any] = read_json(self.root / RECORD)
        with about(self.root):
            check_version(record)
            if change := _change(record["identity"], identity):
                if self.overwrite:
                    return None
                raise InputError(
                    f"this checkpoint is of another job: {change}; to start anew, give --overwrite"
                )
        self._make_folders()
        log.info(f"Resuming from {self.root}.")
        return record

    def is_done(self, identity: Mapping[str, Any]) -> bool:
        """Whether OUTPUT is this very job's result, so that a requeued job has nothing to do."""
        if not (self.resume and self.output and self.output_is_store and self.output.exists()):
            return False
        if change := _change(attributes_of(self.output), identity):
            if self.overwrite:
                return False
            raise InputError(
                f"{self.output} is the result of another job: {change}; to replace it, give "
                "--overwrite"
            )
        log.info(f"{self.output} is finished already.")
        # The checkpoint may be that of another job, which is to replace this result.
        with suppress(FileNotFoundError, InputError):
            if not _change(read_json(self.root / RECORD)["identity"], identity):
                self.discard_checkpoint()
        return True

    def begin(self, identity: Mapping[str, Any], record: Mapping[str, Any]) -> None:
        """Start a checkpoint, in place of any other."""
        self.discard_checkpoint()
        self._make_folders()
        content = {"format_version": FORMAT_VERSION, "identity": identity, **record}
        write_json(self.root / RECORD, content)

    def _make_folders(self) -> None:
        if self.root.is_local:
            self.journal.path.mkdir(exist_ok=True)
            self.state.path.mkdir(exist_ok=True)

    def discard_checkpoint(self) -> None:
        # The record goes first, so that nobody resumes from what is half deleted.
        for part in (self.root / RECORD, self.journal, self.state, self.result):
            part.remove()

    def publish(self) -> None:
        """Make the finished store the output."""
        assert self.output is not None
        self._deliver([(self.result, self.output)])

    @contextmanager
    def exporting(self) -> Iterator[Path]:
        """A path to write an output that is not a store to. It and its side files then move."""
        assert self.output is not None
        folder, name = self.root / "export", self.output.path.name
        folder.remove()
        folder.path.mkdir()
        try:
            yield folder.path / name
            if (folder / name / "zarr.json").exists():
                publishing.sign(folder.path / name)
            beside = Location.of(self.output.path.parent)
            # The output itself comes last: where it is, its side files are too.
            names = sorted(folder.names(), key=lambda each: each == name)
            self._deliver([(folder / each, beside / each) for each in names])
        finally:
            shutil.rmtree(folder.path, ignore_errors=True)

    def _deliver(self, moves: list[tuple[Location, Location]]) -> None:
        if self.resume:
            # Other formats have no room to say which job wrote them, but their bytes do.
            moves = [(new, old) for new, old in moves if not publishing.are_equal(new, old)]
        for _, target in moves:
            _check_apart(target, self.inputs)
            check_replaceable(target, self.overwrite)
        for new, target in moves:
            publishing.put_in_place(new, target, self.root)
        if not moves:
            log.info(f"{self.output} was finished already.")
        self.discard_checkpoint()


def _change(before: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    for key, value in now.items():
        if before.get(key) != value:
            if key.endswith("_digest"):
                return f"the {key.removesuffix('_digest').replace('_', ' ')} has changed"
            return f"{key} was {before.get(key)}, and is now {value}"
    return ""


def _check_apart(output: Location, inputs: Sequence[Any]) -> None:
    def real(location: Location) -> str:
        return (os.path.realpath(location.url) if location.is_local else location.url) + "/"

    for given in inputs:
        theirs = real(Location.of(given))
        for ours in (real(output), real(Location(output.url + SUFFIX))):
            if ours.startswith(theirs) or theirs.startswith(ours):
                raise InputError(f"{output} would be written over or into the input {given}")


@contextmanager
def workspace(
    output: str | os.PathLike[str] | None,
    inputs: Sequence[Any],
    *,
    overwrite: bool = False,
    resume: bool = False,
) -> Iterator[Workspace]:
    """Claim the workspace of `output`. It is removed at the end unless it holds a checkpoint."""
    with ExitStack() as stack:
        if output is None:
            if resume:
                raise InputError("resume needs an output, beside which the checkpoint is kept")
            folder = tempfile.mkdtemp(prefix="mfdask-")
            stack.callback(shutil.rmtree, folder, ignore_errors=True)
            yield Workspace(Location(folder, durable=False), None, False, False)
            return
        target = Location.of(output)
        _check_apart(target, inputs)
        space = Workspace(Location(target.url + SUFFIX), target, overwrite, resume, inputs)
        try:
            _check_place(space.root, target)
            stack.enter_context(locked(space.root, lambda: _tidy(space)))
        except InputError:
            raise
        except Exception as error:
            # The clients of object stores have errors of their own.
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"{target} cannot be written: {cause}") from error
        publishing.recover(target, space.root)
        may_be_ours = not space.output_is_store or attributes_of(target).get("mfdask")
        if overwrite or not (resume and may_be_ours):
            check_replaceable(target, overwrite)
        if space.has_checkpoint and not (overwrite or resume):
            raise InputError(
                f"{space.root} holds an unfinished job; give --resume to go on with it, or "
                "--overwrite to start anew"
            )
        if target.is_local:
            (space.root / "input").remove()
            stack.enter_context(scratch_in(space.root.path / "input"))
        else:
            stack.enter_context(scratch_in(Path(tempfile.mkdtemp(prefix="mfdask-"))))
        yield space


def _check_place(root: Location, target: Location) -> None:
    if target.is_local and not target.path.parent.is_dir():
        raise InputError(f"{target}: the folder {target.path.parent} does not exist")
    if not target.is_local:
        key = target.url.partition("://")[2].partition("/")[2]
        if not key or set(key) & set("*["):
            # fsspec would take those characters for a pattern, and delete what matches it.
            raise InputError(f"{target}: give a bucket, and in it a name without * or [")
        with about(target):
            target.check_bucket()
    present = {name for name in root.names() if not LITTER.fullmatch(name)}
    is_file = root.is_local and root.exists() and not root.path.is_dir()
    if is_file or present - _OURS or (present and not present & {LOCK, RECORD}):
        raise InputError(f"{root} is in the way, and was not written by mfdask")


def _tidy(space: Workspace) -> None:
    if not space.has_checkpoint and not (space.root / PUBLISHING).exists():
        # The lock goes last: it is what shows that the rest is ours.
        for name in sorted(space.root.names(), key=lambda name: name == LOCK):
            if name in _OURS or LITTER.fullmatch(name):
                (space.root / name).remove()
