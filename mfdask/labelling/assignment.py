"""The soft assignment W, which holds each pixel's label probabilities.

W is large, so a result keeps the filter's sparse state, and W is computed from that on demand.
"""

import math
import uuid
from itertools import product
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from numpy.typing import NDArray

from mfdask.engine.chunks import Chunks
from mfdask.errors import InputError
from mfdask.filter.records import probabilities
from mfdask.grid.boxes import Box, extent
from mfdask.grid.tiles import Tiling
from mfdask.labelling.stored_state import PIECE_BYTES

# A block of W has about this many values at most. Computing it takes up to 20 bytes for each.
_BLOCK_VALUES = 2**21


def assignment(result: xr.Dataset) -> xr.DataArray:
    """Return the label probabilities of a result as a lazy array of shape (*grid, prior)."""
    if "state" not in result:
        raise InputError(
            "this result has no soft assignment; run label again with soft=True or --soft"
        )
    labels, state = result["labels"], result["state"]
    prior_count = result.sizes["prior"]
    shape = tuple(result.attrs["shape"])
    if labels.shape != shape:
        raise InputError(
            "this is only a part of a result; take the assignment from the whole result, and "
            "then select from the assignment"
        )
    stack_ndim = len(result.attrs.get("each") or ())
    side, halo = tuple(state.attrs["side"]), tuple(state.attrs["halo"])
    chunks = Chunks(shape, side, halo=halo, stack_ndim=stack_ndim)
    content = state.chunk({"state_byte": PIECE_BYTES}).data
    name = f"assignment-{uuid.uuid4().hex}"
    bounds = state.attrs["bounds"]
    spans = _block_spans(chunks, prior_count)
    graph = {}
    for position in product(*(range(len(axis)) for axis in spans)):
        box = tuple(axis[n] for axis, n in zip(spans, position, strict=True))
        index = chunks.holding(box)
        number = int(np.ravel_multi_index(index, chunks.counts))
        start, stop = bounds[number : number + 2]
        first_piece, offset = divmod(start, PIECE_BYTES)
        pieces = [(content.name, n) for n in range(first_piece, math.ceil(stop / PIECE_BYTES))]
        task = _DecodeBlock(
            offset=offset,
            chunk=Tiling(shape, chunks.box(index), stack_ndim),
            box=box,
            prior_count=prior_count,
            dtype=state.attrs["dtype"],
        )
        graph[name, *position, 0] = (task, pieces)
    sizes = [extent(tuple(axis)) for axis in spans]
    layers = HighLevelGraph.from_collections(name, graph, dependencies=[content])
    values = da.Array(layers, name, (*sizes, (prior_count,)), dtype=np.float32)
    return xr.DataArray(values, labels.coords, (*labels.dims, "prior"), name="assignment")


def _block_spans(chunks: Chunks, prior_count: int) -> list[list[slice]]:
    """Return where W is cut along each axis. A block is whole tiles, and lies within one chunk."""
    tile = chunks.tile
    side = list(chunks.largest_extent((0,) * len(tile)))
    for axis in range(len(side)):
        # The first axis is cut first, so that the tiles of a block lie close together in the state.
        fitting = _BLOCK_VALUES * side[axis] // (math.prod(side) * prior_count)
        side[axis] = min(side[axis], max(fitting // tile[axis], 1) * tile[axis])
    return [
        [
            slice(start, min(start + step, span.stop))
            for span in (chunks.span(axis, n) for n in range(count))
            for start in range(span.start, span.stop, step)
        ]
        for axis, (count, step) in enumerate(zip(chunks.counts, side, strict=True))
    ]


class _DecodeBlock:
    """The Dask task that computes W for one block, from the pieces that hold its chunk's state."""

    def __init__(
        self, *, offset: int, chunk: Tiling, box: Box, prior_count: int, dtype: str
    ) -> None:
        self.offset = offset  # of the chunk's file in the first piece
        self.chunk = chunk
        self.box = box
        self.prior_count = prior_count
        self.dtype = np.dtype(dtype)

    def __call__(self, pieces: list[NDArray[np.uint8]]) -> NDArray[Any]:
        def read(start: int, stop: int) -> bytes:
            start, stop = start + self.offset, stop + self.offset
            return b"".join(
                pieces[n][max(start - n * PIECE_BYTES, 0) : stop - n * PIECE_BYTES].data
                for n in range(start // PIECE_BYTES, math.ceil(stop / PIECE_BYTES))
            )

        # A chunk's file has the length of each tile's record, and then the records.
        head = 8 * math.prod(self.chunk.counts)
        ends = head + np.append(0, np.cumsum(np.frombuffer(read(0, head), "<i8")))
        numbers = self.chunk.numbers(self.box).ravel()
        spans = zip(ends[numbers].tolist(), ends[numbers + 1].tolist(), strict=True)
        records = [read(start, stop) for start, stop in spans]
        tiling = self.chunk.within(self.box)
        return probabilities(records, tiling, n_labels=self.prior_count, dtype=self.dtype)
