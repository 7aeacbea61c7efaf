"""The workspace is the folder OUTPUT.partial, where a job keeps its checkpoint and its result.

OUTPUT itself appears only when it is complete. An older output is removed only then.

A worker can freeze, and wake long after its job has ended. So workers write only below folders
whose names no other job ever uses. Runs that resume one checkpoint share its folder, and write the
same bytes under the same names. Only the driver writes OUTPUT and the files at the top.
"""

import logging
import os
import re
import shutil
import tempfile
import uuid
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mfdask.errors import InputError, about
from mfdask.io.netcdf_files import is_netcdf
from mfdask.io.results import FORMAT_VERSION, attributes_of, check_version, open_result
from mfdask.io.scratch import scratch_in
from mfdask.jobs import publishing
from mfdask.jobs.identity import Identity, identity_of_checkpoint, identity_of_result
from mfdask.jobs.lock import LOCK, Lock, locked
from mfdask.jobs.publishing import PUBLISHING, REPLACED, check_replaceable
from mfdask.storage import Location, is_clutter
from mfdask.storage.checksummed import read_json, write_json
from mfdask.storage.deleting import discard_folder
from mfdask.storage.input_files import InputFiles, collecting_inputs
from mfdask.storage.paths import LONGEST_NAME

log = logging.getLogger(__name__)

SUFFIX = ".partial"
JOB_RECORD = "job.json"
_JOB_FOLDER = re.compile(r"(job|copy)-[0-9a-f]{12}")
# Earlier releases wrote these folders at the top.
_OLD_FOLDERS = {"journal", "state", "result", "export", "copying"}
_OUR_NAMES = {JOB_RECORD, LOCK, "input", REPLACED, PUBLISHING, *_OLD_FOLDERS}
_draft: ContextVar[Location | None] = ContextVar("draft", default=None)


def workspace_of(output: Location) -> Location:
    """Return where the job that writes `output` keeps its checkpoint."""
    name = os.fsencode(output.name)
    if output.is_local and len(name) + len(SUFFIX) > LONGEST_NAME:
        return output.parent / f"{output.name[:48]}-{zlib.crc32(name):08x}{SUFFIX}"
    return Location(output.url + SUFFIX)


def new_folder_name(kind: str = "job") -> str:
    return f"{kind}-{uuid.uuid4().hex[:12]}"


def _is_ours(name: str) -> bool:
    return name in _OUR_NAMES or bool(_JOB_FOLDER.fullmatch(name))


def _identity_of_result(output: Location) -> dict[str, Any]:
    return identity_of_result(open_result(output.url))


@dataclass
class Workspace:
    """The folder of one job, and the rules for resuming from it and replacing the output."""

    root: Location
    output: Location | None  # None if the caller takes the result from the workspace
    overwrite: bool
    resume: bool
    inputs: Sequence[Location]  # as the user named them
    input_files: InputFiles  # what the readers have opened, side files included
    lock: Lock | None = None  # a temporary workspace and a draft need none
    # The name of the folder with the checkpoint's files. It is empty if they lie in `root` itself,
    # as those of format versions 1 and 2 do.
    folder_name: str = field(default_factory=new_folder_name)
    is_resumed: bool = False
    keeps_checkpoint: bool = True  # if not, only the finished output must reach the disk
    _copies_name: str | None = None

    def check_no_overlap(self, inputs: Sequence[Any]) -> None:
        """Refuse an output that would harm these files, which a pattern or a folder stood for."""
        if self.output:
            _check_no_overlap(self.output, list(map(Location.of, inputs)))

    def check_lock(self) -> None:
        """Raise an error if another job has taken this workspace over."""
        if self.lock:
            self.lock.check()

    @property
    def folder(self) -> Location:
        folder = self.root / self.folder_name if self.folder_name else self.root
        return folder if self.keeps_checkpoint else Location(folder.url, durable=False)

    @property
    def journal(self) -> Location:
        """The folder that records which chunks are done."""
        return self.folder / "journal"

    @property
    def state(self) -> Location:
        """The folder for the files that tasks write for later stages."""
        return self.folder / "state"

    @property
    def result(self) -> Location:
        """The Zarr store in which the result is built."""
        return self.folder / "result"

    def folder_for_copies(self) -> Location:
        """Make a folder for this run's copies of the input, and delete those of earlier runs."""
        for name in self.root.names():
            if name.startswith("copy-") and _is_ours(name):
                discard_folder(self.root / name)
        self._copies_name = new_folder_name("copy")
        folder = Location(self.root.url, durable=False) / self._copies_name
        folder.make_folder()
        return folder

    @property
    def output_is_store(self) -> bool:
        """Whether the output is the whole result, and not one part in another format."""
        name = str(self.output).lower()
        return self.output is None or (name.endswith(".zarr") and not name.endswith(".ome.zarr"))

    @property
    def output_is_whole(self) -> bool:
        """Whether the output gets the whole result, and not only a part such as the labels."""
        return self.output is None or self.output_is_store or is_netcdf(self.output.name)

    @property
    def has_checkpoint(self) -> bool:
        return (self.root / JOB_RECORD).exists()

    def checkpoint(
        self, identity: Identity, options: Identity, was_misread: Callable[[int], bool]
    ) -> dict[str, Any] | None:
        """Return what `begin` recorded if the job resumes, or None if it starts from the beginning.

        A checkpoint of another job is refused, unless it may be overwritten. One with the same
        `options` is replaced if `was_misread` says that its format version misread the input.
        """
        if not self.resume or not self.has_checkpoint:
            return None
        record: dict[str, Any] = read_json(self.root / JOB_RECORD)
        with about(self.root):
            check_version(record)
            if change := identity.difference(identity_of_checkpoint(record)):
                if self.overwrite:
                    return None
                is_old = was_misread(record["format_version"])
                if is_old and not options.difference(record["identity"]):
                    log.info(
                        "The checkpoint is from an earlier release, which may have read this input "
                        "wrongly, so the job starts again."
                    )
                    return None
                raise InputError(
                    f"this checkpoint is of another job: {change}; to start anew, give --overwrite"
                )
        self.folder_name, self.is_resumed = record.get("folder", ""), True
        self._make_folders()
        if record["format_version"] < FORMAT_VERSION:
            self._upgrade(record)
        log.info(f"Resuming from {self.root}.")
        return record

    def _upgrade(self, record: Mapping[str, Any]) -> None:
        """Take over the checkpoint of an earlier release, which must not resume from it again."""
        self.check_lock()
        if record["format_version"] == 1:
            # That version kept no record of the chunks that it had written, and used no shards.
            self.result.remove()
        write_json(self.root / JOB_RECORD, {**record, "format_version": FORMAT_VERSION})

    def is_done(
        self, identity: Identity, identity_of: Callable[[Location], Any] = _identity_of_result
    ) -> bool:
        """Return whether OUTPUT is already the result of this job, when resuming."""
        if not (self.resume and self.output and self.output_is_whole and self.output.exists()):
            return False
        try:
            if change := identity.difference(identity_of(self.output)):
                raise InputError(f"{self.output} is the result of another job: {change}")
        except InputError as error:
            if self.overwrite:
                return False
            raise InputError(f"{error}; to replace it, give --overwrite") from None
        log.info(f"{self.output} is finished already.")
        # The checkpoint may be that of another job, which is to replace this result.
        with suppress(FileNotFoundError, InputError):
            if not identity.difference(identity_of_checkpoint(read_json(self.root / JOB_RECORD))):
                self._discard_checkpoint()
        return True

    def begin(self, identity: Identity, record: Mapping[str, Any]) -> None:
        """Remove any other checkpoint, and start this job's if it keeps one."""
        if self.output is not None:
            self.check_lock()
            self.input_files.check_unchanged()
            names = self.root.names()
            if JOB_RECORD in names:
                (self.root / JOB_RECORD).remove_file()
            self._discard_folders(names)
        self._make_folders()
        if self.keeps_checkpoint:
            own = {"format_version": FORMAT_VERSION, "folder": self.folder_name}
            write_json(self.root / JOB_RECORD, {**own, "identity": identity.values, **record})

    def _make_folders(self) -> None:
        for folder in (self.folder, self.state):
            folder.make_folder()
        if self.keeps_checkpoint:
            self.journal.make_folder()

    def _discard_checkpoint(self) -> None:
        (self.root / JOB_RECORD).discard(is_file=True)
        self._discard_folders(self.root.names())

    def _discard_folders(self, names: Sequence[str]) -> None:
        """Delete the folders of all jobs among `names`, once the job's record is gone."""
        # No job may resume from a checkpoint that is half deleted.
        if self.keeps_checkpoint or set(names) - {LOCK, "input", self.folder_name}:
            self.root.sync_folder()
        for name in names:
            if name != self._copies_name and (name in _OLD_FOLDERS or _JOB_FOLDER.fullmatch(name)):
                discard_folder(self.root / name)

    def publish(self) -> Location:
        """Make the finished store the output, unless it is a draft. Return where it is now."""
        assert self.output is not None
        if not self.lock:
            self.input_files.check_unchanged()
            return self.result
        self._deliver([(self.result, self.output)])
        return self.output

    @contextmanager
    def exporting(self) -> Iterator[Path]:
        """Yield a temporary path for an output in another format than mfdask's Zarr store.

        At the end, the file at that path and any side files next to it are moved into place.
        """
        assert self.output is not None
        folder = self.root / new_folder_name()
        name = self.output.path.name
        self.check_lock()
        folder.path.mkdir()
        try:
            yield folder.path / name
            if (folder.path / name).is_dir():
                publishing.mark_as_ours(folder.path / name)
            written = [each for each in folder.names() if is_clutter(name) or not is_clutter(each)]
            # The output itself is moved last, so that it never exists without its side files.
            written.sort(key=lambda each: each == name)
            self._deliver([(folder / each, self.output.parent / each) for each in written])
        finally:
            shutil.rmtree(folder.path, ignore_errors=True)

    def move_output(self, target: Location) -> None:
        """Move the finished output on into an image, in which no workspace may lie."""
        assert self.output is not None
        try:
            _check_no_overlap(target, list(self.input_files))
            if not (self.resume and publishing.are_equal(self.output, target)):
                check_replaceable(target, self.overwrite)
                publishing.put_in_place(self.output, target, self.root)
        except InputError as error:
            raise InputError(f"{error}; the new labels are in {self.output}") from None
        self.output.discard()

    def _deliver(self, moves: list[tuple[Location, Location]]) -> None:
        """Move each new file or store to its target, and then delete the checkpoint."""
        self.input_files.check_unchanged()
        if self.resume:
            # Other formats cannot record which job wrote them, so their bytes are compared.
            moves = [(new, old) for new, old in moves if not publishing.are_equal(new, old)]
        for _, target in moves:
            _check_no_overlap(target, [*self.inputs, *self.input_files])
            check_replaceable(target, self.overwrite)
        for new, target in moves:
            self.check_lock()
            publishing.put_in_place(new, target, self.root)
        if not moves:
            log.info(f"{self.output} was finished already.")
        self._discard_checkpoint()


def _check_no_overlap(output: Location, inputs: Sequence[Location]) -> None:
    """Refuse an output or a workspace that is an input, holds one, or lies inside one."""
    for theirs in inputs:
        if theirs.url == output.url:
            raise InputError(f"{output} is an input too; use another output")
        for ours in (output, workspace_of(output)):
            if ours.lies_in(theirs) or theirs.lies_in(ours):
                raise InputError(
                    f"{output} would be written over or into the input {theirs}; use another output"
                )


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
        input_files = stack.enter_context(collecting_inputs())
        if output is None:
            if resume:
                raise InputError("resume needs an output, beside which the checkpoint is kept")
            folder = tempfile.mkdtemp(prefix="mfdask-")
            stack.callback(shutil.rmtree, folder, ignore_errors=True)
            yield Workspace(
                root=Location(folder, durable=False),
                output=None,
                overwrite=False,
                resume=False,
                inputs=[],
                keeps_checkpoint=False,
                input_files=input_files,
            )
            return
        target = Location.of(output)
        named = [Location.of(each) for each in inputs]
        _check_no_overlap(target, named)
        claimed = Workspace(
            root=workspace_of(target),
            output=target,
            overwrite=overwrite,
            resume=resume,
            inputs=named,
            input_files=input_files,
        )
        if draft := _draft.get():
            if claimed.root.exists():
                raise InputError(f"{claimed.root} can be taken over only by the driver")
            draft.make_folder()
            yield replace(claimed, root=draft, folder_name="", keeps_checkpoint=False)
            return
        try:
            _check_location(claimed.root, target)
            claimed.lock = stack.enter_context(locked(claimed.root, lambda: _tidy(claimed)))
        except InputError:
            raise
        except Exception as error:
            # The clients of object stores have errors of their own.
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"{target} cannot be written: {cause}") from error
        left = claimed.root.names()
        if PUBLISHING in left:
            publishing.recover(target, claimed.root)
        if overwrite or not resume or (claimed.output_is_store and not _is_our_store(target)):
            check_replaceable(target, overwrite)
        if JOB_RECORD in left and not (overwrite or resume):
            raise InputError(
                f"{claimed.root} holds an unfinished job; give --resume to go on with it, or "
                "--overwrite to start anew"
            )
        if "input" in left:
            (claimed.root / "input").discard()
        if target.is_local:
            stack.enter_context(scratch_in(claimed.root.path / "input"))
        else:
            stack.enter_context(scratch_in(Path(tempfile.mkdtemp(prefix="mfdask-"))))
        yield claimed


@contextmanager
def drafting_in(root: Location) -> Iterator[Location]:
    """Let the job inside build its result in a new folder below `root`, and leave OUTPUT alone.

    This is for a whole job on a worker, which may run twice at once, or late.
    """
    token = _draft.set(draft := root / new_folder_name())
    try:
        yield draft
    finally:
        _draft.reset(token)


def publish_draft(draft: Location, output: str) -> None:
    """Make a worker's draft the output. There is none if the output was finished already."""
    if (draft / "result").exists():
        with workspace(output, [], overwrite=True) as claimed:
            claimed._deliver([(draft / "result", Location.of(output))])
    draft.discard()


def _is_our_store(store: Location) -> bool:
    return "mfdask" in attributes_of(store)


def _check_location(root: Location, target: Location) -> None:
    """Refuse an output whose folder or bucket is absent, and a workspace with foreign files."""
    if target.is_local and not target.path.parent.is_dir():
        raise InputError(f"{target}: the folder {target.path.parent} does not exist")
    if not target.is_local:
        if target.parent == target:
            raise InputError(f"{target}: give a bucket, and a name in it")
        with about(target):
            target.check_bucket()
    is_file = root.is_local and root.exists() and not root.path.is_dir()
    present = set() if is_file else {name for name in root.names() if not is_clutter(name)}
    # A late worker may have left the folder of a job, with nothing beside it.
    present = {name for name in present if not _JOB_FOLDER.fullmatch(name)}
    if is_file or present - _OUR_NAMES or (present and not present & {LOCK, JOB_RECORD}):
        raise InputError(
            f"{root} is in the way: the job needs that name for its checkpoint, but it was not "
            "written by mfdask; move it, or use another output"
        )


def _tidy(claimed: Workspace) -> bool:
    """Empty a workspace that has nothing to keep. Return whether its lock can go too."""
    names = set(claimed.root.names())
    if names & {JOB_RECORD, PUBLISHING}:
        return False
    for name in names - {LOCK}:
        if _is_ours(name) or is_clutter(name):
            (claimed.root / name).discard()
    # If something of ours could not be deleted, the lock stays to show whose folder this is.
    return names == {LOCK} or not any(map(_is_ours, set(claimed.root.names()) - {LOCK}))
