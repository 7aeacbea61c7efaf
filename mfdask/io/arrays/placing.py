"""Laying a second file, such as a mask, on the grid of a field, one chunk at a time."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from mfdask.grid.boxes import Box, extent
from mfdask.io.arrays.blockwise import select
from mfdask.io.arrays.computing import read_from
from mfdask.io.arrays.lazy import lazy_array
from mfdask.io.arrays.matching import Match
from mfdask.workers.array_parts import ArrayParts

# A box is read in halves if it would need more pixels of the file than this.
_MOST_PIXELS = 2**24


def transposed(
    values: da.Array, file_dims: Sequence[Hashable], found: Match, dims: Sequence[Hashable]
) -> da.Array:
    """Return the values of a file that `Match.keeps_indices`, on the field's `dims`.

    An axis that the file lacks has the length 1. Axes beyond `file_dims` stay at the end.
    """
    partners = {dim: file_dim for dim, file_dim, _ in found.axes if None not in (dim, file_dim)}
    kept = [dim for dim in file_dims if dim in partners.values()]
    values = select(values, *(slice(None) if dim in kept else 0 for dim in file_dims))
    order = [kept.index(partners[dim]) for dim in dims if dim in partners]
    if order != sorted(order):
        values = values.transpose(*order, *range(len(order), values.ndim))
    return select(values, *(slice(None) if dim in partners else None for dim in dims))


def gathered(
    values: da.Array,
    file_dims: Sequence[Hashable],
    found: Match,
    chunks: dict[Hashable, tuple[int, ...]],
    *,
    fill: Any,
    location: object,
) -> da.Array:
    """Return the values of a file as `transposed` does, but for any match.

    `chunks` has the field's dimensions and their chunks. `fill` is for pixels outside the file.
    """
    sizes = [each if dim in found.dims else (1,) for dim, each in chunks.items()]
    sizes += [(size,) for size in values.shape[len(file_dims) :]]
    reader = _Gatherer(ArrayParts(values), list(file_dims), found, list(chunks), fill)
    return lazy_array(reader, list(map(sum, sizes)), values.dtype, chunks=sizes, location=location)


@dataclass(frozen=True, eq=False)
class _Gatherer:
    """Reads the pixels of a file that lie on a box of the field."""

    parts: ArrayParts
    file_dims: list[Hashable]
    found: Match
    dims: list[Hashable]
    fill: Any

    def __call__(self, box: Box) -> NDArray[Any]:
        shape = extent(box)
        values = np.full(shape, self.fill, self.parts.array.dtype)
        indices, inside = self._lookup(box)
        if not inside.any():
            return values
        span = tuple(slice(int(i[i >= 0].min()), int(i.max()) + 1) for i in indices)
        if math.prod(extent(span)) > max(_MOST_PIXELS, values.size):
            axis = int(np.argmax(shape[: len(self.dims)]))
            ends = box[axis].start, box[axis].start + shape[axis] // 2, box[axis].stop
            halves = [(*box[:axis], slice(*ends[n : n + 2]), *box[axis + 1 :]) for n in (0, 1)]
            return np.concatenate(list(map(self, halves)), axis)
        key = tuple(np.maximum(i - side.start, 0) for i, side in zip(indices, span, strict=True))
        inside = inside.reshape(*inside.shape, *[1] * (len(box) - len(self.dims)))
        np.copyto(values, read_from(self.parts, span)[key], where=inside)
        return values

    def _lookup(self, box: Box) -> tuple[list[NDArray[np.intp]], NDArray[np.bool_]]:
        """Return the file's indices along each of its axes, and which pixels it covers."""
        places = np.ix_(*(np.arange(side.start, side.stop) for side in box[: len(self.dims)]))
        along: dict[Any, Any] = dict(zip(self.dims, places, strict=True))
        along[None] = first = np.zeros((1,) * len(self.dims), np.intp)
        pairs = [(file_dim, indices[along[dim]]) for dim, file_dim, indices in self.found.axes]
        if way := self.found.reprojection:
            pairs += zip(way.file_dims, way(*(along[dim] for dim in way.dims)), strict=True)
        inside = reduce(np.logical_and, (indices >= 0 for _, indices in pairs))
        return [dict(pairs).get(dim, first) for dim in self.file_dims], inside
