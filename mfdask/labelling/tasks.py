"""The tasks that workers run for the filter. Each works on one chunk, and reports in plain JSON."""

import base64
import math
import zlib
from dataclasses import dataclass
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
from mfdask.grid.boxes import Shape
from mfdask.manifolds import Manifold
from mfdask.storage import Location
from mfdask.weights import GraphWeights

# A chunk reports each of these quantities for each iteration.
REPORTED: dict[str, str] = {"entropy": "<i8", "moving": "?", "objective": "<f8"}


@dataclass(frozen=True)
class BuildGraph:
    """The task that finds the neighbours of a chunk's pixels, and stores the edges."""

    weights: GraphWeights
    manifold: Manifold
    features: Features
    folder: Location

    def __call__(self, chunk: ChunkWithHalo) -> dict[str, Any]:
        evidence = evidence_in(chunk, self.features)
        stack_ndim = self.features.stack_ndim
        records = []
        for index in np.ndindex(evidence.inside.shape[:stack_ndim]):
            records += graph.build(
                self.weights,
                self.manifold,
                evidence.points[index],
                evidence.inside[index],
                chunk.shape[stack_ndim:],
                chunk.box[stack_ndim:],
                chunk.core[stack_ndim:],
            )
        return write_records(self.folder / chunk_name(chunk.index), records)


@dataclass(frozen=True)
class Advance:
    """The task that runs some iterations of the filter on a chunk, and stores its new state.

    The first pass starts from the field's values, and each later one from the stored state.
    """

    model: Model
    features: Features
    folder: Location
    done: int  # the number of iterations in earlier passes
    iterations: int
    tolerance: float | None = None  # given if the chunk has whole slices, and can stop each itself
    last: NDArray[np.int32] | None = None  # for each slice, the iteration after which it stops

    def __call__(self, chunk: ChunkWithHalo) -> dict[str, Any]:
        block = _new_block(self.model, chunk, layers=2 if self.model.anchored else 1)
        if "values" in chunk.blocks:
            edges = _edges(chunk, "init_weights" if "init_weights" in chunk.blocks else "weights")
            evidence = evidence_in(chunk, self.features)
            passes.start(block, evidence, edges, iterations=self.iterations)
            # The points are large, and the iterations do not need them.
            del evidence
        if self.done:
            block.restore(chunk.blocks["state"])
        edges = _edges(chunk, "weights")
        slices = chunk.core[: self.features.stack_ndim]
        trace = passes.iterate(
            block,
            edges,
            done=self.done,
            iterations=self.iterations,
            tolerance=self.tolerance,
            last=math.inf if self.last is None else self.last[slices],
        )
        report = vars(trace) | _store_state(block, chunk, self.folder)
        if slices:
            report |= {key: _packed(report[key], dtype) for key, dtype in REPORTED.items()}
        if slices and not self.done:
            # The survey has counted these only for the whole stack.
            report["inside"] = block.domain_pixels().tolist()
            report["known"] = block.known[block.core_tiles].sum(axis=-1).tolist()
        return report


@dataclass(frozen=True)
class Polish(Advance):
    """The task that runs some sweeps of polishing. Its model must come from `for_polishing`."""

    def __call__(self, chunk: ChunkWithHalo) -> dict[str, Any]:
        block = _new_block(self.model, chunk, layers=2)
        evidence = evidence_in(chunk, self.features)
        passes.polish(
            block, evidence, chunk.blocks["state"], done=self.done, sweeps=self.iterations
        )
        return _store_state(block, chunk, self.folder)


def _packed(rows: list[Any], dtype: str) -> str | None:
    """Return a quantity of a stack as text. As lists, it would take several times the memory."""
    content = zlib.compress(np.array(rows, dtype).tobytes(), 1)
    return base64.b64encode(content).decode() if rows else None


def reported(given: list[Any], key: str, stack: Shape) -> NDArray[Any]:
    """Return a quantity of several reports, with the shape (reports, iterations, *stack)."""
    if not isinstance(given[0], str):
        return np.array(given, REPORTED[key])
    content = b"".join(zlib.decompress(base64.b64decode(text)) for text in given)
    return np.frombuffer(content, REPORTED[key]).reshape(len(given), -1, *stack)


def winning_priors(chunk: ChunkWithHalo, model: Model) -> NDArray[np.int16]:
    """Return the number of the most probable prior for each pixel of a chunk, without its halo."""
    block = _new_block(model, chunk, layers=1)
    block.restore(chunk.blocks["state"])
    return block.labels()


def _new_block(model: Model, chunk: ChunkWithHalo, *, layers: int) -> Block:
    return Block(model, shape=chunk.shape, box=chunk.box, core=chunk.core, layers=layers)


def _edges(chunk: ChunkWithHalo, graph_name: str) -> list[bytes]:
    """Return each tile's record of a graph's edges. Local weights have no graph, and so none."""
    return chunk.blocks[graph_name].ravel().tolist() if graph_name in chunk.blocks else []


def _store_state(block: Block, chunk: ChunkWithHalo, folder: Location) -> dict[str, Any]:
    """Store the state of the chunk without its halo, unless it is unchanged. Return the report."""
    report = {"changed": bool(block.tiles.disturbed.any()), "planes": block.planes_updated}
    records = block.save()
    before = chunk.blocks.get("state")
    if before is not None and before.ravel()[block.core_tiles.ravel()].tolist() == records:
        return report
    return report | write_records(folder / chunk_name(chunk.index), [[r] for r in records])
