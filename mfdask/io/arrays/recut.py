"""A temporary copy of an array, which is written in one set of boxes and read in another.

Each written box is one file. It holds its part of each chunk that it touches, one after another
and uncompressed. So the place of any part follows from the shapes, and one request reads it.
"""

import math
from bisect import bisect_left, bisect_right
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, product
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError, format_shape
from mfdask.grid.boxes import Box, Shape, extent, overlap, relative
from mfdask.io.arrays.lazy import lazy_array
from mfdask.storage import Location
from mfdask.storage.location import PARALLEL_REQUESTS


@dataclass(frozen=True)
class RecutArray:
    """The files of one copy."""

    folder: Location
    dtype: np.dtype[Any]
    edges: tuple[list[int], ...]  # along each axis, where the boxes start and the last one ends
    side: Shape  # of the chunks that are read

    @property
    def boxes(self) -> list[Box]:
        """The boxes that must be written."""
        return list(product(*([slice(*pair) for pair in pairwise(axis)] for axis in self.edges)))

    def write(self, box: Box, values: NDArray[Any]) -> None:
        """Write one of the `boxes`."""
        if values.shape != extent(box) or not np.can_cast(values.dtype, self.dtype, "same_kind"):
            raise InputError(
                f"a block of the Dask array has {format_shape(values.shape)} values of type "
                f"{values.dtype}, but the array states {format_shape(extent(box))} of type "
                f"{self.dtype}; correct its chunks or its dtype"
            )
        cuts = (
            [span.start, *range((span.start // side + 1) * side, span.stop, side), span.stop]
            for span, side in zip(box, self.side, strict=True)
        )
        with self._file(box).writing() as file:
            for part in product(*([slice(*pair) for pair in pairwise(axis)] for axis in cuts)):
                file.write(np.asarray(values[relative(part, box)], self.dtype).tobytes())

    def lazy(self) -> da.Array:
        """Return the copy as a Dask array. It can be computed once all boxes are written."""
        shape = [axis[-1] for axis in self.edges]
        return lazy_array(self._read, shape, self.dtype, chunks=self.side, location=self.folder)

    def _file(self, box: Box) -> Location:
        return self.folder / ".".join(str(span.start) for span in box)

    def _read(self, chunk: Box) -> NDArray[Any]:
        spans = []
        for axis, span in zip(self.edges, chunk, strict=True):
            touched = axis[bisect_right(axis, span.start) - 1 : bisect_left(axis, span.stop) + 1]
            spans.append([slice(*pair) for pair in pairwise(touched)])
        values = np.empty(extent(chunk), self.dtype)
        read = partial(self._read_part, values, chunk)
        if self.folder.is_local:
            list(map(read, product(*spans)))
        else:
            with ThreadPoolExecutor(PARALLEL_REQUESTS) as pool:
                list(pool.map(read, product(*spans)))
        return values

    def _read_part(self, values: NDArray[Any], chunk: Box, box: Box) -> None:
        in_chunk, in_box = overlap(chunk, box)
        part, whole = extent(in_box), extent(box)
        start = self.dtype.itemsize * sum(
            math.prod(part[:axis]) * span.start * math.prod(whole[axis + 1 :])
            for axis, span in enumerate(in_box)
        )
        content = self._file(box).read_bytes(start, start + math.prod(part) * self.dtype.itemsize)
        values[in_chunk] = np.frombuffer(content, self.dtype).reshape(part)
