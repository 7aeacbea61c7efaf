"""The slices to draw of a field whose first dimensions count separate images or volumes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from mfdask.grid.georeference import map_dims
from mfdask.plot.focus import Focus
from mfdask.plot.slices import GridSlice, slice_index, slices_of

_MOST_SHOWN = 5


def slices_to_draw(
    grid: xr.DataArray,
    dims: list[str],
    attrs: Mapping[str, Any],
    *,
    each: Sequence[str],
    wanted: str | None,
    focus: Focus | None = None,
) -> list[GridSlice]:
    """Return the slices to draw. By default, a few evenly spread indices of `each` are shown."""
    own, focus = [dim for dim in dims if dim not in each], focus or Focus()
    on_earth = [str(dim) for dim in map_dims(grid) or () if dim in own]
    own = [dim for dim in own if dim not in on_earth] + on_earth
    chosen: dict[str, list[int]] = {}
    rest = []
    for part in [] if wanted is None else wanted.split(","):
        dim, _, number = (word.strip() for word in part.rpartition("="))
        if each and (dim in each or (not dim and len(own) < 3)):
            dim = dim or each[0]
            chosen.setdefault(dim, []).append(slice_index(number, dim, grid.sizes[dim]))
        else:
            rest.append(part)
    slices = slices_of(grid, own, attrs, wanted=",".join(rest) if rest else None, focus=focus)
    slices = [_with_north_up(one, grid) if on_earth else one for one in slices]
    if not each:
        return slices
    spans = [focus.span(dim, grid.sizes[dim]) for dim in each]
    shape = list(map(len, spans))
    if chosen:
        places = list(
            product(*(chosen.get(dim, span[:1]) for dim, span in zip(each, spans, strict=True)))
        )
    elif focus.marked:
        places = [focus.marked[n] for n in _evenly_spread(len(focus.marked))]
    else:
        indices = np.column_stack(np.unravel_index(_evenly_spread(math.prod(shape)), shape))
        places = list(map(tuple, np.add(indices, [span.start for span in spans]).tolist()))
    shown = slices if rest or len(places) == 1 else slices[:1]
    return [_at(one, dict(zip(each, place, strict=True))) for place in places for one in shown]


def _evenly_spread(count: int) -> list[int]:
    return [round(n) for n in np.linspace(0, count - 1, min(count, _MOST_SHOWN))]


def _at(grid_slice: GridSlice, place: dict[str, int]) -> GridSlice:
    names = [*(f"{dim} = {index}" for dim, index in place.items()), grid_slice.name]
    return replace(grid_slice, at={**place, **grid_slice.at}, name=", ".join(filter(None, names)))


def _with_north_up(grid_slice: GridSlice, grid: xr.DataArray) -> GridSlice:
    dims, down = map_dims(grid), grid_slice.down
    if dims is None or down.dim != dims[0] or down.dim not in grid.coords:
        return grid_slice
    first, last = grid[down.dim].values[[0, -1]]
    return replace(grid_slice, down=replace(down, flipped=bool(first < last)))
