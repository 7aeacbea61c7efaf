"""Reading and writing boxes of an uncompressed array in a file.

No memory map is used. Its pages would count as memory of the process, and the process would be
killed if the file shrank.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from io import BufferedIOBase
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.io.arrays.lazy import Box, lazy_array, plan_chunks
from mfdask.storage.sharing import open_to_fill

# Reading this many unwanted bytes costs about as much as one more system call.
_MAX_GAP_BYTES = 2**14
_MAX_BYTES_OF_SPAN_WITH_GAPS = 2**22


@dataclass(frozen=True)
class RawArray:
    """An array in C order that starts `offset` bytes into a file."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offset: int = 0

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def create(self, header: bytes = b"") -> "RawArray":
        """Create the file at its full size, with `header` followed by values that are all 0."""
        with self.path.open("wb") as file:
            file.write(header)
            file.truncate(self.offset + self.nbytes)
        return self

    def check_size(self) -> None:
        """Refuse a file that is too short to hold the array."""
        present = max(self.path.stat().st_size - self.offset, 0)
        if present < self.nbytes:
            raise cut_short_error(self.shape, self.nbytes, present)

    def to_dask(self, *, unsplit_axes: Collection[int], location: object) -> da.Array:
        """Return a Dask array whose chunks span the `unsplit_axes`. Errors name `location`."""
        self.check_size()
        chunks = plan_chunks(self.shape, self.dtype.itemsize, unsplit_axes=unsplit_axes)
        return lazy_array(self.read, self.shape, self.dtype, chunks=chunks, location=location)

    def read(self, box: Box) -> NDArray[Any]:
        values = np.empty([side.stop - side.start for side in box], self.dtype)
        with self.path.open("rb") as file:
            for index, start, buffer, view in self._spans(box):
                _read_into(file, start, buffer)
                values[index] = view
        return values

    def write(self, box: Box, values: NDArray[Any]) -> None:
        """Write the values of a box into a file that already has its full size.

        Only the bytes of the box are written, so other processes may be writing other boxes.
        """
        sides = [side.stop - side.start for side in box]
        # A run covers the last axis that the box cuts, and all axes after it.
        cut = max((axis for axis, side in enumerate(sides) if side < self.shape[axis]), default=0)
        starts = np.full((), self.offset)
        for axis in range(cut + 1):
            side = box[axis]
            indices = np.arange(side.start, side.stop if axis < cut else side.start + 1)
            stride = self.dtype.itemsize * math.prod(self.shape[axis + 1 :])
            starts = np.add.outer(starts, indices * stride)
        runs = np.ascontiguousarray(values, self.dtype).reshape(starts.size, -1).view(np.uint8)
        with open_to_fill(self.path) as file:
            for start, run in zip(starts.ravel().tolist(), runs, strict=True):
                file.seek(start)
                file.write(run.data)

    def _spans(self, box: Box) -> Iterator[tuple[tuple[int, ...], int, NDArray[Any], NDArray[Any]]]:
        """Yield the spans of a box: the runs of bytes that are each read with one system call.

        A span covers the box along its last axes, together with any short gaps between its rows.
        It is given as its index along the first axes of the box, its offset in the file, a buffer
        of its length, and a view of the box's values in that buffer. All spans share one buffer.
        """
        itemsize = self.dtype.itemsize
        sides = [side.stop - side.start for side in box]
        strides = [itemsize * math.prod(self.shape[axis + 1 :]) for axis in range(len(sides))]
        outer_ndim = len(sides)
        span_bytes = itemsize
        while outer_ndim:
            side, stride = sides[outer_ndim - 1], strides[outer_ndim - 1]
            longer = span_bytes + (side - 1) * stride
            gap = stride - span_bytes if side > 1 else 0
            if gap > _MAX_GAP_BYTES or (gap and longer > _MAX_BYTES_OF_SPAN_WITH_GAPS):
                break
            outer_ndim -= 1
            span_bytes = longer
        buffer = np.empty(span_bytes, np.uint8)
        view: NDArray[Any] = np.ndarray(
            sides[outer_ndim:], self.dtype, buffer, strides=strides[outer_ndim:]
        )
        corner = sum(side.start * stride for side, stride in zip(box, strides, strict=True))
        first_byte = self.offset + corner
        for index in np.ndindex(*sides[:outer_ndim]):
            yield index, first_byte + sum(map(int.__mul__, index, strides)), buffer, view


def _read_into(file: BufferedIOBase, start: int, buffer: NDArray[Any]) -> None:
    file.seek(start)
    if file.readinto(buffer.data) < len(buffer):
        raise InputError(f"the file is cut short: it ends before byte {start + len(buffer):,}")


def cut_short_error(shape: tuple[int, ...], needed_bytes: int, present_bytes: int) -> InputError:
    return InputError(
        f"the data is cut short: {math.prod(shape):,} values take {needed_bytes:,} bytes, "
        f"but there are only {present_bytes:,}"
    )
