"""A block: the state of one chunk with its halo, and the sweeps over it."""

import math
from collections.abc import Sequence
from functools import cached_property, singledispatch
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.lanes import LANES, aligned_empty
from mfdask.features import Evidence
from mfdask.filter import records
from mfdask.filter.graph import graph_average
from mfdask.filter.hexagonal import hexagonal_average
from mfdask.filter.initial_heights import initialise_state
from mfdask.filter.model import Model
from mfdask.filter.nearby_tiles import NearbyTiles, nearby_tiles, read_lag
from mfdask.filter.planes import new_pool
from mfdask.filter.separable import separable_average
from mfdask.filter.sweep import new_tiles, sweep
from mfdask.grid.boxes import Box, Shape, widen
from mfdask.grid.tiles import Tiling
from mfdask.weights import GraphWeights, Hexagonal, Separable, Weights


@singledispatch
def for_kernel(weights: Weights, nearby: NearbyTiles, edges: Sequence[bytes]) -> Any:
    """Return `weights` as the NamedTuple that selects a version of `average` in the kernel."""
    raise TypeError(f"no average is registered for {type(weights).__name__}")


for_kernel.register(Separable, separable_average)
for_kernel.register(Hexagonal, hexagonal_average)
for_kernel.register(GraphWeights, graph_average)


class Averaging(NamedTuple):
    """One set of weights, prepared for the sweeps over one block."""

    nearby: NearbyTiles
    weights: Any  # what `for_kernel` returns


class Block:
    """The filter's state on the pixels `box` of a grid of this `shape`.

    Results are reported only for the pixels `core`, which are whole tiles. Each sweep uses up one
    radius of the halo around the core, so the core is correct for as many sweeps as the halo
    allows. `layers` is how many lists of planes a tile may hold at once: 1 for the state alone, or
    2 if the start or the data term of polishing is kept beside it.

    The grid may be a stack of slices. The block then has its part of several slices, and no value
    passes from one of them to another.
    """

    def __init__(self, model: Model, shape: Shape, box: Box, core: Box, layers: int = 1) -> None:
        self.model = model
        self.core = core
        self.tiling = tiling = Tiling(shape, box, model.stack_ndim(shape))
        count = math.prod(tiling.counts)
        size = tiling.tile_size
        self.tiles = new_tiles(count, size)
        # At most this many tiles hold new planes beside their old ones during a sweep.
        waiting = max(read_lag(tiling, w.radius) for w in (model.weights, model.init_weights)) + 2
        slots = (layers * count + waiting) * model.n_labels
        self.pool = new_pool(slots, tile_size=size, row_length=tiling.tile[-1], dtype=model.dtype)
        # The rows are padded, so that they do not all compete for the same sets of the cache.
        self.values = aligned_empty((model.n_labels, size + LANES), model.dtype)
        self.planes_updated = 0
        self.known = np.zeros(count, np.int64)  # each tile's valid pixels, once it is initialised
        # α is usually ρ, so the latest weights are kept for the next call.
        self._latest: tuple[Weights, Averaging] | None = None

    def initialise(self, evidence: Evidence) -> None:
        """Give each tile the heights that follow from its own pixels' distances to the priors."""
        self.known = initialise_state(
            evidence, self.model, tiling=self.tiling, tiles=self.tiles, pool=self.pool
        )

    @cached_property
    def core_tiles(self) -> NDArray[np.intp]:
        """The numbers of the core's tiles, with the shape (*stack, tiles of one slice)."""
        return self.tiling.numbers(self.core).reshape(*self.tiling.stack_shape, -1)

    def domain_pixels(self) -> NDArray[np.int64]:
        """Return how many pixels of the domain the core has in each slice."""
        counts = np.bitwise_count(self.tiles.inside[self.core_tiles])
        return np.asarray(counts.sum(axis=(-2, -1), dtype=np.int64))

    def restore(self, saved: NDArray[np.object_]) -> None:
        """Load the state from `saved`, which holds the record of each of the block's tiles."""
        records.unpack(saved.ravel().tolist(), self.tiles, self.pool)

    def save(self) -> list[bytes]:
        """Return the records of the core's tiles, in C order."""
        return records.pack(self.tiles, self.pool, self.tiling.numbers(self.core).ravel())

    def labels(self) -> NDArray[np.int16]:
        """Return the label of each pixel of the core, and -1 outside the domain."""
        labels = records.winners(self.tiles, self.pool, self.tiling.numbers(self.core).ravel())
        return self.tiling.within(self.core).join(labels.astype(np.int16))

    def averaging(self, weights: Weights, edges: Sequence[bytes] = ()) -> Averaging:
        """Return what a sweep needs in order to average with `weights`.

        `GraphWeights` also need `edges`, which holds the graph's record for each tile.
        """
        if self._latest is None or self._latest[0] is not weights:
            # Dropping the old tables first keeps two graphs from being in memory at once.
            self._latest = None
            nearby = nearby_tiles(
                self.tiling, weights.radius, n_labels=self.model.n_labels, dtype=self.model.dtype
            )
            self._latest = weights, Averaging(nearby, for_kernel(weights, nearby, edges))
        return self._latest[1]

    def needed(self, remaining: int) -> NDArray[np.intp]:
        """Return the tiles of the domain that can affect the core within `remaining` sweeps."""
        radii = (0,) * self.tiling.stack_ndim + self.model.weights.radius
        halo = tuple(remaining * radius for radius in radii)
        tiles = self.tiling.numbers(widen(self.core, halo, self.tiling.shape)).ravel()
        return tiles[self._occupied[tiles]]

    @cached_property
    def _occupied(self) -> Any:
        """Whether each tile has a pixel in the domain. Read it only once the state has been set."""
        return self.tiles.inside.any(axis=1)

    def sweep(self, due: NDArray[np.intp], averaging: Averaging, rule: Any) -> None:
        """Update the tiles `due`, whose numbers must be in rising order, by a rule."""
        self.planes_updated += sweep(
            due,
            tiles=self.tiles,
            pool=self.pool,
            nearby=averaging.nearby,
            weights=averaging.weights,
            rule=rule,
            values=self.values,
        )

    def step(self, remaining: int, averaging: Averaging, rule: Any, running: Any = True) -> None:
        """Sweep the tiles that are still needed, but skip those near which nothing has changed.

        `remaining` is the number of sweeps that will follow this one. Slices whose flag in
        `running` is False are left as they are.
        """
        self.tiles.disturbed.reshape(*self.tiling.stack_shape, -1)[~np.asarray(running)] = False
        due = self.needed(remaining)
        due = due[self.tiles.disturbed[due]]
        self.tiles.disturbed[:] = False
        self.sweep(due, averaging, rule)
