"""Reading and writing boxes of an uncompressed array in a file.

No memory map is used. Its pages would count as memory of the process, and the process would be
killed if the file shrank.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.grid.boxes import Box, extent
from mfdask.io.arrays.lazy import lazy_array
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

    @property
    def _strides(self) -> list[int]:
        shape = self.shape
        return [self.dtype.itemsize * math.prod(shape[n + 1 :]) for n in range(len(shape))]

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
        return lazy_array(
            self.read, self.shape, self.dtype, unsplit_axes=unsplit_axes, location=location
        )

    def read(self, box: Box) -> NDArray[Any]:
        """Read the values of a box. Last axes that it leaves out are taken whole.

        One system call reads a *span*: the box along its last axes, with any short gaps in it.
        """
        box = self._completed(box)
        sides, strides = extent(box), self._strides
        outer_ndim, span_bytes = len(box), self.dtype.itemsize
        while outer_ndim:
            side, stride = sides[outer_ndim - 1], strides[outer_ndim - 1]
            longer = span_bytes + (side - 1) * stride
            gap = stride - span_bytes if side > 1 else 0
            if gap > _MAX_GAP_BYTES or (gap and longer > _MAX_BYTES_OF_SPAN_WITH_GAPS):
                break
            outer_ndim, span_bytes = outer_ndim - 1, longer
        span = np.empty(span_bytes, np.uint8)
        wanted: Any = np.ndarray(sides[outer_ndim:], self.dtype, span, strides=strides[outer_ndim:])
        starts = self._starts(box, outer_ndim)
        values = np.empty((len(starts), *wanted.shape), self.dtype)
        # A span without gaps is read straight into its place.
        has_gaps = wanted.nbytes < span_bytes
        places = values.reshape(len(starts), -1).view(np.uint8)
        with self.path.open("rb") as file:
            for number, start in enumerate(starts):
                file.seek(start)
                if file.readinto((span if has_gaps else places[number]).data) < span_bytes:
                    end = start + span_bytes
                    raise InputError(f"the file is cut short: it ends before byte {end:,}")
                if has_gaps:
                    values[number] = wanted
        return values.reshape(sides)

    def write(self, box: Box, values: NDArray[Any]) -> None:
        """Write the values of a box into a file that already has its full size.

        Only the bytes of the box are written, so other processes may be writing other boxes.
        """
        box = self._completed(box)
        # A run covers the last axis that the box cuts, and all axes after it.
        cut = max((n for n, side in enumerate(extent(box)) if side < self.shape[n]), default=0)
        starts = self._starts(box, cut)
        runs = np.ascontiguousarray(values, self.dtype).reshape(len(starts), -1).view(np.uint8)
        with open_to_fill(self.path) as file:
            for start, run in zip(starts, runs, strict=True):
                file.seek(start)
                file.write(run.data)

    def _completed(self, box: Box) -> Box:
        return (*box, *(slice(0, size) for size in self.shape[len(box) :]))

    def _starts(self, box: Box, ndim: int) -> list[int]:
        """Return the byte at which a box starts, for each index along its first `ndim` axes."""
        starts = np.full((), self.offset)
        for axis, (side, stride) in enumerate(zip(box, self._strides, strict=True)):
            indices = np.arange(side.start, side.stop) if axis < ndim else side.start
            starts = np.add.outer(starts, indices * stride)
        return starts.ravel().tolist()


def cut_short_error(shape: tuple[int, ...], needed_bytes: int, present_bytes: int) -> InputError:
    return InputError(
        f"the data is cut short: {math.prod(shape):,} values take {needed_bytes:,} bytes, "
        f"but there are only {present_bytes:,}"
    )
