"""One sweep over the tiles of a block, in place: average each label, and then apply a rule.

Each kind of weights registers its version of `average`, and each rule its version of `update`.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import generic, helper, kernel
from mfdask.compiled.lanes import LANES, full, store
from mfdask.filter.nearby_tiles import (
    NearbyTiles,
    clear_slots,
    collect_labels,
    span,
    tile_position,
    within_reach,
)
from mfdask.filter.planes import PlanePool, release_planes


class TileStates(NamedTuple):
    """The state of a block's tiles, apart from the planes. Each array has a row for each tile."""

    heads: NDArray[np.uint32]  # the slot of the tile's first plane
    pending: NDArray[np.uint32]  # its first new plane, while a neighbour still needs the old ones
    start_heads: NDArray[np.uint32]  # its first plane of the start A, for the variant apss; else 0
    inside: NDArray[np.uint16]  # (tiles, vectors): a bit for each pixel of the domain
    entropy: NDArray[np.int64]  # the sum over its pixels, in units of ENTROPY_UNIT
    moving: NDArray[np.bool_]  # whether a height has changed by more than the tolerance
    disturbed: NDArray[np.bool_]  # whether any height that the tile reads has changed at all


def new_tiles(count: int, size: int) -> TileStates:
    """Return `count` tiles of `size` pixels, with no planes and no pixel in the domain."""
    heads, pending, start_heads = np.zeros((3, count), np.uint32)
    return TileStates(
        heads=heads,
        pending=pending,
        start_heads=start_heads,
        inside=np.zeros((count, size // LANES), np.uint16),
        entropy=np.zeros(count, np.int64),
        moving=np.zeros(count, np.bool_),
        disturbed=np.ones(count, np.bool_),
    )


@generic
def average(
    weights: Any, nearby: NearbyTiles, pool: PlanePool, tile: int, n_nearby: int, values: Any
) -> None:
    """Set row n of `values` to the tile's weighted average of the label `nearby.labels[n]`.

    This is done for each of the `n_nearby` nearby labels. Only the `span` of a row has to be set.
    """


@generic
def update(
    rule: Any,
    nearby: NearbyTiles,
    pool: PlanePool,
    tiles: TileStates,
    tile: int,
    n_nearby: int,
    values: Any,
) -> Any:
    """Compute a tile's new planes from the averages in `values`, which may be overwritten.

    Returns the first of the new planes, and whether they differ from the old ones.
    """


@helper
def zero_outside_span(nearby: NearbyTiles, n: int, row: Any, size: int) -> None:
    """Set row n of the averages to 0 outside its `span`, for a rule that reads all of it."""
    own = span(nearby, n)
    for i in range(0, size, LANES):
        if not own.start <= i < own.stop:
            store(row, i, full(row, 0.0))


@helper
def _mark_readers(nearby: NearbyTiles, tiles: TileStates, tile: int) -> None:
    """Mark every tile that reads `tile` as disturbed, so that the next sweep does not skip it."""
    z, y, x = tile_position(nearby, tile)
    for k in within_reach(nearby.z, z):
        for j in within_reach(nearby.y, y):
            for i in within_reach(nearby.x, x):
                tiles.disturbed[(k * nearby.y.n_tiles + j) * nearby.x.n_tiles + i] = True


@kernel
def sweep(
    due: NDArray[np.intp],
    tiles: TileStates,
    pool: PlanePool,
    nearby: NearbyTiles,
    weights: Any,
    rule: Any,
    values: NDArray[Any],
) -> int:
    """Update the tiles `due` from the old state, and return how many planes were computed.

    `due` must be in rising order. `values` is a work array with a row for each label.
    """
    computed = committed = 0
    for n in range(len(due)):
        tile = due[n]
        n_nearby = collect_labels(nearby, pool, tiles.heads, tile, tiles.start_heads[tile])
        average(weights, nearby, pool, tile, n_nearby, values)
        tiles.pending[tile], changed = update(rule, nearby, pool, tiles, tile, n_nearby, values)
        if changed:
            _mark_readers(nearby, tiles, tile)
        clear_slots(nearby, n_nearby)
        computed += n_nearby
        # A tile's new planes replace its old ones once no later tile will read those.
        while committed <= n and (n == len(due) - 1 or due[committed] + nearby.read_lag <= tile):
            done = due[committed]
            if (
                tiles.heads[done] != tiles.start_heads[done]
                and tiles.heads[done] != tiles.pending[done]
            ):
                release_planes(pool, tiles.heads[done])
            tiles.heads[done] = tiles.pending[done]
            committed += 1
    return computed
