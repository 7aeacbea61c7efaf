"""Puts a finished output in place. After any failure, the old or the new output is there."""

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

# These are names in the workspace. The old output is kept under the first while it is replaced.
# A file with the second exists for as long as the output may be incomplete.
REPLACED = "replaced"
PUBLISHING = "publishing"
# The files that mfdask writes into the folder of a Zarr array.
_IN_AN_ARRAY = re.compile(rf"{METADATA}|{ALL_CHUNKS_WRITTEN}|c(/\d+)*")


def check_replaceable(output: Location, overwrite: bool) -> None:
    """Refuse an existing output without `overwrite`, and a folder that holds foreign files."""
    if not output.exists():
        return
    if not overwrite:
        raise InputError(f"{output} exists already; give --overwrite to replace it")
    if output.is_local and not output.path.is_dir():
        if output.path.suffix.lower() == ".zarr" and output.path.exists():
            raise _not_ours_error(output)
        return
    attrs = attributes_of(output)
    names = {name for name in output.names() if not is_clutter(name)}
    if names and "mfdask_version" not in attrs:
        raise _not_ours_error(output)
    ours = names & set(attrs.get("contents", ()))
    foreign = names - ours - {METADATA}
    for array in ours:
        files = _files_in(output / array)
        foreign |= {f"{array}/{name}" for name in files if not _IN_AN_ARRAY.fullmatch(name)}
    if foreign:
        raise InputError(
            f"{output} holds {min(foreign)}, which mfdask did not write; move that out of the "
            "way, or use another output"
        )


def _files_in(folder: Location) -> list[str]:
    # Some programs store an object whose name ends in a slash, to stand for a folder.
    return [name for name in folder.walk() if name.rpartition("/")[2] and not is_clutter(name)]


def _not_ours_error(output: Location) -> InputError:
    return InputError(
        f"{output} was not written by mfdask, so --overwrite does not replace it; remove it "
        "yourself, or use another output"
    )


def mark_as_ours(store: Path) -> None:
    """Record in an exported store, such as OME-Zarr, that it is complete and may be overwritten."""
    metadata = json.loads((store / METADATA).read_bytes())
    contents = sorted(entry.name for entry in store.iterdir() if entry.is_dir())
    for name in contents:
        mark_complete(Location.of(store / name))
    metadata["attributes"] |= {"mfdask_version": __version__, "contents": contents}
    (store / METADATA).write_bytes(json.dumps(metadata, indent=2).encode())


def are_equal(new: Location, old: Location) -> bool:
    """Return whether two files, or two Zarr stores, have the same content."""
    if new.is_local and new.path.is_file():
        return old.path.is_file() and filecmp.cmp(new.path, old.path, shallow=False)
    names, others = (
        [name for name in _files_in(store) if not name.endswith(ALL_CHUNKS_WRITTEN)]
        for store in (new, old)
    )
    # Consolidated metadata has no fixed order, so it is compared as JSON and not as bytes.
    return names == others and all(
        json.loads((new / name).read()) == json.loads((old / name).read())
        if name == METADATA
        else (new / name).read() == (old / name).read()
        for name in names
    )


def put_in_place(new: Location, output: Location, root: Location) -> None:
    """Make `new` the output. The old output is kept in the workspace `root` in the meantime.

    If the output is a link, the link is replaced, and its target is left alone.
    """
    if output.is_local:
        _sync_to_disk(new)
        if new.path.is_file() and not output.path.is_dir():
            new.move_to(output)
            return
    aside, marker = root / REPLACED, root / PUBLISHING
    aside.remove()
    if not output.is_local and output.exists():
        _copy(output, aside)
    marker.write(b"")
    try:
        if output.is_local:
            if output.exists():
                output.move_to(aside)
            new.move_to(output)
        else:
            _remove(output, output.walk())
            _copy(new, output)
    except BaseException:
        # If this fails too, the marker stays, and the next job restores the old output.
        with suppress(Exception):
            recover(output, root)
        raise
    marker.discard()


def recover(output: Location, root: Location) -> None:
    """Restore the old output if a `put_in_place` was interrupted."""
    aside, marker = root / REPLACED, root / PUBLISHING
    if not marker.exists():
        return
    if output.is_local:
        if aside.exists() and not output.exists():
            aside.move_to(output)
    elif not (output / METADATA).exists():
        # Objects of the old output are overwritten and not deleted, because deleting may have been
        # the cause of the failure.
        _remove(output, sorted(set(output.walk()) - set(aside.walk())))
        _copy(aside, output)
    marker.discard()


def _sync_to_disk(new: Location) -> None:
    """Wait until a result is on the disk, because its checkpoint is about to be deleted."""
    files = [new.path / name for name in _files_in(new)] if new.path.is_dir() else [new.path]
    for file in files:
        disk.sync_file(file)
    for folder in {folder for file in files for folder in file.parents} - set(new.path.parents):
        disk.sync_folder(folder)


def _metadata_last(names: list[str]) -> list[list[str]]:
    """Split the files of a store into chunks, metadata of arrays, and metadata of the group.

    An object store cannot rename, so a store is copied in this order. No reader opens an array or a
    group that has no metadata, so none sees a store that is half copied.
    """
    return [
        [name for name in names if not name.endswith(METADATA)],
        [name for name in names if name.endswith(METADATA) and name != METADATA],
        [name for name in names if name == METADATA],
    ]


def _copy(source: Location, target: Location) -> None:
    for names in _metadata_last(source.walk()):
        source.copy_objects(names, target)


def _remove(store: Location, names: list[str]) -> None:
    for part in reversed(_metadata_last(names)):
        store.remove_objects(part)
