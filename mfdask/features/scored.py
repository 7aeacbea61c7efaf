"""Features whose points are the distances to the classes, as context and position need them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.features import Features, Place
from mfdask.features.context import Context
from mfdask.features.nearness import Nearness
from mfdask.grid.boxes import Box, Shape, extent
from mfdask.manifolds import Manifold
from mfdask.manifolds.base import batches, usable_in_block


@dataclass(frozen=True, kw_only=True)
class Scored(Features):
    """The distances that follow from a field's `plain` points, for the filter to take."""

    plain: Features
    manifold: Manifold  # of the plain points
    slice_shape: Shape
    count: int
    # A context, or else a function from n points to their (count, n) distances.
    measure: Context | Callable[[NDArray[Any]], NDArray[Any]]
    nearness: Nearness | None

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.float32)

    @property
    def point_shape(self) -> tuple[int, ...]:
        return (self.count,)

    @property
    def _radius(self) -> Shape:
        if isinstance(self.measure, Context):
            return (0,) * self.stack_ndim + self.measure.surroundings.radius
        return (0,) * self.ndim

    @property
    def halo(self) -> Shape:
        return tuple(a + b for a, b in zip(self.plain.halo, self._radius, strict=True))

    @property
    def working_bytes(self) -> int:
        own = self.plain.point_bytes + 2 * self.point_bytes + 12
        if isinstance(self.measure, Context):
            own += self.measure.surroundings.bytes_per_pixel(self.slice_shape)
        return self.plain.working_bytes + own

    def __call__(
        self, stored: NDArray[Any], mask: NDArray[Any] | None, place: Place | None = None
    ) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        """Return the distances and the domain. A pixel whose halo the block lacks is missing."""
        assert place is not None
        points, inside = self.plain(stored, mask)
        known = inside & usable_in_block(self.manifold, points, self.ndim)
        box, wanted = place.box[self.stack_ndim :], place.inner(self.halo)[self.stack_ndim :]
        result = np.full((*inside.shape, self.count), np.nan, np.float32)
        for index in np.ndindex(inside.shape[: self.stack_ndim]):
            if known[index][wanted].any():
                self._fill(result[index], points[index], known[index], wanted=wanted, box=box)
        return result, inside

    def _fill(
        self,
        result: NDArray[np.float32],
        points: NDArray[Any],
        known: NDArray[np.bool_],
        *,
        wanted: Box,
        box: Box,
    ) -> None:
        """Set the distances of the known pixels in the `wanted` part of one slice."""
        measure, due, part = self.measure, known[wanted], result[wanted]
        if isinstance(measure, Context):
            part[...] = measure.distances(self.manifold, points, known, wanted)
            part[~due] = np.nan
        if self.nearness is None:
            return
        corner = np.array([[a.start + b.start] for a, b in zip(box, wanted, strict=True)])
        numbers = np.flatnonzero(due)
        for batch in batches(len(numbers), max(self.count, math.prod(self.plain.point_shape))):
            at = np.unravel_index(numbers[batch], extent(wanted))
            rows = part[at].T if isinstance(measure, Context) else measure(points[wanted][at])
            part[at] = self.nearness.added_to(rows, at + corner).T
