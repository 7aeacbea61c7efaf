"""Reading numbered images, in a folder or named by a pattern, as the slices of one volume."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import dask
import xarray as xr

from mfdask.errors import InputError, about, format_shape, real_number, warn
from mfdask.grid.georeference import map_dims, transform_of, wkt_of
from mfdask.grid.position import HAS_ORIGIN
from mfdask.grid.spacing import coordinate, spacing
from mfdask.io.arrays.computing import on_ranges
from mfdask.io.arrays.raw import RawArray
from mfdask.io.images import tiff
from mfdask.io.images.stored_image import StoredImage
from mfdask.io.nodata import nodata_of
from mfdask.io.numbered_files import check_alike, in_order
from mfdask.io.scratch import scratch_folder, scratch_in, unpacking_on_workers
from mfdask.storage.input_files import register_input
from mfdask.workers import using_workers

# The most memory for decoding an image whole, as a multiple of the bytes of its values.
_DECODING_FACTOR = 8


@dataclass(frozen=True)
class SliceReader:
    """How one file is opened, and how its samples become a field."""

    open_image: Callable[[Path], StoredImage]
    to_field: Callable[[StoredImage], xr.DataArray]


def read(files: list[Path], reader: SliceReader, *, z_step: float | None) -> xr.DataArray:
    """Return the volume whose slices are these images, in the order of the numbers in their names.

    TIFF files that are stored alike are read in place. Others are unpacked into a scratch file.
    """
    check_alike(files)
    files, doubt = in_order(files)
    if doubt:
        warn(doubt)
    for file in files:
        register_input(file)
    with about(files[0].name):
        image = reader.open_image(files[0])
        first = reader.to_field(image)
    if len(files) == 1:
        return first
    if first.dims[0] != "y":
        raise InputError(
            f"{files[0].name} is a stack itself, but a slice must be one image; name one file"
        )
    if (samples := tiff.stack_of_files(files)) is not None:
        field = reader.to_field(replace(image, samples=samples))
    else:
        field = _unpacked(files, first, reader)
    field.attrs["format"] = f"{len(files)} slices, {first.attrs['format']}"
    notes = [*first.attrs["notes"], f"The slices run from {files[0].name} to {files[-1].name}."]
    _, unit = spacing(first, "x")
    if z_step is not None:
        field.attrs.setdefault(HAS_ORIGIN, map_dims(first) is not None)
        step = real_number("z_step", z_step)
        field.coords["z"] = coordinate("z", len(files), step, unit)
        for dim in {"y", "x"} - set(field.coords):
            field.coords[dim] = coordinate(dim, field.sizes[dim], 1.0, unit)
    elif unit:
        # One image may state a step along z, but that is not the distance between the files.
        field = field.drop_vars("z", errors="ignore")
        notes.append("The distance between the slices is not known; --z-step gives it.")
    return field.assign_attrs(notes=notes)


def _layout(field: xr.DataArray) -> str:
    transparency = " with transparency" if "mask" in field.coords else ""
    parts = [f"{format_shape(field.shape)} values of type {field.dtype}{transparency}"]
    if (nodata := nodata_of(field)) is not None:
        parts.append(f"the no-data value {nodata!r}")
    if transform := transform_of(field):
        parts.append(f"the transform {transform}")
    if system := wkt_of(field):
        parts.append(f"the CRS {system.partition(',')[0].partition('[')[2]}")
    return ", ".join(parts)


def _unpacked(files: list[Path], first: xr.DataArray, reader: SliceReader) -> xr.DataArray:
    folder = scratch_folder()
    parts = {"field": first, **({"mask": first["mask"]} if "mask" in first.coords else {})}
    targets = {
        name: RawArray(folder / name, (len(files), *part.shape), part.dtype).create()
        for name, part in parts.items()
    }
    unpack = partial(_unpack_slices, files, reader=reader, targets=targets, layout=_layout(first))
    with unpacking_on_workers(files[0]):
        size, memory = len(files) * first.nbytes, _DECODING_FACTOR * first.nbytes
        list(on_ranges(unpack, len(files), size=size, memory=memory))
    place = files[0].parent
    values = targets["field"].to_dask(unsplit_axes=range(3, first.ndim + 1), location=place)
    coords: dict[Any, Any] = {name: coord.variable for name, coord in first.coords.items()}
    if "mask" in targets:
        coords["mask"] = ("z", "y", "x"), targets["mask"].to_dask(unsplit_axes=(), location=place)
    return xr.DataArray(values, coords, ("z", *first.dims), name="field", attrs=first.attrs)


def _unpack_slices(
    files: list[Path],
    numbers: range,
    *,
    reader: SliceReader,
    targets: dict[str, RawArray],
    layout: str,
) -> None:
    for number in numbers:
        # A large image is decoded into a scratch file of its own, which must not pile up.
        own_scratch = targets["field"].path.with_name(f"slice-{uuid.uuid4().hex}")
        with about(files[number].name), scratch_in(own_scratch), using_workers(None):
            field = reader.to_field(reader.open_image(files[number]))
            if _layout(field) != layout:
                raise InputError(
                    f"it has {_layout(field)}, but {files[0].name} has {layout}; all slices of a "
                    "volume must be alike"
                )
            for name, target in targets.items():
                values = (field if name == "field" else field[name]).data
                target.write((slice(number, number + 1),), values.compute(scheduler=dask.get))
