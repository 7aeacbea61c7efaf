"""The table of objects in a result."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.grid.spacing import pixel_size
from mfdask.jobs.inputs import Input
from mfdask.labelling.records import LABELS
from mfdask.storage import Location
from mfdask.tables.columns import Columns, ColumnWriter, arrays_for, write_columns
from mfdask.tables.steps import Allowance
from mfdask.tables.table import Table


def _batches(
    objects: Table, *, numbers: NDArray[np.int16], size: float, positions: Sequence[Any]
) -> Iterator[Columns]:
    """Yield the columns. `positions` has the coordinates along each axis, or None."""
    for rows in objects.pieces():
        centroids = rows["sums"] / rows["pixels"][:, None]
        centroids[:, -1] += rows["shifted"] / rows["pixels"] / 2
        for along, of_axis in zip(centroids.T, positions, strict=True):
            if of_axis is not None:
                along[:] = _interpolated(of_axis, along)
        yield {
            "object_label": numbers[rows["label"]],
            "object_pixels": rows["pixels"],
            "object_size": rows["pixels"] * size,
            "object_centroid": centroids,
            "object_start": rows["start"],
            "object_stop": rows["stop"],
        }


def _interpolated(positions: NDArray[np.float64], indices: NDArray[Any]) -> NDArray[Any]:
    """Return the coordinates at fractional indices. A shifted row ends beyond the last index."""
    before = np.clip(indices.astype(np.intp), 0, max(len(positions) - 2, 0))
    after = np.minimum(before + 1, len(positions) - 1)
    return positions[before] + (indices - before) * (positions[after] - positions[before])


def write_table(
    store: Location,
    objects: Table,
    *,
    source: Input,
    numbers: NDArray[np.int16],
    allowance: Allowance,
) -> None:
    """Write the columns along ``object`` as arrays in `store`. `numbers` are the classes'."""
    size, unit = pixel_size(source.array, source.slice_dims)
    sizes = {"object": len(objects), "axis": len(source.dims)}
    records = [column for column in LABELS.columns if column.dims[:1] == ("object",)]
    arrays = arrays_for(store, records, sizes, {"size": unit})
    coords = source.array.coords
    positions = [
        coords[dim].values.astype(np.float64)
        if dim in source.slice_dims and dim in coords and coords[dim].dtype.kind in "iuf"
        else None
        for dim in source.dims
    ]
    batches = partial(_batches, numbers=numbers, size=size, positions=positions)
    write_columns([(objects, ColumnWriter(arrays, batches))], allowance)
