"""One iteration of Algorithm 1 over the tiles of a block, in place."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper, kernel
from mfdask.compiled.lanes import (
    LANES,
    absolute,
    from_bits,
    full,
    load,
    maximum,
    store,
    to_bits,
    where,
)
from mfdask.filter.planes import Planes, keep, next_slot, release
from mfdask.filter.projection import Projection, project
from mfdask.filter.separable import Taps, average
from mfdask.filter.surroundings import (
    Surroundings,
    collect,
    gather,
    own_slot,
    position,
    within_reach,
)

# Entropies are summed as whole multiples of this, so the order of the tiles cannot matter.
ENTROPY_UNIT = 2.0**-30
# A pixel is at rest when none of its heights moved by more than this share of its top height.
REST = 1e-5
# Smaller heights are flushed to 0, before they become subnormal and slow.
_TINY = 1e-25


class Tiles(NamedTuple):
    """What a block knows of each of its tiles."""

    heads: NDArray[np.int32]  # the first of its planes
    pending: NDArray[np.int32]  # its new planes, while a neighbour still needs the old ones
    inside: NDArray[np.uint16]  # (tiles, vectors): a bit for each pixel of the domain
    entropy: NDArray[np.int64]
    moving: NDArray[np.bool_]  # whether a pixel is not at rest
    disturbed: NDArray[np.bool_]  # whether any height within reach has changed at all


class Sweep(NamedTuple):
    """The tiles to update, and how far the work has come."""

    due: NDArray[np.intp]
    progress: NDArray[np.int64]  # tiles updated, tiles committed, planes updated
    starting: bool  # only average, as for the start A, and do not iterate
    keep_empty: bool


@helper
def _add_own(near: Surroundings, planes: Planes, work: Projection, count: int) -> None:
    size, pitch = planes.heights.shape[1], work.values.shape[1]
    for n in range(count):
        own = own_slot(near, near.labels[n]) * size
        for i in range(0, size, LANES):
            value = load(work.values, n * pitch + i) + load(planes.heights, own + i)
            store(work.values, n * pitch + i, value)


@helper
def _write_start(
    near: Surroundings, planes: Planes, work: Projection, count: int, inside: Any, keep_empty: bool
) -> int:
    size, pitch = planes.heights.shape[1], work.values.shape[1]
    head = 0
    for n in range(count - 1, -1, -1):
        to = next_slot(planes) * size
        for i in range(0, size, LANES):
            value = where(from_bits(inside[i // LANES]), load(work.values, n * pitch + i), 0.0)
            store(planes.heights, to + i, value)
        head = keep(planes, near.labels[n], head, keep_empty)
    return head


@helper
def _write_heights(
    near: Surroundings, planes: Planes, work: Projection, count: int
) -> tuple[int, bool, bool]:
    """Returns the tile's new planes, whether they differ at all, and whether beyond REST."""
    size, pitch = planes.heights.shape[1], work.values.shape[1]
    head = 0
    change = excess = full(work.top, 0.0)
    for n in range(count - 1, -1, -1):
        to, old = next_slot(planes) * size, own_slot(near, near.labels[n]) * size
        for i in range(0, size, LANES):
            top = load(work.top, i)
            height = load(work.values, n * pitch + i) - load(work.peak, i) + top
            height = where(height > _TINY, height, 0.0)
            step = absolute(height - load(planes.heights, old + i))
            change, excess = maximum(change, step), maximum(excess, step - top * REST)
            store(planes.heights, to + i, height)
        head = keep(planes, near.labels[n], head, False)
    return head, to_bits(change > 0.0) != 0, to_bits(excess > 0.0) != 0


@helper
def _disturb(near: Surroundings, tiles: Tiles, at: tuple[int, int, int]) -> None:
    for k in within_reach(near.z, at[0]):
        for j in within_reach(near.y, at[1]):
            for i in within_reach(near.x, at[2]):
                tiles.disturbed[(k * near.y.tiles + j) * near.x.tiles + i] = True


@kernel
def sweep(
    task: Sweep, tiles: Tiles, planes: Planes, near: Surroundings, weights: Taps, work: Projection
) -> bool:
    """Update the tiles that are due. Returns False if the pool must grow before it can go on."""
    due, progress = task.due, task.progress
    # No tile further ahead than this reads a tile's old planes, so their slots can be used again.
    lag = (near.z.reach * near.y.tiles + near.y.reach) * near.x.tiles + near.x.reach
    while progress[0] < len(due):
        tile = due[progress[0]]
        at = position(near, tile)
        count = collect(near, planes, tiles.heads, tile)
        if planes.spare[0] < count:
            return False
        for n in range(count):
            gather(near, planes, at, near.labels[n])
            average(near, weights, work.values[n])
        inside = tiles.inside[tile]
        if task.starting:
            tiles.pending[tile] = _write_start(near, planes, work, count, inside, task.keep_empty)
        else:
            _add_own(near, planes, work, count)
            tiles.entropy[tile] = round(project(work, count, inside) / ENTROPY_UNIT)
            tiles.pending[tile], changed, tiles.moving[tile] = _write_heights(
                near, planes, work, count
            )
            if changed:
                _disturb(near, tiles, at)
        progress[0] += 1
        progress[2] += count
        last = progress[0] == len(due)
        while progress[1] < progress[0] and (last or due[progress[1]] + lag <= tile):
            done = due[progress[1]]
            release(planes, tiles.heads[done])
            tiles.heads[done] = tiles.pending[done]
            progress[1] += 1
    return True
