"""Writing compressed TIFF files: images and stacks for ImageJ, OME-TIFF and GeoTIFF."""

import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import tifffile
import xarray as xr

from mfdask.errors import InputError, format_shape, warn
from mfdask.grid.boxes import Shape
from mfdask.grid.georeference import Transform, map_dims, transform_of
from mfdask.grid.position import position_of
from mfdask.grid.units import MILLIMETRES
from mfdask.io import geotiff
from mfdask.io.arrays.computing import on_ranges
from mfdask.io.arrays.lazy import count_boxes, nth_box
from mfdask.io.arrays.raw import RawArray
from mfdask.io.export.legend import Legend
from mfdask.io.export.raster import (
    has_frames,
    image_axes,
    image_values,
    image_values_with_alpha,
    ordered_grid_dims,
    with_map_last,
)
from mfdask.io.export.staging import staged, write_piece
from mfdask.io.nodata import nodata_of

_TILE_SIDE = 512
_MOST_BANDS = 2**16 - 1
# Plain TIFF has offsets of 32 bits, which end at 4 GiB. The uncompressed size decides, because it
# is not known beforehand how well the data will compress.
BIGTIFF_FROM_BYTES = 2**32 - 2**28


def write_labels(labels: xr.DataArray, path: Path, legend: Legend) -> None:
    labels = with_map_last(labels)
    tags: dict[str, Any] = {"photometric": "minisblack"}
    # An OME-TIFF gets no palette, because its readers take one as a mere display setting.
    if (palette := legend.palette()) is not None and not _is_ome(path):
        tags = {"photometric": "palette", "colormap": palette.T.astype(np.uint16) * 257}
    values = legend.to_numbers(image_values(labels))
    is_stated = map_dims(labels) or legend.background
    _write(values, path, like=labels, tags=tags, nodata=legend.background if is_stated else None)


def write_field(field: xr.DataArray, path: Path) -> None:
    field = with_map_last(field)
    nodata = nodata_of(field)
    if nodata is not None and map_dims(field):
        # Programs for maps would take an alpha channel for one more band.
        field = field.drop_vars("mask", errors="ignore")
    values, has_alpha = image_values_with_alpha(field)
    channels = values.shape[-1]
    is_rgb = channels == (4 if has_alpha else 3)
    tags: dict[str, Any] = {"photometric": "rgb" if is_rgb else "minisblack"}
    if channels > 1:
        tags["planarconfig"] = "contig"
        if has_alpha:
            tags["extrasamples"] = ["unassalpha"]
        else:
            tags["extrasamples"] = [] if is_rgb else ["unspecified"] * (channels - 1)
    _write(values, path, like=field, tags=tags, nodata=nodata)


def _is_ome(path: Path) -> bool:
    return path.stem.lower().endswith(".ome")


@dataclass(frozen=True)
class _Layout:
    """How the planes become pages, and what the file says about them."""

    shapes: list[Shape]  # of what each call of tifffile writes
    tags: dict[str, Any]  # arguments of tifffile
    band_names: Sequence[str] = ()


def _write(
    values: da.Array, path: Path, *, like: xr.DataArray, tags: dict[str, Any], nodata: float | None
) -> None:
    """Write the `image_values` of the array `like`. `tags` are further arguments of tifffile."""
    *stack, height, width, channels = values.shape
    bigtiff = values.nbytes >= BIGTIFF_FROM_BYTES
    transform = _transform(like, is_ome=_is_ome(path))
    is_plain = channels == 1 or (channels == 3 and values.dtype == np.uint8)
    is_stack = math.prod(stack) > 1 and width > 1
    has_origin = any(axis.start and axis.unit for axis in image_axes(like))
    if transform:
        layout = _geotiff_layout(values.shape, like, tags)
    elif (is_stack or (has_origin and width > 1)) and is_plain and not (bigtiff or _is_ome(path)):
        layout = _imagej_layout(values.shape, like, tags)
    else:
        layout = _plain_layout(values.shape, like, tags, is_ome=_is_ome(path))
    # ImageJ itself opens no tiles, but leaves these two kinds of file to Bio-Formats.
    is_tiled = bigtiff or _is_ome(path)
    if is_tiled:
        # The sides of a TIFF tile must be multiples of 16.
        sides = [min(_TILE_SIDE, -(-size // 16) * 16) for size in (height, width)]
        settings: dict[str, Any] = {"tile": sides, **layout.tags}
    else:
        sides = [min(max(_TILE_SIDE**2 // width, 1), height), width]
        settings = {"rowsperstrip": sides[0], **layout.tags}
    settings["extratags"] = geotiff.tags_for(
        like, transform, nodata=nodata, band_names=layout.band_names
    )
    sides = [1] * len(stack) + [*sides, channels]
    with (
        staged(values, path) as raw,
        closing(_compressed_tiles(raw, sides, padded=is_tiled)) as tiles,
        tifffile.TiffWriter(path, bigtiff=bigtiff, byteorder="<", ome=_is_ome(path)) as writer,
    ):
        for shape in layout.shapes:
            writer.write(
                tiles,
                shape=shape,
                dtype=raw.dtype,
                compression="zlib",
                software="mfdask",
                **settings,
            )


def _transform(like: xr.DataArray, *, is_ome: bool) -> Transform | None:
    """Return the transform for a GeoTIFF, or None if the array is to be a plain image."""
    if not map_dims(like):
        # Coordinates in metres or without a unit are those of a map that has lost its CRS.
        dims = ordered_grid_dims(like, "zyx")
        position = position_of(like, dims[::-1])
        is_map = position.space == "plain" and set(position.units) <= {None, "m", "km"}
        is_flat = set(dims) == {"y", "x"} and all(position.is_stated[:2])
        if is_ome or not (is_map and is_flat and position.affine[:2, 3].any()):
            return None
        (dx, x), (dy, y) = position.affine[0, [0, 3]], position.affine[1, [1, 3]]
        return x - dx / 2, dx, 0.0, y - dy / 2, 0.0, dy
    transform = transform_of(like)
    if not transform:
        warn("the coordinates are not evenly spaced, so a TIFF file cannot state them; write .nc")
    elif is_ome:
        warn("an OME-TIFF file cannot state the CRS and the transform; write .tif to keep them")
    return None if is_ome else transform


def _letters(like: xr.DataArray, ndim: int) -> str:
    return "T" + "ZYX"[1 - ndim :] if has_frames(like) else "ZYX"[-ndim:]


def _micrometres(like: xr.DataArray) -> dict[str, float]:
    """Return the step along each of the axes Z, Y and X that has a unit of length."""
    axes = image_axes(like)
    return {
        letter: abs(axis.step) * MILLIMETRES[axis.unit] * 1e3
        for letter, axis in zip(_letters(like, len(axes)), axes, strict=True)
        if axis.unit and letter != "T"
    }


def _resolution(steps: dict[str, float], length: float) -> list[float] | None:
    """Return the pixels per `length` along x and y, if known and a ratio of 32-bit integers."""
    counts = [length / steps.get(letter, np.inf) for letter in "XY"]
    return counts if all(2**-16 < count < 2**31 for count in counts) else None


def _plain_layout(
    shape: Shape, like: xr.DataArray, tags: dict[str, Any], *, is_ome: bool
) -> _Layout:
    grid_shape, channels = shape[:-1], shape[-1]
    letters, steps = _letters(like, len(grid_shape)), _micrometres(like)
    metadata: dict[str, Any] = {"axes": f"{letters}S" if channels > 1 else letters}
    metadata |= {f"PhysicalSize{letter}": step for letter, step in steps.items()}
    if is_ome and any(axis.start for axis in image_axes(like)):
        metadata["Plane"] = _plane_positions(grid_shape, like)
    if resolution := _resolution(steps, 1e4):
        tags = tags | {"resolution": resolution, "resolutionunit": "centimeter"}
    if len(grid_shape) > 2 and grid_shape[-1] == channels == 1 and not is_ome:
        # A stack that is one pixel wide is written page by page. Given all of it at once, tifffile
        # would drop its width and make it one page.
        return _Layout([grid_shape[-2:]] * math.prod(grid_shape[:-2]), tags | {"metadata": {}})
    return _Layout([shape if channels > 1 else grid_shape], tags | {"metadata": metadata})


def _plane_positions(shape: Shape, like: xr.DataArray) -> dict[str, list[Any]]:
    """Return where the first pixel of each plane lies, as the attributes of OME's planes."""
    planes = np.indices((*shape[:-2], 1, 1)).reshape(len(shape), -1)
    positions: dict[str, list[Any]] = {}
    for letter, axis, n in zip(_letters(like, len(shape)), image_axes(like), planes, strict=True):
        if letter != "T":
            factor, unit = (MILLIMETRES[axis.unit] * 1e3, "µm") if axis.unit else (1.0, "pixel")
            positions[f"Position{letter}"] = ((axis.start + n * axis.step) * factor).tolist()
            positions[f"Position{letter}Unit"] = [unit] * len(n)
    return positions


def _imagej_layout(shape: Shape, like: xr.DataArray, tags: dict[str, Any]) -> _Layout:
    """Return the layout with ImageJ's own text, which can state a z step and an origin."""
    sizes = dict(zip(_letters(like, len(shape) - 1), shape, strict=False))
    lines: dict[str, Any] = {"ImageJ": "1.11a", "images": math.prod(shape[:-3])}
    lines |= {key: sizes[axis] for key, axis in (("slices", "Z"), ("frames", "T")) if axis in sizes}
    lines["hyperstack"] = "true"
    steps = _micrometres(like)
    if resolution := _resolution(steps, 1):
        tags = tags | {"resolution": resolution, "resolutionunit": "none"}
        # A spacing of 0 says that it is not known.
        lines |= {"unit": "micron", "spacing": steps.get("Z", 0)}
    elif "Z" in sizes and not steps:
        z, _, x = image_axes(like)[-3:]
        lines["spacing"] = abs(z.step / x.step)
    for letter, axis in zip(sizes, image_axes(like), strict=True):
        if letter != "T" and axis.start and axis.step > 0:
            lines[f"{letter.lower()}origin"] = -axis.start / axis.step
    description = "".join(f"{key}={value}\n" for key, value in lines.items())
    tags = tags | {"description": description, "metadata": None}
    return _Layout([shape if shape[-1] > 1 else shape[:-1]], tags)


def _geotiff_layout(shape: Shape, like: xr.DataArray, tags: dict[str, Any]) -> _Layout:
    """Return the layout of a map. The planes of a stack become bands, as GDAL reads only page 1."""
    *stack, height, width, channels = shape
    tags = tags | {"metadata": None}
    bands = math.prod(stack)
    if bands == 1:
        if channels == 1:
            return _Layout([(height, width)], tags)
        names = like.get_index(like.attrs["point_dims"][0]).tolist()
        is_named = len(names) == channels and all(isinstance(name, str) for name in names)
        return _Layout([(height, width, channels)], tags, band_names=names if is_named else ())
    if channels > 1 or bands > _MOST_BANDS:
        raise InputError(
            f"a GeoTIFF has one axis of at most {_MOST_BANDS:,} bands, which cannot hold "
            f"{format_shape([*stack, channels])} values for each place; write .nc or .zarr"
        )
    dims = ordered_grid_dims(like, "zyx")[:-2]
    values = product(*(like.get_index(dim) for dim in dims))
    names = [", ".join(f"{dim} {v}" for dim, v in zip(dims, row, strict=True)) for row in values]
    tags = {"photometric": "minisblack", "planarconfig": "separate", "metadata": None}
    return _Layout([(bands, height, width)], tags, band_names=names)


def _compressed_tiles(
    raw: RawArray, sides: list[int], *, padded: bool
) -> Generator[bytes, None, None]:
    """Yield the tiles or strips in order. The workers compress them, beside the staged values."""
    count = math.prod(count_boxes(raw.shape, sides))
    memory = 4 * math.prod(sides) * raw.dtype.itemsize
    compress = partial(write_piece, raw.path.parent, partial(_compress, raw, sides, padded))
    for path in on_ranges(compress, count, size=raw.nbytes, memory=memory):
        with path.open("rb") as file:
            while length := file.read(8):
                yield file.read(int.from_bytes(length))


def _compress(raw: RawArray, sides: list[int], padded: bool, numbers: range) -> Iterator[bytes]:
    """Yield some compressed tiles, each after its length."""
    compress = tifffile.TIFF.COMPRESSORS[tifffile.COMPRESSION.ADOBE_DEFLATE]
    for number in numbers:
        values = raw.read(nth_box(number, raw.shape, sides))
        padding = [(0, side - size) for side, size in zip(sides, values.shape, strict=True)]
        tile = compress(np.pad(values, padding) if padded else values)
        yield len(tile).to_bytes(8) + tile
