"""The option `region`: cutting a field to a box of indices, so that it keeps its place in space."""

import math
import re
from collections.abc import Hashable, Mapping
from functools import partial
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError, about, unknown_choice
from mfdask.grid.boxes import Box, extent
from mfdask.grid.georeference import (
    SHAPE_KEY,
    grid_mapping_of,
    map_dims,
    transform_of,
    with_current_transform,
)
from mfdask.grid.position import position_of
from mfdask.io.arrays.blockwise import is_blockwise
from mfdask.io.arrays.computing import read_from
from mfdask.io.arrays.lazy import lazy_array
from mfdask.workers.array_parts import ArrayParts

# The indices that are kept along each dimension that is cut. Both ends are given, and not negative.
Region = dict[str, slice]

_INDEX = r"\s*(-?[0-9]{1,18})?\s*"


def parse_region(given: Any, sizes: Mapping[Any, int]) -> Region:
    """Return the region that a text or a mapping names, on a grid with these dimensions."""
    if given is None:
        return {}
    names = list(map(str, sizes))
    lengths = dict(zip(names, sizes.values(), strict=True))
    by_name = dict(enumerate(names)) | dict(zip(names, names, strict=True))
    known = {str(key): name for key, name in by_name.items()}
    region = {}
    with about("region"):
        for name, span in _spans(given):
            if name not in known:
                raise unknown_choice("dimension", name, names)
            if (dim := known[name]) in region:
                raise InputError(f"{dim} is given twice")
            region[dim] = _indices(dim, span, lengths[dim])
    return {dim: region[dim] for dim in names if dim in region and _cuts(region[dim], lengths[dim])}


def _cuts(span: slice, length: int) -> bool:
    return bool(span.stop - span.start < length)


def _spans(given: Any) -> list[tuple[str, str]]:
    """Return each name with its range as text."""
    if isinstance(given, Mapping):
        return [(str(name), _as_text(span)) for name, span in given.items()]
    parts = [part.partition("=") for part in str(given).split(",")]
    if not all(equals for _, equals, _ in parts):
        raise InputError(f"expected ranges of indices such as y=100:612,x=0:512, not {given!r}")
    return [(name.strip(), span) for name, _, span in parts]


def _as_text(span: Any) -> str:
    if isinstance(span, slice | range):
        span = [span.start, span.stop, *([] if span.step in (None, 1) else [span.step])]
    ends = span if isinstance(span, list | tuple) else [span]
    return ":".join("" if end is None else str(end) for end in ends)


def _indices(dim: str, text: str, length: int) -> slice:
    """Return the indices that Python would take for a text such as ``10:-10`` or ``7``."""
    found = re.fullmatch(f"{_INDEX}(:)?{_INDEX}", text)
    if not found or (not found[2] and (found[3] or not found[1])):
        raise InputError(f"expected START:STOP or one index for {dim}, not {text!r}")
    start, stop = (None if end is None else int(end) for end in (found[1], found[3]))
    if not found[2] and start is not None:
        stop = start + 1 or None
    start, stop, _ = slice(start, stop).indices(length)
    if stop <= start:
        raise InputError(f"{dim}={text.strip()} holds no pixel; {dim} runs from 0 to {length - 1}")
    return slice(start, stop)


def as_json(region: Region) -> dict[str, list[int]]:
    """Return a region as a result records it. `parse_region` takes that form too."""
    return {dim: [span.start, span.stop] for dim, span in region.items()}


def box_of(region: Region, sizes: Mapping[Any, int]) -> Box:
    """Return a region as a box. An axis of length 1, along which values are repeated, stays."""
    whole = {dim: slice(0, size) for dim, size in sizes.items()}
    return tuple(region.get(str(d), span) if span.stop > 1 else span for d, span in whole.items())


def cut_values(values: da.Array, box: Box) -> da.Array:
    """Return ``values[box]``. A graph of rules stays one, however large the array is."""
    if extent(box) == values.shape:
        return values
    if not is_blockwise(values):
        return values[box]
    parts = ArrayParts(values)
    chunks = []
    for edges, span in zip(parts.edges, box, strict=True):
        ends = [span.start, *(edge for edge in edges if span.start < edge < span.stop), span.stop]
        chunks.append(tuple(stop - start for start, stop in pairwise(ends)))
    read = partial(_read_shifted, parts, [span.start for span in box])
    return lazy_array(read, extent(box), values.dtype, chunks=chunks, location=None)


def _read_shifted(parts: ArrayParts, corner: list[int], box: Box) -> NDArray[Any]:
    shifted = (slice(s.start + n, s.stop + n) for s, n in zip(box, corner, strict=True))
    return read_from(parts, tuple(shifted))


def cut_variable(variable: xr.Variable, region: Region) -> xr.Variable:
    box = box_of(region, variable.sizes)
    if variable.chunks is None:
        return variable[box]
    return xr.Variable(variable.dims, cut_values(variable.data, box), variable.attrs)


def cut(array: xr.DataArray, region: Region, slice_dims: list[str]) -> xr.DataArray:
    """Return a part of a field, with the coordinates and attributes that say where it lies.

    `slice_dims` are the dimensions along which pixels are neighbours.
    """
    if not region:
        return array
    on_earth = map_dims(array)
    rotated = on_earth if on_earth and not set(on_earth) <= set(array.coords) else ()
    bare = [dim for dim in dict.fromkeys([*slice_dims, *region]) if dim not in array.coords]
    counted = {dim: _positions(array, dim, slice_dims) for dim in bare if dim not in rotated}
    array = array.assign_coords(counted)
    coords = {name: cut_variable(each, region) for name, each in array.coords.variables.items()}
    part = xr.DataArray(cut_variable(array.variable, region), coords, name=array.name)
    part.attrs, part.encoding = dict(array.attrs), dict(array.encoding)
    if (shifted := array.attrs.get("hexagonal")) and (rows := region.get(slice_dims[-2])):
        if rows.start % 2:
            part.attrs["hexagonal"] = "even" if shifted == "odd" else "odd"
        if "first_row" in array.attrs:
            part.attrs["first_row"] = float(part[slice_dims[-2]][0])
    if rotated and (transform := transform_of(array)):
        row, column = (region[str(dim)].start if dim in region else 0 for dim in rotated)
        numbers = np.reshape(transform, (2, 3))
        numbers[:, 0] = numbers @ [1, column, row]
        name = grid_mapping_of(array)
        mapping = part.coords[name].variable.copy()
        mapping.attrs["GeoTransform"] = " ".join(map(repr, numbers.ravel().tolist()))
        mapping.attrs[SHAPE_KEY] = [part.sizes[dim] for dim in rotated]
        part = part.assign_coords({name: mapping})
    return with_current_transform(part)


def _positions(array: xr.DataArray, dim: Hashable, slice_dims: list[str]) -> NDArray[Any]:
    """Return coordinates for a dimension that has none. Usually they are its indices."""
    indices = np.arange(array.sizes[dim])
    if array.attrs.get("hexagonal") and dim == slice_dims[-2]:
        return indices * math.sqrt(3) / 2
    position = position_of(array)
    if position.space == "scan" and dim in position.dims:
        return np.asarray(indices * position.sizes[position.dims.index(dim)])
    return indices
