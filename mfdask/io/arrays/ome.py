"""OME-Zarr images, up to version 0.5."""

from typing import Any

import numpy as np
import xarray as xr
import zarr

from mfdask.errors import InputError
from mfdask.grid.spacing import coordinate
from mfdask.io.arrays.axes import arrange, image_field
from mfdask.io.arrays.dataset import choose
from mfdask.io.arrays.lazy import check_values, lazy_array, plan_chunks
from mfdask.io.arrays.zarr_chunks import guarded_reader
from mfdask.storage import Location

_ROLES = {"channel": "c", "time": "t"}


def _metadata(group: zarr.Group) -> Any:
    return group.attrs.get("ome", group.attrs)


def describes(group: zarr.Group) -> bool:
    return any(key in _metadata(group) for key in ("multiscales", "plate", "bioformats2raw.layout"))


def read(group: zarr.Group, location: Location, level: str | None) -> xr.DataArray:
    """The image at full resolution, or at the `level` of that name."""
    metadata = _metadata(group)
    if "plate" in metadata:
        raise InputError("is a plate of many images; name one, as in --variable A/1/0")
    if "multiscales" not in metadata:
        name = choose(sorted(key for key in group.group_keys() if key.isdecimal()), level)
        image: Any = group[name]
        return read(image, location / name, None)
    pyramid = metadata["multiscales"][0]
    levels = {str(dataset["path"]): dataset for dataset in pyramid["datasets"]}
    level = choose(list(levels), level or next(iter(levels)))
    array: Any = group[level]
    check_values(array.shape, array.dtype)
    # Versions before 0.4 give names only, or nothing.
    axes = [{"name": a} if isinstance(a, str) else a for a in pyramid.get("axes", "tczyx")]
    if len(axes) != array.ndim:
        raise InputError(f"names {len(axes)} axes for an array that has {array.ndim}")
    roles = _roles(axes)
    whole = [axis for axis, role in enumerate(roles) if role == "c"]
    chunks = plan_chunks(array.shape, array.dtype.itemsize, whole, array.chunks)
    notes = [f"Read level {level} of {len(levels)} resolutions."] if len(levels) > 1 else []
    reader = guarded_reader(array.__getitem__, location / level, array.metadata.zarr_format)
    values = lazy_array(reader, array.shape, array.dtype, chunks, location)
    values = arrange(values, roles, notes)
    step, start = _placement(array.ndim, levels[level], pyramid)
    coords: dict[str, Any] = {
        role: coordinate(role, size, step[axis], axes[axis].get("unit"), start[axis])
        for axis, (role, size) in enumerate(zip(roles, array.shape, strict=True))
        if role in ("y", "x") or (role == "z" and size > 1)
    }
    return image_field(values, coords, "OME-Zarr", notes)


def _roles(axes: list[dict[str, Any]]) -> list[str]:
    roles = [_ROLES.get(axis.get("type", ""), axis["name"].lower()) for axis in axes]
    spatial = [n for n, axis in enumerate(axes) if axis.get("type") == "space"]
    if any(roles[n] not in ("z", "y", "x") for n in spatial):
        for n, role in zip(reversed(spatial), "xyz", strict=False):
            roles[n] = role
    return roles


def _placement(ndim: int, *holders: dict[str, Any]) -> tuple[Any, Any]:
    """The step and the start along each axis, after each holder's transformations in turn."""
    step, start = np.ones(ndim), np.zeros(ndim)
    for holder in holders:
        for change in holder.get("coordinateTransformations") or ():
            scale = np.asarray(change.get("scale", 1), float)
            step, start = step * scale, start * scale + change.get("translation", 0)
    if not (np.isfinite(step).all() and np.isfinite(start).all() and step.all()):
        raise InputError(f"its scale, {step.tolist()}, or its translation is not usable")
    return step, start
