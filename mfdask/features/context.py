"""The distances of pixels to classes that are known by their surroundings."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.lanes import LANES
from mfdask.errors import stop_if_unwanted
from mfdask.features.channels import Channels
from mfdask.features.classifier import Classifier
from mfdask.features.surroundings import Pyramid, Surroundings
from mfdask.grid.boxes import Box, extent
from mfdask.manifolds import Manifold

# The descriptions of this many runs stay in the processor's cache.
_RUNS_AT_ONCE = 128


@dataclass(frozen=True)
class Describer:
    """The way from the points of a block to the descriptions of its pixels."""

    channels: Channels
    steps: NDArray[np.int64]

    @property
    def surroundings(self) -> Surroundings:
        return Surroundings(self.steps, len(self.channels.basis))

    def runs(
        self,
        manifold: Manifold,
        points: NDArray[Any],
        known: NDArray[np.bool_],
        wanted: Box,
        starts: NDArray[np.intp],
    ) -> Iterator[tuple[slice, NDArray[np.float32]]]:
        """Yield the descriptions of some runs at a time, and which of the `starts` these have.

        `starts` has the shape (axes, runs), and counts from the corner of `wanted`. Where the block
        ends less than the radius beyond that box, the field ends, and is mirrored.
        """
        radius = self.surroundings.radius
        pyramid = self._pyramid(manifold, points, known, wanted)
        padded = [n + 2 * r for n, r in zip(extent(wanted), radius, strict=True)]
        flat = np.ravel_multi_index(tuple(starts + np.array(radius)[:, None]), padded)
        for first in range(0, len(flat), _RUNS_AT_ONCE):
            stop_if_unwanted()
            part = slice(first, first + _RUNS_AT_ONCE)
            yield part, pyramid.describe(flat[part].astype(np.int64))

    def _pyramid(
        self, manifold: Manifold, points: NDArray[Any], known: NDArray[np.bool_], wanted: Box
    ) -> Pyramid:
        axes = list(zip(wanted, self.surroundings.radius, known.shape, strict=True))
        near = tuple(slice(max(span.start - r, 0), span.stop + r) for span, r, _ in axes)
        padding = [(max(r - span.start, 0), max(span.stop + r - n, 0)) for span, r, n in axes]
        known = known[near]
        flat = points[near].reshape(known.size, *points.shape[known.ndim :])
        values = self.channels(manifold, flat, known.ravel()).reshape(-1, *known.shape)
        values = np.pad(values, [(0, 0), *padding], "symmetric")
        return self.surroundings.pyramid(values, np.pad(known, padding, "symmetric"))


@dataclass(frozen=True)
class Context(Describer):
    """A describer, and the classifier of its descriptions."""

    classifier: Classifier

    def distances(
        self, manifold: Manifold, points: NDArray[Any], known: NDArray[np.bool_], wanted: Box
    ) -> NDArray[np.float32]:
        """Return the distances in a box as (*box, classes). They mean nothing where not known."""
        *rows, width = extent(wanted)
        due = np.pad(known[wanted], [(0, 0)] * len(rows) + [(0, -width % LANES)])
        due = np.logical_or.reduceat(due, np.arange(0, width, LANES), axis=-1)
        numbers, starts = np.flatnonzero(due), np.argwhere(due).T
        starts[-1] *= LANES
        count, classify = len(self.classifier.offset), self.classifier.distance_function()
        result = np.zeros((due.size, LANES, count), np.float32)
        for part, descriptions in self.runs(manifold, points, known, wanted, starts):
            result[numbers[part]] = classify(descriptions).swapaxes(1, 2)
        return result.reshape(*rows, -1, count)[..., :width, :]
