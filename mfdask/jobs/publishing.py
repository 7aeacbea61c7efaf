"""Putting a finished output in place, so that a failure at any moment leaves the old or the new."""

import filecmp
import json
import os
from contextlib import suppress
from pathlib import Path

from mfdask._version import __version__
from mfdask.engine.storage import LITTER, Location
from mfdask.errors import InputError
from mfdask.io.results import attributes_of

# In the workspace: the old output, and a mark that is there while the output may be torn.
REPLACED, PUBLISHING = "replaced", "publishing"
_METADATA = "zarr.json"


def check_replaceable(output: Location, overwrite: bool) -> None:
    """Refuse an existing output unasked, and a folder with anything in it that is not ours."""
    if not output.exists():
        return
    if not overwrite:
        raise InputError(f"{output} exists already; give --overwrite to replace it")
    if output.is_local and not output.path.is_dir():
        if output.path.suffix.lower() == ".zarr" and output.path.exists():
            raise _foreign(output)
        return
    attrs, names = attributes_of(output), _listed(output)
    if names and "mfdask_version" not in attrs:
        raise _foreign(output)
    ours = names & set(attrs.get("contents", ()))
    strangers = names - ours - {_METADATA}
    for array in ours:
        strangers |= {f"{array}/{name}" for name in _listed(output / array) - {_METADATA, "c"}}
    if strangers:
        raise InputError(
            f"{output} holds {min(strangers)}, which mfdask did not write; move it first"
        )


def _listed(folder: Location) -> set[str]:
    return {name for name in folder.names() if not LITTER.fullmatch(name)}


def _foreign(output: Location) -> InputError:
    return InputError(f"{output} was not written by mfdask, so --overwrite leaves it alone")


def sign(store: Path) -> None:
    """Mark a Zarr store in another program's format as ours to overwrite."""
    metadata = json.loads((store / _METADATA).read_text())
    contents = sorted(entry.name for entry in store.iterdir() if entry.is_dir())
    metadata["attributes"] |= {"mfdask_version": __version__, "contents": contents}
    (store / _METADATA).write_text(json.dumps(metadata, indent=2))


def are_equal(new: Location, old: Location) -> bool:
    if new.is_local and new.path.is_file():
        return old.path.is_file() and filecmp.cmp(new.path, old.path, shallow=False)
    names = new.walk()
    if names != old.walk():
        return False
    # The order of consolidated metadata is that in which Zarr happened to read it.
    return all(
        json.loads((new / name).read()) == json.loads((old / name).read())
        if name == _METADATA
        else (new / name).read() == (old / name).read()
        for name in names
    )


def put_in_place(new: Location, output: Location, root: Location) -> None:
    """Make `new` the output. A link there is replaced, and what it led to is left alone."""
    if output.is_local:
        _flush(new)
        if new.path.is_file() and not output.path.is_dir():
            new.path.replace(output.path)
            return
    aside, mark = root / REPLACED, root / PUBLISHING
    aside.remove()
    if not output.is_local and output.exists():
        _copy(output, aside)
    mark.write(b"")
    try:
        if output.is_local:
            if output.exists():
                output.path.rename(aside.path)
            new.path.rename(output.path)
        else:
            _erase(output)
            _copy(new, output)
    except BaseException:
        # If this fails too, the mark stays, and the next job does it.
        with suppress(Exception):
            recover(output, root)
        raise
    mark.remove()


def recover(output: Location, root: Location) -> None:
    """Undo a `put_in_place` that did not get to its end."""
    aside, mark = root / REPLACED, root / PUBLISHING
    if not mark.exists():
        return
    if output.is_local:
        if aside.exists() and not output.exists():
            aside.path.rename(output.path)
    elif not (output / _METADATA).exists():
        _erase(output)
        if aside.exists():
            _copy(aside, output)
    mark.remove()


def _flush(new: Location) -> None:
    """The checkpoint is about to go, so the result must survive a power cut."""
    for file in [new / name for name in new.walk()] if new.path.is_dir() else [new]:
        with file.path.open("r+b") as opened:
            os.fsync(opened.fileno())


def _in_order(store: Location) -> list[list[str]]:
    """An object store cannot rename, but no reader takes an array or a group without metadata."""
    names = store.walk()
    return [
        [name for name in names if not name.endswith(_METADATA)],
        [name for name in names if name.endswith(_METADATA) and name != _METADATA],
        [name for name in names if name == _METADATA],
    ]


def _copy(source: Location, target: Location) -> None:
    for run in filter(None, _in_order(source)):
        source.files.copy([(source / n).url for n in run], [(target / n).url for n in run])


def _erase(store: Location) -> None:
    for run in filter(None, reversed(_in_order(store))):
        store.files.rm([(store / name).url for name in run])
