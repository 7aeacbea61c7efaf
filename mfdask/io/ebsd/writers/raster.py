"""Reading the points of a field in raster order (x fastest), whatever its chunks are."""

import math
import shutil
from collections.abc import Iterator, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.grid.units import micrometres
from mfdask.io.ebsd.axis import ScanAxis
from mfdask.io.ebsd.disk_array import DiskArray
from mfdask.io.ebsd.lazy import CHUNK_SIDE
from mfdask.io.ebsd.qualities import DIMENSIONLESS, with_qualities_in_degrees
from mfdask.io.ebsd.scan import BATCH_SIZE
from mfdask.io.scratch import scratch_folder


class RasterView:
    """An orientation field as a list of points in raster order, which is what a writer needs."""

    def __init__(self, field: xr.DataArray) -> None:
        self.field = with_qualities_in_degrees(field)
        self.dims = field.dims[:-1]
        self.shape = field.shape[:-1]
        self.hexagonal: str | None = field.attrs.get("hexagonal")
        self.column_names = [
            str(name)
            for name, coord in field.coords.items()
            if set(coord.dims) == set(self.dims) and coord.dtype.kind in "biuf"
        ]
        """The names of the mask and the qualities that the field has."""
        self.in_micrometres = all(self._to_micrometres(dim) is not None for dim in self.dims)
        """Whether every axis has a unit of length. Such axes are converted to µm."""
        self.axes = {name: self._axis(i) for i, name in enumerate("zyx"[-len(self.dims) :])}

    def _to_micrometres(self, dim: Any) -> float | None:
        return micrometres(str(self.field[dim].attrs.get("units", "")))

    def _axis(self, index: int) -> ScanAxis:
        """Return an axis from its coordinates, or else from the attribute ``step``."""
        dim, count = self.dims[index], self.shape[index]
        steps = self.field.attrs.get("step") or ()
        if len(steps) >= len(self.dims):
            # A slice of a 3-D field still has three steps, so they are counted from the end.
            step = float(steps[index - len(self.dims)])
        else:
            step = math.sqrt(3) / 2 if self.hexagonal and dim == self.dims[-2] else 1.0
        if dim not in self.field.coords:
            return ScanAxis(0.0, step, count)
        if self.field[dim].dtype.kind not in "iuf":
            raise InputError(
                f"the coordinates along {dim} are not numbers; replace them by positions, or drop "
                "them"
            )
        values = self.field[dim].values.astype(np.float64) * (self._to_micrometres(dim) or 1.0)
        if count > 1:
            step = float(f"{(values[-1] - values[0]) / (count - 1):.9g}")
        axis = ScanAxis(float(values[0]), step, count)
        if not np.abs(axis.positions() - values).max() < 0.05 * abs(step):
            raise InputError(
                f"the coordinates along {dim} are not evenly spaced, as those of an EBSD map must "
                "be; correct them, or drop them"
            )
        return axis

    @property
    def position_decimals(self) -> int:
        """The number of decimals that gives every position to a ten-thousandth of a step."""
        smallest_step = min(abs(axis.step) for axis in self.axes.values())
        return min(max(5, 4 - math.floor(math.log10(smallest_step))), 14)

    def is_dimensionless(self, name: str) -> bool:
        """Return whether the field has this quality as a plain number, where an angle is usual."""
        return name in self.column_names and self.field[name].attrs.get("units") == DIMENSIONLESS

    def column(self, name: str) -> Any:
        """Return the mask or a quality as a NumPy or Dask array with the shape of the grid."""
        return self.field[name].variable.transpose(*self.dims).data

    def is_shifted(self, rows: Any) -> Any:
        """Return whether each of these rows of a hexagonal grid lies half a step to the right."""
        return rows % 2 == (1 if self.hexagonal == "odd" else 0)

    def positions(self, cells: NDArray[np.int64]) -> dict[str, NDArray[np.float64]]:
        """Return the coordinates along each axis of cells that are numbered in raster order."""
        indices = dict(zip(self.axes, np.unravel_index(cells, self.shape), strict=True))
        positions = {
            name: axis.origin + axis.step * indices[name] for name, axis in self.axes.items()
        }
        if self.hexagonal:
            positions["x"] += abs(self.axes["x"].step) / 2 * self.is_shifted(indices["y"])
        return positions

    def batches(self, qualities: Sequence[str]) -> Iterator[tuple[Any, Any, dict[str, Any]]]:
        """Yield the cell numbers, the field's values and the other columns of each batch.

        The values are NaN in masked cells. The other columns are the positions, and those of the
        mask and of `qualities` that the field has.

        A row of a wide map crosses many chunks. So each chunk is computed once and put into a
        scratch file in raster order, which is then read from start to end.
        """
        names = [name for name in ("mask", *qualities) if name in self.column_names]
        side = CHUNK_SIDE[len(self.shape)]
        chunks = (side,) * len(self.shape) + (-1,)
        parts = [self.field.data, *(self.column(name)[..., None] for name in names)]
        table = da.concatenate([_with_chunks(part, chunks) for part in parts], axis=-1)
        table = table.astype(np.float32)
        column_count = table.shape[-1]
        component_count = self.field.shape[-1]
        cell_count = math.prod(self.shape)
        folder = scratch_folder()
        try:
            records = DiskArray(folder / "raster", np.dtype(f"V{4 * column_count}"))
            records.allocate(cell_count)
            for chunk in np.ndindex(table.numblocks[:-1]):
                values = np.ascontiguousarray(table.blocks[chunk].compute())
                spans = [i * side + np.arange(n) for i, n in zip(chunk, values.shape, strict=False)]
                chunk_cells = np.ravel(np.ravel_multi_index(np.ix_(*spans), self.shape))
                records.put(chunk_cells, values.view(records.dtype).ravel())
            for start in range(0, cell_count, BATCH_SIZE):
                cells = np.arange(start, min(start + BATCH_SIZE, cell_count))
                values = records.read(start, len(cells)).view(np.float32).reshape(-1, column_count)
                columns = dict(zip(names, values.T[component_count:], strict=True))
                if "mask" in columns:
                    values[columns["mask"] == 0, :component_count] = np.nan
                yield cells, values[:, :component_count], columns | self.positions(cells)
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def _with_chunks(array: Any, chunks: tuple[int, ...]) -> Any:
    if isinstance(array, da.Array):
        return array.rechunk(chunks)
    return da.from_array(array, chunks=chunks, name=False)
