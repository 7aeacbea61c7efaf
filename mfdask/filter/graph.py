"""The average over a graph, where every pixel has its own neighbours and weights.

The graph is stored as one record of bytes for each tile. A record holds three arrays:

- each pixel's number of edges (uint16);
- each edge's place in the search window (uint16), padded to an even count;
- each edge's weight (float32).
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper
from mfdask.compiled.lanes import LANES, aligned_empty, fma, full, load, store
from mfdask.filter.nearby_tiles import NearbyTiles, gather, tile_position
from mfdask.filter.planes import PlanePool
from mfdask.filter.sweep import average
from mfdask.grid.boxes import Box, Shape, extent, relative
from mfdask.grid.tiles import Tiling
from mfdask.manifolds import Manifold
from mfdask.storage.buffers import Buffer, join_buffers
from mfdask.weights import GraphWeights


class GraphAverage(NamedTuple):
    """The graph of a block, and the work arrays for averaging over it."""

    shorts: NDArray[np.uint16]  # the records of all tiles, joined and read as uint16
    floats: NDArray[np.float32]  # the same bytes, read as float32
    bounds: NDArray[np.intp]  # where each tile's record starts in `floats`
    steps: NDArray[np.intp]  # for each place in the search window, its offset in `interleaved`
    padded: NDArray[Any]  # (16 labels, z, y, x): padded planes
    interleaved: NDArray[Any]  # (2, z, y, x, 16 labels): two such groups, with the label last
    sums: NDArray[Any]  # (x, 32 labels): the averages of one row of pixels


def build(
    weights: GraphWeights,
    manifold: Manifold,
    points: NDArray[Any],
    inside: NDArray[np.bool_],
    shape: Shape,
    box: Box,
    core: Box,
) -> list[tuple[Buffer, ...]]:
    """Build the graph for the tiles of `core`, from the points of the pixels `box` around it.

    `shape` is that of the whole grid. Returns the record of each tile, as a tuple of its parts.
    """
    tiling = Tiling(shape, core)
    size = tiling.tile_size
    n_pixels = int(np.prod(tiling.counts)) * size
    rows = np.full(extent(box), -1, np.intp)
    rows[relative(core, box)] = tiling.join(np.arange(n_pixels))
    starts, places, edge_weights = weights.graph(manifold, points, inside, rows, n_pixels)
    counts = np.diff(starts).astype(np.uint16).reshape(-1, size)
    return [
        (
            tile_counts.tobytes(),
            places[a:b].view("B").data,
            bytes((b - a) % 2 * 2),
            edge_weights[a:b].view("B").data,
        )
        for tile_counts, (a, b) in zip(counts, pairwise(starts[::size].tolist()), strict=True)
    ]


def graph_average(
    weights: GraphWeights, nearby: NearbyTiles, records: Sequence[bytes]
) -> GraphAverage:
    """Prepare the average over a block's graph, from the record of each of its tiles."""
    content = join_buffers(records)
    # Rows of an odd length do not all compete for the same few sets of the cache.
    shape = (*nearby.padded.shape[:2], nearby.x.side + 2 * nearby.x.radius + 1)
    interleaved = aligned_empty((2, *shape, LANES), nearby.padded.dtype)
    interleaved[:] = 0
    strides = np.array(interleaved.strides[-1 - len(weights.radius) : -1]) // interleaved.itemsize
    return GraphAverage(
        shorts=content.view(np.uint16),
        floats=content.view(np.float32),
        bounds=np.cumsum([0, *map(len, records)]) // 4,
        steps=weights.offsets() @ strides,
        padded=aligned_empty((LANES, *nearby.padded.shape), nearby.padded.dtype),
        interleaved=interleaved,
        sums=aligned_empty((nearby.x.side, 2 * LANES), nearby.padded.dtype),
    )


@helper
def _interleave(padded: Any, left: int, interleaved: Any) -> None:
    """Copy up to 16 padded planes, from column `left` on, so that the label is the last axis."""
    # Working row by row keeps the target row in the cache while its lanes are filled.
    for k in range(len(interleaved)):
        for j in range(interleaved.shape[1]):
            target = interleaved[k, j]
            for lane in range(len(padded)):
                source = padded[lane, k, j, left:]
                for i in range(len(target) - 1):
                    target[i, lane] = source[i]


@helper
def _sum_row(weights: GraphAverage, centre: int, edges: Any, wide: bool) -> Any:
    """Put the averages of one row of pixels into `weights.sums`, and return its number of edges.

    `centre` is the flat index of the row's first pixel in the interleaved array. `edges` holds the
    counts, places and weights from that pixel on. With `wide`, 32 labels are averaged, and
    otherwise 16.
    """
    counts, places, edge_weights = edges
    first = weights.interleaved[0]
    second = weights.interleaved[1]
    edge = np.uintp(0)
    for i in range(len(weights.sums)):
        # Two partial sums take turns, so that no addition has to wait for the one before it.
        a = b = c = d = full(first, 0.0)
        for _ in range(counts[i]):
            at = centre + i * LANES + weights.steps[places[edge]]
            a, b = b, fma(load(first, at), edge_weights[edge], a)
            if wide:
                c, d = d, fma(load(second, at), edge_weights[edge], c)
            edge += np.uintp(1)
        store(weights.sums[i], 0, a + b)
        store(weights.sums[i], LANES, c + d)
    return np.intp(edge)


@average.register(GraphAverage)
def _average(
    weights: GraphAverage,
    nearby: NearbyTiles,
    pool: PlanePool,
    tile: int,
    n_nearby: int,
    values: Any,
) -> None:
    """Average the nearby labels over the graph, up to 32 labels at a time."""
    # Neighbours are scattered, so a vector holds 16 labels of one pixel here, not 16 pixels.
    size = pool.heights.shape[1]
    at = tile_position(nearby, tile)
    z, y, x = nearby.z, nearby.y, nearby.x
    height, width = weights.interleaved.shape[2:4]
    counts = weights.shorts[2 * weights.bounds[tile] :]
    n_edges = 0
    for n in range(size):
        n_edges += counts[n]
    places = counts[size:]
    edge_weights = weights.floats[weights.bounds[tile + 1] - n_edges :]
    for first in range(0, n_nearby, 2 * LANES):
        group = min(2 * LANES, n_nearby - first)
        for half in range(0, group, LANES):
            padded = weights.padded[: group - half]
            for lane in range(len(padded)):
                gather(nearby, pool, at, nearby.labels[first + half + lane], padded[lane])
            _interleave(padded, x.padding - x.radius, weights.interleaved[half // LANES])
        edge = pixel = 0
        for k in range(z.padding, z.padding + z.side):
            for j in range(y.padding, y.padding + y.side):
                centre = ((k * height + j) * width + x.radius) * LANES
                row_edges = counts[pixel:], places[edge:], edge_weights[edge:]
                # A constant `wide` lets the compiler remove the test from the inner loop.
                if group > LANES:
                    edge += _sum_row(weights, centre, row_edges, True)
                else:
                    edge += _sum_row(weights, centre, row_edges, False)
                for lane in range(group):
                    row = values[first + lane, pixel:]
                    for i in range(x.side):
                        row[i] = weights.sums[i, lane]
                pixel += x.side
