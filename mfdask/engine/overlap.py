"""`map_overlap` on one window of chunks and its rim.

One `map_overlap` over a whole array keeps a cross-section of it alive, and its graph grows with
the field. Window by window, neither does.
"""

import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from mfdask.engine.chunks import Chunks, Index
from mfdask.engine.sources import Source
from mfdask.grid.boxes import Box, Shape, widen


@dataclass(frozen=True)
class ChunkWithHalo:
    """What a task gets: a chunk, and each source's part of the chunk with its halo."""

    shape: Shape  # of the whole grid
    index: Index
    core: Box
    box: Box
    blocks: Mapping[str, NDArray[Any]]


# A task may run twice, so it writes only whole files of its own, and always the same.
Task = Callable[[ChunkWithHalo], Any]


@dataclass(frozen=True)
class _OnBlocks:
    task: Task
    chunks: Chunks
    depth: Shape
    first: Index  # the chunk that the window's first block lies in
    ndims: dict[str, int]

    def __call__(self, *blocks: NDArray[Any], block_id: Index | None = None) -> NDArray[np.object_]:
        assert block_id is not None
        index = tuple(int(a + b) for a, b in zip(self.first, block_id, strict=False))
        core = self.chunks.box(index)
        named = {
            name: block.reshape(block.shape[:ndim])
            for (name, ndim), block in zip(self.ndims.items(), blocks, strict=True)
        }
        box = widen(core, self.depth, self.chunks.shape)
        report = np.empty((1,) * len(block_id), object)
        report.flat[0] = [self.task(ChunkWithHalo(self.chunks.shape, index, core, box, named))]
        return report


def window_graph(
    task: Task,
    sources: Mapping[str, Source],
    chunks: Chunks,
    halo: Shape,
    window: Box,
    wanted: Sequence[Index],
) -> tuple[dict[Any, Any], list[Any]]:
    """The graph that runs `task` on the `wanted` chunks of a window, and their keys."""
    depth = chunks.depth(halo)
    pieces, first = [], []
    for axis, positions in enumerate(window):
        spans = [chunks.span(axis, n) for n in range(positions.start, positions.stop)]
        start, stop, rim = spans[0].start, spans[-1].stop, depth[axis]
        before = [slice(start - rim, start)] if rim and start else []
        after = [slice(stop, stop + rim)] if rim and stop < chunks.shape[axis] else []
        pieces.append(before + spans + after)
        first.append(positions.start - len(before))
    arrays = {name: source.window(pieces) for name, source in sources.items()}
    ndim = max(array.ndim for array in arrays.values())
    reports = da.map_overlap(
        _OnBlocks(task, chunks, depth, tuple(first), {n: a.ndim for n, a in arrays.items()}),
        *(array[(..., *(None,) * (ndim - array.ndim))] for array in arrays.values()),
        depth=[
            {axis: rim // source.unit[axis] for axis, rim in enumerate(depth)}
            for source in sources.values()
        ],
        boundary="none",  # the kernel mirrors, at the field's true edges only
        trim=False,
        align_arrays=False,
        allow_rechunk=False,
        chunks=(1,) * ndim,
        meta=np.empty((0,) * ndim, object),
        name=f"{type(task).__name__.lower()}-{uuid.uuid4().hex}",
    )
    trailing = (0,) * (ndim - len(window))
    keys = [
        (reports.name, *(a - b for a, b in zip(index, first, strict=True)), *trailing)
        for index in wanted
    ]
    # Culling drops the rim's own tasks, and those of chunks that are not wanted.
    return dict(reports.dask.cull(set(keys))), keys


def unwrap(result: NDArray[Any]) -> Any:
    """The report in the value of one of those keys."""
    return result.flat[0][0]
