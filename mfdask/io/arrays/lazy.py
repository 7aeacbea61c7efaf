"""Dask arrays that read a file one chunk at a time, with errors that name the file."""

import errno
import itertools
import math
import uuid
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray

from mfdask.errors import InputError, about, format_shape, is_out_of_space
from mfdask.grid.boxes import Box

BoxReader = Callable[[Box], Any]

# A stored tile, strip or chunk must be decoded whole, so its size is limited.
_MAX_STORED_CHUNK_BYTES = 2**30
_TARGET_CHUNK_PIXELS = 2**18
_TARGET_CHUNK_BYTES = 2**24
_MAX_CHUNKS = 2**24
_MAX_GUESSED_COMPONENTS = 16


@contextmanager
def decoding(what: str) -> Iterator[None]:
    """Turn whatever a decoder raises on damaged bytes into an InputError about `what`."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if is_out_of_space(error):
            raise
        cause = str(error) or type(error).__name__
        if _is_failure_to_read(error):
            raise InputError(f"{what} cannot be read: {cause}") from error
        raise InputError(f"{what} is damaged or cut short: {cause}") from error


def _is_failure_to_read(error: BaseException) -> bool:
    """Return whether an error comes from the disk or the server, and not from damaged bytes."""
    if isinstance(error, FileNotFoundError | PermissionError | ConnectionError | TimeoutError):
        return True
    # An offset in a damaged header can make a seek fail with "invalid argument".
    from_system = isinstance(error, OSError) and error.errno not in (None, errno.EINVAL)
    return from_system or type(error).__module__.startswith(("botocore", "aiohttp"))


def check_shape_and_dtype(shape: Sequence[int], dtype: np.dtype[Any]) -> None:
    """Refuse an array that has no pixels, or has neither real numbers nor complex matrices."""
    may_be_hermitian = dtype.kind == "c" and len(shape) > 2 and shape[-1] == shape[-2] > 1
    if dtype.kind not in "biuf" and not may_be_hermitian:
        raise InputError(f"the array holds values of type {dtype}, but a field needs real numbers")
    if not shape or min(shape) < 1:
        raise InputError(f"the array holds no pixels: its shape is {format_shape(shape)}")


def guess_component_axes(shape: Sequence[int]) -> range:
    """Return the last axes, which may hold a pixel's components, for a file that does not say.

    These are the axes after the third, and any short ones just before them. The guess decides only
    which axes are not split into chunks.
    """
    grid_ndim = min(len(shape), 3)
    while grid_ndim > 1 and shape[grid_ndim - 1] <= _MAX_GUESSED_COMPONENTS:
        grid_ndim -= 1
    return range(grid_ndim, len(shape))


def plan_chunks(
    shape: Sequence[int],
    itemsize: int,
    *,
    unsplit_axes: Collection[int] = (),
    stored_chunks: Sequence[int] | None = None,
) -> tuple[int, ...]:
    """Return the shape of chunks that are nearly cubic and take a few megabytes.

    A chunk spans the full length of each of the `unsplit_axes`. Its other sides are multiples of
    `stored_chunks`, the shape of the chunks or tiles in the file, so each of those is decoded once.
    """
    smallest = stored_chunks or [1] * len(shape)
    sides = [min(side, size) for side, size in zip(smallest, shape, strict=True)]
    if math.prod(sides) * itemsize > _MAX_STORED_CHUNK_BYTES:
        raise InputError(
            f"the array is stored in chunks or tiles of {format_shape(sides)} values, but one may "
            f"take at most {_MAX_STORED_CHUNK_BYTES >> 30} GiB; save it again with smaller ones"
        )
    grid_axes = [axis for axis in range(len(shape)) if axis not in unsplit_axes]
    pixels = math.prod(shape[axis] for axis in grid_axes)
    if pixels <= _TARGET_CHUNK_PIXELS and math.prod(shape) * itemsize <= _TARGET_CHUNK_BYTES:
        return tuple(shape)
    for axis in unsplit_axes:
        sides[axis] = shape[axis]
    while (
        (can_grow := [axis for axis in reversed(grid_axes) if sides[axis] < shape[axis]])
        and 2 * math.prod(sides[axis] for axis in grid_axes) <= _TARGET_CHUNK_PIXELS
        and 2 * math.prod(sides) * itemsize <= _TARGET_CHUNK_BYTES
    ):
        shortest = min(can_grow, key=lambda axis: sides[axis])
        sides[shortest] = min(2 * sides[shortest], shape[shortest])
    if math.prod(count_boxes(shape, sides)) > _MAX_CHUNKS:
        raise InputError(
            f"the array states a size of {format_shape(shape)}, which would need more than "
            f"{_MAX_CHUNKS:,} chunks; check whether the file is damaged"
        )
    return tuple(sides)


def count_boxes(shape: Sequence[int], sides: Sequence[int]) -> tuple[int, ...]:
    """Return how many boxes with these `sides` are needed along each axis to cover `shape`."""
    return tuple(-(-size // side) for size, side in zip(shape, sides, strict=True))


def boxes(shape: Sequence[int], sides: Sequence[int]) -> Iterator[Box]:
    """Return the boxes with these `sides` that cover `shape`, in C order."""
    slices = [
        [slice(start, min(start + side, size)) for start in range(0, size, side)]
        for size, side in zip(shape, sides, strict=True)
    ]
    return itertools.product(*slices)


def nth_box(number: int, shape: Sequence[int], sides: Sequence[int]) -> Box:
    """Return one of the `boxes`, by its number."""
    index = np.unravel_index(number, count_boxes(shape, sides))
    return tuple(
        slice(int(i) * side, min((int(i) + 1) * side, size))
        for i, size, side in zip(index, shape, sides, strict=True)
    )


@dataclass(frozen=True, eq=False)
class _Source:
    """A function that reads boxes, with the attributes that Dask expects of an array."""

    read: BoxReader
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    location: str | None

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def chunk(self, box: Box) -> NDArray[Any]:
        if self.location is None:
            return np.asarray(self.read(box), self.dtype)
        ranges = ", ".join(f"{side.start}:{side.stop}" for side in box)
        with about(self.location), decoding(f"the part [{ranges}]"):
            return np.asarray(self.read(box), self.dtype)


def lazy_array(
    read: BoxReader,
    shape: Sequence[int],
    dtype: DTypeLike,
    *,
    location: object,
    chunks: Sequence[int | tuple[int, ...]] | None = None,
    unsplit_axes: Collection[int] = (),
    stored_chunks: Sequence[int] | None = None,
) -> da.Array:
    """Return a Dask array in native byte order that gets its chunks from `read(box)`.

    `read` must be picklable, and is only ever asked for whole chunks. Errors name `location`, or
    pass unchanged if that is None. Without `chunks`, `plan_chunks` gets the last two arguments.
    """
    native = np.dtype(dtype).newbyteorder("=")
    if chunks is None:
        chunks = plan_chunks(
            shape, native.itemsize, unsplit_axes=unsplit_axes, stored_chunks=stored_chunks
        )
    return da.from_array(
        _Source(read, tuple(shape), native, None if location is None else str(location)),
        chunks=tuple(chunks),
        # A name made from the path would let a scheduler serve the chunks of an older file.
        name=f"read-{uuid.uuid4().hex}",
        # With a function of our own, Dask merges no later slicing into the read.
        getitem=_Source.chunk,
        asarray=False,
        meta=np.empty((0,) * len(shape), native),
    )


def lazy_values(array: xr.DataArray | xr.Variable, unsplit_axes: Collection[int] = ()) -> da.Array:
    """Return the values as a Dask array. An array in memory is split into chunks."""
    if array.chunks is not None:
        return array.data
    sides = plan_chunks(array.shape, array.dtype.itemsize, unsplit_axes=unsplit_axes)
    return array.chunk(dict(zip(array.dims, sides, strict=True))).data
