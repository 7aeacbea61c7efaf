"""The average over a graph, in which every pixel has its own neighbours and weights.

A tile's record holds each pixel's number of edges (uint16), then each edge's place in the window
(uint16, padded to an even count), then each edge's weight (float32).
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.lanes import LANES, aligned, full, load, store
from mfdask.filter.planes import Planes
from mfdask.filter.surroundings import Surroundings, gather, position
from mfdask.filter.sweep import average
from mfdask.filter.tiles import Box, Shape, Tiling, extent, relative
from mfdask.manifolds import Manifold
from mfdask.weights import Nonlocal
from mfdask.weights.patch_graph import patch_graph


class Graph(NamedTuple):
    shorts: NDArray[np.uint16]  # the block's records, joined
    floats: NDArray[np.float32]  # the same bytes
    bounds: NDArray[np.intp]  # where each tile's record starts, in floats
    steps: NDArray[np.intp]  # for each place in the window, its offset in `interleaved`
    interleaved: NDArray[Any]  # (padded pixels, 16 labels)
    sums: NDArray[Any]


def build(
    weights: Nonlocal,
    manifold: Manifold,
    points: NDArray[Any],
    inside: NDArray[np.bool_],
    shape: Shape,
    box: Box,
    core: Box,
) -> list[bytes]:
    """The records of the tiles of `core`, from the points in `box`."""
    tiling = Tiling(shape, core)
    size = tiling.tile_size
    total = int(np.prod(tiling.counts)) * size
    rows = np.full(extent(box), -1, np.intp)
    rows[relative(core, box)] = tiling.join(np.arange(total))
    starts, places, strengths = patch_graph(weights, manifold, points, inside, rows, total)
    counts = np.diff(starts).astype(np.uint16).reshape(-1, size)
    return [
        b"".join([own.data, places[a:b].data, bytes((b - a) % 2 * 2), strengths[a:b].data])
        for own, (a, b) in zip(counts, pairwise(starts[::size].tolist()), strict=True)
    ]


def graph(weights: Nonlocal, records: Sequence[bytes], near: Surroundings) -> Graph:
    content = b"".join(records)
    strides = np.array(near.padded.strides[-len(weights.radius) :]) // near.padded.itemsize
    interleaved = aligned((near.padded.size, LANES), near.padded.dtype)
    interleaved[:] = 0
    return Graph(
        np.frombuffer(content, np.uint16),
        np.frombuffer(content, np.float32),
        np.cumsum([0, *map(len, records)]) // 4,
        weights.offsets() @ strides * LANES,
        interleaved,
        aligned((LANES,), near.padded.dtype),
    )


@average.register(Graph)
def _average(
    weights: Graph, near: Surroundings, planes: Planes, tile: int, count: int, values: Any
) -> None:
    # Neighbours are scattered, so the lanes hold 16 labels of a pixel, not 16 pixels of a label.
    size, at = planes.heights.shape[1], position(near, tile)
    depth, height, width = near.padded.shape
    counts = weights.shorts[2 * weights.bounds[tile] :]
    places = counts[size:]
    edges = 0
    for n in range(size):
        edges += counts[n]
    strengths = weights.floats[weights.bounds[tile + 1] - edges :]
    left, right = near.x.rim - near.x.radius, near.x.rim + near.x.side + near.x.radius
    for first in range(0, count, LANES):
        group = min(LANES, count - first)
        for lane in range(group):
            gather(near, planes, at, near.labels[first + lane])
            for k in range(depth):
                for j in range(height):
                    source = near.padded[k, j, left:right]
                    target = weights.interleaved[(k * height + j) * width + left :]
                    for i in range(len(source)):
                        target[i, lane] = source[i]
        edge = pixel = np.uintp(0)
        one = np.uintp(1)
        for k in range(near.z.rim, near.z.rim + near.z.side):
            for j in range(near.y.rim, near.y.rim + near.y.side):
                for i in range(near.x.rim, near.x.rim + near.x.side):
                    centre = ((k * height + j) * width + i) * LANES
                    # Two sums take turns, so that neither waits for the last addition.
                    this = other = full(values, 0.0)
                    for _ in range(counts[pixel]):
                        neighbour = load(weights.interleaved, centre + weights.steps[places[edge]])
                        this, other = other, this + neighbour * strengths[edge]
                        edge += one
                    store(weights.sums, 0, this + other)
                    for lane in range(group):
                        values[first + lane, pixel] = weights.sums[lane]
                    pixel += one
