"""A field's points in raster order, whatever its chunks."""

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
from mfdask.io.ebsd.lazy import CHUNK_SIDE
from mfdask.io.ebsd.qualities import DIMENSIONLESS, with_degrees
from mfdask.io.ebsd.scan import BATCH
from mfdask.io.ebsd.spool import Column
from mfdask.io.scratch import scratch_folder


class Raster:
    def __init__(self, field: xr.DataArray) -> None:
        self.field = with_degrees(field)
        self.dims = field.dims[:-1]
        self.shape = field.shape[:-1]
        self.hexagonal: str | None = field.attrs.get("hexagonal")
        self.names = [
            str(name)
            for name, coord in field.coords.items()
            if set(coord.dims) == set(self.dims) and coord.dtype.kind in "biuf"
        ]
        """The mask and the qualities that the field has."""
        self.in_micrometres = True
        self.axes = {name: self._axis(i) for i, name in enumerate("zyx"[-len(self.dims) :])}

    def _axis(self, position: int) -> ScanAxis:
        dim, count = self.dims[position], self.shape[position]
        steps = self.field.attrs.get("step") or ()
        usual = math.sqrt(3) / 2 if self.hexagonal and dim == self.dims[-2] else 1.0
        step = float(steps[position - len(self.dims)]) if len(steps) >= len(self.dims) else usual
        scale = micrometres(str(self.field[dim].attrs.get("units", "")))
        self.in_micrometres &= scale is not None
        if dim not in self.field.coords:
            return ScanAxis(0.0, step, count)
        if self.field[dim].dtype.kind not in "iuf":
            raise InputError(f"the coordinates along {dim} are not numbers")
        values = self.field[dim].values.astype(np.float64) * (scale or 1.0)
        if count > 1:
            step = float(f"{(values[-1] - values[0]) / (count - 1):.9g}")
        axis = ScanAxis(float(values[0]), step, count)
        if not np.abs(axis.positions() - values).max() < 0.05 * abs(step):
            raise InputError(f"the coordinates along {dim} are not evenly spaced")
        return axis

    @property
    def decimals(self) -> int:
        """Enough of them to give every position to a ten-thousandth of a step."""
        finest = min(abs(axis.step) for axis in self.axes.values())
        return min(max(5, 4 - math.floor(math.log10(finest))), 14)

    def is_dimensionless(self, name: str) -> bool:
        """Whether the field has this quality as a plain number, where an angle is usual."""
        return name in self.names and self.field[name].attrs.get("units") == DIMENSIONLESS

    def on_grid(self, name: str) -> Any:
        return self.field[name].variable.transpose(*self.dims).data

    def shifted(self, rows: Any) -> Any:
        """Which of these rows of a hexagonal grid lie half a step to the right."""
        return rows % 2 == (self.hexagonal == "odd")

    def positions(self, cells: NDArray[np.int64]) -> dict[str, NDArray[np.float64]]:
        indices = dict(zip(self.axes, np.unravel_index(cells, self.shape), strict=True))
        columns = {name: a.origin + a.step * indices[name] for name, a in self.axes.items()}
        if self.hexagonal:
            columns["x"] += abs(self.axes["x"].step) / 2 * self.shifted(indices["y"])
        return columns

    def batches(self, wanted: Sequence[str]) -> Iterator[tuple[Any, Any, dict[str, Any]]]:
        """Cell numbers, values (NaN where masked), and positions with the qualities on hand.

        A row of a wide map crosses many chunks. So each chunk is computed once and laid into a
        file in raster order, which is then read from end to end.
        """
        names = [name for name in ("mask", *wanted) if name in self.names]
        side, count = CHUNK_SIDE[len(self.shape)], math.prod(self.shape)
        parts = [self.field.data, *(self.on_grid(name)[..., None] for name in names)]
        parts = [_chunked(part, (side,) * len(self.shape) + (-1,)) for part in parts]
        table = da.concatenate(parts, axis=-1).astype(np.float32)
        width, components = table.shape[-1], self.field.shape[-1]
        folder = scratch_folder()
        try:
            store = Column(folder / "raster", np.dtype(f"V{4 * width}"))
            store.allocate(count)
            for block in np.ndindex(table.numblocks[:-1]):
                values = np.ascontiguousarray(table.blocks[block].compute())
                spans = [i * side + np.arange(n) for i, n in zip(block, values.shape, strict=False)]
                covered = np.ravel(np.ravel_multi_index(np.ix_(*spans), self.shape))
                store.put(covered, values.view(store.dtype).ravel())
            for start in range(0, count, BATCH):
                cells = np.arange(start, min(start + BATCH, count))
                values = store.read(start, len(cells)).view(np.float32).reshape(-1, width)
                columns = dict(zip(names, values.T[components:], strict=True))
                if "mask" in columns:
                    values[columns["mask"] == 0, :components] = np.nan
                yield cells, values[:, :components], columns | self.positions(cells)
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def _chunked(array: Any, chunks: tuple[int, ...]) -> Any:
    if isinstance(array, da.Array):
        return array.rechunk(chunks)
    return da.from_array(array, chunks=chunks, name=False)
