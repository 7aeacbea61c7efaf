"""A block: the state of one chunk with its halo, and the sweeps over it."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.lanes import LANES, aligned
from mfdask.features import Evidence
from mfdask.filter import records
from mfdask.filter.evidence import initialise_state
from mfdask.filter.graph import graph
from mfdask.filter.model import Model
from mfdask.filter.planes import new_pool
from mfdask.filter.separable import taps
from mfdask.filter.staggered import staggered
from mfdask.filter.surroundings import Surroundings, lag, surroundings
from mfdask.filter.sweep import new_tiles, sweep
from mfdask.grid.boxes import Box, Shape, widen
from mfdask.grid.tiles import Tiling
from mfdask.weights import Hexagonal, Nonlocal, Weights

Stencil = tuple[Surroundings, Any]


class Block:
    """The state of the pixels `box` of a grid of this `shape`.

    Only the pixels `core`, whole tiles, are reported on. They are right for as long as the halo
    lasts: every sweep uses up one radius of it. `layers` is how many lists of planes a tile may
    have at a time.
    """

    def __init__(self, model: Model, shape: Shape, box: Box, core: Box, layers: int = 1) -> None:
        self.model, self.core = model, core
        self.tiling = tiling = Tiling(shape, box)
        count, size = math.prod(tiling.counts), tiling.tile_size
        self.tiles = new_tiles(count, size)
        waiting = max(lag(tiling, w.radius) for w in (model.weights, model.init_weights)) + 2
        slots = (layers * count + waiting) * model.n_labels
        self.planes = new_pool(slots, size, tiling.tile[-1], model.dtype)
        # The padding spreads the rows over the cache's sets.
        self.values = aligned((model.n_labels, size + LANES), model.dtype)
        self.planes_updated = 0
        self._last: tuple[Weights, Stencil] | None = None  # α is mostly ρ

    def plant(self, evidence: Evidence) -> None:
        """Give each tile the heights that its own distances make."""
        initialise_state(evidence, self.model, self.tiling, self.tiles, self.planes)

    def restore(self, saved: NDArray[np.object_]) -> None:
        """Take up the state from the records of this block's tiles."""
        records.unpack(saved.ravel().tolist(), self.tiles, self.planes)

    def save(self) -> list[bytes]:
        """The records of the core's tiles, in C order."""
        return records.pack(self.tiles, self.planes, self.tiling.numbers(self.core).ravel())

    def labels(self) -> NDArray[np.int16]:
        """The labels of the core."""
        labels = records.winners(self.tiles, self.planes, self.tiling.numbers(self.core).ravel())
        return Tiling(self.tiling.shape, self.core).join(labels.astype(np.int16))

    def stencil(self, weights: Weights, edges: Sequence[bytes] = ()) -> Stencil:
        """`weights` as the kernel takes them. Nonlocal ones need their tiles' records."""
        if self._last is None or self._last[0] is not weights:
            self._last = None
            near = surroundings(self.tiling, weights.radius, self.model.n_labels, self.model.dtype)
            self._last = weights, (near, _compiled(weights, edges, near))
        return self._last[1]

    def needed(self, remaining: int) -> NDArray[np.intp]:
        """The tiles of the domain that can still affect the core within this many sweeps."""
        halo = tuple(remaining * radius for radius in self.model.weights.radius)
        tiles = self.tiling.numbers(widen(self.core, halo, self.tiling.shape)).ravel()
        return tiles[self._occupied[tiles]]

    @cached_property
    def _occupied(self) -> Any:
        """Which tiles have a pixel in the domain, once that is planted or restored."""
        return self.tiles.inside.any(axis=1)

    def sweep(self, due: NDArray[np.intp], stencil: Stencil, rule: Any) -> None:
        self.planes_updated += sweep(due, self.tiles, self.planes, *stencil, rule, self.values)

    def step(self, remaining: int, stencil: Stencil, rule: Any) -> None:
        """Sweep the tiles that are still needed, except where nothing around has changed."""
        due = self.needed(remaining)
        due = due[self.tiles.disturbed[due]]
        self.tiles.disturbed[:] = False
        self.sweep(due, stencil, rule)


def _compiled(weights: Weights, edges: Sequence[bytes], near: Surroundings) -> Any:
    if isinstance(weights, Nonlocal):
        return graph(weights, edges, near)
    if isinstance(weights, Hexagonal):
        return staggered(weights, near)
    return taps(weights.profiles, near)
