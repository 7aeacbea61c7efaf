"""Pooling tiles of many files into one small stack, from which their common priors are learned."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.engine.field import Field
from mfdask.errors import InputError
from mfdask.grid.boxes import Box, Shape, relative
from mfdask.grid.spacing import coordinate
from mfdask.io.arrays.channels import DIVIDED_BY
from mfdask.io.arrays.computing import read_from
from mfdask.io.arrays.lazy import count_boxes, nth_box
from mfdask.io.nodata import without_nodata
from mfdask.jobs.inputs import Input
from mfdask.labelling.channels import channel_dim_of, in_order_of, names_along
from mfdask.labelling.earlier_models import rotation_between

TILE = "tile"
# The limits of the pool, which still takes one small tile from every file.
_MOST_PIXELS, _MOST_BYTES = 2**21, 2**25
_MOST_TILES_PER_FILE = 32
# Many small tiles stand best for a file, but textures and the trials of `auto` need wide ones.
_SMALL_TILE, _WIDE_TILE = 2**9, 2**14


class Tiles(NamedTuple):
    """Some tiles of one file."""

    array: xr.DataArray  # (tile, *grid, *pixel), with a mask
    kind: Any  # Only tiles that agree in this can be pooled.
    manifold: str


def tiles_of(source: Input, *, files: int, wide: bool, seed: Sequence[int]) -> Tiles:
    """Return a file's share of the pool. All tiles that have a valid pixel are equally likely."""
    field, stack_ndim = source.field, len(source.each)
    share = min(_MOST_PIXELS, _MOST_BYTES / field.sources["values"].held) / files
    pixels = max(min(share, _WIDE_TILE) if wide else 0, share / _MOST_TILES_PER_FILE, _SMALL_TILE)
    shape = source.grid.shape
    side = round(pixels ** (1 / max(sum(n > 1 for n in shape), 1)) / 2) * 2
    # The side is even, so that the same rows of a hexagonal grid are shifted in every tile.
    sides = (1,) * stack_ndim + tuple(min(side, n) for n in shape)
    found = _random_tiles(field, sides, max(round(share / pixels), 1), np.random.default_rng(seed))
    if not found:
        raise InputError("there is nothing to label; every pixel is masked or missing")
    values, mask = (
        _stacked([each[(0,) * stack_ndim] for each in part]) for part in zip(*found, strict=True)
    )
    dims = [TILE, *source.slice_dims]
    array = source.array
    coords: dict[Any, Any] = {"mask": (dims, mask)}
    coords |= {dim: array[dim].variable for dim in source.point_dims if dim in array.coords}
    for dim, size, (step, unit) in zip(dims[1:], mask.shape[1:], source.steps, strict=True):
        if dim in array.coords:
            coords[dim] = coordinate(dim, size, step, unit)
    attrs = without_nodata(array.attrs) | {"point_dims": source.point_dims, "notes": []}
    attrs.pop("first_row", None)
    kind = (
        source.kind,
        repr(field.manifold.settings()),
        tuple(n > 1 for n in shape),
        values.shape[len(dims) :],
        values.dtype.kind == "c",
        (field.features.divisor, repr(attrs.get(DIVIDED_BY))),
    )
    return Tiles(
        xr.DataArray(values, coords, [*dims, *source.point_dims], attrs=attrs), kind, source.kind
    )


def _random_tiles(
    field: Field, sides: Shape, count: int, rng: np.random.Generator
) -> list[tuple[NDArray[Any], NDArray[np.bool_]]]:
    """Return the values and the valid pixels of up to `count` tiles that are not empty."""
    counts = count_boxes(field.shape, sides)
    order = rng.permutation(math.prod(counts))
    # Tiles are read together if they lie in about the same stored chunk.
    together = count_boxes(field.values.chunksize[: len(sides)], sides)
    found: dict[int, Any] = {}
    start = 0
    while len(found) < count and start < len(order):
        groups: dict[Any, dict[int, Box]] = {}
        stop = max(2 * start, start + 8 * count)
        for rank, number in enumerate(order[start:stop].tolist(), start):
            group = tuple(np.unravel_index(number, counts) // np.array(together))
            groups.setdefault(group, {})[rank] = nth_box(number, field.shape, sides)
        for boxes in groups.values():
            # Only a tile that comes before the last one needed is still worth reading.
            last = max(found) if len(found) == count else stop
            if wanted := {rank: box for rank, box in boxes.items() if rank < last}:
                found = dict(sorted((found | _valid_tiles(field, wanted, count)).items())[:count])
        start = stop
    return list(found.values())


def _valid_tiles(field: Field, boxes: Mapping[int, Box], count: int) -> dict[int, Any]:
    """Read some boxes at once, and return the first `count` of them that have a valid pixel."""
    around = tuple(
        slice(min(span.start for span in spans), max(span.stop for span in spans))
        for spans in zip(*boxes.values(), strict=True)
    )
    blocks = {name: read_from(source.parts, around) for name, source in field.sources.items()}
    plain, found = replace(field.features, transform=None), {}
    for rank, box in boxes.items():
        own = {name: block[relative(box, around)] for name, block in blocks.items()}
        points, inside = plain(own["values"], own.get("mask"))
        valid = inside & np.isfinite(points).reshape(*inside.shape, -1).all(axis=-1)
        if valid.any():
            found[rank] = own["values"].copy(), valid
        if len(found) == count:
            break
    return found


def _stacked(parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Stack arrays of any shapes. The smaller ones are filled up with zeros."""
    shape = np.max([part.shape for part in parts], axis=0)
    stack = np.zeros((len(parts), *shape), np.result_type(*{part.dtype for part in parts}))
    for place, part in zip(stack, parts, strict=True):
        place[tuple(map(slice, part.shape))] = part
    return stack


def pooled(files: Mapping[str, Tiles]) -> xr.DataArray:
    """Join tiles of one kind, with the spacing, the frame and the channels of the first file."""
    first = next(iter(files.values())).array
    values = _stacked([tile for name, each in files.items() for tile in _like(first, each, name)])
    mask = _stacked([tile for each in files.values() for tile in each.array["mask"].values])
    dims = first["mask"].dims
    coords: dict[Any, Any] = {"mask": (dims, mask)}
    for dim, size in zip(first.dims, values.shape, strict=True):
        if dim in first.coords and dim not in dims:
            coords[dim] = first[dim].variable
        elif dim in first.coords:
            step = first[dim].values[:2][-1]
            coords[dim] = dim, step * np.arange(size), first[dim].attrs
    return xr.DataArray(values, coords, first.dims, attrs=first.attrs)


def _like(first: xr.DataArray, tiles: Tiles, name: str) -> NDArray[Any]:
    """Return the values of some tiles, with their components as the first file has them."""
    array = tiles.array
    if tiles.manifold not in ("spd", "axis"):
        if names := names_along(first, channel_dim_of(first)):
            array = in_order_of(array, channel_dim_of(array), names, subject=name)
        return array.values
    if (rotation := rotation_between(array.attrs, first.attrs)) is None:
        return array.values
    rotation = rotation.astype(np.result_type(array.dtype, np.float32))
    with np.errstate(invalid="ignore"):
        turned = array.values @ rotation.T
        return np.asarray(rotation @ turned if len(array.attrs["point_dims"]) == 2 else turned)
