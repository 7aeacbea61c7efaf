"""Computing Dask arrays on the job's workers, a box of whole blocks at a time."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, pairwise, product, starmap
from typing import Any, TypeVar

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from mfdask.grid.boxes import Box, extent, overlap
from mfdask.workers import current_workers, on_workers
from mfdask.workers.array_parts import ArrayPart, ArrayParts

_BOX_BYTES = 2**24
# A call should outweigh its cost to the driver, and yet little should be lost with a worker.
_LEAST_BYTES_PER_CALL = 2**23
_MOST_BYTES_PER_CALL = 2**29

T = TypeVar("T")


def on_boxes(
    function: Callable[..., T],
    arrays: Sequence[da.Array],
    *,
    ndim: int | None = None,
    boxes: Iterable[Box] | None = None,
) -> Iterator[T]:
    """Call ``function(box, *values)`` on the workers, for boxes that cover the arrays.

    The arrays share their first `ndim` axes, by default all, and only these are cut. The boxes are
    long in the last of them, so that they cover long runs of a file in C order. Given `boxes`
    are taken in their place, and must be no larger than a block.
    """
    ndim = arrays[0].ndim if ndim is None else ndim
    sources = [ArrayParts(array) for array in arrays]
    # Boxes follow the largest blocks, which would cost the most to compute more than once.
    leading = max(range(len(arrays)), key=lambda i: math.prod(arrays[i].chunksize[:ndim]))
    cell_bytes = sum(math.prod(each.shape[ndim:]) * each.dtype.itemsize for each in arrays)
    # A block is held as it is stored, as it is read and as it is changed, perhaps in a wider type.
    block_bytes = max(math.prod(each.chunksize) * max(each.dtype.itemsize, 4) for each in arrays)
    memory = 3 * max(_BOX_BYTES, block_bytes) + 3 * block_bytes
    if boxes is not None:
        given = ((box, [source.part(box) for source in sources]) for box in boxes)
        return on_workers(partial(_on_box, function), given, memory=memory)
    total = math.prod(arrays[0].shape[:ndim]) * cell_bytes
    call_bytes = total / call_count(total, memory=memory)
    calls = (
        [source.part(box) for source in sources]
        for box in _boxes_of_blocks(sources[leading].edges[:ndim], call_bytes / cell_bytes)
    )
    work = partial(_on_parts, function, leading=leading, ndim=ndim, cells=_BOX_BYTES / cell_bytes)
    return chain.from_iterable(on_workers(work, calls, memory=memory))


def call_count(
    size: float, *, memory: float, least: int = 0, most: int = _MOST_BYTES_PER_CALL
) -> int:
    """Return into how many calls to cut the work on `size` bytes, if a call takes `memory`.

    For work that is not counted in bytes, `least` and `most` bound the size of a call.
    """
    workers = current_workers().count(memory)
    rounds = math.ceil(size / (workers * most))
    return max(min(math.ceil(size / (least or _LEAST_BYTES_PER_CALL)), workers * rounds), 1)


def call_ranges(count: int, *, size: float, memory: float) -> Iterator[range]:
    """Cut `count` items, which take `size` bytes in all, into one range for each call."""
    calls = max(min(call_count(size, memory=memory), count), 1)
    return starmap(range, pairwise(count * i // calls for i in range(calls + 1)))


def on_ranges(
    function: Callable[[range], T], count: int, *, size: float, memory: float
) -> Iterator[T]:
    """Call a function on the workers, for each of the `call_ranges`."""
    return on_workers(function, call_ranges(count, size=size, memory=memory), memory=memory)


def read_box(part: ArrayPart, box: Box) -> NDArray[Any]:
    """Compute the values in a box. Last axes that the box leaves out are taken whole."""
    box = (*box, *(slice(edges[0], edges[-1]) for edges in part.edges[len(box) :]))
    indices = list(part.indices(box))
    if len(indices) == 1 and part.box(indices[0]) == box:
        return part.compute(indices[0])
    values = np.empty(extent(box), part.dtype)
    for index in indices:
        in_box, in_block = overlap(box, part.box(index))
        values[in_box] = part.compute(index)[in_block]
    return values


def read_from(parts: ArrayParts, box: Box) -> NDArray[Any]:
    """Compute a box of a whole array in this thread."""
    return read_box(parts.part(box), box)


def _on_parts(
    function: Callable[..., T], parts: list[ArrayPart], *, leading: int, ndim: int, cells: float
) -> list[T]:
    boxes = _boxes_of_blocks(parts[leading].edges[:ndim], cells)
    return [_on_box(function, (box, parts)) for box in boxes]


def _on_box(function: Callable[..., T], call: tuple[Box, list[ArrayPart]]) -> T:
    box, parts = call
    return function(box, *(read_box(part, box) for part in parts))


def _boxes_of_blocks(edges: Sequence[list[int]], cells: float) -> Iterator[Box]:
    """Return boxes of about `cells` cells, and of one block at least, that cover the blocks."""
    sides = [max(max(b - a for a, b in pairwise(axis)), 1) for axis in edges]
    spans: list[list[slice]] = []
    for axis in reversed(range(len(edges))):
        ends = edges[axis]
        blocks = len(ends) - 1
        wanted = round((ends[-1] - ends[0]) * math.prod(sides) / sides[axis] / cells)
        count = min(max(wanted, 1), blocks)
        cuts = sorted({ends[blocks * i // count] for i in range(count + 1)})
        spans.insert(0, [slice(*pair) for pair in pairwise(cuts)])
        sides[axis] = max((span.stop - span.start for span in spans[0]), default=1)
    return product(*spans)
