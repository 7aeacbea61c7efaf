"""The soft assignment W. A result keeps the sparse state, and W is computed from it on demand."""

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
from mfdask.engine.sources import Records, split_records
from mfdask.errors import InputError
from mfdask.filter.model import Model
from mfdask.filter.records import probabilities
from mfdask.grid.boxes import Box, Shape, extent
from mfdask.grid.tiles import Tiling
from mfdask.storage import Location, zarr_stores

_PIECE = 2**22


def store(result: Location, state: Records, model: Model) -> None:
    """Add the chunks' files to a result, end to end, as the variable `state`."""
    chunks = state.chunks
    bounds = np.cumsum([0, *state.size.ravel()])
    settings: dict[str, Any] = {"side": chunks.side, "halo": chunks.halo, "dtype": model.dtype.name}
    array = zarr_stores.create_array(
        result / "state",
        shape=(int(bounds[-1]),),
        chunks=(_PIECE,),
        dtype=np.uint8,
        dimension_names=["state_byte"],
        attributes={**settings, "bounds": bounds.tolist()},
    )
    for index, (start, stop) in zip(np.ndindex(chunks.counts), pairwise(bounds), strict=True):
        array[start:stop] = np.frombuffer(state.read(index), np.uint8)


def assignment(result: xr.Dataset) -> xr.DataArray:
    if "state" not in result:
        raise InputError("this result has no soft assignment; label with soft=True or --soft")
    labels, state, count = result["labels"], result["state"], result.sizes["prior"]
    shape = tuple(result.attrs["shape"])
    if labels.shape != shape:
        raise InputError("take the assignment from the whole result, and select from that")
    chunks = Chunks(shape, tuple(state.attrs["side"]), tuple(state.attrs["halo"]))
    content, name = state.chunk({"state_byte": _PIECE}).data, f"assignment-{uuid.uuid4().hex}"
    graph = {}
    places = product(*map(range, chunks.counts))
    for index, (start, stop) in zip(places, pairwise(state.attrs["bounds"]), strict=True):
        pieces = [(content.name, n) for n in range(start // _PIECE, -(-stop // _PIECE))]
        where = start % _PIECE, stop - start, shape, chunks.box(index)
        graph[name, *index, 0] = (_Decode(*where, count, state.attrs["dtype"]), pieces)
    sizes = [
        extent(tuple(chunks.span(a, n) for n in range(c))) for a, c in enumerate(chunks.counts)
    ]
    layers = HighLevelGraph.from_collections(name, graph, dependencies=[content])
    values = da.Array(layers, name, (*sizes, (count,)), dtype=np.float32)
    return xr.DataArray(values, labels.coords, (*labels.dims, "prior"), name="assignment")


class _Decode:
    def __init__(
        self, skip: int, size: int, shape: Shape, box: Box, count: int, dtype: str
    ) -> None:
        self.part, self.tiling = slice(skip, skip + size), Tiling(shape, box)
        self.count, self.dtype = count, np.dtype(dtype)

    def __call__(self, pieces: list[NDArray[np.uint8]]) -> NDArray[Any]:
        content = np.concatenate(pieces)[self.part].tobytes()
        records = split_records(content, (math.prod(self.tiling.counts),), (slice(None),))
        return probabilities(records.tolist(), self.tiling, self.count, self.dtype)
