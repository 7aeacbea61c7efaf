"""The most that each of the filter's tasks can need. Every label may be alive in every pixel."""

import math
from dataclasses import dataclass, replace

from mfdask.engine.field import Field
from mfdask.engine.plan import MemoryCost
from mfdask.filter.model import FilterSettings
from mfdask.grid.boxes import Shape
from mfdask.grid.tiles import tile_shape
from mfdask.manifolds.base import BATCH
from mfdask.weights import Nonlocal, Weights
from mfdask.weights.patch_graph import SHELL

# A record of dense planes, relative to their heights.
_RECORD = 1.1
# New planes that wait for their neighbours, as a share of a block's.
_WAITING = 0.4
# Bytes per pixel of a state just after the first pass. Later states take about one.
_TYPICAL_STATE = 4


@dataclass(frozen=True)
class FilterCosts:
    field: Field
    settings: FilterSettings
    n_labels: int

    @property
    def dense(self) -> int:
        return self.n_labels * self.settings.dtype.itemsize

    @property
    def state(self) -> float:
        """Bytes per pixel of a stored state."""
        return _RECORD * self.dense + 0.5

    def scratch(self, states: int) -> tuple[float, float]:
        """Return the typical and the most bytes per pixel of a checkpoint with so many states."""
        edges = sum(12 * weights.neighbors + 2 for weights in self.settings.nonlocal_weights)
        typical = states * min(_TYPICAL_STATE, self.state) + 0.65 * edges
        return typical, states * self.state + edges + 2

    def advance(self, first: bool) -> MemoryCost:
        settings = self.settings
        starting = first or settings.anchored
        used = [settings.weights, settings.init_weights] if starting else [settings.weights]
        halo = tuple(r * settings.objective for r in settings.weights.radius)
        if starting:
            halo = _plus(halo, settings.init_weights.radius)
        cost = self._sweeps(used, halo, 1 + settings.anchored, starting)
        edges = sum(_edge_bytes(w) for w in {id(w): w for w in used}.values())
        return replace(
            cost,
            working=cost.working + edges + 100 * settings.objective,
            held=cost.held + edges + (0 if first else self.state),
        )

    def polish(self) -> MemoryCost:
        """The model must be polishing's."""
        cost = self._sweeps([self.settings.weights], self._none, 2, True)
        return replace(cost, held=cost.held + self.state, working=cost.working + 8)

    def graph(self, weights: Nonlocal) -> MemoryCost:
        shell = SHELL + (12 if len(self._none) < 3 else 100)
        tables = 8 * self.field.features.point_bytes + 200
        # The block is padded for the patches and the window.
        picks = (8 * weights.neighbors + 4 * shell + tables) * 1.25 ** len(self._none)
        # The edges stand beside the picks, and then beside a copy of themselves.
        edges = _edge_bytes(weights)
        return self.field.cost(weights.reach, edges + max(picks, edges + 32))

    def labels(self) -> MemoryCost:
        working = self.dense + self.state + 24
        return MemoryCost(self._none, self._none, working, self.state + 4, fixed=self._fixed([]))

    def statistics(self) -> MemoryCost:
        own = self.labels()
        cost = self.field.cost(None, own.working + 3 * self.field.features.point_bytes + 24)
        return replace(cost, held=cost.held + own.held, fixed=own.fixed + 40_000_000)

    @property
    def _none(self) -> Shape:
        return (0,) * len(self.field.shape)

    def _sweeps(self, used: list[Weights], halo: Shape, layers: int, reads: bool) -> MemoryCost:
        # The pool, and on the way out the records twice.
        working = self.dense * (layers + _WAITING) + 2 * self.state + 2
        cost = MemoryCost(halo, self._none, working, 0, self._fixed(used))
        if reads:
            tiled = 2 * self.field.features.point_bytes + 8
            cost = self.field.cost(halo, working + tiled, cost.fixed)
        return replace(cost, radius=self.settings.weights.radius)

    def _fixed(self, used: list[Weights]) -> float:
        tile = tile_shape(self.field.shape)
        padded = sum(
            math.prod(t + 2 * r + 16 for t, r in zip(tile, w.radius, strict=True)) for w in used
        )
        batch = 32 * BATCH + BATCH // 2 * self.field.features.point_bytes
        return (
            12 * self.dense * math.prod(tile) + 52 * self.settings.dtype.itemsize * padded + batch
        )


def _edge_bytes(weights: Weights) -> float:
    # Each pick makes at most two edges.
    return 12 * weights.neighbors + 2.5 if isinstance(weights, Nonlocal) else 0


def _plus(a: Shape, b: Shape) -> Shape:
    return tuple(x + y for x, y in zip(a, b, strict=True))
