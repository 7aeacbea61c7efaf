"""Dask arrays over anything that can read a box, and errors that name the file."""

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
from numpy.typing import DTypeLike, NDArray

from mfdask.errors import InputError, about, format_shape

Box = tuple[slice, ...]

# The most that is decoded at once, where a format leaves no choice.
PIECE_LIMIT = 2**30
_CHUNK_PIXELS = 2**18
_CHUNK_BYTES = 2**24
_MOST_CHUNKS = 2**24
_LONGEST_COMPONENT_AXIS = 16


@contextmanager
def decoding(what: str) -> Iterator[None]:
    """Turn whatever a decoder raises on bad bytes into an InputError about `what`."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = str(error) or type(error).__name__
        if _is_failure_to_read(error):
            raise InputError(f"{what} cannot be read: {cause}") from error
        raise InputError(f"{what} is damaged or cut short: {cause}") from error


def _is_failure_to_read(error: BaseException) -> bool:
    """Tell a disk or a server that fails from a decoder that meets bad bytes."""
    if isinstance(error, FileNotFoundError | PermissionError | ConnectionError | TimeoutError):
        return True
    # An offset in a damaged header can make a seek fail with "invalid argument".
    from_system = isinstance(error, OSError) and error.errno not in (None, errno.EINVAL)
    return from_system or type(error).__module__.startswith(("botocore", "aiohttp"))


def check_values(shape: Sequence[int], dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "biuf":
        raise InputError(f"holds values of type {dtype}, and a field needs real numbers")
    if not shape or min(shape) < 1:
        raise InputError(f"holds no pixels: its shape is {format_shape(shape)}")


def component_axes(shape: Sequence[int]) -> range:
    """The trailing axes to keep in one chunk where a file does not say which are the grid's."""
    grid = min(len(shape), 3)
    while grid > 1 and shape[grid - 1] <= _LONGEST_COMPONENT_AXIS:
        grid -= 1
    return range(grid, len(shape))


def plan_chunks(
    shape: Sequence[int],
    itemsize: int,
    whole: Collection[int] = (),
    stored: Sequence[int] | None = None,
) -> tuple[int, ...]:
    """Near-cubic chunks of a few megabytes: multiples of `stored` that span the `whole` axes."""
    sides = [min(side, size) for side, size in zip(stored or [1] * len(shape), shape, strict=True)]
    if math.prod(sides) * itemsize > PIECE_LIMIT:
        raise InputError(
            f"is stored in pieces of {format_shape(sides)} values, and one piece may take at most "
            f"{PIECE_LIMIT >> 30} GiB; save it again in smaller tiles or chunks"
        )
    grid = [axis for axis in range(len(shape)) if axis not in whole]
    for axis in whole:
        sides[axis] = shape[axis]
    while (
        (growing := [axis for axis in reversed(grid) if sides[axis] < shape[axis]])
        and 2 * math.prod(sides[axis] for axis in grid) <= _CHUNK_PIXELS
        and 2 * math.prod(sides) * itemsize <= _CHUNK_BYTES
    ):
        axis = min(growing, key=sides.__getitem__)
        sides[axis] = min(2 * sides[axis], shape[axis])
    if math.prod(-(-size // side) for size, side in zip(shape, sides, strict=True)) > _MOST_CHUNKS:
        raise InputError(
            f"states a size of {format_shape(shape)}, too large to plan; is it damaged?"
        )
    return tuple(sides)


def boxes(shape: Sequence[int], sides: Sequence[int]) -> Iterator[Box]:
    """The boxes of these `sides` that cover `shape`, in C order."""
    cuts = [
        [slice(start, min(start + side, size)) for start in range(0, size, side)]
        for size, side in zip(shape, sides, strict=True)
    ]
    return itertools.product(*cuts)


@dataclass(frozen=True, eq=False)
class _Source:
    read: Callable[[Box], Any]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    location: str

    @property
    def ndim(self) -> int:
        return len(self.shape)


def _chunk(source: _Source, box: Box) -> NDArray[Any]:
    place = ", ".join(f"{side.start}:{side.stop}" for side in box)
    with about(source.location), decoding(f"the part [{place}]"):
        return np.asarray(source.read(box), source.dtype)


def lazy_array(
    read: Callable[[Box], Any],
    shape: Sequence[int],
    dtype: DTypeLike,
    chunks: Sequence[int],
    location: object,
) -> da.Array:
    """An array in native byte order. `read` must pickle, and is only ever given whole chunks."""
    native = np.dtype(dtype).newbyteorder("=")
    return da.from_array(
        _Source(read, tuple(shape), native, str(location)),
        chunks=tuple(chunks),
        # A name made from the path would let a scheduler serve the chunks of an older file.
        name=f"read-{uuid.uuid4().hex}",
        getitem=_chunk,
        asarray=False,
        meta=np.empty((0,) * len(shape), native),
    )
