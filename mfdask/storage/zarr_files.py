"""Writing a Zarr 3 array straight to its files.

This takes a fraction of the time that Zarr needs for a chunk, and never holds a whole shard.
"""

import base64
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr
import zarr
from numcodecs import Zstd
from numpy.typing import DTypeLike, NDArray
from zarr.codecs import Crc32cCodec

from mfdask.storage.location import Location
from mfdask.storage.zarr_stores import METADATA, chunk_key

# Zarr's default level takes over twice as long on orientations, and makes no smaller files.
_LEVEL = 1
_LITTLE_ENDIAN = {"name": "bytes", "configuration": {"endian": "little"}}
# A shard's index has this offset and length for a chunk that lies beyond the end of the array.
_ABSENT = 2**64 - 1
# xarray marks the missing values of floats with this attribute.
_NAN_AS_FILL = {"_FillValue": base64.b64encode(np.array(np.nan, "<f8").tobytes()).decode()}


def encode_chunk(values: NDArray[Any], dtype: np.dtype[Any]) -> bytes:
    """Return the stored form of a chunk, which must have the full size."""
    plain = np.ascontiguousarray(values, dtype.newbyteorder("<")).reshape(-1).view(np.uint8)
    return bytes(Zstd(level=_LEVEL, checksum=False).encode(plain))


def write_metadata(
    array: Location,
    shape: Sequence[int],
    *,
    chunks: Sequence[int],
    dims: Sequence[str],
    dtype: DTypeLike,
    fill_value: Any,
    attributes: Mapping[str, Any],
    shards: Sequence[int] | None = None,
) -> None:
    """Create an array of numbers or of booleans, for the chunks that `encode_chunk` makes."""
    fill = np.array(fill_value, dtype)
    parts = [fill.real, fill.imag] if fill.dtype.kind == "c" else [fill]
    fills = ["NaN" if np.isnan(part) else part.item() for part in parts]
    codecs = [_LITTLE_ENDIAN, _named("zstd", level=_LEVEL, checksum=False)]
    if shards:
        index = {"index_codecs": [_LITTLE_ENDIAN, {"name": "crc32c"}], "index_location": "end"}
        codecs = [_named("sharding_indexed", chunk_shape=chunks, codecs=codecs, **index)]
    metadata = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": shape,
        "dimension_names": list(dims),
        "data_type": fill.dtype.name,
        "fill_value": fills if len(fills) > 1 else fills[0],
        "chunk_grid": _named("regular", chunk_shape=shards or chunks),
        "chunk_key_encoding": _named("default", separator="/"),
        "codecs": codecs,
        "attributes": dict(attributes),
    }
    # A resumed job writes this again, and a result is synced before it is published.
    file = Location(array.url, durable=False) / METADATA
    file.write(json.dumps(metadata, default=int).encode())


def create_variable(
    array: Location,
    sizes: Mapping[Any, int],
    chunks: Sequence[int],
    dtype: str,
    attributes: Mapping[str, Any],
) -> None:
    """Create an array with these sizes by dimension, and with the fill value of xarray."""
    is_float = np.dtype(dtype).kind == "f"
    write_metadata(
        array,
        list(sizes.values()),
        chunks=chunks,
        dims=list(sizes),
        dtype=dtype,
        fill_value=np.nan if is_float else 0,
        attributes={**attributes, **(_NAN_AS_FILL if is_float else {})},
    )
    (array / "c").make_folder()


def write_in_one_chunk(array: Location, variable: xr.Variable) -> None:
    create_variable(array, variable.sizes, variable.shape, variable.dtype.name, variable.attrs)
    chunk_file(array, [0] * variable.ndim).write(encode_chunk(variable.values, variable.dtype))


def write_group(group: Location) -> None:
    """Create a group without attributes."""
    metadata = {"zarr_format": 3, "node_type": "group", "attributes": {}}
    (Location(group.url, durable=False) / METADATA).write(json.dumps(metadata).encode())


def _named(name: str, **configuration: Any) -> dict[str, Any]:
    return {"name": name, "configuration": configuration}


def chunk_file(array: Location, index: Sequence[int]) -> Location:
    """Return the file of a chunk or a shard, and make the folders between it and its array."""
    # These folders are synced when the result is published. Until then, a resumed job notices a
    # file that a power cut has taken, and writes it again.
    folder = Location(array.url, durable=False)
    for name in ["c", *index[:-1]]:
        folder /= name
        folder.make_folder()
    return array / chunk_key(index)


class ShardWriter:
    """A shard that is being written. It consists of its chunks, in any order, and an index."""

    def __init__(self, append: Callable[[bytes], object], shape: tuple[int, ...]) -> None:
        self.append = append
        self.index = np.full((*shape, 2), _ABSENT, np.uint64)
        self.size = 0

    @classmethod
    @contextmanager
    def open(cls, file: Location, shape: tuple[int, ...], expected: int) -> Iterator["ShardWriter"]:
        """Yield a shard of `shape` chunks. It appears at the end, if it got `expected` chunks."""
        with file.writing() as stream:
            yield (shard := cls(stream.write, shape))
            if (count := np.count_nonzero(shard.index[..., 0] != _ABSENT)) != expected:
                raise AssertionError(
                    f"{file} got {count} of its {expected} chunks from this writer"
                )
            stream.write(_with_crc32c(shard.index))

    def add(self, place: tuple[int, ...], content: bytes) -> None:
        self.append(content)
        self.index[place] = self.size, len(content)
        self.size += len(content)


def _with_crc32c(index: NDArray[np.uint64]) -> bytes:
    # Which package computes this checksum depends on the version of Zarr, so Zarr is asked.
    files: dict[str, Any] = {}
    zarr.create_array(files, data=index.ravel(), chunks=(index.size,), compressors=Crc32cCodec())
    return bytes(files[chunk_key([0])].to_bytes())
