"""A block: one chunk with its halo, carried through the iterations of a pass."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.lanes import aligned
from mfdask.filter import records
from mfdask.filter.model import Model
from mfdask.filter.planes import new_pool, with_room
from mfdask.filter.projection import projection
from mfdask.filter.separable import Taps, taps
from mfdask.filter.start import plant
from mfdask.filter.surroundings import Surroundings, surroundings
from mfdask.filter.sweep import Sweep, Tiles, sweep
from mfdask.filter.tiles import Box, Shape, Tiling, pack_bits, widen
from mfdask.manifolds.base import distance_rows, usable
from mfdask.weights import Separable

# Distances are asked for in batches of about this many, which stay in the cache.
_BATCH = 1 << 18


@dataclass(frozen=True)
class Trace:
    """What some pixels report for each iteration of a pass. Traces add up exactly."""

    entropy: tuple[int, ...]  # in units of ENTROPY_UNIT
    moving: tuple[bool, ...]
    planes_updated: int

    def __add__(self, other: "Trace") -> "Trace":
        return Trace(
            tuple(a + b for a, b in zip(self.entropy, other.entropy, strict=True)),
            tuple(a or b for a, b in zip(self.moving, other.moving, strict=True)),
            self.planes_updated + other.planes_updated,
        )


class Block:
    """The state of the pixels `box` of a grid of this `shape`.

    Only the pixels `core`, whole tiles, are reported on. They are right for as long as the halo
    lasts: every iteration uses up one radius of it.
    """

    def __init__(self, model: Model, shape: Shape, box: Box, core: Box) -> None:
        self.model, self.core = model, core
        self.tiling = tiling = Tiling(shape, box)
        count, size = math.prod(tiling.counts), tiling.tile_size
        self.dtype = np.float32
        self.tiles = Tiles(
            heads=np.zeros(count, np.int32),
            pending=np.zeros(count, np.int32),
            inside=pack_bits(np.zeros((count, size), np.bool_)),
            entropy=np.zeros(count, np.int64),
            moving=np.zeros(count, np.bool_),
            disturbed=np.ones(count, np.bool_),
        )
        self.planes = new_pool(0, size, tiling.tile[-1], self.dtype)
        self.work = projection(model.n_labels, model.epsilon, size, self.dtype)
        self.planes_updated = 0

    def start(self, points: NDArray[Any], inside: NDArray[np.bool_], iterations: int) -> None:
        """Compute the start A from the features, as far out as that many iterations need it."""
        model, size = self.model, self.tiling.tile_size
        points, inside = self.tiling.split(points), self.tiling.split(inside)
        self.tiles.inside[:] = pack_bits(inside)
        occupied = np.flatnonzero(self.tiles.inside.any(axis=1))
        self._reserve(model.n_labels if model.cutoff is None else min(model.n_labels, 8))
        batch = max(_BATCH // (size * model.n_labels), 1)
        for first in range(0, len(occupied), batch):
            which = occupied[first : first + batch]
            self._plant(which, points[which].reshape(-1, *points.shape[2:]), inside[which].ravel())
        if any(model.init_weights.radius):
            due = self._needed(iterations)
            self._sweep(due, *self._stencil(model.init_weights), starting=True)

    def restore(self, saved: NDArray[np.object_]) -> None:
        """Take up the state from the records of this block's tiles."""
        self._reserve(min(self.model.n_labels, 8))
        self.planes = records.unpack(
            saved.ravel().tolist(), self.tiles, self.planes, self.model.n_labels
        )

    def iterate(self, iterations: int) -> Trace:
        stencil = self._stencil(self.model.weights)
        core = self.tiling.numbers(self.core)
        entropy, moving = [], []
        for remaining in reversed(range(iterations)):
            due = self._needed(remaining)
            due = due[self.tiles.disturbed[due]]
            self.tiles.disturbed[:] = False
            self._sweep(due, *stencil, starting=False)
            entropy.append(int(self.tiles.entropy[core].sum()))
            moving.append(bool(self.tiles.moving[core].any()))
        return Trace(tuple(entropy), tuple(moving), self.planes_updated)

    def save(self) -> list[bytes]:
        """The records of the core's tiles, in C order."""
        return records.pack(self.tiles, self.planes, self.tiling.numbers(self.core).ravel())

    def labels(self) -> NDArray[np.int16]:
        """The labels of the core."""
        labels = records.winners(self.tiles, self.planes, self.tiling.numbers(self.core).ravel())
        return Tiling(self.tiling.shape, self.core).join(labels)

    def _reserve(self, planes_per_tile: int) -> None:
        # Twice the tiles is enough for any sweep, and what goes unused is never touched.
        self.planes = with_room(self.planes, 2 * len(self.tiles.heads) * planes_per_tile)

    def _plant(self, which: NDArray[np.intp], points: NDArray[Any], inside: NDArray[Any]) -> None:
        model = self.model
        known = inside & usable(model.manifold, points)
        if not known.all():
            # A manifold is only ever asked about valid points.
            points[~known] = points[known.argmax()]
        if known.any():
            rows = distance_rows(model.manifold, points, model.priors)
        else:
            rows = np.zeros((model.n_labels, len(points)), self.dtype)
        self.planes = with_room(self.planes, len(which) * model.n_labels)
        plant(
            np.require(rows, self.dtype, ["C", "W"]),
            pack_bits(known.reshape(len(which), -1)),
            which,
            self.tiles.heads,
            self.planes,
            math.inf if model.cutoff is None else model.cutoff,
            model.scale,
            aligned((3, self.tiling.tile_size), self.dtype),
        )

    def _needed(self, remaining: int) -> NDArray[np.intp]:
        """The tiles of the domain that can still affect the core within this many iterations."""
        halo = tuple(remaining * radius for radius in self.model.weights.radius)
        tiles = self.tiling.numbers(widen(self.core, halo, self.tiling.shape)).ravel()
        return tiles[self.tiles.inside[tiles].any(axis=1)]

    def _stencil(self, weights: Separable) -> tuple[Surroundings, Taps]:
        near = surroundings(self.tiling, weights.radius, self.model.n_labels, self.dtype)
        return near, taps(weights.profiles, near)

    def _sweep(
        self, due: NDArray[np.intp], near: Surroundings, weights: Taps, *, starting: bool
    ) -> None:
        task = Sweep(due, np.zeros(3, np.int64), starting, self.model.cutoff is None)
        while not sweep(task, self.tiles, self.planes, near, weights, self.work):
            self.planes = with_room(self.planes, self.model.n_labels)
        self.planes_updated += int(task.progress[2])
