"""Putting a finished output in place, so that a failure at any moment leaves the old or the new."""

import filecmp
import json
import re
from contextlib import suppress
from pathlib import Path

from mfdask._version import __version__
from mfdask.errors import InputError
from mfdask.io.results import attributes_of
from mfdask.storage import Location, disk, is_clutter
from mfdask.storage.zarr_stores import ALL_CHUNKS_WRITTEN, METADATA, mark_complete

# In the workspace: the old output, and a mark that is there while the output may be torn.
REPLACED, PUBLISHING = "replaced", "publishing"
_IN_AN_ARRAY = re.compile(rf"{METADATA}|{ALL_CHUNKS_WRITTEN}|c(/\d+)*")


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
    attrs, names = attributes_of(output), {n for n in output.names() if not is_clutter(n)}
    if names and "mfdask_version" not in attrs:
        raise _foreign(output)
    ours = names & set(attrs.get("contents", ()))
    strangers = names - ours - {METADATA}
    for array in ours:
        files = _files_in(output / array)
        strangers |= {f"{array}/{name}" for name in files if not _IN_AN_ARRAY.fullmatch(name)}
    if strangers:
        raise InputError(
            f"{output} holds {min(strangers)}, which mfdask did not write; move it first"
        )


def _files_in(folder: Location) -> list[str]:
    # Some programs store an object whose name ends in a slash, to stand for a folder.
    return [name for name in folder.walk() if name.rpartition("/")[2] and not is_clutter(name)]


def _foreign(output: Location) -> InputError:
    return InputError(f"{output} was not written by mfdask, so --overwrite leaves it alone")


def sign(store: Path) -> None:
    """Mark a Zarr store in another program's format as complete, and as ours to overwrite."""
    metadata = json.loads((store / METADATA).read_bytes())
    contents = sorted(entry.name for entry in store.iterdir() if entry.is_dir())
    for name in contents:
        mark_complete(Location.of(store / name))
    metadata["attributes"] |= {"mfdask_version": __version__, "contents": contents}
    (store / METADATA).write_bytes(json.dumps(metadata, indent=2).encode())


def are_equal(new: Location, old: Location) -> bool:
    if new.is_local and new.path.is_file():
        return old.path.is_file() and filecmp.cmp(new.path, old.path, shallow=False)
    names, others = (
        [name for name in _files_in(store) if not name.endswith(ALL_CHUNKS_WRITTEN)]
        for store in (new, old)
    )
    # The order of consolidated metadata is that in which Zarr happened to read it.
    return names == others and all(
        json.loads((new / name).read()) == json.loads((old / name).read())
        if name == METADATA
        else (new / name).read() == (old / name).read()
        for name in names
    )


def put_in_place(new: Location, output: Location, root: Location) -> None:
    """Make `new` the output. A link there is replaced, and what it led to is left alone."""
    if output.is_local:
        _flush(new)
        if new.path.is_file() and not output.path.is_dir():
            new.move_to(output)
            return
    aside, mark = root / REPLACED, root / PUBLISHING
    aside.remove()
    if not output.is_local and output.exists():
        _copy(output, aside)
    mark.write(b"")
    try:
        if output.is_local:
            if output.exists():
                output.move_to(aside)
            new.move_to(output)
        else:
            _erase(output, output.walk())
            _copy(new, output)
    except BaseException:
        # If this fails too, the mark stays, and the next job does it.
        with suppress(Exception):
            recover(output, root)
        raise
    mark.discard()


def recover(output: Location, root: Location) -> None:
    """Undo a `put_in_place` that did not get to its end."""
    aside, mark = root / REPLACED, root / PUBLISHING
    if not mark.exists():
        return
    if output.is_local:
        if aside.exists() and not output.exists():
            aside.move_to(output)
    elif not (output / METADATA).exists():
        # What the old output had is written over, since deleting it may be what has failed.
        _erase(output, sorted(set(output.walk()) - set(aside.walk())))
        _copy(aside, output)
    mark.discard()


def _flush(new: Location) -> None:
    """The checkpoint is about to go, so the result must survive a power cut."""
    files = [new.path / name for name in _files_in(new)] if new.path.is_dir() else [new.path]
    for file in files:
        disk.sync_file(file)
    for folder in {folder for file in files for folder in file.parents} - set(new.path.parents):
        disk.sync_folder(folder)


def _in_order(names: list[str]) -> list[list[str]]:
    """An object store cannot rename, but no reader takes an array or a group without metadata."""
    return [
        [name for name in names if not name.endswith(METADATA)],
        [name for name in names if name.endswith(METADATA) and name != METADATA],
        [name for name in names if name == METADATA],
    ]


def _copy(source: Location, target: Location) -> None:
    for names in _in_order(source.walk()):
        source.copy_objects(names, target)


def _erase(store: Location, names: list[str]) -> None:
    for part in reversed(_in_order(names)):
        store.remove_objects(part)
