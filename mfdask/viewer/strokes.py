"""The marks that a user paints, in memory and as a sparse Zarr array."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError, about, format_shape
from mfdask.grid.boxes import Box, Shape, extent
from mfdask.io.arrays.lazy import decoding
from mfdask.storage import Location, zarr_stores
from mfdask.viewer.blocks import Indices, by_block

# The side of a chunk, by the number of axes of a slice. Saving a stroke writes those it touches.
_SIDES = {1: 1 << 15, 2: 128, 3: 32}


class Strokes:
    """Each pixel's class, or 0. The store is made when the first stroke is saved."""

    def __init__(self, place: Location, shape: Shape, dims: list[str], stack_ndim: int) -> None:
        self.place, self.shape, self._dims = place, shape, dims
        self.revision = 0  # It rises with each change.
        side = _SIDES[len(shape) - stack_ndim]
        self._sides = (1,) * stack_ndim + tuple(min(side, n) for n in shape[stack_ndim:])
        # The chunks, by their corners. They are replaced and never changed, as threads read them.
        self._chunks: dict[Shape, NDArray[np.uint8]] = {}
        # Each chunk that has changed, with what it was before.
        self._unsaved: dict[Shape, tuple[Box, NDArray[np.uint8]]] = {}
        self._array: Any = None
        if (place / zarr_stores.METADATA).exists():
            with about(place), decoding("the store of marks"):
                self._load()
        axes = zip(shape, self._sides, strict=True)
        self._edges = [[*range(0, size, side), size] for size, side in axes]

    def _load(self) -> None:
        self._array = self._opened()
        array, boxes = zarr_stores.stored_boxes(self.place)
        self._sides = array.shards or array.chunks
        self._chunks = {_corner(box): array[box] for box in boxes}

    def _opened(self) -> Any:
        """Return the stored array. It is made if it does not exist."""
        if not (self.place / zarr_stores.METADATA).exists():
            return zarr_stores.create_array(
                self.place,
                shape=self.shape,
                chunks=self._sides,
                dtype=np.uint8,
                fill_value=0,
                dimension_names=self._dims,
            )
        array = zarr_stores.open_array_to_write(self.place)
        if array.shape != self.shape or array.dtype != np.uint8 or array.fill_value:
            raise InputError(
                f"these marks hold {format_shape(array.shape)} values of {array.dtype}, but the "
                f"field needs {format_shape(self.shape)} of uint8 with the fill value 0; move "
                "them, or give another --folder"
            )
        return array

    def read(self, indices: Indices) -> NDArray[np.uint8]:
        values = np.zeros(list(map(len, indices)), np.uint8)
        for corner, chunk in list(self._chunks.items()):
            axes = zip(indices, corner, chunk.shape, strict=True)
            among = tuple(slice(*each.searchsorted([n, n + side])) for each, n, side in axes)
            if values[among].size:
                parts = zip(indices, among, corner, strict=True)
                values[among] = chunk[np.ix_(*(each[span] - n for each, span, n in parts))]
        return values

    def write(self, indices: Indices, values: NDArray[Any]) -> None:
        for box, within, among in by_block(indices, self._edges):
            corner = _corner(box)
            chunk = np.array(self._chunks.get(corner, np.zeros(extent(box), np.uint8)))
            if (chunk[within] != values[among]).any():
                self._unsaved.setdefault(corner, (box, chunk.copy()))
                chunk[within] = values[among]
                self._chunks[corner] = chunk
                self.revision += 1

    def save(self) -> None:
        """Write the pixels that have changed. If that fails, the next call tries them again."""
        if self._unsaved and self._array is None:
            self._array = self._opened()
        for corner, (box, before) in list(self._unsaved.items()):
            # Another window may have painted in the same chunk.
            chunk = self._chunks[corner]
            chunk = np.where(chunk != before, chunk, self._array[box])
            self._array[box] = self._chunks[corner] = chunk
            del self._unsaved[corner]

    def marked(self) -> tuple[NDArray[np.intp], NDArray[np.uint8]]:
        """Return the flat indices of the marked pixels, and their classes."""
        indices, classes = [np.zeros(0, np.intp)], [np.zeros(0, np.uint8)]
        for corner, chunk in list(self._chunks.items()):
            found = np.flatnonzero(chunk != 0)
            positions = np.add(np.unravel_index(found, chunk.shape), np.c_[list(corner)])
            indices.append(np.ravel_multi_index(tuple(positions), self.shape))
            classes.append(chunk.ravel()[found])
        return np.concatenate(indices), np.concatenate(classes)


def _corner(box: Box) -> Shape:
    return tuple(span.start for span in box)
