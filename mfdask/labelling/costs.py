"""The most memory that each task of `label` can need.

The worst case is that no label is at the floor ε anywhere, so that every tile has all its planes.
Sizes are in bytes per pixel unless they say otherwise.
"""

import math
from dataclasses import dataclass, replace

from mfdask.engine.field import Field
from mfdask.engine.plan import MemoryCost
from mfdask.filter.model import FilterSettings
from mfdask.grid.boxes import Shape
from mfdask.grid.tiles import tile_shape
from mfdask.io.table_arrays import ROWS_PER_CHUNK
from mfdask.labelling.objects.parts import part_type
from mfdask.manifolds.base import DISTANCES_PER_BATCH
from mfdask.weights import GraphWeights, Weights

# A tile's stored record is at most this many times as large as its planes are in memory.
_RECORD_OVERHEAD = 1.1
# During a sweep, new planes wait until their neighbours are done. This is their share of a block.
_WAITING_SHARE = 0.4
# The state takes about this many bytes per pixel after the first pass, and about one later.
_TYPICAL_STATE_BYTES = 4
# The bytes for each row of the table of objects, while one of its stored chunks is made.
_OBJECT_ROW_BYTES = 300
# The bytes for each slice of a stack: of its history, of each iteration in the reports and the sums
# of a pass, and of its trace while its chunk is computed.
_SLICE_BYTES, _ITERATION_BYTES, _TRACE_BYTES = 250, 22, 4096


@dataclass(frozen=True)
class FilterCosts:
    """The memory costs of the tasks for one field, with these settings and `n_labels` labels."""

    field: Field
    settings: FilterSettings
    n_labels: int
    with_objects: bool = False

    @property
    def heights_bytes(self) -> int:
        """The bytes per pixel of the heights of all labels, in memory."""
        return self.n_labels * self.settings.dtype.itemsize

    @property
    def state_bytes(self) -> float:
        """The bytes per pixel of a stored state."""
        return _RECORD_OVERHEAD * self.heights_bytes + 0.5

    def scratch(self, states: int) -> tuple[float, float]:
        """Return the typical and the most bytes per pixel of a checkpoint of `states` states."""
        edges = sum(6 * weights.most_edges + 2 for weights in self.settings.graph_weights)
        typical = states * min(_TYPICAL_STATE_BYTES, self.state_bytes) + 0.65 * edges
        return typical, states * self.state_bytes + edges + 2

    def advance(self, first: bool) -> MemoryCost:
        """Return the cost of the first pass of the filter, or of a later one."""
        settings = self.settings
        # The anchored variants need the start A in every pass.
        computes_start = first or settings.anchored
        weights = [settings.weights]
        halo = self._on_grid(settings.weights.radius) if settings.objective else self._no_halo
        if computes_start:
            weights.append(settings.init_weights)
            start_radius = self._on_grid(settings.init_weights.radius)
            halo = tuple(a + b for a, b in zip(halo, start_radius, strict=True))
        cost = self._sweeps(
            weights, halo, layers=2 if settings.anchored else 1, reads_field=computes_start
        )
        distinct = {id(each): each for each in weights}.values()
        edges = sum(_edge_bytes(each) for each in distinct)
        trace = self._slices * _TRACE_BYTES / math.prod(self.field.shape)
        return replace(
            cost,
            working=cost.working + edges + (100 if settings.objective else 0) + trace,
            summary_per_iteration=self._slices * _ITERATION_BYTES * (1 + settings.objective),
            held=cost.held + edges + (0 if first else self.state_bytes),
        )

    def polish(self) -> MemoryCost:
        """Return the cost of a pass of polishing. The settings must come from `for_polishing`."""
        cost = self._sweeps([self.settings.weights], self._no_halo, layers=2, reads_field=True)
        return replace(cost, held=cost.held + self.state_bytes, working=cost.working + 8)

    def graph(self, weights: GraphWeights) -> MemoryCost:
        """Return the cost of finding each pixel's neighbours."""
        search = weights.search_bytes(self.field.features.point_bytes)
        # The edges are in memory together with the search, and then with a copy of themselves.
        edges = _edge_bytes(weights)
        return self.field.cost(self._on_grid(weights.reach), edges + max(search, edges + 32))

    def labels(self) -> MemoryCost:
        """Return the cost of reading the labels from a state, and of finding their parts."""
        # In the worst case every pixel is a part. Its row is held as made, sorted and stored.
        parts = 3 * part_type(len(self.field.shape)).itemsize + 160 if self.with_objects else 0
        return MemoryCost(
            halo=self._no_halo,
            radius=self._no_halo,
            working=self.heights_bytes + self.state_bytes + 24 + parts,
            held=self.state_bytes + 4,
            fixed=self._fixed_bytes([]),
            summary=self._slices * (_SLICE_BYTES + 32 * self.n_labels),
        )

    def tables(self) -> MemoryCost:
        """Return the cost of a call on the tables of objects, which takes the place of a task."""
        rows = min(math.prod(self.field.shape) * len(self.field.shape), ROWS_PER_CHUNK)
        return MemoryCost(
            self._no_halo, self._no_halo, working=0, held=0, fixed=rows * _OBJECT_ROW_BYTES
        )

    def statistics(self) -> MemoryCost:
        """Return the cost of summing over each label's region."""
        labels = self.labels()
        features = self.field.features
        # The table measures whole tensors, also if only a part of them was labelled.
        point_bytes = max(features.point_bytes, replace(features, transform=None).point_bytes)
        cost = self.field.cost(None, labels.working + 3 * point_bytes + 24)
        return replace(
            cost,
            held=cost.held + labels.held,
            fixed=labels.fixed + 40_000_000,
            summary=labels.summary,
        )

    @property
    def _slices(self) -> int:
        """How many slices are labelled apart. A field that is no stack counts as none."""
        stack = self.field.shape[: self.field.features.stack_ndim]
        return math.prod(stack) if stack else 0

    @property
    def _no_halo(self) -> Shape:
        return (0,) * len(self.field.shape)

    def _on_grid(self, radius: Shape) -> Shape:
        """Return a radius of the weights with a 0 for each stack axis."""
        return (0,) * self.field.features.stack_ndim + radius

    def _sweeps(
        self, weights: list[Weights], halo: Shape, *, layers: int, reads_field: bool
    ) -> MemoryCost:
        """Return the cost of sweeping a block whose tiles have `layers` sets of planes."""
        # While the block is saved, two copies of its records are in memory with its planes.
        working = self.heights_bytes * (layers + _WAITING_SHARE) + 2 * self.state_bytes + 2
        fixed = self._fixed_bytes(weights)
        if reads_field:
            tiled_points = 2 * self.field.features.point_bytes + 8
            cost = self.field.cost(halo, working + tiled_points, fixed)
        else:
            cost = MemoryCost(halo=halo, radius=self._no_halo, working=working, held=0, fixed=fixed)
        radius = self._on_grid(self.settings.weights.radius)
        return replace(
            cost,
            radius=radius,
            summary=self._slices * _SLICE_BYTES,
            stack_ndim=self.field.features.stack_ndim,
        )

    def _fixed_bytes(self, weights: list[Weights]) -> float:
        """Return the bytes of a task's buffers, which do not depend on the size of its chunk."""
        tile = tile_shape(self.field.shape[self.field.features.stack_ndim :])
        padded_pixels = sum(
            math.prod(side + 2 * r + 16 for side, r in zip(tile, each.radius, strict=True))
            for each in weights
        )
        return (
            12 * self.heights_bytes * math.prod(tile)
            + 52 * self.settings.dtype.itemsize * padded_pixels
            + 32 * DISTANCES_PER_BATCH
        )


def _edge_bytes(weights: Weights) -> float:
    return 6 * weights.most_edges + 2.5 if isinstance(weights, GraphWeights) else 0
