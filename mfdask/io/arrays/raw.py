"""Boxes of an uncompressed array in a file.

There is no memory map: its pages count against the process, and a file that shrinks kills it.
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

# Passing over this many unwanted bytes costs about as much as one more system call.
_CHEAP_GAP = 2**14
_LONGEST_SPAN = 2**22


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

    def create(self, head: bytes = b"") -> "RawArray":
        """Make the file, with `head` before values that are all 0."""
        with self.path.open("wb") as file:
            file.write(head)
            file.truncate(self.offset + self.nbytes)
        return self

    def check_size(self) -> None:
        present = max(self.path.stat().st_size - self.offset, 0)
        if present < self.nbytes:
            raise cut_short(self.shape, self.nbytes, present)

    def lazy(self, whole: Collection[int], location: object) -> da.Array:
        self.check_size()
        chunks = plan_chunks(self.shape, self.dtype.itemsize, whole)
        return lazy_array(self.read, self.shape, self.dtype, chunks, location)

    def read(self, box: Box) -> NDArray[Any]:
        values = np.empty([side.stop - side.start for side in box], self.dtype)
        with self.path.open("rb") as file:
            for index, start, span, view in self._spans(box):
                _fill(file, start, span)
                values[index] = view
        return values

    def write(self, box: Box, values: NDArray[Any]) -> None:
        """The file must have its full size. One writer at a time: gaps are read and put back."""
        with self.path.open("r+b") as file:
            for index, start, span, view in self._spans(box):
                if view.nbytes < span.nbytes:
                    _fill(file, start, span)
                view[...] = values[index]
                file.seek(start)
                file.write(span.data)

    def _spans(self, box: Box) -> Iterator[tuple[tuple[int, ...], int, NDArray[Any], NDArray[Any]]]:
        """Each stretch of the file that `box` needs: its index in the box, its place in the file,
        a buffer of its length, and the box's values as a view of that buffer."""
        size = self.dtype.itemsize
        sides = [side.stop - side.start for side in box]
        strides = [size * math.prod(self.shape[axis + 1 :]) for axis in range(len(sides))]
        outer, length = len(sides), size
        while outer:
            side, stride = sides[outer - 1], strides[outer - 1]
            longer = length + (side - 1) * stride
            gap = stride - length if side > 1 else 0
            if gap > _CHEAP_GAP or (gap and longer > _LONGEST_SPAN):
                break
            outer, length = outer - 1, longer
        span = np.empty(length, np.uint8)
        view: NDArray[Any] = np.ndarray(sides[outer:], self.dtype, span, strides=strides[outer:])
        first = self.offset + sum(s.start * stride for s, stride in zip(box, strides, strict=True))
        for index in np.ndindex(*sides[:outer]):
            yield index, first + sum(map(int.__mul__, index, strides)), span, view


def _fill(file: BufferedIOBase, start: int, span: NDArray[Any]) -> None:
    file.seek(start)
    if file.readinto(span.data) < len(span):
        raise InputError(f"the file is cut short: it ends before byte {start + len(span):,}")


def cut_short(shape: tuple[int, ...], needed: int, present: int) -> InputError:
    return InputError(
        f"the data is cut short: {math.prod(shape):,} values take {needed:,} bytes, "
        f"and there are {present:,}"
    )
