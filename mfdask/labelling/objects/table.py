"""The table of objects in a result. Workers compute and write it, one stored chunk a call."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.grid.spacing import pixel_size
from mfdask.io.table_arrays import TableArray, row_ranges
from mfdask.jobs.inputs import Input
from mfdask.labelling.records import LABELS
from mfdask.storage import Location
from mfdask.tables.rows import Rows
from mfdask.tables.steps import Allowance
from mfdask.tables.table import Table

_TYPES = {
    "object_label": "int16",
    "object_pixels": "int64",
    "object_size": "float64",
    "object_centroid": "float64",
    "object_start": "int64",
    "object_stop": "int64",
}


@dataclass(frozen=True)
class _TableWriter:
    """The call that turns the rows of one stored chunk into columns, and writes them."""

    arrays: Mapping[str, TableArray]
    numbers: NDArray[np.int16]  # the number that the result gives each class
    pixel_size: float
    positions: list[NDArray[np.float64] | None]  # the coordinates along each axis, where numbers

    def __call__(self, objects: Table) -> None:
        columns = {name: array.blank_chunk() for name, array in self.arrays.items()}
        for rows in objects.pieces():
            for name, values in self._columns(rows).items():
                columns[name][rows["key"] - objects.low] = values
        for name, array in self.arrays.items():
            array.write_chunk(objects.low, columns.pop(name))

    def _columns(self, rows: Rows) -> dict[str, NDArray[Any]]:
        centroids = rows["sums"] / rows["pixels"][:, None]
        centroids[:, -1] += rows["shifted"] / rows["pixels"] / 2
        for along, positions in zip(centroids.T, self.positions, strict=True):
            if positions is not None:
                along[:] = _interpolated(positions, along)
        return {
            "object_label": self.numbers[rows["label"]],
            "object_pixels": rows["pixels"],
            "object_size": rows["pixels"] * self.pixel_size,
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
    """Write the columns along ``object`` as arrays in `store`."""
    # A resumed job writes the table again, and a result is synced before it is published.
    store = Location(store.url, durable=False)
    size, unit = pixel_size(source.array, source.slice_dims)
    sizes = {"object": len(objects), "axis": len(source.dims)}
    arrays = {
        column.name: TableArray(
            store / column.name,
            sizes={dim: sizes[dim] for dim in column.dims},
            dtype=_TYPES[column.name],
            attributes={"units": column.units.format(size=unit)} if column.units else {},
        )
        for column in LABELS.columns
        if column.dims[0] == "object"
    }
    for array in arrays.values():
        array.create()
    coords = source.array.coords
    positions = [
        coords[dim].values.astype(np.float64)
        if dim in source.slice_dims and dim in coords and coords[dim].dtype.kind in "iuf"
        else None
        for dim in source.dims
    ]
    writer = _TableWriter(arrays, numbers, pixel_size=size, positions=positions)
    ranges = [objects.between(low, high) for low, high in row_ranges(len(objects))]
    allowance.map(writer, ranges, rows=len(objects))
