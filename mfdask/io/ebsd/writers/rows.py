"""Writing the rows of a text map from the workers.

Rows differ in length, so no worker knows at first where its own begin. Each prints its rows into a
temporary file, and then copies that to its place in the map.
"""

import math
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.io.arrays.computing import on_boxes, on_ranges
from mfdask.io.arrays.lazy import Box
from mfdask.io.arrays.raw import RawArray
from mfdask.io.ebsd.scan import BATCH_SIZE
from mfdask.io.ebsd.writers.raster import RasterGrid, RasterView
from mfdask.io.export.staging import lazy_values, staging_folder
from mfdask.storage.sharing import open_to_fill
from mfdask.workers import on_workers

# A format's function that returns the text for a batch. It is given the numbers of the cells, the
# field's values, which are NaN in masked cells, and the other columns: the positions, and those of
# the mask, the grain ids and the qualities that the field has. It must be picklable.
PrintBatch = Callable[[NDArray[np.int64], NDArray[np.float32], dict[str, Any]], Any]

_PRINTING_MEMORY = 64 << 20
_COPY_BYTES = 1 << 22


def write_rows(
    raster: RasterView, path: Path, *, header: bytes, qualities: Sequence[str], text_of: PrintBatch
) -> None:
    """Write a header, and then the text of all cells in raster order (x fastest)."""
    names = [name for name in ("mask", "grain_id", *qualities) if name in raster.column_names]
    variables = [raster.field.variable, *map(raster.column, names)]
    shape = raster.grid.shape
    with staging_folder(path) as folder:
        # A row of a wide map crosses many chunks, so each chunk is first put into raster order.
        width = raster.field.shape[-1] + len(names)
        table = RawArray(folder / "table", (*shape, width), np.dtype("<u4")).create()
        arrays = [lazy_values(variable) for variable in variables]
        list(on_boxes(partial(_write_records, table, names), arrays, ndim=len(shape)))
        printer = _Printer(table, raster.grid, names=names, text_of=text_of)
        batch_count = math.ceil(math.prod(shape) / BATCH_SIZE)
        pieces, size = [], len(header)
        for piece, length in on_ranges(
            printer, batch_count, size=table.nbytes, memory=_PRINTING_MEMORY
        ):
            pieces.append((piece, size))
            size += length
        with path.open("wb") as file:
            file.write(header)
            file.truncate(size)
        list(on_workers(partial(_copy_into, path), pieces, memory=_COPY_BYTES))


def _type_of(name: str) -> str:
    """Return the type of a column's 4-byte words. A float32 would round large grain ids."""
    return "<i4" if name == "grain_id" else "<f4"


def _write_records(
    table: RawArray, names: list[str], box: Box, values: NDArray[Any], *columns: NDArray[Any]
) -> None:
    parts = [values.astype("<f4", copy=False)]
    parts += [each.astype(_type_of(n))[..., None] for n, each in zip(names, columns, strict=True)]
    words = np.concatenate([part.view(table.dtype) for part in parts], -1)
    table.write((*box, slice(0, table.shape[-1])), words)


@dataclass(frozen=True)
class _Printer:
    """The call that prints some batches into a file, and returns that file and its length."""

    table: RawArray
    grid: RasterGrid
    names: list[str]
    text_of: PrintBatch

    def __call__(self, batches: range) -> tuple[Path, int]:
        cell_count, width = math.prod(self.grid.shape), self.table.shape[-1]
        records = RawArray(self.table.path, (cell_count, width), self.table.dtype)
        components = width - len(self.names)
        path = self.table.path.with_name(f"rows{batches.start}")
        with open_to_fill(path, create=True) as file:
            for batch in batches:
                start, stop = batch * BATCH_SIZE, min((batch + 1) * BATCH_SIZE, cell_count)
                cells = np.arange(start, stop)
                values = records.read((slice(start, stop), slice(0, width))).view("<f4")
                words = zip(self.names, values.T[components:], strict=True)
                columns = {name: column.view(_type_of(name)) for name, column in words}
                if "mask" in columns:
                    values[columns["mask"] == 0, :components] = np.nan
                columns |= self.grid.positions(cells)
                file.write(self.text_of(cells, values[:, :components], columns))
            return path, file.tell()


def _copy_into(path: Path, piece: tuple[Path, int]) -> None:
    source_path, offset = piece
    with source_path.open("rb") as source, open_to_fill(path) as target:
        target.seek(offset)
        shutil.copyfileobj(source, target, _COPY_BYTES)
