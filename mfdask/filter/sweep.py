"""One sweep over the tiles of a block, in place: average each label, then apply a rule.

Each kind of weights registers an `average`, and each rule an `update`.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import generic, helper, kernel
from mfdask.compiled.lanes import LANES, full, store
from mfdask.filter.planes import Planes, release
from mfdask.filter.surroundings import Surroundings, collect, forget, position, span, within_reach


class Tiles(NamedTuple):
    """What a block knows of each of its tiles."""

    heads: NDArray[np.uint32]  # the first of its planes
    pending: NDArray[np.uint32]  # its new planes, while a neighbour still needs the old ones
    anchor: NDArray[np.uint32]  # the planes of the start, where every iteration needs them
    inside: NDArray[np.uint16]  # (tiles, vectors): a bit for each pixel of the domain
    entropy: NDArray[np.int64]
    moving: NDArray[np.bool_]  # whether a pixel is not at rest
    disturbed: NDArray[np.bool_]  # whether any height within reach has changed at all


def new_tiles(count: int, size: int) -> Tiles:
    """Tiles with no planes, and no pixel in the domain."""
    heads, pending, anchor = np.zeros((3, count), np.uint32)
    return Tiles(
        heads,
        pending,
        anchor,
        inside=np.zeros((count, size // LANES), np.uint16),
        entropy=np.zeros(count, np.int64),
        moving=np.zeros(count, np.bool_),
        disturbed=np.ones(count, np.bool_),
    )


@generic
def average(
    weights: Any, near: Surroundings, planes: Planes, tile: int, count: int, values: Any
) -> None:
    """Set row n of `values` to the tile's weighted average of label `near.labels[n]`.

    Only the `span` of a row has to be set.
    """


@generic
def update(
    rule: Any, near: Surroundings, planes: Planes, tiles: Tiles, tile: int, count: int, values: Any
) -> Any:
    """From those averages, return the tile's new planes, and whether they differ from the old."""


@helper
def complete(near: Surroundings, n: int, row: Any, size: int) -> None:
    """Set the rest of a row of averages, for a rule that reads beyond the `span`."""
    own = span(near, n)
    for i in range(0, size, LANES):
        if not own.start <= i < own.stop:
            store(row, i, full(row, 0.0))


@helper
def _disturb(near: Surroundings, tiles: Tiles, tile: int) -> None:
    z, y, x = position(near, tile)
    for k in within_reach(near.z, z):
        for j in within_reach(near.y, y):
            for i in within_reach(near.x, x):
                tiles.disturbed[(k * near.y.tiles + j) * near.x.tiles + i] = True


@kernel
def sweep(
    due: NDArray[np.intp],
    tiles: Tiles,
    planes: Planes,
    near: Surroundings,
    weights: Any,
    rule: Any,
    values: NDArray[Any],
) -> int:
    """Update the tiles `due`, which rise, all from the old state. Returns the planes computed."""
    computed = committed = 0
    for n in range(len(due)):
        tile = due[n]
        count = collect(near, planes, tiles.heads, tile, tiles.anchor[tile])
        average(weights, near, planes, tile, count, values)
        tiles.pending[tile], changed = update(rule, near, planes, tiles, tile, count, values)
        if changed:
            _disturb(near, tiles, tile)
        forget(near, count)
        computed += count
        while committed <= n and (n == len(due) - 1 or due[committed] + near.lag <= tile):
            done = due[committed]
            if tiles.heads[done] != tiles.anchor[done] and tiles.heads[done] != tiles.pending[done]:
                release(planes, tiles.heads[done])
            tiles.heads[done] = tiles.pending[done]
            committed += 1
    return computed
