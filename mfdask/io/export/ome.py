"""An OME-Zarr label image of version 0.5, with a pyramid."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mfdask.grid.units import long_unit
from mfdask.io.arrays.lazy import boxes, plan_chunks
from mfdask.io.export.legend import Legend
from mfdask.io.export.raster import image_axes, image_values
from mfdask.io.export.staging import staged
from mfdask.storage import Location, zarr_stores

# The pyramid ends where no side is longer.
_TOP_SIDE = 256


def write_labels(labels: xr.DataArray, path: Path, legend: Legend) -> list[Path]:
    values, axes = legend.numbered(image_values(labels)[..., 0]), image_axes(labels)
    names = list("zyx"[-values.ndim :])
    store = Location.of(path)
    group = zarr_stores.create_group(store)

    def level(number: int, shape: tuple[int, ...]) -> Any:
        chunks = plan_chunks(shape, values.dtype.itemsize)
        return zarr_stores.create_array(
            store / number, shape=shape, dtype=values.dtype, chunks=chunks, dimension_names=names
        )

    array = level(0, values.shape)
    with staged(values, path) as raw:
        for box in boxes(array.shape, array.chunks):
            array[box] = raw.read(box)
    scales = [np.abs([axis.step for axis in axes])]
    while max(array.shape) > _TOP_SIDE:
        # Coarse axes wait until the fine ones have caught up with them.
        finest = min(s for s, size in zip(scales[-1], array.shape, strict=True) if size > 1)
        steps = np.where((scales[-1] < 2 * finest) & (np.array(array.shape) > 1), 2, 1)
        finer, array = (
            array,
            level(len(scales), tuple((-(-np.array(array.shape) // steps)).tolist())),
        )
        for box in boxes(array.shape, array.chunks):
            # Labels cannot be averaged. Every other one keeps the first pixel where it is.
            picked = zip(box, steps.tolist(), strict=True)
            array[box] = finer[tuple(slice(s.start * n, s.stop * n, n) for s, n in picked)]
        scales.append(scales[-1] * steps)
    start = {"type": "translation", "translation": [axis.start for axis in axes]}
    pyramid: dict[str, Any] = {
        "name": "labels",
        "type": "nearest",
        "axes": [
            {"name": name, "type": "space"} | ({"unit": long_unit(axis.unit)} if axis.unit else {})
            for name, axis in zip(names, axes, strict=True)
        ],
        "datasets": [
            {
                "path": str(number),
                "coordinateTransformations": [{"type": "scale", "scale": scale.tolist()}, start],
            }
            for number, scale in enumerate(scales)
        ],
    }
    classes: dict[str, Any] = {
        "version": "0.5",
        "colors": [{"label-value": n, "rgba": [*colour, 255]} for n, colour, _ in legend.classes],
        "properties": [{"label-value": n, "name": name} for n, _, name in legend.classes],
    }
    # Last, so that no reader takes an unfinished store for an image.
    group.attrs["ome"] = {"version": "0.5", "multiscales": [pyramid], "image-label": classes}
    return [path]
