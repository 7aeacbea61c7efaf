"""A one-dimensional array in a file, which is read and written with bounded memory."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.storage.sharing import open_to_fill

# Mapped pages count as resident memory, so only about this much of a file is mapped at a time.
_MAPPED_BYTES = 1 << 24


@dataclass(frozen=True)
class DiskArray:
    """A one-dimensional array in a file without a header. Positions count entries, not bytes."""

    path: Path
    dtype: np.dtype[Any]

    def overwrite(self, start: int, values: NDArray[Any]) -> None:
        """Write consecutive entries. Other processes may be writing other entries."""
        with open_to_fill(self.path) as file:
            file.seek(start * self.dtype.itemsize)
            file.write(np.ascontiguousarray(values, self.dtype).data)

    def allocate(self, length: int) -> None:
        """Create the file, with `length` entries that are all zero."""
        with self.path.open("wb") as file:
            file.truncate(length * self.dtype.itemsize)

    def read(self, start: int, count: int) -> NDArray[Any]:
        return np.fromfile(self.path, self.dtype, count, offset=start * self.dtype.itemsize)

    def take(self, indices: NDArray[np.int64]) -> NDArray[Any]:
        """Return the entries at `indices`, which may be in any order."""
        values = np.empty(len(indices), self.dtype)
        for mapped, chosen, local_indices in self._mapped_parts(indices):
            values[chosen] = mapped.take(local_indices)
        return values

    def search(self, start: int, stop: int, values: list[int]) -> list[int]:
        """Return where `values` belong among the entries from `start` to `stop`, a sorted range."""
        offset = start * self.dtype.itemsize
        mapped = np.memmap(self.path, self.dtype, mode="r", offset=offset, shape=(stop - start,))
        return (start + np.searchsorted(mapped, values)).tolist()

    def read_box(self, shape: tuple[int, ...], key: tuple[slice, ...]) -> NDArray[Any]:
        """Return ``array.reshape(shape)[key]``. The first slice of `key` must have step 1."""
        start, stop, _ = key[0].indices(shape[0])
        box_shape = [len(range(n)[part]) for n, part in zip(shape, key, strict=True)]
        values = np.empty(box_shape, self.dtype)
        row_bytes = math.prod(shape[1:]) * self.dtype.itemsize
        rows_at_a_time = max(_MAPPED_BYTES // row_bytes, 1)
        for first in range(start, stop, rows_at_a_time):
            rows = min(rows_at_a_time, stop - first)
            mapped = np.memmap(
                self.path, self.dtype, mode="r", offset=first * row_bytes, shape=(rows, *shape[1:])
            )
            values[first - start :][:rows] = mapped[:, *key[1:]]
        return values

    def _mapped_parts(self, indices: NDArray[np.int64]) -> Iterator[tuple[Any, Any, Any]]:
        """Map the parts of the file that `indices` touch, one after another.

        Yields each mapped part, which of `indices` fall into it, and their positions within it.
        """
        if not len(indices):
            return
        itemsize = self.dtype.itemsize
        groups: list[Any] = [slice(None)]
        if np.ptp(indices) * itemsize >= _MAPPED_BYTES:
            part_numbers = indices // (_MAPPED_BYTES // itemsize)
            order = np.argsort(part_numbers, kind="stable")
            groups = np.split(order, np.flatnonzero(np.diff(part_numbers[order])) + 1)
        for chosen in groups:
            wanted = indices[chosen]
            first, last = int(wanted.min()), int(wanted.max())
            mapped = np.memmap(
                self.path, self.dtype, mode="r", offset=first * itemsize, shape=(last - first + 1,)
            )
            yield np.asarray(mapped), chosen, wanted - first
