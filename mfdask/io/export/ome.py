"""Writing labels as an OME-Zarr 0.5 or 0.4 label image, with a pyramid of resolutions."""

from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr
from numcodecs import Zlib
from numpy.typing import NDArray

from mfdask.errors import warn
from mfdask.grid.boxes import Box
from mfdask.grid.position import position_of
from mfdask.grid.units import long_unit
from mfdask.io.arrays.blockwise import select
from mfdask.io.arrays.computing import on_ranges
from mfdask.io.arrays.lazy import BoxReader, count_boxes, nth_box, plan_chunks
from mfdask.io.export.legend import Legend
from mfdask.io.export.ome_image import Level, OmeImage, Pyramid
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


def write_labels(
    labels: xr.DataArray, path: Path, legend: Legend, ome: str | OmeImage = "0.5"
) -> None:
    """Write a label image. `ome` is its version, or the image whose layout it must have."""
    labels = with_map_last(labels)
    version = ome if isinstance(ome, str) else ome.version
    axes, levels, own = _own_pyramid(labels) if isinstance(ome, str) else ome.pyramid_for(labels)
    values = legend.to_numbers(select(image_values(labels), ..., 0))
    values = select(values, *(slice(None) if n in own else None for n in range(len(axes))))
    store = Location.of(path)
    zarr_format: Literal[2, 3] = 2 if version == "0.4" else 3
    group = zarr_stores.create_group(store, zarr_format)
    dims = [axis["name"] for axis in axes]
    settings = _FORMAT_2 if zarr_format == 2 else {"dimension_names": dims}
    frames = int(axes[0].get("type") == "time")

    def write_level(number: int, read: BoxReader) -> None:
        shape = levels[number].shape
        chunks = (1,) * frames + plan_chunks(shape[frames:], values.dtype.itemsize)
        level = zarr_stores.create_array(
            store / number, zarr_format, shape=shape, dtype=values.dtype, chunks=chunks, **settings
        )
        write = partial(_write_chunks, store / number, read, zarr_format=zarr_format)
        list(on_ranges(write, level.nchunks, size=level.nbytes, memory=_CALL_MEMORY))

    with staged(values, path) as raw:
        write_level(0, raw.read)
    for number in range(1, len(levels)):
        factors = levels[number].steps / levels[number - 1].steps
        write_level(
            number, partial(_downsampled, zarr_stores.open_array(store / (number - 1)), factors)
        )
    pyramid: dict[str, Any] = {
        "name": "labels",
        "type": "nearest",
        "axes": axes,
        "datasets": [
            {
                "path": str(number),
                "coordinateTransformations": [
                    {"type": "scale", "scale": level.steps.tolist()},
                    {"type": "translation", "translation": level.starts.tolist()},
                ],
            }
            for number, level in enumerate(levels)
        ],
    }
    classes: dict[str, Any] = {
        "version": version,
        "colors": [
            {"label-value": number, "rgba": [*colour, 255]} for number, colour, _ in legend.classes
        ],
        "properties": [{"label-value": number, "name": name} for number, _, name in legend.classes],
    }
    if not isinstance(ome, str):
        classes["source"] = {"image": "../../"}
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


def _downsampled(finer: Any, factors: NDArray[Any], box: Box) -> Any:
    # Labels cannot be averaged, so the first of those in a pixel is taken. That keeps the origin.
    indices = (
        np.minimum((np.arange(side.start, side.stop) * factor + 1e-6).astype(int), size - 1)
        for side, factor, size in zip(box, factors, finer.shape, strict=True)
    )
    return finer.oindex[tuple(map(_as_slice, indices))]


def _as_slice(indices: NDArray[Any]) -> Any:
    """Return even indices as a slice, which Zarr reads faster."""
    steps = np.unique(np.diff(indices)).tolist() or [1]
    is_even = len(steps) == 1 and steps[0] > 0
    return slice(int(indices[0]), int(indices[-1]) + 1, steps[0]) if is_even else indices


def _own_pyramid(labels: xr.DataArray) -> Pyramid:
    """Return the axes and the resolutions of labels that stand by themselves."""
    frames, axes = int(has_frames(labels)), image_axes(labels)
    if np.abs(position_of(labels).directions).max(axis=0).min() < 1 - 1e-6:
        warn("OME-Zarr cannot state the directions of an oblique grid; write .nii.gz or .nrrd")
    steps, starts = np.array([[axis.step, axis.start] for axis in axes]).T
    shape = image_values(labels).shape[:-1]
    levels = [Level(shape, steps, starts)]
    while max(shape[frames:]) > _COARSEST_SIDE:
        factors = [1] * frames + _downsampling_factors(shape[frames:], abs(steps[frames:]))
        shape, steps = count_boxes(shape, factors), steps * factors
        levels.append(Level(shape, steps, starts))
    stated = [
        {"name": dim, "type": "time" if dim == "t" else "space"}
        | ({"unit": long_unit(axis.unit)} if axis.unit and dim != "t" else {})
        for dim, axis in zip(["t"] * frames + list("zyx"[frames - len(axes) :]), axes, strict=True)
    ]
    return Pyramid(stated, levels, list(range(len(axes))))


def _downsampling_factors(shape: tuple[int, ...], pixel_sizes: Any) -> list[int]:
    """Return 2 for each axis that the next level halves, and 1 for the others.

    An axis with large pixels is not halved until the pixels of the others are about as large.
    """
    finest = min(step for step, size in zip(pixel_sizes, shape, strict=True) if size > 1)
    return np.where((pixel_sizes < 2 * finest) & (np.array(shape) > 1), 2, 1).tolist()
