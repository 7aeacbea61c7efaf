"""Writing labels as an OME-Zarr 0.5 or 0.4 label image, with a pyramid of resolutions."""

from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr
from numcodecs import Zlib

from mfdask.errors import warn
from mfdask.grid.boxes import Box
from mfdask.grid.position import position_of
from mfdask.grid.units import long_unit
from mfdask.io.arrays.blockwise import select
from mfdask.io.arrays.computing import on_ranges
from mfdask.io.arrays.lazy import BoxReader, count_boxes, nth_box, plan_chunks
from mfdask.io.export.legend import Legend
from mfdask.io.export.raster import has_frames, image_axes, image_values, with_map_last
from mfdask.io.export.staging import staged
from mfdask.storage import Location, zarr_stores

# The pyramid ends with the first level that has no longer side than this.
_COARSEST_SIDE = 256
# A chunk is made from up to eight chunks of the finer level, each of a megabyte at most.
_CALL_MEMORY = 2**25
# Version 0.4 prescribes the slash, and every viewer of its time can decode zlib.
_FORMAT_2: dict[str, Any] = {
    "chunk_key_encoding": {"name": "v2", "separator": "/"},
    "compressors": Zlib(1),
}


def write_labels(labels: xr.DataArray, path: Path, legend: Legend, version: str = "0.5") -> None:
    labels = with_map_last(labels)
    values = legend.to_numbers(select(image_values(labels), ..., 0))
    frames = int(has_frames(labels))
    axes = image_axes(labels)
    if np.abs(position_of(labels).directions).max(axis=0).min() < 1 - 1e-6:
        warn("OME-Zarr cannot state the directions of an oblique grid; write .nii.gz or .nrrd")
    dims = ["t"] * frames + list("zyx"[frames - values.ndim :])
    store = Location.of(path)
    zarr_format: Literal[2, 3] = 2 if version == "0.4" else 3
    group = zarr_stores.create_group(store, zarr_format)
    settings = _FORMAT_2 if zarr_format == 2 else {"dimension_names": dims}

    def write_level(number: int, shape: tuple[int, ...], read: BoxReader) -> None:
        chunks = (1,) * frames + plan_chunks(shape[frames:], values.dtype.itemsize)
        level = zarr_stores.create_array(
            store / number, zarr_format, shape=shape, dtype=values.dtype, chunks=chunks, **settings
        )
        write = partial(_write_chunks, store / number, read, zarr_format=zarr_format)
        list(on_ranges(write, level.nchunks, size=level.nbytes, memory=_CALL_MEMORY))

    shape = values.shape
    with staged(values, path) as raw:
        write_level(0, shape, raw.read)
    # This holds the pixel sizes of each level.
    scales = [np.array([axis.step for axis in axes])]
    while max(shape[frames:]) > _COARSEST_SIDE:
        factors = [1] * frames + _downsampling_factors(shape[frames:], abs(scales[-1][frames:]))
        finer = zarr_stores.open_array(store / (len(scales) - 1))
        shape = count_boxes(shape, factors)
        write_level(len(scales), shape, partial(_downsampled, finer, factors))
        scales.append(scales[-1] * factors)
    origin = {"type": "translation", "translation": [axis.start for axis in axes]}
    pyramid: dict[str, Any] = {
        "name": "labels",
        "type": "nearest",
        "axes": [
            {"name": dim, "type": "time" if dim == "t" else "space"}
            | ({"unit": long_unit(axis.unit)} if axis.unit and dim != "t" else {})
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
        "version": version,
        "colors": [
            {"label-value": number, "rgba": [*colour, 255]} for number, colour, _ in legend.classes
        ],
        "properties": [{"label-value": number, "name": name} for number, _, name in legend.classes],
    }
    # The metadata is written last, so that no reader takes an unfinished store for an image.
    if zarr_format == 2:
        group.attrs.update(
            {"multiscales": [pyramid | {"version": version}], "image-label": classes}
        )
    else:
        group.attrs["ome"] = {"version": version, "multiscales": [pyramid], "image-label": classes}


def _write_chunks(
    location: Location, read: BoxReader, numbers: range, zarr_format: Literal[2, 3]
) -> None:
    level = zarr_stores.open_array_to_write(location, zarr_format)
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
