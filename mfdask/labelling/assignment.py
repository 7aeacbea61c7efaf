"""The soft assignment W, which holds each pixel's label probabilities.

W is large, so a result keeps the filter's sparse state, and W is computed from that on demand.
"""

import math
import uuid
from itertools import pairwise, product
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from numpy.typing import NDArray

from mfdask.engine.chunks import Chunks
from mfdask.engine.sources import split_records
from mfdask.errors import InputError
from mfdask.filter.records import probabilities
from mfdask.grid.boxes import extent
from mfdask.grid.tiles import Tiling
from mfdask.labelling.stored_state import PIECE_BYTES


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
    chunks = Chunks(shape, tuple(state.attrs["side"]), tuple(state.attrs["halo"]))
    content = state.chunk({"state_byte": PIECE_BYTES}).data
    name = f"assignment-{uuid.uuid4().hex}"
    graph = {}
    indices = product(*map(range, chunks.counts))
    for index, (start, stop) in zip(indices, pairwise(state.attrs["bounds"]), strict=True):
        first_piece, offset = divmod(start, PIECE_BYTES)
        pieces = [(content.name, n) for n in range(first_piece, math.ceil(stop / PIECE_BYTES))]
        task = _DecodeChunk(
            byte_range=slice(offset, offset + stop - start),
            tiling=Tiling(shape, chunks.box(index)),
            prior_count=prior_count,
            dtype=state.attrs["dtype"],
        )
        graph[name, *index, 0] = (task, pieces)
    sizes = [
        extent(tuple(chunks.span(axis, n) for n in range(count)))
        for axis, count in enumerate(chunks.counts)
    ]
    layers = HighLevelGraph.from_collections(name, graph, dependencies=[content])
    values = da.Array(layers, name, (*sizes, (prior_count,)), dtype=np.float32)
    return xr.DataArray(values, labels.coords, (*labels.dims, "prior"), name="assignment")


class _DecodeChunk:
    """The Dask task that computes W for one chunk from the pieces that hold its state."""

    def __init__(self, *, byte_range: slice, tiling: Tiling, prior_count: int, dtype: str) -> None:
        self.byte_range = byte_range  # counted from the start of the first piece
        self.tiling = tiling
        self.prior_count = prior_count
        self.dtype = np.dtype(dtype)

    def __call__(self, pieces: list[NDArray[np.uint8]]) -> NDArray[Any]:
        content = np.concatenate(pieces)[self.byte_range].tobytes()
        records = split_records(content, (math.prod(self.tiling.counts),), (slice(None),))
        return probabilities(
            records.tolist(), self.tiling, n_labels=self.prior_count, dtype=self.dtype
        )
