"""What the workers run for the filter. Each task does one chunk, and reports in plain JSON."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.field import evidence_in
from mfdask.engine.overlap import ChunkWithHalo
from mfdask.engine.sources import chunk_name, write_records
from mfdask.features import Features
from mfdask.filter import graph, passes
from mfdask.filter.block import Block
from mfdask.filter.model import Model
from mfdask.grid.tiles import Tiling
from mfdask.manifolds import Manifold
from mfdask.storage import Location
from mfdask.weights import Nonlocal


@dataclass(frozen=True)
class BuildGraph:
    weights: Nonlocal
    manifold: Manifold
    features: Features
    folder: Location

    def __call__(self, chunk: ChunkWithHalo) -> dict[str, Any]:
        evidence = evidence_in(chunk, self.features)
        where = chunk.shape, chunk.box, chunk.core
        records = graph.build(self.weights, self.manifold, evidence.points, evidence.inside, *where)
        return write_records(self.folder / chunk_name(chunk.index), records)


@dataclass(frozen=True)
class Advance:
    """Iterations of the filter: from the features if none is `done`, else from the state."""

    model: Model
    features: Features
    folder: Location
    done: int
    iterations: int
    enough: float | None = None  # a sum of entropies at which the task may stop early

    def __call__(self, chunk: ChunkWithHalo) -> dict[str, Any]:
        model = self.model
        block = Block(model, chunk.shape, chunk.box, chunk.core, layers=1 + model.anchored)
        if "values" in chunk.blocks:
            edges = _records(chunk, "init_weights" if "init_weights" in chunk.blocks else "weights")
            passes.start(block, evidence_in(chunk, self.features), edges, self.iterations)
        if self.done:
            block.restore(chunk.blocks["state"])
        edges = _records(chunk, "weights")
        trace = passes.iterate(block, edges, self.done, self.iterations, self.enough)
        return asdict(trace) | _keep(block, chunk, self.folder)


@dataclass(frozen=True)
class Polish(Advance):
    """Sweeps of polishing. The model has polishing's weights, and the evidence's scale."""

    def __call__(self, chunk: ChunkWithHalo) -> dict[str, Any]:
        block = Block(self.model, chunk.shape, chunk.box, chunk.core, layers=2)
        evidence = evidence_in(chunk, self.features)
        passes.polish(block, evidence, chunk.blocks["state"], self.done, self.iterations)
        return _keep(block, chunk, self.folder)


def labels_in(chunk: ChunkWithHalo, model: Model) -> NDArray[np.int16]:
    """The winning priors of a patch's core, from its state."""
    block = Block(model, chunk.shape, chunk.box, chunk.core)
    block.restore(chunk.blocks["state"])
    return block.labels()


def _records(chunk: ChunkWithHalo, name: str) -> list[bytes]:
    return chunk.blocks[name].ravel().tolist() if name in chunk.blocks else []


def _keep(block: Block, chunk: ChunkWithHalo, folder: Location) -> dict[str, Any]:
    """Store the block's core, unless it is what it was."""
    report = {"changed": bool(block.tiles.disturbed.any()), "planes": block.planes_updated}
    records = block.save()
    if "state" in chunk.blocks:
        own = Tiling(chunk.shape, chunk.box).numbers(chunk.core).ravel()
        if chunk.blocks["state"].ravel()[own].tolist() == records:
            return report
    return report | write_records(folder / chunk_name(chunk.index), [[r] for r in records])
