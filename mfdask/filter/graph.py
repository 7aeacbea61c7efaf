"""The average over a graph, in which every pixel has its own neighbours and weights.

A tile's record holds each pixel's number of edges (uint16), then each edge's place in the window
(uint16, padded to an even count), then each edge's weight (float32).
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper
from mfdask.compiled.lanes import LANES, aligned, fma, full, load, store
from mfdask.filter.planes import Planes
from mfdask.filter.surroundings import Surroundings, gather, position
from mfdask.filter.sweep import average
from mfdask.grid.boxes import Box, Shape, extent, relative
from mfdask.grid.tiles import Tiling
from mfdask.manifolds import Manifold
from mfdask.storage.buffers import Buffer, joined
from mfdask.weights import Nonlocal
from mfdask.weights.patch_graph import patch_graph


class Graph(NamedTuple):
    shorts: NDArray[np.uint16]  # the block's records, joined
    floats: NDArray[np.float32]  # the same bytes
    bounds: NDArray[np.intp]  # where each tile's record starts, in floats
    steps: NDArray[np.intp]  # for each place in the window, its offset in `interleaved`
    padded: NDArray[Any]  # (16 labels, z, y, x)
    interleaved: NDArray[Any]  # (2, z, y, x, 16 labels), with the rim
    sums: NDArray[Any]  # (x, 32 labels)


def build(
    weights: Nonlocal,
    manifold: Manifold,
    points: NDArray[Any],
    inside: NDArray[np.bool_],
    shape: Shape,
    box: Box,
    core: Box,
) -> list[tuple[Buffer, ...]]:
    """The parts of the records of the tiles of `core`, from the points in `box`."""
    tiling = Tiling(shape, core)
    size = tiling.tile_size
    total = int(np.prod(tiling.counts)) * size
    rows = np.full(extent(box), -1, np.intp)
    rows[relative(core, box)] = tiling.join(np.arange(total))
    starts, places, strengths = patch_graph(weights, manifold, points, inside, rows, total)
    counts = np.diff(starts).astype(np.uint16).reshape(-1, size)
    return [
        (
            own.tobytes(),
            places[a:b].view("B").data,
            bytes((b - a) % 2 * 2),
            strengths[a:b].view("B").data,
        )
        for own, (a, b) in zip(counts, pairwise(starts[::size].tolist()), strict=True)
    ]


def graph(weights: Nonlocal, records: Sequence[bytes], near: Surroundings) -> Graph:
    content = joined(records)
    # Rows of an odd length do not fall into the same few sets of the cache.
    shape = (*near.padded.shape[:2], near.x.side + 2 * near.x.radius + 1)
    interleaved = aligned((2, *shape, LANES), near.padded.dtype)
    interleaved[:] = 0
    strides = np.array(interleaved.strides[-1 - len(weights.radius) : -1]) // interleaved.itemsize
    return Graph(
        content.view(np.uint16),
        content.view(np.float32),
        np.cumsum([0, *map(len, records)]) // 4,
        weights.offsets() @ strides,
        aligned((LANES, *near.padded.shape), near.padded.dtype),
        interleaved,
        aligned((near.x.side, 2 * LANES), near.padded.dtype),
    )


@helper
def _interleave(padded: Any, left: int, interleaved: Any) -> None:
    # A row at a time, which stays in the cache while its lanes are filled.
    for k in range(len(interleaved)):
        for j in range(interleaved.shape[1]):
            target = interleaved[k, j]
            for lane in range(len(padded)):
                source = padded[lane, k, j, left:]
                for i in range(len(target) - 1):
                    target[i, lane] = source[i]


@helper
def _sum_row(weights: Graph, centre: int, edges: Any, wide: bool) -> Any:
    """Put the averages of a row of pixels into `weights.sums`. Returns the edges that it had."""
    counts, places, strengths = edges
    first, second, edge = weights.interleaved[0], weights.interleaved[1], np.uintp(0)
    for i in range(len(weights.sums)):
        # Sums take turns, so that none waits for the last addition.
        a = b = c = d = full(first, 0.0)
        for _ in range(counts[i]):
            at = centre + i * LANES + weights.steps[places[edge]]
            a, b = b, fma(load(first, at), strengths[edge], a)
            if wide:
                c, d = d, fma(load(second, at), strengths[edge], c)
            edge += np.uintp(1)
        store(weights.sums[i], 0, a + b)
        store(weights.sums[i], LANES, c + d)
    return np.intp(edge)


@average.register(Graph)
def _average(
    weights: Graph, near: Surroundings, planes: Planes, tile: int, count: int, values: Any
) -> None:
    # Neighbours are scattered, so the lanes hold 16 labels of a pixel, not 16 pixels of a label.
    size, at, (z, y, x) = planes.heights.shape[1], position(near, tile), (near.z, near.y, near.x)
    height, width = weights.interleaved.shape[2:4]
    counts = weights.shorts[2 * weights.bounds[tile] :]
    edges = 0
    for n in range(size):
        edges += counts[n]
    places, strengths = counts[size:], weights.floats[weights.bounds[tile + 1] - edges :]
    for first in range(0, count, 2 * LANES):
        group = min(2 * LANES, count - first)
        for half in range(0, group, LANES):
            padded = weights.padded[: group - half]
            for lane in range(len(padded)):
                gather(near, planes, at, near.labels[first + half + lane], padded[lane])
            _interleave(padded, x.rim - x.radius, weights.interleaved[half // LANES])
        edge = pixel = 0
        for k in range(z.rim, z.rim + z.side):
            for j in range(y.rim, y.rim + y.side):
                centre = ((k * height + j) * width + x.radius) * LANES
                own = counts[pixel:], places[edge:], strengths[edge:]
                if group > LANES:
                    edge += _sum_row(weights, centre, own, True)
                else:
                    edge += _sum_row(weights, centre, own, False)
                for lane in range(group):
                    row = values[first + lane, pixel:]
                    for i in range(x.side):
                        row[i] = weights.sums[i, lane]
                pixel += x.side
