"""The folder in which a job keeps its checkpoint, and builds its result: OUTPUT.partial.

OUTPUT itself appears only when it is whole, and what stood there goes only then.
"""

import logging
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mfdask.engine.storage import Location, read_json, write_json
from mfdask.errors import InputError, about
from mfdask.io.results import FORMAT_VERSION, attributes_of, check_version
from mfdask.io.scratch import scratch_in
from mfdask.jobs.lock import LOCK, locked

log = logging.getLogger(__name__)

SUFFIX = ".partial"
RECORD = "job.json"
_OURS = {RECORD, LOCK, "journal", "state", "input", "result", "export", "replaced"}


@dataclass
class Workspace:
    root: Location
    output: Location | None  # None: the caller takes the result from the workspace
    overwrite: bool
    resume: bool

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
                raise InputError(f"this checkpoint is of another job: {change}; {_START_ANEW}")
        log.info(f"Resuming from {self.root}.")
        return record

    def is_done(self, identity: Mapping[str, Any]) -> bool:
        """Whether OUTPUT is this very job's result, so that a requeued job has nothing to do."""
        if not self.resume or self.output is None or not self.output.exists():
            return False
        change = _change(attributes_of(self.output), identity)
        if change and not self.overwrite:
            raise InputError(f"{self.output} is the result of another job: {change}; {_START_ANEW}")
        if not change:
            log.info(f"{self.output} is finished already.")
            self.discard_checkpoint()
        return not change

    def begin(self, identity: Mapping[str, Any], record: Mapping[str, Any]) -> None:
        """Start a checkpoint, in place of any other."""
        self.discard_checkpoint()
        if self.root.is_local:
            self.journal.path.mkdir()
            self.state.path.mkdir()
        content = {"format_version": FORMAT_VERSION, "identity": identity, **record}
        write_json(self.root / RECORD, content)

    def discard_checkpoint(self) -> None:
        # The record goes first, so that nobody resumes from what is half deleted.
        for part in (self.root / RECORD, self.journal, self.state, self.result):
            part.remove()

    def publish(self) -> None:
        """Make the finished store the output."""
        assert self.output is not None
        check_replaceable(self.output, self.overwrite)
        if self.output.is_local:
            self._move(self.result.path, self.output.path)
        else:
            self._copy(self.output)
        self.discard_checkpoint()

    @contextmanager
    def exporting(self) -> Iterator[Path]:
        """A path to write an output that is not a store to. It and its side files then move."""
        assert self.output is not None
        folder = self.root / "export"
        folder.remove()
        folder.path.mkdir()
        yield folder.path / self.output.path.name
        files = sorted(folder.path.iterdir(), key=lambda file: file.name == self.output.path.name)  # type: ignore[union-attr]
        for file in files:
            check_replaceable(Location.of(self.output.path.with_name(file.name)), self.overwrite)
        for file in files:
            self._move(file, self.output.path.with_name(file.name))
        self.discard_checkpoint()

    def _move(self, new: Path, target: Path) -> None:
        if not target.is_dir():
            new.replace(target)
            return
        aside = self.root / "replaced"
        aside.remove()
        target.rename(aside.path)
        try:
            new.rename(target)
        except BaseException:
            aside.path.rename(target)
            raise

    def _copy(self, output: Location) -> None:
        # An object store cannot rename. The root's metadata comes last, and with it the result.
        files, prefix = output.files, output.files._strip_protocol(self.result.url)
        names = [name[len(prefix) + 1 :] for name in files.find(self.result.url)]
        names.remove("zarr.json")
        (self.root / "replaced").write(b"")
        (output / "zarr.json").remove()
        output.remove()
        for run in (names, ["zarr.json"]):
            files.copy([(self.result / n).url for n in run], [(output / n).url for n in run])


_START_ANEW = "to start anew, give --overwrite"


def _change(before: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    for key, value in now.items():
        if before.get(key) != value:
            if key.endswith("_digest"):
                return f"the {key.removesuffix('_digest').replace('_', ' ')} has changed"
            return f"{key} was {before.get(key)}, and is now {value}"
    return ""


def check_replaceable(output: Location, overwrite: bool) -> None:
    """Refuse an existing output unasked, and a folder with anything in it that is not ours."""
    if not output.exists():
        return
    if not overwrite:
        raise InputError(f"{output} exists already; give --overwrite to replace it")
    if output.is_local and output.path.is_file() and output.path.suffix.lower() != ".zarr":
        return
    names = set(output.names())
    if names and not attributes_of(output).get("mfdask"):
        raise InputError(f"{output} was not written by mfdask, so --overwrite leaves it alone")
    if (
        strangers := names
        - set(attributes_of(output).get("contents", ()))
        - {"zarr.json", ".DS_Store"}
    ):
        raise InputError(
            f"{output} holds {min(strangers)}, which mfdask did not write; move it first"
        )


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
            yield Workspace(Location.of(folder), None, False, False)
            return
        target = Location.of(output)
        _check_apart(target, inputs)
        space = Workspace(Location(target.url + SUFFIX), target, overwrite, resume)
        _check_claim(space, target)
        stack.enter_context(locked(space.root, lambda: _tidy(space)))
        if space.has_checkpoint and not (overwrite or resume):
            raise InputError(
                f"{space.root} holds an unfinished job; give --resume to go on with it, or "
                "--overwrite to start anew"
            )
        if target.is_local:
            (space.root / "input").remove()
            stack.enter_context(scratch_in(space.root.path / "input"))
        yield space


def _check_claim(space: Workspace, target: Location) -> None:
    if target.is_local and not target.path.parent.is_dir():
        raise InputError(f"{target}: the folder {target.path.parent} does not exist")
    present = {name for name in space.root.names() if not name.startswith(".")}
    if present - _OURS or (present and not present & {LOCK, RECORD}):
        raise InputError(f"{space.root} is in the way, and was not written by mfdask")
    if "replaced" in present and space.has_checkpoint:
        # A job was killed while it put its result in place.
        if not target.is_local and not attributes_of(target):
            target.remove()
        elif target.is_local and not target.exists():
            (space.root / "replaced").path.rename(target.path)
    if not (space.resume and not space.overwrite and attributes_of(target).get("mfdask")):
        check_replaceable(target, space.overwrite)


def _tidy(space: Workspace) -> None:
    if not space.has_checkpoint:
        for name in space.root.names():
            if name != LOCK:
                (space.root / name).remove()
        space.root.remove()
