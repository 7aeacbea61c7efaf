"""Writing labels as an OME-Zarr label image of version 0.5, with a pyramid of resolutions."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mfdask.grid.units import long_unit
from mfdask.io.arrays.lazy import boxes, count_boxes, plan_chunks
from mfdask.io.export.legend import Legend
from mfdask.io.export.raster import image_axes, image_values
from mfdask.io.export.staging import staged
from mfdask.storage import Location, zarr_stores

# The pyramid ends with the first level that has no longer side than this.
_COARSEST_SIDE = 256


def write_labels(labels: xr.DataArray, path: Path, legend: Legend) -> list[Path]:
    values = legend.to_numbers(image_values(labels)[..., 0])
    axes = image_axes(labels)
    dims = list("zyx"[-values.ndim :])
    store = Location.of(path)
    group = zarr_stores.create_group(store)

    def create_level(number: int, shape: tuple[int, ...]) -> Any:
        chunks = plan_chunks(shape, values.dtype.itemsize)
        return zarr_stores.create_array(
            store / number, shape=shape, dtype=values.dtype, chunks=chunks, dimension_names=dims
        )

    level = create_level(0, values.shape)
    with staged(values, path) as raw:
        for box in boxes(level.shape, level.chunks):
            level[box] = raw.read(box)
    # This holds the pixel sizes of each level.
    scales = [np.abs([axis.step for axis in axes])]
    while max(level.shape) > _COARSEST_SIDE:
        finer = level
        factors = _downsampling_factors(finer.shape, scales[-1])
        level = create_level(len(scales), count_boxes(finer.shape, factors))
        for box in boxes(level.shape, level.chunks):
            # Labels cannot be averaged, so every second one is taken. That keeps the origin.
            picked = tuple(
                slice(side.start * factor, side.stop * factor, factor)
                for side, factor in zip(box, factors, strict=True)
            )
            level[box] = finer[picked]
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


def _downsampling_factors(shape: tuple[int, ...], pixel_sizes: Any) -> list[int]:
    """Return 2 for each axis that the next level halves, and 1 for the others.

    An axis with large pixels is not halved until the pixels of the others are about as large.
    """
    finest = min(step for step, size in zip(pixel_sizes, shape, strict=True) if size > 1)
    return np.where((pixel_sizes < 2 * finest) & (np.array(shape) > 1), 2, 1).tolist()
