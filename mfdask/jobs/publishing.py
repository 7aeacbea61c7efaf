"""Puts a finished output in place. After any failure, the old or the new output is there."""

import filecmp
import json
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mfdask._version import __version__
from mfdask.errors import InputError
from mfdask.io.arrays.lazy import boxes, decoding
from mfdask.io.results import attributes_of
from mfdask.storage import Location, disk, is_clutter
from mfdask.storage.location import is_temporary
from mfdask.storage.sharing import on_driver_unless_shared
from mfdask.storage.transfers import side_by_side
from mfdask.storage.zarr_stores import ALL_CHUNKS_WRITTEN, METADATA, mark_complete, open_group
from mfdask.workers import on_workers

# These are names in the workspace. The old output is kept under the first while it is replaced.
# A file with the second exists for as long as the output may be incomplete.
REPLACED = "replaced"
PUBLISHING = "publishing"
# The files that mfdask writes into the folder of a Zarr array.
_IN_AN_ARRAY = re.compile(rf"{METADATA}|{ALL_CHUNKS_WRITTEN}|c(/\d+)*")
# Only OME-Zarr 0.4 is written in Zarr's format 2.
_FORMAT_2_FILES = (".zgroup", ".zattrs")
_IN_A_FORMAT_2_ARRAY = re.compile(r"\.zarray|\.zattrs|[0-9]+(/[0-9]+)*")
_FILES_PER_CALL = 512
_PARALLEL_SYNCS = 8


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
    attrs = attributes_of(output) or _attributes_in_format_2(output)
    names = {name for name in output.names() if not is_clutter(name)}
    if names and "mfdask_version" not in attrs:
        raise _not_ours_error(output)
    ours = names & set(attrs.get("contents", ()))
    foreign = names - ours - {METADATA, *_FORMAT_2_FILES}
    listed = side_by_side(_files_in, (output / array for array in ours), is_local=output.is_local)
    for array, files in zip(ours, listed, strict=True):
        pattern = _IN_AN_ARRAY if METADATA in names else _IN_A_FORMAT_2_ARRAY
        foreign |= {f"{array}/{name}" for name in files if not pattern.fullmatch(name)}
    if foreign:
        raise InputError(
            f"{output} holds {min(foreign)}, which mfdask did not write; move that out of the "
            "way, or use another output"
        )


def _attributes_in_format_2(store: Location) -> dict[str, Any]:
    try:
        return dict(json.loads((store / ".zattrs").read()))
    except (OSError, ValueError, TypeError):
        return {}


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
    contents = sorted(entry.name for entry in store.iterdir() if entry.is_dir())
    marks = {"mfdask_version": __version__, "contents": contents}
    if not (store / METADATA).exists():
        attrs = _attributes_in_format_2(Location.of(store)) | marks
        (store / ".zattrs").write_bytes(json.dumps(attrs, indent=2).encode())
        return
    metadata = json.loads((store / METADATA).read_bytes())
    for name in contents:
        mark_complete(Location.of(store / name))
    metadata["attributes"] |= marks
    (store / METADATA).write_bytes(json.dumps(metadata, indent=2).encode())


def are_equal(new: Location, old: Location) -> bool:
    """Return whether two files, or two Zarr stores, have the same content."""
    if new.is_local and new.path.is_file():
        if not old.path.is_file() or new.path.stat().st_size != old.path.stat().st_size:
            return False
        return _for_all(partial(_have_equal_files, new.parent, old.parent), [new.name], new)
    attrs = attributes_of(old) or _attributes_in_format_2(old)
    if attrs.get("mfdask_version", __version__) != __version__:
        with suppress(InputError), decoding(str(old)):
            return _have_equal_arrays(open_group(new), open_group(old))
    names, others = (
        [name for name in _files_in(store) if not name.endswith(ALL_CHUNKS_WRITTEN)]
        for store in (new, old)
    )
    return names == others and _for_all(partial(_have_equal_files, new, old), names, new)


def _have_equal_arrays(new: Any, old: Any) -> bool:
    """Compare two groups by their values, because another release may encode them differently."""

    def described(group: Any) -> str:
        arrays = {
            name: (array.shape, str(array.dtype), dict(array.attrs))
            for name, array in group.arrays()
        }
        attrs = dict(group.attrs, mfdask_version=None, format_version=None, contents=None)
        return json.dumps([attrs, arrays], sort_keys=True)

    pairs = ((array, old[name]) for name, array in new.arrays())
    return described(new) == described(old) and all(
        np.array_equal(ours[box], theirs[box], equal_nan=ours.dtype.kind in "fc")
        for ours, theirs in pairs
        for box in boxes(ours.shape, ours.chunks)
    )


def _have_equal_files(new: Location, old: Location, names: list[str]) -> bool:
    return all(_are_equal_files(new / name, old / name, is_root=name == METADATA) for name in names)


def _are_equal_files(new: Location, old: Location, *, is_root: bool) -> bool:
    if is_root:
        # Consolidated metadata has no fixed order, so it is compared as JSON and not as bytes.
        return bool(json.loads(new.read()) == json.loads(old.read()))
    if new.is_local:
        return filecmp.cmp(new.path, old.path, shallow=False)
    return new.read() == old.read()


def _for_all(function: Callable[[list[str]], bool], names: list[str], new: Location) -> bool:
    """Return whether a function holds for all groups of these files. The workers call it."""
    groups = (names[i : i + _FILES_PER_CALL] for i in range(0, len(names), _FILES_PER_CALL))
    with on_driver_unless_shared([new.parent.path] if new.is_local else []):
        return all(list(on_workers(function, groups, memory=0)))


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
    old = [] if output.is_local else output.walk()
    if REPLACED in root.names():
        aside.remove()
    if old:
        _copy(output, aside)
    marker.write(b"")
    try:
        if output.is_local:
            if output.exists():
                output.move_to(aside)
            new.move_to(output)
        else:
            _remove(output, old)
            _copy(new, output)
    except BaseException:
        # If this fails too, the marker stays, and the next job restores the old output.
        with suppress(Exception):
            recover(output, root)
        raise
    if output.is_local:
        # A killed or frozen worker may have left a temporary file. None can add one now.
        for name in filter(is_temporary, output.walk()):
            (output / name).discard()
    marker.discard(is_file=True)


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
    marker.discard(is_file=True)


def _sync_to_disk(new: Location) -> None:
    """Wait until a result is on the disk, because its checkpoint is about to be deleted."""
    folder, names = (new, _files_in(new)) if new.path.is_dir() else (new.parent, [new.name])
    folders = {""} if folder == new else set()
    for name in names:
        while (name := name.rpartition("/")[0]) and name not in folders:
            folders.add(name)
    _for_all(partial(_sync_all, disk.sync_file, folder.path), names, new)
    _for_all(partial(_sync_all, disk.sync_folder, folder.path), sorted(folders), new)


def _sync_all(sync: Callable[[Path], None], folder: Path, names: list[str]) -> bool:
    # A disk serves several of these requests at once in less time than one after another.
    with ThreadPoolExecutor(_PARALLEL_SYNCS) as pool:
        list(pool.map(sync, (folder / name for name in names)))
    return True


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
    """Copy a store within an object store. No worker helps, as its copy could come too late."""
    for names in _metadata_last(source.walk()):
        source.copy_objects(names, target)


def _remove(store: Location, names: list[str]) -> None:
    for part in reversed(_metadata_last(names)):
        store.remove_objects(part)
