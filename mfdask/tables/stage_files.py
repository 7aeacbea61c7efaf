"""The files in which the tasks of a pass store their maps and their rows of tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.chunks import Chunks, Index
from mfdask.engine.overlap import ChunkWithHalo
from mfdask.engine.sources import chunk_name, write_records
from mfdask.grid.boxes import Box, extent, overlap
from mfdask.grid.tiles import Tiling
from mfdask.storage import Location
from mfdask.storage.deleting import discard_known
from mfdask.tables.rows import Keys, Rows, pair_key
from mfdask.tables.runs import SMALL_BYTES, encode_runs, write_runs
from mfdask.tables.table import Table

Reports = dict[Index, dict[str, Any]]


@dataclass(frozen=True)
class StageFiles:
    """A stage's two folders below `root`. Each chunk has a file of maps and a file of rows.

    A few rows need no file of their own, and follow the maps.
    """

    root: Location
    stage: str
    chunks: Chunks

    @property
    def _tables_folder(self) -> str:
        return f"{self.stage}.tables"

    def number(self, index: Index) -> int:
        """Return the number of a chunk, in C order."""
        return int(np.ravel_multi_index(index, self.chunks.counts))

    def renumber(
        self, numbers: NDArray[np.int32], box: Box, *, first: int = 0, skip: Index | None = None
    ) -> Keys:
        """Replace the numbers that each chunk has given its pixels in `box` by distinct ones.

        They count from `first`, and −1 stays. This returns the address of each new number, which is
        the `pair_key` of the chunk and the old number. The chunk `skip` is left as it is.
        """
        addresses = [np.zeros(0, np.int64)]
        for index in product(*(range(s.start, s.stop) for s in self.chunks.touching(box))):
            if index == skip:
                continue
            piece = numbers[overlap(box, self.chunks.box(index))[0]]
            # The last entry serves the number −1.
            new = np.full(piece.max() + 2, -1, np.int32)
            new[piece] = 0
            present = np.flatnonzero(new[:-1] == 0)
            new[present], new[-1] = first + np.arange(len(present)), -1
            piece[...] = new[piece]
            addresses.append(pair_key(self.number(index), present))
            first += len(present)
        return np.concatenate(addresses)

    def store_maps(
        self, chunk: ChunkWithHalo, arrays: Sequence[NDArray[Any]], tables: Sequence[Rows] = ()
    ) -> dict[str, Any]:
        """Store maps of the chunk as one record for each tile, and any rows. Return the report."""
        content, runs = encode_runs(tables)
        name, follows_maps = chunk_name(chunk.index), len(content) <= SMALL_BYTES
        if not follows_maps:
            (self.root / self._tables_folder / name).write(content)
            content = memoryview(b"")
        tiling = Tiling(chunk.shape, chunk.core)
        tiles = [tiling.split(array) for array in arrays]
        rows = np.hstack([each.reshape(len(each), -1).view(np.uint8) for each in tiles])
        report = write_records(
            self.root / self.stage / name, [[bytes(row)] for row in rows], content
        )
        for run in filter(None, runs if follows_maps else ()):
            run["offset"] += report["bytes"] - len(content)
        return {**report, "runs": runs, "follows_maps": follows_maps}

    def store_rows(self, chunk: ChunkWithHalo, tables: Sequence[Rows]) -> dict[str, Any]:
        """Store the chunk's rows of some tables, and return the report on them."""
        file = self.root / self._tables_folder / chunk_name(chunk.index)
        return {"runs": write_runs(file, tables)}

    def tables(self, reports: Reports, dtypes: Sequence[np.dtype[np.void]]) -> list[Table]:
        """Return the tables that the chunks have stored, given their reports."""
        folders = {False: self._tables_folder, True: self.stage}
        files = {
            index: f"{folders[reports[index].get('follows_maps', False)]}/{chunk_name(index)}"
            for index in sorted(reports)
        }
        return [
            Table.of(self.root, dtype, ((files[i], reports[i]["runs"][n]) for i in files))
            for n, dtype in enumerate(dtypes)
        ]

    def discard_tables(self, reports: Reports) -> None:
        if names := [chunk_name(i) for i, each in reports.items() if not each.get("follows_maps")]:
            discard_known(self.root / self._tables_folder, names)


def restore_maps(
    chunk: ChunkWithHalo, dtypes: Sequence[Any], boxes: Sequence[Box], source: str = "state"
) -> list[NDArray[Any]]:
    """Return the maps that `store_maps` has written, each in its box. `dtypes` describe a pixel."""
    tiling = Tiling(chunk.shape, chunk.box)
    records = chunk.blocks[source].ravel().tolist()
    points = [np.dtype(dtype) for dtype in dtypes]
    # As opaque bytes, all the components of a pixel are moved at once.
    layout = np.dtype([("", f"V{point.itemsize}", (tiling.tile_size,)) for point in points])
    tiles = np.frombuffer(bytearray().join(records), layout)
    return [
        Tiling(chunk.shape, box)
        .join(tiles[name][tiling.numbers(box).ravel()])[..., None]
        .view(point.base)
        .reshape(extent(box) + point.shape)
        for name, point, box in zip(layout.names or (), points, boxes, strict=True)
    ]
