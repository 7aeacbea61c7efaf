"""What one pass does to one block: several iterations of the filter, or sweeps of polishing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.lanes import aligned_empty
from mfdask.features import Evidence
from mfdask.filter import records
from mfdask.filter.block import Averaging, Block
from mfdask.filter.iteration import ENTROPY_UNIT, AdditiveIteration, Iteration
from mfdask.filter.model import Model
from mfdask.filter.objective import ObjectiveSums, objective_terms
from mfdask.filter.polish import STRENGTH, MeanField, to_one_hot
from mfdask.filter.projection import Projection, new_projection
from mfdask.grid.tiles import unpack_bits

# With ε = 0, the heights are about 2**800 after this many iterations, and W is 0 or 1. From then on
# each iteration halves its result, which prevents overflow and does not change W.
_SATURATED_AFTER = 800


@dataclass(frozen=True)
class Trace:
    """What the core of a block reports, with one entry for each iteration of a pass.

    For a stack, an entry is a nested list with a value for each of the block's slices.
    """

    entropy: list[Any]  # the sum over the pixels, in units of ENTROPY_UNIT
    moving: list[Any]  # whether any pixel is still moving
    objective: list[Any]  # empty unless the model asks for F(W)


def start(block: Block, evidence: Evidence, edges: Sequence[bytes], iterations: int) -> None:
    """Compute the paper's start A = softmax(-Σ_j α_ij D_j), as heights.

    It is computed as far into the halo as the next `iterations` need it. `edges` holds the graph's
    records if α has one.
    """
    model = block.model
    block.initialise(evidence)
    if any(model.init_weights.radius):
        due = block.needed(iterations + _extra_sweeps(model))
        rule = Iteration(_projection(block), starts=True, dense=model.cutoff is None)
        block.sweep(due, block.averaging(model.init_weights, edges), rule)
    if model.anchored:
        block.tiles.start_heads[:] = block.tiles.heads


def iterate(
    block: Block,
    edges: Sequence[bytes],
    *,
    done: int,
    iterations: int,
    tolerance: float | None = None,
    last: Any = math.inf,
) -> Trace:
    """Run `iterations` more iterations on a block that has had `done` of them.

    `edges` holds the graph's records if ρ has one. `last` says for each slice after which
    iteration it stops, counted from the start of the run. With `tolerance`, a slice also stops once
    its mean entropy in the core is below that, or it has stopped moving.
    """
    model = block.model
    tiles = block.tiles
    averaging = block.averaging(model.weights, edges)
    core = block.core_tiles
    pixels = block.domain_pixels()
    running = np.ones(block.tiling.stack_shape, np.bool_)
    projection = _projection(block)
    trace = Trace(entropy=[], moving=[], objective=[])
    for n in range(iterations):
        running = running & (done + n < last)
        rule: Iteration | AdditiveIteration = Iteration(projection)
        if model.epsilon == 0 and done + n >= _SATURATED_AFTER:
            rule = Iteration(projection, gain=0.5)
        elif model.epsilon and model.additive:
            rule = AdditiveIteration(projection, -math.log(model.epsilon))
        block.step(iterations - 1 - n + _extra_sweeps(model), averaging, rule, running)
        entropy, moving = tiles.entropy[core].sum(axis=-1), tiles.moving[core].any(axis=-1)
        trace.entropy.append(entropy.tolist())
        trace.moving.append(moving.tolist())
        if model.objective:
            trace.objective.append(_objective(block, averaging))
        if tolerance is not None:
            running = running & moving & (mean_entropy(entropy, pixels) >= tolerance)
        if not running.any():
            break
    return trace


def _projection(block: Block) -> Projection:
    model = block.model
    floor = 0.0 if model.additive else model.epsilon
    return new_projection(model.n_labels, floor, block.tiling.tile_size, model.dtype)


def mean_entropy(total: Any, pixels: Any) -> NDArray[np.float64]:
    """Return the mean entropy, given the sum that a `Trace` holds and the number of pixels."""
    return np.asarray(np.asarray(total, np.float64) * ENTROPY_UNIT / np.maximum(pixels, 1))


def polish(
    block: Block, evidence: Evidence, saved: NDArray[np.object_], done: int, sweeps: int
) -> None:
    """Run `sweeps` more sweeps of polishing on the state `saved`, which has had `done` of them.

    The block's model must have the weights and the scale of polishing.
    """
    block.initialise(evidence)
    work = aligned_empty((2, block.tiling.tile_size), block.model.dtype)
    active = np.zeros(block.model.n_labels, np.int64)
    # These planes stay in the pool as the data term, and the saved state is loaded beside them.
    rule = MeanField(
        data_heads=block.tiles.heads.copy(), strength=STRENGTH, work=work, active=active
    )
    block.restore(saved)
    if not done:
        everywhere = np.arange(len(block.tiles.heads))
        labels = records.winners(block.tiles, block.pool, everywhere)
        to_one_hot(block.tiles.heads, block.pool, labels)
    averaging = block.averaging(block.model.weights)
    for remaining in reversed(range(sweeps)):
        block.step(remaining, averaging, rule)


def _extra_sweeps(model: Model) -> int:
    """Return 1 if F(W) is computed, since its average uses up one more radius of the halo."""
    return 1 if model.objective else 0


def _objective(block: Block, averaging: Averaging) -> Any:
    """Return the sum of the terms of F(W) over the core of a block, for each slice."""
    tiling = block.tiling
    count = len(block.tiles.heads)

    def measure(target: Block, remaining: int) -> ObjectiveSums:
        heights, averages, products, level = np.zeros(
            (4, count, tiling.tile_size), target.model.dtype
        )
        sums = ObjectiveSums(
            target.model.n_labels,
            heights=heights,
            averages=averages,
            products=products,
            level=level,
        )
        target.sweep(block.needed(remaining), averaging, sums)
        return sums

    state = measure(block, 1)
    # To average the level with P, it is stored as the only plane of a block with one label.
    one_label: Model = replace(block.model, priors=block.model.priors[:1])
    level = Block(one_label, tiling.shape, box=tiling.box, core=block.core)
    level.tiles.heads[:] = np.arange(1, count + 1)
    level.pool.heights[1 : count + 1] = state.level
    level.pool.vector_mask[:] = level.pool.column_mask[:] = -1
    with np.errstate(over="ignore", invalid="ignore"):
        terms = objective_terms(state, measure(level, 0).averages)
        core = block.core_tiles
        return terms[core].sum(axis=(-2, -1), where=unpack_bits(block.tiles.inside[core])).tolist()
