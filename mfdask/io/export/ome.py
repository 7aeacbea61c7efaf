"""Writing labels as an OME-Zarr label image of version 0.5, with a pyramid of resolutions."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mfdask.grid.units import long_unit
from mfdask.io.arrays.blockwise import select
from mfdask.io.arrays.computing import on_ranges
from mfdask.io.arrays.lazy import Box, BoxReader, count_boxes, nth_box, plan_chunks
from mfdask.io.export.legend import Legend
from mfdask.io.export.raster import image_axes, image_values
from mfdask.io.export.staging import staged
from mfdask.storage import Location, zarr_stores

# The pyramid ends with the first level that has no longer side than this.
_COARSEST_SIDE = 256
# A chunk is made from up to eight chunks of the finer level, each of a megabyte at most.
_CALL_MEMORY = 2**25


def write_labels(labels: xr.DataArray, path: Path, legend: Legend) -> list[Path]:
    values = legend.to_numbers(select(image_values(labels), ..., 0))
    axes = image_axes(labels)
    dims = list("zyx"[-values.ndim :])
    store = Location.of(path)
    group = zarr_stores.create_group(store)

    def write_level(number: int, shape: tuple[int, ...], read: BoxReader) -> None:
        chunks = plan_chunks(shape, values.dtype.itemsize)
        level = zarr_stores.create_array(
            store / number, shape=shape, dtype=values.dtype, chunks=chunks, dimension_names=dims
        )
        write = partial(_write_chunks, store / number, read)
        list(on_ranges(write, level.nchunks, size=level.nbytes, memory=_CALL_MEMORY))

    shape = values.shape
    with staged(values, path) as raw:
        write_level(0, shape, raw.read)
    # This holds the pixel sizes of each level.
    scales = [np.abs([axis.step for axis in axes])]
    while max(shape) > _COARSEST_SIDE:
        factors = _downsampling_factors(shape, scales[-1])
        finer = zarr_stores.open_array(store / (len(scales) - 1))
        shape = count_boxes(shape, factors)
        write_level(len(scales), shape, partial(_downsampled, finer, factors))
        scales.append(scales[-1] * factors)
    origin = {"type": "translation", "translation": [axis.start for axis in axes]}
    pyramid: dict[str, Any] = {
        "name": "labels",
        "type": "nearest",
        "axes": [
            {"name": dim, "type": "space"} | ({"unit": long_unit(axis.unit)} if axis.unit else {})
            for dim, axis in zip(dims, axes, strict=True)
        ],
        "datasets": [
            {
                "path": str(number),
                "coordinateTransformations": [{"type": "scale", "scale": scale.tolist()}, origin],
            }
            for number, scale in enumerate(scales)
        ],
    }
    classes: dict[str, Any] = {
        "version": "0.5",
        "colors": [
            {"label-value": number, "rgba": [*colour, 255]} for number, colour, _ in legend.classes
        ],
        "properties": [{"label-value": number, "name": name} for number, _, name in legend.classes],
    }
    # The metadata is written last, so that no reader takes an unfinished store for an image.
    group.attrs["ome"] = {"version": "0.5", "multiscales": [pyramid], "image-label": classes}
    return [path]


def _write_chunks(location: Location, read: BoxReader, numbers: range) -> None:
    level = zarr_stores.open_array_to_write(location)
    for number in numbers:
        box = nth_box(number, level.shape, level.chunks)
        level[box] = read(box)


def _downsampled(finer: Any, factors: list[int], box: Box) -> Any:
    # Labels cannot be averaged, so every second one is taken. That keeps the origin.
    sides = zip(box, factors, strict=True)
    return finer[tuple(slice(side.start * n, side.stop * n, n) for side, n in sides)]


def _downsampling_factors(shape: tuple[int, ...], pixel_sizes: Any) -> list[int]:
    """Return 2 for each axis that the next level halves, and 1 for the others.

    An axis with large pixels is not halved until the pixels of the others are about as large.
    """
    finest = min(step for step, size in zip(pixel_sizes, shape, strict=True) if size > 1)
    return np.where((pixel_sizes < 2 * finest) & (np.array(shape) > 1), 2, 1).tolist()
