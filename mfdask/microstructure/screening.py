"""Which points of a map count as unindexed: those of low quality, and those that it lacks."""

from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError, about, unknown_choice
from mfdask.grid.boxes import Box
from mfdask.grid.lattice import PixelLattice
from mfdask.io.arrays.blockwise import select, with_chunks
from mfdask.io.arrays.computing import on_boxes
from mfdask.io.arrays.lazy import lazy_array
from mfdask.io.ebsd.absent import marks_absent_cells
from mfdask.jobs.arrays import as_dask
from mfdask.jobs.inputs import Input
from mfdask.jobs.overlays import open_mask
from mfdask.microstructure.options import parse_quality


def screened(source: Input, quality: str | None) -> Input:
    """Return the input, with the points that fail `quality` marked as unindexed."""
    columns = {
        str(name).lower(): coord
        for name, coord in source.array.coords.items()
        if set(coord.dims) == set(source.dims) and name != "mask" and coord.dtype.kind in "biuf"
    }
    values = source.field.values
    for name, compare, limit in parse_quality(quality):
        with about(source.name):
            if not columns:
                raise InputError(
                    f"the map has no quality columns, so {name!r} cannot be tested; "
                    "leave out the option quality"
                )
            if name not in columns:
                raise unknown_choice("quality column", name, columns)
        column = as_dask(columns[name].transpose(*source.dims), len(source.dims))
        good = compare(with_chunks(column, values.chunks[:-1]), limit)
        # A point of zeros is no orientation, so it counts as unindexed.
        values = da.where(select(good, ..., None), values, np.zeros((), values.dtype))
    return replace(source, field=replace(source.field, values=values))


def absent_cells(source: Input, mask: Any) -> da.Array | None:
    """Return the cells that the file does not list and the user's `mask` does not exclude."""
    domain = source.field.mask
    if domain is None or not marks_absent_cells(source.array):
        return None
    if mask is None:
        return ~domain
    return ~domain & with_chunks(open_mask(mask, source.target), domain.chunks)


def scanned_areas(source: Input, lattice: PixelLattice) -> da.Array | None:
    """Return the cells of a volume that lie within the rectangle around their own slice's points.

    The grid spans all slices, so one that is shifted or smaller has cells that were never scanned.
    The result is None if there are no such cells. A slice without any points is a gap like others.
    """
    listed = source.array["mask"]
    if listed.ndim != 3:
        return None
    cells = as_dask(listed.transpose(*source.dims), 3)
    # These are the lowest y, x, -y and -x of each slice's points.
    lowest = np.full((len(cells), 4), np.inf)
    for slices, of_box in on_boxes(partial(_lowest_positions, lattice), [cells]):
        lowest[slices] = np.minimum(lowest[slices], of_box)
    has_points = np.isfinite(lowest[:, 0])
    if (lowest[has_points] == lowest.min(axis=0)).all():
        return None
    # The last slice before it that has points lends its rectangle to one that has none.
    lenders = np.maximum.accumulate(np.arange(len(cells)) * has_points)
    is_scanned = partial(_within_rectangles, lattice, lowest[lenders])
    return lazy_array(is_scanned, cells.shape, bool, chunks=cells.chunksize, location=source.name)


def _signed_positions(lattice: PixelLattice, box: Box) -> list[NDArray[Any]]:
    """Return y, x, -y and -x in steps, for the cells of any one slice of a box."""
    y, x = np.ogrid[box[1:]]
    x = x + lattice.shifted(y) / 2
    return [y, x, -y, -x]


def _lowest_positions(
    lattice: PixelLattice, box: Box, listed: NDArray[np.bool_]
) -> tuple[slice, NDArray[np.float64]]:
    positions = (np.broadcast_to(each, listed.shape) for each in _signed_positions(lattice, box))
    lowest = [
        np.minimum.reduce(each, axis=(1, 2), dtype=np.float64, where=listed, initial=np.inf)
        for each in positions
    ]
    return box[0], np.column_stack(lowest)


def _within_rectangles(lattice: PixelLattice, lowest: NDArray[np.float64], box: Box) -> Any:
    pairs = zip(_signed_positions(lattice, box), lowest[box[0]].T, strict=True)
    y, x, minus_y, minus_x = (each >= low[:, None, None] for each, low in pairs)
    return y & x & minus_y & minus_x
