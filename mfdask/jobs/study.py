"""A study is a job with ``--each file``: an ordinary job for each file, and one table of them all.

Small files run side by side, each as one call on a worker. A large one gets all workers. The result
of a file appears when it is complete. A file of several chunks has its own checkpoint until then.
"""

import json
import logging
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any
from warnings import catch_warnings

import numpy as np
import pandas as pd
import xarray as xr

from mfdask.engine import machine
from mfdask.engine.progress import Progress
from mfdask.errors import InputError, about, warn
from mfdask.io import outputs
from mfdask.io.results import check_version, identifying_attrs
from mfdask.io.tables import csv_text
from mfdask.jobs.arrays import is_path
from mfdask.jobs.axes import words
from mfdask.jobs.exporting import exports_of
from mfdask.jobs.file_list import FILE, MODEL, RECORD, TABLE, ListedFile, list_files
from mfdask.jobs.identity import Identity, digest_of
from mfdask.jobs.life_cycle import Job, plan_job, request_for, run_job
from mfdask.jobs.publishing import check_replaceable
from mfdask.jobs.session import DryRun, Session, session
from mfdask.jobs.study_calls import (
    Outcome,
    Step,
    attempt_in_background,
    attempt_step,
    with_drafts_published,
)
from mfdask.jobs.workspace import workspace_of
from mfdask.storage import Location, is_clutter
from mfdask.workers import current_workers, on_workers

log = logging.getLogger(__name__)

# A file between these sizes gets all workers if it would keep the others waiting at the end.
_SMALL_BYTES, _LARGE_BYTES = 2**24, 2**30
# Files run side by side only as far as each then has this much memory for its arrays.
_LEAST_MEMORY = 2**26
_MOST_FAILURES_LISTED = 10


class Study:
    """Runs a job on each file. A product's subclass adds what the files must share."""

    def __init__(self, job_type: type[Job[Any]], keywords: Mapping[str, Any]) -> None:
        self.job_type = job_type
        self.request = request = request_for(job_type, keywords)
        self.options = request.options.checked()
        self.run_options = request.run_options.checked()
        self.files = list_files(request.field, request.field_options.mask)
        others = [word for word in words(request.field_options.each) if word != FILE]
        self.keywords = {**keywords, "each": others or None}  # what the jobs of all files share
        paths = filter(is_path, job_type.other_inputs(self.options))
        self.other_inputs = list(map(Location.of, paths))  # such as the priors
        self.failed: dict[str, str] = {}  # the cause, by the name of the file
        self._warned: set[tuple[str, str]] = set()

    def prepare(self, work: Session, model: Location, *, is_kept: bool) -> bool:
        """Add to `keywords` what depends on all files, and return whether that is in `model`.

        With `is_kept`, an earlier run of this study has written the model.
        """
        return False

    def plan(self) -> DryRun:
        """Return the plan for the largest file."""
        file = max(self.files, key=lambda each: each.size)
        log.info(f"This is the plan for {file.name}, the largest of {len(self.files)} files.")
        return plan_job(self.job_type, {**self.keywords, "field": file.path, "mask": file.mask})

    def run(self) -> xr.Dataset:
        """Write the results and the table. Return the table, or raise an error if a file failed."""
        folder = self._checked_folder()
        inputs = [each for file in self.files for each in (file.path, file.mask)]
        # The table stands for the whole study, so its workspace has the lock.
        options = replace(
            self.run_options, output=str(folder / TABLE), overwrite=False, resume=True
        )
        with _made(folder), session(options, inputs) as work:
            work.share_workspace()
            record = self._begin(folder)
            try:
                table = self._run_files(work, folder, record)
            except InputError:
                # Without a result there is nothing to resume, or to protect from the next command.
                if not any((folder / name).exists() for name in record["contents"]):
                    (folder / RECORD).remove_file()
                raise
        self.check_failures(f"; the results of the others are in {folder}, with {TABLE}")
        attrs = {"mfdask": "study", "files": len(self.files), "table": str(folder / TABLE)}
        attrs |= {"model": str(folder / MODEL)} if record["has_model"] else {}
        results = {file.name: str(folder / file.result) for file in self.files}
        columns = {str(title): ("row", table[title].to_numpy()) for title in table}
        return xr.Dataset(columns, attrs={**attrs, "results": results})

    def _run_files(self, work: Session, folder: Location, record: dict[str, Any]) -> pd.DataFrame:
        record["has_model"] = self.prepare(work, folder / MODEL, is_kept=record["has_model"])
        _write_record(folder, record)
        # A table says that the results beside it are all there are.
        (folder / TABLE).remove_file()
        rows = self.on_each(work, "Running", partial(_rows_of_job, self.job_type), folder)
        work.workspace.check_lock()
        table = _joined(rows)
        text = csv_text({title: table[title] for title in table})
        # The name of a file need not be valid UTF-8.
        (folder / TABLE).write(text.encode(errors="backslashreplace"))
        current = {file.result for file in self.files if file.name in rows}
        current |= {MODEL} if record["has_model"] else set()
        for name in set(record["outdated"]) - current:
            if not any(place.lies_in(folder / name) for place in self.other_inputs):
                _remove_result(folder, name)
        _write_record(folder, record | {"outdated": [], "failed": self.failed})
        return table

    def _checked_folder(self) -> Location:
        if self.run_options.output is None:
            raise InputError("each file needs an output, which becomes the folder of the results")
        folder = Location.of(self.run_options.output)
        endings = (*(ending for each in outputs.ENDINGS.values() for ending in each), ".nc")
        is_file = folder.is_local and folder.path.is_file()
        if is_file or folder.name.lower().endswith(endings) or self.run_options.ome_version:
            raise InputError(
                f"{folder}: with --each file, the output is a folder of Zarr results; name such a "
                "folder after the inputs"
            )
        if folder.is_local and not folder.path.parent.is_dir():
            raise InputError(f"{folder}: the folder {folder.parent} does not exist")
        for given in (each for file in self.files for each in (file.path, file.mask)):
            if is_path(given) and (place := Location.of(given)).lies_in(folder):
                raise InputError(f"{folder} holds the input {place}; use another output")
            if is_path(given) and folder.lies_in(place):
                raise InputError(f"{folder} lies in the input {place}; use another output")
        for place, file in product(self.other_inputs, self.files):
            if place.lies_in(folder / file.result):
                raise InputError(f"{place} is an input, and would be replaced; use another output")
        names = {name for name in folder.names() if not is_clutter(name)}
        if RECORD not in names and names - {workspace_of(folder / TABLE).name}:
            raise InputError(
                f"{folder} holds {min(names)}, and is not the output of --each file; give a new or "
                "empty folder"
            )
        return folder

    def _identity(self) -> Identity:
        """Return what the results share. Each file's job compares the pixels for itself."""
        request = self.request
        described = {**vars(request.field_options), **request.read_options.given}
        described |= {name: getattr(self.options, name) for name in self.options.declared()}
        described |= {"each": self.keywords["each"], "mask": None}
        given = {name: _named(value) for name, value in described.items()}
        usual = vars(type(self.options)().checked())
        return (
            Identity({})
            .with_options(given, usual)
            .with_facts(
                command=self.job_type.result_kind.command,
                list_of_files_digest=digest_of([file.path for file in self.files]),
                list_of_masks_digest=digest_of([_named(file.mask) for file in self.files]),
            )
        )

    def _begin(self, folder: Location) -> dict[str, Any]:
        """Return the record of the study that is resumed, or write that of a new one."""
        options, identity, outdated = self.run_options, self._identity(), []
        if (folder / RECORD).exists():
            if not (options.resume or options.overwrite):
                raise InputError(
                    f"{folder} exists already; give --resume to go on with it, or --overwrite to "
                    "replace its results"
                )
            with about(folder / RECORD):
                record = _read_record(folder)
            change = identity.difference(record["identity"])
            if options.resume and not change:
                return record
            if not options.overwrite:
                raise InputError(
                    f"{folder} holds the results of another job: {change}; to replace them, give "
                    "--overwrite"
                )
            outdated = sorted({*record["contents"], *record["outdated"]} - {TABLE})
        contents = [TABLE, MODEL, *(file.result for file in self.files)]
        record = identifying_attrs("study") | {
            "identity": identity.values,
            "contents": list(dict.fromkeys(contents + outdated)),
            "outdated": outdated,  # what another study has left, which goes when this one ends
            "has_model": False,
        }
        _write_record(folder, record)
        return record

    def on_each(
        self, work: Session, title: str, step: Step, folder: Location | None = None
    ) -> dict[str, Any]:
        """Run a step for each file that has not failed, and return the values by the files' names.

        With a `folder`, the step gets the file's result there as its output.
        """
        files = [file for file in self.files if file.name not in self.failed]
        outcomes: dict[str, Outcome] = {}
        try:
            # Readers that silence warnings at the same time could leave them silenced.
            with catch_warnings():
                for file, outcome in self._outcomes(work, step, files, folder):
                    outcomes[file.name] = outcome
                    now = Progress(f"{title} files", len(outcomes), len(files))
                    log.debug(f"{title}: {now.done} of {now.total} files", extra={"progress": now})
        finally:
            self.warn(
                {file.name: outcomes[file.name].warnings for file in files if file.name in outcomes}
            )
        self.failed |= {name: each.error for name, each in outcomes.items() if each.error}
        if len(self.failed) == len(self.files):
            self.check_failures("")
        return {
            file.name: outcomes[file.name].value for file in files if file.name not in self.failed
        }

    def _outcomes(
        self, work: Session, step: Step, files: list[ListedFile], folder: Location | None
    ) -> Iterator[tuple[ListedFile, Outcome]]:
        resources = work.executor.resources
        count = current_workers().count(_LEAST_MEMORY)
        sizes = [file.size for file in files]
        limit = np.clip(sum(sizes) / (2 * count), _SMALL_BYTES, _LARGE_BYTES)
        alone = [file for file, n in zip(files, sizes, strict=True) if n > limit or len(files) == 1]
        small = [file for file in files if file not in alone]
        share = machine.PROCESS_BYTES + (resources.memory - resources.reserved) // count
        on_one = {"scheduler": "threads", "cluster": None, "workers": 1, "memory": share}
        on_all = {"scheduler": getattr(work.executor, "cluster", "threads"), "cluster": None}
        root = work.workspace.root
        attempt = partial(attempt_step, step, root.path if root.is_local else None)
        calls = ((file.name, self._keywords_of(file, folder) | on_one) for file in small)
        drafts = root if folder and not work.executor.is_in_process else None
        outcomes = on_workers(
            partial(attempt_in_background, attempt, drafts), calls, memory=_LEAST_MEMORY
        )
        outcomes = (
            with_drafts_published(outcomes, work.workspace.check_lock) if drafts else outcomes
        )
        for file, outcome in zip(small, outcomes, strict=True):
            if outcome.error:
                # It may need more memory, or lie where only this process sees it.
                alone.append(file)
            else:
                yield file, outcome
        for file in alone:
            work.workspace.check_lock()
            yield file, attempt((file.name, self._keywords_of(file, folder) | on_all))

    def _keywords_of(self, file: ListedFile, folder: Location | None) -> dict[str, Any]:
        output = folder and folder / file.result
        if output and output.is_local:
            output.path.parent.mkdir(parents=True, exist_ok=True)
        # A result or a checkpoint is kept if it is that of the same job, and otherwise replaced.
        own = {
            "output": output and str(output),
            "resume": self.run_options.resume,
            "overwrite": True,
        }
        return {**self.keywords, "field": file.path, "mask": file.mask, **own}

    def warn(self, by_file: Mapping[str, list[str]]) -> None:
        """Give each warning once, with the files that it is about."""
        new = {
            name: [m for m in each if (name, m) not in self._warned]
            for name, each in by_file.items()
        }
        self._warned |= {(name, message) for name, each in new.items() for message in each}
        for line in self._grouped(new):
            warn(line)

    def check_failures(self, remark: str) -> None:
        """Raise an error that lists the files that have failed, if there are any."""
        if not self.failed:
            return
        failed = {
            file.name: [self.failed[file.name]] for file in self.files if file.name in self.failed
        }
        lines = self._grouped(failed)
        if len(lines) > _MOST_FAILURES_LISTED:
            lines[_MOST_FAILURES_LISTED:] = [f"and {len(lines) - _MOST_FAILURES_LISTED} more"]
        head = f"{len(failed)} of {len(self.files)} files failed{remark}:"
        raise InputError("\n  ".join([head, *lines]))

    def _grouped(self, by_file: Mapping[str, list[str]]) -> list[str]:
        """Return a line for each message, with its first file and the number of the others."""
        paths = {file.name: file.path for file in self.files}
        names: dict[str, list[str]] = {}
        for name, messages in by_file.items():
            for message in dict.fromkeys(messages):
                path = paths[name]
                text = message.removeprefix(f"{path}: ").removeprefix(f"{Location(path).name}: ")
                names.setdefault(text.replace(path, "the file"), []).append(name)
        return [
            f"{first}{f' and {len(rest)} more' if rest else ''}: {text}"
            for text, (first, *rest) in names.items()
        ]


def _rows_of_job(job_type: type[Job[Any]], _: str, keywords: dict[str, Any]) -> dict[str, Any]:
    result = run_job(job_type, keywords)
    return {title: np.asarray(each) for title, each in exports_of(result).rows(result).items()}


def _joined(rows: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    """Return the rows of all files as one table. A column that a file lacks is empty there."""
    tables = [pd.DataFrame({FILE: name, **columns}) for name, columns in rows.items()]
    return pd.concat(tables, ignore_index=True)


def _named(value: Any) -> Any:
    """Return an option as a study records it. An array is not compared here."""
    if isinstance(value, list | tuple):
        return list(map(_named, value))
    if isinstance(value, str | int | float | Mapping | np.generic | Path | None):
        return value if not isinstance(value, xr.Dataset) else "a result"
    return f"a {type(value).__name__}"


@contextmanager
def _made(folder: Location) -> Iterator[None]:
    """Make the output folder, and remove it again if no file is left in it."""
    is_new = not folder.exists()
    folder.make_folder()
    try:
        yield
    finally:
        if is_new and folder.is_local and not any(p.is_file() for p in folder.path.rglob("*")):
            shutil.rmtree(folder.path, ignore_errors=True)


def _read_record(folder: Location) -> dict[str, Any]:
    try:
        record = dict(json.loads((folder / RECORD).read()))
        paths = list(map(Path, record["contents"] + record["outdated"]))
        is_sound = isinstance(record["identity"], dict) and "has_model" in record
    except (ValueError, KeyError, TypeError):
        is_sound = False
    # What it lists may be deleted, so that must lie in the folder.
    if not is_sound or any(path.anchor or ".." in path.parts or not path.parts for path in paths):
        raise InputError("this file is damaged; use another output, or remove the folder")
    check_version(record)
    return record


def _write_record(folder: Location, record: Mapping[str, Any]) -> None:
    (folder / RECORD).write(json.dumps(record, indent=2).encode())


def _remove_result(folder: Location, name: str) -> None:
    """Remove the result of another study, unless it holds something that mfdask did not write."""
    try:
        check_replaceable(folder / name, overwrite=True)
    except InputError as error:
        warn(f"an old result is kept: {error}")
    else:
        (folder / name).discard()
