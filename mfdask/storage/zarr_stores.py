"""The one place where a location becomes a Zarr store.

If Zarr gets a path as text, it parses it like a URL, and cuts it at ``#``, ``?`` or ``;``. xarray
turns a Path into text. So mfdask gives both libraries only store objects. In the rest of the
package, ruff bans their functions that take a path. Nothing here overwrites an existing array.
"""

import asyncio
import json
import re
import uuid
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import product
from typing import Any, Literal

import xarray as xr
import zarr
from zarr.storage import FsspecStore, LocalStore, MemoryStore

from mfdask.errors import InputError
from mfdask.storage.location import Location, file_system_settings, is_clutter, naming_the_url
from mfdask.storage.transfers import side_by_side

METADATA = "zarr.json"
# Zarr reads an absent chunk as the fill value. This file, in an array's folder, says that every
# chunk was written, so an absent one is lost. It is not an attribute, since xarray would pass that
# on to a copy, in which it leaves out the empty chunks.
ALL_CHUNKS_WRITTEN = "all-chunks-written"
_USUAL_KEYS = {"name": "default", "configuration": {"separator": "/"}}
_MOST_BYTES_IN_MEMORY = 2**24
_EVERY_CHUNK: Any = {"write_empty_chunks": True}


class _UniqueInDask:
    """A mixin that gives the arrays of a store a new name in Dask each time they are opened."""

    def __dask_tokenize__(self) -> str:
        # With a name made from the path, a scheduler could serve the chunks of an older store.
        return uuid.uuid4().hex


class _DiskStore(_UniqueInDask, LocalStore):
    pass


class _S3Store(_UniqueInDask, FsspecStore):
    def __reduce__(self) -> tuple[Any, ...]:
        # Only the URL goes to the workers. fsspec would send along any keys from its own settings.
        return _store, (Location(f"s3://{self.path}"), self.read_only)

    async def get(self, key: str, *arguments: Any, **keywords: Any) -> Any:
        with naming_the_url(f"s3://{self.path}/{key}"):
            return await super().get(key, *arguments, **keywords)

    async def set(self, key: str, *arguments: Any, **keywords: Any) -> None:
        with naming_the_url(f"s3://{self.path}/{key}"):
            await super().set(key, *arguments, **keywords)

    async def delete(self, key: str) -> None:
        # Zarr's own method treats * and [ in the store's name as a pattern.
        assert not self.read_only
        await asyncio.to_thread(Location("s3://").files.rm_file, f"{self.path}/{key}")


def _store(location: Location, read_only: bool) -> Any:
    if location.is_local:
        return _DiskStore(location.path, read_only=read_only)
    if location.scheme != "s3":
        return FsspecStore.from_url(location.url, read_only=read_only)
    files = type(location.files)(asynchronous=True, **file_system_settings("s3"))
    return _S3Store(files, read_only=read_only, path=location.url.removeprefix("s3://"))


def folder_of(store: Any) -> str | None:
    """Return the path of a store on a disk, and None for anything else."""
    if isinstance(store, FsspecStore) and "file" in store.fs.protocol:
        return str(store.path)
    return str(store.root) if isinstance(store, LocalStore) else None


@contextmanager
def without_zarr_remarks() -> Iterator[None]:
    """Silence the warnings of Zarr that users can do nothing about."""
    with warnings.catch_warnings():
        # Without consolidated metadata, xarray warns every reader. With it, Zarr warns only us.
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        # Zarr 3.1.0 warns about arrays of text, which the specification has included since.
        warnings.filterwarnings("ignore", "The codec `vlen-utf8` is currently not part")
        # This is about files such as Thumbs.db.
        warnings.filterwarnings("ignore", "Object at .* is not recognized as a component")
        yield


def create_group(location: Location, zarr_format: Literal[2, 3] = 3) -> zarr.Group:
    return zarr.create_group(_store(location, read_only=False), zarr_format=zarr_format)


def create_array(
    location: Location, zarr_format: Literal[2, 3] = 3, **settings: Any
) -> "zarr.Array[Any]":
    """Create an array that stores its empty chunks too. `settings` are those of Zarr."""
    store = _store(location, read_only=False)
    return zarr.create_array(store, zarr_format=zarr_format, config=_EVERY_CHUNK, **settings)


@without_zarr_remarks()
def open_array(location: Location) -> "zarr.Array[Any]":
    """Open an array of either Zarr format for reading."""
    return zarr.open_array(_store(location, read_only=True), mode="r")


def open_array_to_write(location: Location, zarr_format: Literal[2, 3] = 3) -> "zarr.Array[Any]":
    """Open an array that `create_array` has made."""
    array = zarr.open_array(_store(location, read_only=False), mode="r+", zarr_format=zarr_format)
    # `open_array` ignores its `config` argument for an array that exists.
    return zarr.Array(zarr.AsyncArray(array.metadata, array.store_path, config=_EVERY_CHUNK))


@without_zarr_remarks()
def open_group(
    location: Location, *, mode: Literal["r", "r+"] = "r", consolidated: bool | None = False
) -> zarr.Group:
    """Open a group. By default, its consolidated metadata is not used."""
    store = _store(location, read_only=mode == "r")
    return zarr.open_group(store, mode=mode, use_consolidated=consolidated)


@without_zarr_remarks()
def renew_consolidated(group: Location) -> None:
    """Write a group's consolidated metadata again, if it has any."""
    metadata = open_group(group, consolidated=None).metadata
    if metadata.consolidated_metadata is not None:
        zarr.consolidate_metadata(_store(group, read_only=False), zarr_format=metadata.zarr_format)


@without_zarr_remarks()
def open_dataset(location: Location, **settings: Any) -> xr.Dataset:
    """Open a group with xarray. `settings` are those of `xarray.open_zarr`."""
    dataset = xr.open_dataset(_store(location, read_only=True), engine="zarr", **settings)
    dataset.encoding["source"] = location.url
    return dataset


@without_zarr_remarks()
def add_variables(location: Location, dataset: xr.Dataset) -> None:
    """Write the variables of a dataset into an existing group, with their empty chunks."""
    # xarray sends several requests for each variable, one after another.
    files: dict[str, Any] = {}
    is_direct = dataset.nbytes > _MOST_BYTES_IN_MEMORY
    store = _store(location, read_only=False) if is_direct else MemoryStore(files)
    dataset.to_zarr(store, mode="a", zarr_format=3, consolidated=False, write_empty_chunks=True)

    def write(name: str) -> None:
        file = location
        for part in name.split("/"):
            file.make_folder()
            file /= part
        file.write(files[name].to_bytes())

    side_by_side(write, files, is_local=location.is_local)


def complete_group(location: Location, attrs: Mapping[str, Any]) -> None:
    """Mark all arrays of a group as complete, and then give the group its attributes.

    The attribute ``contents`` gets the arrays' names. The group also gets their metadata, so that
    one read gets all of it.
    """
    listed: dict[str, set[str]] = {}
    for array, _, key in (name.partition("/") for name in location.walk()):
        if key and not is_clutter(array):
            listed.setdefault(array, set()).add(key)
    arrays = sorted(listed)
    # Zarr would look for three files of each array, and take milliseconds to parse them.
    names = [METADATA, *(f"{array}/{METADATA}" for array in arrays)]
    root, *of_arrays = side_by_side(
        Location.read, (location / name for name in names), is_local=location.is_local
    )
    side_by_side(
        lambda n: mark_complete(location / arrays[n], listed[arrays[n]], of_arrays[n]),
        range(len(arrays)),
        is_local=location.is_local,
    )
    group = json.loads(root)
    group["attributes"] = {**group.get("attributes", {}), **attrs, "contents": arrays}
    group["consolidated_metadata"] = {
        "kind": "inline",
        "must_understand": False,
        "metadata": dict(zip(arrays, map(json.loads, of_arrays), strict=True)),
    }
    (location / METADATA).write(json.dumps(group).encode())


def mark_complete(
    array: Location, listed: Collection[str] | None = None, metadata: bytes | None = None
) -> None:
    """Record that an array has all of its chunks, after checking that it has.

    The names of its files and its metadata are read unless they are given.
    """
    _check_chunks(array, listed, metadata)
    note = b"mfdask wrote every chunk of this array, and refuses the array if one is missing.\n"
    Location(str(array / ALL_CHUNKS_WRITTEN), durable=False).write(note)


def check_complete(array: Location, listed: Collection[str] | None = None) -> None:
    """Refuse an array that was marked as complete and has lost a chunk.

    `listed` has the names of its files, if they are known.
    """
    try:
        marked = (array / ALL_CHUNKS_WRITTEN).exists()
    except PermissionError:
        return  # This is how S3 reports an absent key to those who may not list the bucket.
    if marked:
        _check_chunks(array, listed)


def stored_boxes(location: Location) -> tuple[Any, list[tuple[slice, ...]]]:
    """Return an array, and the boxes of those chunks that it stores. The others hold its fill."""
    array = open_array(location)
    sides = array.shards or array.chunks
    boxes = []
    for key in sorted(location.walk()):
        index = tuple(map(int, re.findall(r"\d+", key)))
        if len(index) == array.ndim and array.metadata.encode_chunk_key(index) == key:
            axes = zip(index, sides, array.shape, strict=True)
            boxes.append(tuple(slice(n * side, min((n + 1) * side, end)) for n, side, end in axes))
    return array, [box for box in boxes if all(span.start < span.stop for span in box)]


def chunk_key(index: Sequence[int]) -> str:
    """Return the usual name of a chunk or a shard, relative to its array."""
    return "/".join(map(str, ["c", *index]))


def _chunk_keys(
    location: Location, content: bytes | None
) -> tuple[list[int], Callable[[tuple[int, ...]], str]]:
    """Return the number of an array's files along each axis, and what gives the name of each."""
    # Zarr takes milliseconds to open an array, so the usual layout is read from the metadata.
    with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        metadata = json.loads(content or (location / METADATA).read())
        if metadata["chunk_key_encoding"] == _USUAL_KEYS:
            sides = metadata["chunk_grid"]["configuration"]["chunk_shape"]
            return _counts(metadata["shape"], sides), chunk_key
    array = open_array(location)
    return _counts(array.shape, array.shards or array.chunks), array.metadata.encode_chunk_key


def _counts(shape: Sequence[int], sides: Sequence[int]) -> list[int]:
    return [-(-size // max(side, 1)) for size, side in zip(shape, sides, strict=True)]


def _check_chunks(
    location: Location, listed: Collection[str] | None, metadata: bytes | None = None
) -> None:
    """Raise an error that names the first chunk that an array lacks."""
    counts, key_of = _chunk_keys(location, metadata)
    try:
        listed = listed or set(location.walk())
    except PermissionError:
        listed = set()
    for index in product(*map(range, counts)):
        key = key_of(index)
        # A web server may serve a chunk without listing it.
        if key not in listed and not (location / key).exists():
            raise InputError(
                f"the store has lost the chunk {location.name}/{key}; copy the store again, or "
                "write it anew"
            )
