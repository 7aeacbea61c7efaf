"""From a last axis of components to a field of matrices."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError, format_shape
from mfdask.io.arrays.lazy import check_values, plan_chunks
from mfdask.io.tensors.order import NO_TENSORS, ORDERS, decide, parse_order

_SAMPLE_CHUNKS = 16
_PER_CHUNK = 2048


def sample(values: da.Array, scheduler: str | None = "synchronous") -> NDArray[Any]:
    """Finite, non-zero voxels from all over `values`, whose last axis is one chunk.

    Chunks are visited in a fixed random order until enough have held any, and each counts in
    proportion to what it holds, so that a corner of noise cannot outvote the tissue.
    """
    blocks = values.to_delayed().ravel()
    found: list[tuple[int, NDArray[Any]]] = []
    for number in np.random.default_rng(0).permutation(len(blocks)):
        rows = blocks[number].compute(scheduler=scheduler).reshape(-1, values.shape[-1])
        usable = np.flatnonzero(np.isfinite(rows).all(axis=1) & rows.any(axis=1))
        if len(usable):
            picked = np.random.default_rng(0).permutation(usable)[:_PER_CHUNK]
            found.append((len(usable), rows[picked].astype(np.float64)))
        if len(found) == _SAMPLE_CHUNKS:
            break
    rate = min(1, _PER_CHUNK / max((count for count, _ in found), default=1))
    parts = [rows[: int(np.ceil(count * rate))] for count, rows in found]
    return np.concatenate([np.empty((0, values.shape[-1])), *parts])


def matrices(values: da.Array, index: Any) -> da.Array:
    """Floating-point matrices whose entries are the components at `index`."""
    index = np.asarray(index)
    dtype = np.result_type(values.dtype, np.float32)
    return values.astype(dtype).map_blocks(
        np.take,
        index,
        -1,
        chunks=(*values.chunks[:-1], *((side,) for side in index.shape)),
        new_axis=values.ndim,
        meta=np.empty((0,) * (values.ndim + 1), dtype),
    )


def tensor_field(values: da.Array, grid: Any, coords: Any, attrs: dict[str, Any]) -> xr.DataArray:
    attrs = attrs | {"manifold": "spd", "point_dims": ["row", "column"]}
    return xr.DataArray(values, coords, [*grid, "row", "column"], name="field", attrs=attrs)


def from_components(array: xr.DataArray, order: str | None) -> xr.DataArray:
    given = parse_order(order)
    if given == NO_TENSORS:
        return array
    check_values(array.shape, array.dtype)
    if array.ndim == 5 and array.shape[3] == 1:
        array = array.isel({array.dims[3]: 0}, drop=True)
    if array.shape[-1] != 6 or not 2 <= array.ndim <= 4:
        raise InputError(
            "tensors need one to three axes for the grid and a last one of six components, "
            f"and this array is {format_shape(array.shape)}"
        )
    if array.chunks is None:
        sides = plan_chunks(array.shape, array.dtype.itemsize, [array.ndim - 1])
        array = array.chunk(dict(zip(array.dims, sides, strict=True)))
    values = array.data.rechunk({-1: -1})
    # The caller's array may live on a cluster, so its scheduler must do the sampling.
    found, note = decide(sample(values, None), given, "lower", stated=False)
    attrs = array.attrs | {"tensor_order": found, "notes": [*array.attrs.get("notes", []), note]}
    attrs.pop("manifold_settings", None)
    coords = {name: c.variable for name, c in array.coords.items() if array.dims[-1] not in c.dims}
    return tensor_field(matrices(values, ORDERS[found]), array.dims[:-1], coords, attrs)
