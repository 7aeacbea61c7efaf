"""Which points of a map count as unindexed: those of low quality, and those that it lacks."""

from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np

from mfdask.errors import InputError, about, unknown_choice
from mfdask.io.arrays.blockwise import select, with_chunks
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
