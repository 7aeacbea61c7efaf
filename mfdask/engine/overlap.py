"""The Dask graph of one window: `map_overlap` on its chunks and the halo around them.

One `map_overlap` over a whole array would keep a cross-section of the array in memory, and its
graph would grow with the field. Working window by window avoids both.
"""

import uuid
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from mfdask.engine.chunks import Chunks, Index
from mfdask.engine.read_ahead import reading_ahead
from mfdask.engine.sources import SourcePart
from mfdask.engine.sweep import compute_in_order
from mfdask.grid.boxes import Box, Shape, widen
from mfdask.internals.dask import Graph, as_tasks
from mfdask.workers.array_parts import needed_for


@dataclass(frozen=True)
class ChunkWithHalo:
    """What a task gets: a chunk, and each source's part of the chunk with its halo."""

    shape: Shape  # of the whole grid
    index: Index
    core: Box  # the pixels of the chunk itself
    box: Box  # the pixels of the chunk with its halo
    blocks: Mapping[str, NDArray[Any]]  # the data in `box`, by the name of the source


# A task may run twice. So it writes only whole files of its own, and always with the same content.
Task = Callable[[ChunkWithHalo], Any]


class _TaskOnBlocks:
    """The function that `map_overlap` calls. It turns Dask's blocks into a `ChunkWithHalo`.

    It is no dataclass, because Dask would search one for lazy values, down through all of the task.
    """

    def __init__(
        self, task: Task, chunks: Chunks, *, depth: Shape, first: Index, ndims: dict[str, int]
    ) -> None:
        self.task, self.chunks, self.depth = task, chunks, depth
        self.first = first  # the chunk that the window's first block lies in
        self.ndims = ndims  # of each source, before it was given extra axes of length 1

    def __call__(self, *blocks: NDArray[Any], block_id: Index | None = None) -> NDArray[np.object_]:
        assert block_id is not None
        index = tuple(int(a + b) for a, b in zip(self.first, block_id, strict=False))
        core = self.chunks.box(index)
        named = {
            name: block.reshape(block.shape[:ndim])
            for (name, ndim), block in zip(self.ndims.items(), blocks, strict=True)
        }
        box = widen(core, self.depth, self.chunks.shape)
        chunk = ChunkWithHalo(self.chunks.shape, index=index, core=core, box=box, blocks=named)
        # Dask expects an array. In a list, a report that is an array itself is not unpacked.
        report = np.empty((1,) * len(block_id), object)
        report.flat[0] = [self.task(chunk)]
        return report


def run_window(
    task: Task,
    sources: Mapping[str, SourcePart],
    chunks: Chunks,
    *,
    halo: Shape,
    wanted: Sequence[Index],
    reads_ahead: int = 0,
) -> Generator[Any, None, None]:
    """Run `task` on the `wanted` chunks, one for each report that is taken from the iterator."""
    graph, keys = window_graph(task, sources, chunks, halo=halo, wanted=wanted)
    with reading_ahead(graph, keys, reads_ahead) as graph:
        for result in compute_in_order(graph, keys):
            yield result.flat[0][0]


def window_graph(
    task: Task,
    sources: Mapping[str, SourcePart],
    chunks: Chunks,
    *,
    halo: Shape,
    wanted: Sequence[Index],
) -> tuple[Graph, list[Any]]:
    """Return the graph that runs `task` on the `wanted` chunks, and their keys."""
    window = [slice(min(axis), max(axis) + 1) for axis in zip(*wanted, strict=True)]
    depth = chunks.depth(halo)
    window_spans, first = [], []
    for axis, positions in enumerate(window):
        spans = [chunks.span(axis, n) for n in range(positions.start, positions.stop)]
        start, stop = spans[0].start, spans[-1].stop
        width = depth[axis]
        # The halo around the window becomes a thin Dask chunk on each side.
        before = [slice(start - width, start)] if width and start else []
        after = [slice(stop, stop + width)] if width and stop < chunks.shape[axis] else []
        window_spans.append(before + spans + after)
        first.append(positions.start - len(before))
    arrays = {name: source.window(window_spans) for name, source in sources.items()}
    ndim = max(array.ndim for array in arrays.values())
    ndims = {name: array.ndim for name, array in arrays.items()}
    # Dask matches the axes of arrays from the end, so all must have the same number of axes.
    padded = [array[(..., *(None,) * (ndim - array.ndim))] for array in arrays.values()]
    reports = da.map_overlap(
        _TaskOnBlocks(task, chunks, depth=depth, first=tuple(first), ndims=ndims),
        *padded,
        depth=[
            {axis: width // source.unit[axis] for axis, width in enumerate(depth)}
            for source in sources.values()
        ],
        boundary="none",  # Each task decides itself what lies beyond the edges of the grid.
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
    # This drops the tasks of the thin outer chunks, and those of chunks that are not wanted.
    return needed_for(as_tasks(reports.dask), keys), keys
