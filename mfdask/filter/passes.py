"""What a pass does to one block: several iterations of the filter, or sweeps of polishing."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.lanes import aligned
from mfdask.features import Evidence
from mfdask.filter import records
from mfdask.filter.block import Block, Stencil
from mfdask.filter.iteration import ENTROPY_UNIT, AdditiveIteration, Iteration
from mfdask.filter.model import Model
from mfdask.filter.objective import Moments, objective
from mfdask.filter.polish import STRENGTH, MeanField, harden
from mfdask.filter.projection import projection
from mfdask.filter.start import Start
from mfdask.grid.tiles import unpack_bits

# By then the heights of ε = 0 are some 2**800, and W is 0 or 1: halving them changes nothing.
_SATURATED = 800


@dataclass(frozen=True)
class Trace:
    """What a block's core reports for each iteration of a pass."""

    entropy: list[int]  # summed over its pixels, in units of ENTROPY_UNIT
    moving: list[bool]
    objective: list[float]


def start(block: Block, evidence: Evidence, edges: Sequence[bytes], iterations: int) -> None:
    """Compute the start A, as far out as that many iterations need it."""
    model = block.model
    block.plant(evidence)
    if any(model.init_weights.radius):
        due = block.needed(iterations + model.objective)
        block.sweep(due, block.stencil(model.init_weights, edges), Start(model.cutoff is None))
    if model.anchored:
        block.tiles.anchor[:] = block.tiles.heads


def iterate(
    block: Block, edges: Sequence[bytes], done: int, iterations: int, enough: float | None = None
) -> Trace:
    """Carry a block that has had `done` iterations through some more.

    With `enough`, stop once the core is at rest, or the sum of its entropies is below that.
    """
    model, tiles = block.model, block.tiles
    stencil, core = block.stencil(model.weights, edges), block.tiling.numbers(block.core)
    floor = 0.0 if model.additive else model.epsilon
    work = projection(model.n_labels, floor, block.tiling.tile_size, model.dtype)
    trace = Trace([], [], [])
    for n in range(iterations):
        rule: Iteration | AdditiveIteration = Iteration(work, 1.0)
        if model.epsilon == 0 and done + n >= _SATURATED:
            rule = Iteration(work, 0.5)
        elif model.epsilon and model.additive:
            rule = AdditiveIteration(work, -math.log(model.epsilon))
        block.step(iterations - 1 - n + model.objective, stencil, rule)
        trace.entropy.append(int(tiles.entropy[core].sum()))
        trace.moving.append(bool(tiles.moving[core].any()))
        if model.objective:
            trace.objective.append(_objective(block, stencil))
        if enough is not None and (
            trace.entropy[-1] * ENTROPY_UNIT < enough or not trace.moving[-1]
        ):
            break
    return trace


def polish(
    block: Block, evidence: Evidence, saved: NDArray[np.object_], done: int, sweeps: int
) -> None:
    """Polish a state that has had `done` sweeps. The block's model has polishing's weights."""
    block.plant(evidence)
    work = aligned((2, block.tiling.tile_size), block.model.dtype)
    alive = np.zeros(block.model.n_labels, np.int64)
    rule = MeanField(block.tiles.heads.copy(), STRENGTH, work, alive)
    block.restore(saved)
    if not done:
        everywhere = np.arange(len(block.tiles.heads))
        harden(
            block.tiles.heads, block.planes, records.winners(block.tiles, block.planes, everywhere)
        )
    stencil = block.stencil(block.model.weights)
    for remaining in reversed(range(sweeps)):
        block.step(remaining, stencil, rule)


def _objective(block: Block, stencil: Stencil) -> float:
    tiling, count = block.tiling, len(block.tiles.heads)

    def measure(of: Block, remaining: int) -> Moments:
        sums = np.zeros((4, count, tiling.tile_size), of.model.dtype)
        moments = Moments(of.model.n_labels, *sums)
        of.sweep(block.needed(remaining), stencil, moments)
        return moments

    state = measure(block, 1)
    # The level is averaged as the one plane of a block with one label.
    single: Model = replace(block.model, priors=block.model.priors[:1])
    level = Block(single, tiling.shape, tiling.box, block.core)
    level.tiles.heads[:] = np.arange(1, count + 1)
    level.planes.heights[1 : count + 1] = state.level
    level.planes.vectors[:] = level.planes.columns[:] = -1
    with np.errstate(over="ignore", invalid="ignore"):
        terms = objective(state, measure(level, 0).averages)
        core = tiling.numbers(block.core).ravel()
        return float(terms[core].sum(where=unpack_bits(block.tiles.inside[core])))
