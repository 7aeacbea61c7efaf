"""The connected parts of one chunk, and the rows of tables that describe them.

The work is done on *runs*, which are stretches of one label along the last axis.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.union_find import components
from mfdask.grid.boxes import Box, Shape
from mfdask.grid.lattice import PixelLattice
from mfdask.tables.rows import Rows, combined, concatenate, pair_key, row_type, rows_of, split_key

# The most sides that a pixel shares with later pixels.
_DIRECTIONS = 4
# What lies beyond a chunk, in place of the number of a run.
_NOTHING, _OTHER_CHUNK = -1, -2

# A side of a pixel on the edge of a chunk. Both chunks give it the same key.
# `part` is the key of the pixel's part.
SIDE = row_type(part="<i8", label="<i2")
# The sides that the part with this key shares with another part, which has another label.
PART_CONTACT = row_type(other="<i8", sides="<i8")


def part_type(ndim: int) -> np.dtype[np.void]:
    """Return the type of a part's row. Its key is its first pixel.

    The address is the `pair_key` of its chunk and its number there. `sums` adds up the indices of
    its pixels, `shifted` counts those in shifted hexagonal rows, and `start` and `stop` bound them.
    """
    vector = "<i8", (ndim,)
    return row_type(
        address="<i8",
        pixels="<i8",
        shifted="<i8",
        sums=vector,
        start=vector,
        stop=vector,
        label="<i2",
    )


def merged(parts: Rows) -> Rows:
    """Return one row for all the parts that have the same key."""
    return combined(
        parts, pixels=np.add, shifted=np.add, sums=np.add, start=np.minimum, stop=np.maximum
    )


class ChunkParts:
    """The parts of the `labels` in the box `core` of a grid. A negative label is no part.

    `lattice` is that of one slice, and any axes before its own count separate slices.
    """

    def __init__(
        self, labels: NDArray[np.int16], core: Box, shape: Shape, lattice: PixelLattice
    ) -> None:
        self.core, self.shape, self.lattice = core, shape, lattice
        self._stack_ndim = len(shape) - len(lattice.shape)
        begins = np.ones(labels.shape, np.bool_)
        begins[..., 1:] = labels[..., 1:] != labels[..., :-1]
        self._run_starts = np.flatnonzero(begins)
        self._run_labels = labels.ravel()[self._run_starts]
        self._runs = np.cumsum(begins, dtype=np.int32).reshape(labels.shape) - np.int32(1)
        links = [np.zeros((2, 0), np.int32)]
        for a, b, _ in self._touching_runs():
            is_link = self._run_labels[a] == self._run_labels[b]
            links.append(np.stack([a[is_link], b[is_link]]))
        sets = components(len(self._run_starts), *np.concatenate(links, axis=1))
        first_runs = np.flatnonzero(np.diff(np.maximum.accumulate(sets), prepend=-1))
        is_part = self._run_labels[first_runs] >= 0
        self._first_runs = first_runs[is_part]
        self._part_of_run = np.where(is_part, np.cumsum(is_part, dtype=np.int32) - 1, -1)[sets]

    @property
    def labels(self) -> NDArray[np.int16]:
        """The label of each part."""
        return np.asarray(self._run_labels[self._first_runs])

    def painted(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return the chunk with each part's entry of `values` in its pixels, and −1 elsewhere."""
        return np.asarray(np.append(values, values.dtype.type(-1))[self._part_of_run][self._runs])

    @cached_property
    def _keys(self) -> NDArray[np.int64]:
        positions = self._positions(self._run_starts[self._first_runs])
        return np.asarray(np.ravel_multi_index(tuple(positions), self.shape), np.int64)

    def _positions(self, indices: NDArray[np.intp]) -> list[NDArray[np.intp]]:
        """Return the places in the grid of these flat indices of the chunk, axis by axis."""
        local = np.unravel_index(indices, self._runs.shape)
        return [index + span.start for index, span in zip(local, self.core, strict=True)]

    @cached_property
    def _padded(self) -> NDArray[np.int32]:
        """The runs, with a margin around each slice that says what lies there."""
        own = range(self._stack_ndim, len(self.shape))
        margins = [(0, 0)] * self._stack_ndim + [(1, 1)] * len(own)
        padded = np.pad(self._runs, margins, constant_values=_OTHER_CHUNK)
        for axis in own:
            along = np.moveaxis(padded, axis, 0)
            if self.core[axis].start == 0:
                along[0] = _NOTHING
            if self.core[axis].stop == self.shape[axis]:
                along[-1] = _NOTHING
        return padded

    def _neighbours(self, offsets: NDArray[np.intp]) -> NDArray[np.int32]:
        """Return the run beside each pixel. `offsets` has a row for even and one for odd rows."""
        sizes = self._runs.shape[self._stack_ndim :]
        padded: Any = self._padded
        even, odd = (
            padded[..., *(slice(1 + d, 1 + d + n) for d, n in zip(row, sizes, strict=True))]
            for row in offsets.tolist()
        )
        if not self.lattice.hexagonal:
            return even
        rows = np.arange(self.core[-2].start, self.core[-2].stop)
        return np.where(rows[:, None] % 2, odd, even)

    def _touching_runs(self) -> Iterator[tuple[NDArray[Any], NDArray[Any], NDArray[np.intp]]]:
        """Yield pairs of different runs in the chunk, and how many sides they share in a row."""
        here = self._runs.ravel()
        for offsets in self.lattice.faces.offsets.swapaxes(0, 1):
            there = self._neighbours(offsets).ravel()
            is_new = np.ones(len(here), np.bool_)
            is_new[1:] = (here[1:] != here[:-1]) | (there[1:] != there[:-1])
            starts = np.flatnonzero(is_new)
            a, b = here[starts], there[starts]
            is_pair = (b >= 0) & (a != b)
            yield a[is_pair], b[is_pair], np.diff(starts, append=len(here))[is_pair]

    def part_rows(self, chunk: int) -> Rows:
        """Return the rows of the parts, for the chunk that has this number."""
        count, ndim = len(self._first_runs), len(self.shape)
        addresses = pair_key(chunk, np.arange(count))
        rows = rows_of(part_type(ndim), self._keys, address=addresses, label=self.labels)
        is_inside = self._part_of_run >= 0
        parts = self._part_of_run[is_inside]
        lengths = np.diff(self._run_starts, append=self._runs.size)[is_inside]
        positions = self._positions(self._run_starts[is_inside])

        def reduced(
            function: np.ufunc, values: NDArray[Any], initial: int = 0
        ) -> NDArray[np.int64]:
            result = np.full(count, initial, np.int64)
            function.at(result, parts, values)
            return result

        rows["pixels"] = reduced(np.add, lengths)
        if self.lattice.hexagonal:
            rows["shifted"] = reduced(np.add, lengths * self.lattice.shifted(positions[-2]))
        for axis, starts in enumerate(positions):
            stops = starts + (lengths if axis == ndim - 1 else 1)
            rows["sums"][:, axis] = reduced(np.add, lengths * (starts + stops - 1) // 2)
            rows["start"][:, axis] = reduced(np.minimum, starts, self.shape[axis])
            rows["stop"][:, axis] = reduced(np.maximum, stops)
        return rows

    def side_rows(self) -> Rows:
        """Return the rows of the sides that the parts share with other chunks."""
        strides = [math.prod(self.shape[n + 1 :]) for n in range(self._stack_ndim, len(self.shape))]
        around, forward = self.lattice.within(1)[1:], self.lattice.faces.vectors
        found = []
        for vector, offsets in zip(around.vectors, around.offsets.swapaxes(0, 1), strict=True):
            indices = np.flatnonzero(self._neighbours(offsets) == _OTHER_CHUNK)
            parts = self._part_of_run[self._runs.ravel()[indices]]
            positions, parts = self._positions(indices[parts >= 0]), parts[parts >= 0]
            own = np.ravel_multi_index(tuple(positions), self.shape)
            parity = positions[-2] % 2 if self.lattice.hexagonal else 0
            earlier = np.minimum(own, own + (offsets @ strides)[parity])
            direction = np.abs(forward @ vector).argmax()
            keys = earlier * _DIRECTIONS + direction
            found.append(rows_of(SIDE, keys, part=self._keys[parts], label=self.labels[parts]))
        return concatenate(SIDE, found)

    def contact_rows(self) -> Rows:
        """Return the rows of the parts that touch within the chunk."""
        found = []
        for a, b, sides in self._touching_runs():
            a, b = self._part_of_run[a], self._part_of_run[b]
            touch = (a != b) & (a >= 0) & (b >= 0)
            keys = pair_key(np.minimum(a, b)[touch], np.maximum(a, b)[touch])
            found.append(combined(rows_of(PART_CONTACT, keys, sides=sides[touch]), sides=np.add))
        rows = concatenate(PART_CONTACT, found)
        del found
        rows = combined(rows, sides=np.add)
        rows["key"], rows["other"] = (self._keys[parts] for parts in split_key(rows["key"]))
        return rows
