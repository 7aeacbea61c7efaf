"""What the workers run for the filter. Each task does one chunk, and reports in plain JSON."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.field import evidence_in
from mfdask.engine.overlap import Patch
from mfdask.engine.sources import chunk_name, write_records
from mfdask.features import Features
from mfdask.filter import graph, passes
from mfdask.filter.block import Block
from mfdask.filter.model import Model
from mfdask.filter.tiles import Tiling
from mfdask.manifolds import Manifold
from mfdask.storage import Location
from mfdask.weights import Nonlocal


@dataclass(frozen=True)
class BuildGraph:
    weights: Nonlocal
    manifold: Manifold
    features: Features
    folder: Location

    def __call__(self, patch: Patch) -> dict[str, Any]:
        evidence = evidence_in(patch, self.features)
        where = patch.shape, patch.box, patch.core
        records = graph.build(self.weights, self.manifold, evidence.points, evidence.inside, *where)
        return write_records(self.folder / chunk_name(patch.index), records)


@dataclass(frozen=True)
class Advance:
    """Iterations of the filter: from the features if none is `done`, else from the state."""

    model: Model
    features: Features
    folder: Location
    done: int
    iterations: int
    enough: float | None = None  # a sum of entropies at which the task may stop early

    def __call__(self, patch: Patch) -> dict[str, Any]:
        model = self.model
        block = Block(model, patch.shape, patch.box, patch.core, layers=1 + model.anchored)
        if "values" in patch.blocks:
            edges = _records(patch, "init_weights" if "init_weights" in patch.blocks else "weights")
            passes.start(block, evidence_in(patch, self.features), edges, self.iterations)
        if self.done:
            block.restore(patch.blocks["state"])
        edges = _records(patch, "weights")
        trace = passes.iterate(block, edges, self.done, self.iterations, self.enough)
        return asdict(trace) | _keep(block, patch, self.folder)


@dataclass(frozen=True)
class Polish(Advance):
    """Sweeps of polishing. The model has polishing's weights, and the evidence's scale."""

    def __call__(self, patch: Patch) -> dict[str, Any]:
        block = Block(self.model, patch.shape, patch.box, patch.core, layers=2)
        evidence = evidence_in(patch, self.features)
        passes.polish(block, evidence, patch.blocks["state"], self.done, self.iterations)
        return _keep(block, patch, self.folder)


def labels_in(patch: Patch, model: Model) -> NDArray[np.int16]:
    """The winning priors of a patch's core, from its state."""
    block = Block(model, patch.shape, patch.box, patch.core)
    block.restore(patch.blocks["state"])
    return block.labels()


def _records(patch: Patch, name: str) -> list[bytes]:
    return patch.blocks[name].ravel().tolist() if name in patch.blocks else []


def _keep(block: Block, patch: Patch, folder: Location) -> dict[str, Any]:
    """Store the block's core, unless it is what it was."""
    report = {"changed": bool(block.tiles.disturbed.any()), "planes": block.planes_updated}
    records = block.save()
    if "state" in patch.blocks:
        own = Tiling(patch.shape, patch.box).numbers(patch.core).ravel()
        if patch.blocks["state"].ravel()[own].tolist() == records:
            return report
    return report | write_records(folder / chunk_name(patch.index), [[r] for r in records])
