"""The files that a job has read, so that it never writes over them and notices if they change."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from mfdask.errors import InputError
from mfdask.storage.location import Location, is_clutter

# One request to S3 lists this many objects.
_FILES_IN_A_SAMPLE = 1000


class InputFiles:
    """The input files and folders, each with the version that it had when it was opened."""

    def __init__(self) -> None:
        self._versions: dict[Location, int | None] = {}
        self._most: int | None = None

    def watch_only_a_sample(self) -> None:
        """List only the first files of each folder, for a job that compares two readings of it."""
        assert not self._versions
        self._most = _FILES_IN_A_SAMPLE

    def __iter__(self) -> Iterator[Location]:
        return iter(self._versions)

    def add(self, location: Location) -> Collection[str] | None:
        if location in self._versions:
            return None
        files = _files(location, self._most)
        self._versions[location] = _version(files)
        return None if files and len(files) == self._most else files

    def check_unchanged(self) -> None:
        """Raise an error if a file was rewritten, moved or deleted since it was opened."""
        for location, version in self._versions.items():
            if version is not None and _version(_files(location, self._most)) != version:
                raise changed_input_error(
                    location, "changed" if location.exists() else "moved or deleted"
                )


_current: ContextVar[InputFiles | None] = ContextVar("input_files", default=None)


def register_input(place: Location | Path) -> Collection[str] | None:
    """Tell the running job, if there is one, that a reader is about to read this file or folder.

    If all of it was listed for that, return the names of its files.
    """
    if (files := _current.get()) is None:
        return None
    return files.add(place if isinstance(place, Location) else Location.of(place))


@contextmanager
def collecting_inputs() -> Iterator[InputFiles]:
    """Collect the files that readers in this thread pass to `register_input`."""
    token = _current.set(files := InputFiles())
    try:
        yield files
    finally:
        _current.reset(token)


def changed_input_error(subject: object, how: str) -> InputError:
    """Return the error for an input that changed during a job. `how` is a word such as "moved"."""
    return InputError(
        f"{subject} was {how} while the job ran, so there is no result; restore the input and "
        "give --resume, or start anew with --overwrite --no-resume"
    )


def _files(location: Location, most: int | None) -> dict[str, object] | None:
    """Return the version of each file at `location`, or None if they cannot be listed."""
    if location.scheme.endswith(("http", "https")):
        return None
    try:
        return location.versions(most)
    except PermissionError:
        return None


def _version(files: dict[str, object] | None) -> int | None:
    """Return a number that changes with these files."""
    if files is None:
        return None
    return hash(repr(sorted(item for item in files.items() if not is_clutter(item[0]))))
