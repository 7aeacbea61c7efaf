"""Writing the rows of a text map from the workers."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.grid.boxes import Box
from mfdask.io.arrays.computing import call_ranges, on_boxes
from mfdask.io.arrays.lazy import lazy_values
from mfdask.io.arrays.raw import RawArray
from mfdask.io.ebsd.scan import BATCH_SIZE
from mfdask.io.ebsd.writers.raster import RasterGrid, RasterView
from mfdask.io.export.staging import staging_folder, write_text

# A format's function that returns the text for a batch. It is given the numbers of the cells, the
# field's values, which are NaN in masked cells, and the other columns: the positions, and those of
# the mask, the grain ids and the qualities that the field has. It must be picklable.
PrintBatch = Callable[[NDArray[np.int64], NDArray[np.float32], dict[str, Any]], Any]

_PRINTING_MEMORY = 64 << 20


def write_rows(
    raster: RasterView,
    path: Path,
    *,
    header: list[str],
    qualities: Sequence[str],
    text_of: PrintBatch,
) -> None:
    """Write the lines of a header, and then the text of all cells in raster order (x fastest)."""
    names = [name for name in ("mask", "grain_id", *qualities) if name in raster.column_names]
    variables = [raster.field.variable, *map(raster.column, names)]
    shape = raster.grid.shape
    with staging_folder(path) as folder:
        # A row of a wide map crosses many chunks, so each chunk is first put into raster order.
        width = raster.field.shape[-1] + len(names)
        table = RawArray(folder / "table", (*shape, width), np.dtype("<u4")).create()
        arrays = [lazy_values(variable) for variable in variables]
        list(on_boxes(partial(_write_records, table, names), arrays, ndim=len(shape)))
        batch_count = math.ceil(math.prod(shape) / BATCH_SIZE)
        calls = call_ranges(batch_count, size=table.nbytes, memory=_PRINTING_MEMORY)
        # The vendors' programs run on Windows, and expect its line ends.
        head = "".join(f"{line}\r\n" for line in header)
        printer = partial(_print_batches, table, raster.grid, names, text_of)
        write_text(path, head, printer, calls, memory=_PRINTING_MEMORY)


def _type_of(name: str) -> str:
    """Return the type of a column's 4-byte words. A float32 would round large grain ids."""
    return "<i4" if name == "grain_id" else "<f4"


def _write_records(
    table: RawArray, names: list[str], box: Box, values: NDArray[Any], *columns: NDArray[Any]
) -> None:
    parts = [values.astype("<f4", copy=False)]
    parts += [each.astype(_type_of(n))[..., None] for n, each in zip(names, columns, strict=True)]
    words = np.concatenate([part.view(table.dtype) for part in parts], -1)
    table.write(box, words)


def _print_batches(
    table: RawArray, grid: RasterGrid, names: list[str], text_of: PrintBatch, batches: range
) -> Iterator[Any]:
    cell_count, width = math.prod(grid.shape), table.shape[-1]
    records = RawArray(table.path, (cell_count, width), table.dtype)
    components = width - len(names)
    for batch in batches:
        start, stop = batch * BATCH_SIZE, min((batch + 1) * BATCH_SIZE, cell_count)
        cells = np.arange(start, stop)
        values = records.read((slice(start, stop),)).view("<f4")
        words = zip(names, values.T[components:], strict=True)
        columns = {name: column.view(_type_of(name)) for name, column in words}
        if "mask" in columns:
            values[columns["mask"] == 0, :components] = np.nan
        yield text_of(cells, values[:, :components], columns | grid.positions(cells))
