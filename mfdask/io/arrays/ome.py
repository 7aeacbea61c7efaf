"""Reading OME-Zarr images, up to version 0.5."""

from typing import Any

import numpy as np
import xarray as xr
import zarr

from mfdask.errors import InputError
from mfdask.grid.spacing import coordinate
from mfdask.io.arrays.axes import channel_axes, image_field, to_image_axes
from mfdask.io.arrays.dataset import choose_variable
from mfdask.io.arrays.zarr_chunks import lazy_zarr
from mfdask.storage import Location

_ROLE_OF_AXIS_TYPE = {"channel": "c", "time": "t"}


def metadata_of(group: zarr.Group) -> Any:
    # Version 0.5 keeps its metadata under "ome", and earlier versions among the attributes.
    return group.attrs.get("ome", group.attrs)


def is_ome_zarr(group: zarr.Group) -> bool:
    return any(
        key in metadata_of(group) for key in ("multiscales", "plate", "bioformats2raw.layout")
    )


def read(group: zarr.Group, location: Location, level: str | None) -> xr.DataArray:
    """Return the image at the `level` of its pyramid with that name, or else at full resolution."""
    metadata = metadata_of(group)
    if "plate" in metadata:
        raise InputError("this is a plate of many images; name one, as in --variable A/1/0")
    if "multiscales" not in metadata:
        # bioformats2raw puts each image into a numbered group.
        name = choose_variable(sorted(key for key in group.group_keys() if key.isdecimal()), level)
        image: Any = group[name]
        return read(image, location / name, level=None)
    pyramid = metadata["multiscales"][0]
    levels = {str(dataset["path"]): dataset for dataset in pyramid["datasets"]}
    level = choose_variable(list(levels), level or next(iter(levels)))
    array: Any = group[level]
    axes = axes_of(pyramid)
    if len(axes) != array.ndim:
        raise InputError(f"the OME metadata names {len(axes)} axes, but the array has {array.ndim}")
    roles = axis_roles(axes)
    notes = []
    if len(levels) > 1:
        notes.append(f"The image has {len(levels)} resolutions, and level {level} is read.")
    values = to_image_axes(lazy_zarr(array, location / level, channel_axes(roles)), roles, notes)
    steps, starts = steps_and_starts(array.ndim, [levels[level], pyramid])
    coords: dict[str, Any] = {
        role: coordinate(role, size, steps[axis], unit=axes[axis].get("unit"), start=starts[axis])
        for axis, (role, size) in enumerate(zip(roles, array.shape, strict=True))
        if role in ("y", "x") or (role == "z" and size > 1)
    }
    channels = (metadata.get("omero") or {}).get("channels") or ()
    names = [str(channel.get("label") or "") for channel in channels]
    return image_field(values, coords, format_name="OME-Zarr", notes=notes, names=names)


def axes_of(pyramid: Any) -> list[dict[str, Any]]:
    # Versions before 0.4 give only the names of the axes, or nothing.
    axes = pyramid.get("axes", "tczyx")
    return [{"name": axis} if isinstance(axis, str) else axis for axis in axes]


def axis_roles(axes: list[dict[str, Any]]) -> list[str]:
    """Return the role of each axis, as `to_image_axes` takes it."""
    roles = [_ROLE_OF_AXIS_TYPE.get(axis.get("type", ""), axis["name"].lower()) for axis in axes]
    spatial = [index for index, axis in enumerate(axes) if axis.get("type") == "space"]
    if any(roles[index] not in ("z", "y", "x") for index in spatial):
        # Spatial axes with other names are taken by their position, and the last one is x.
        for index, role in zip(reversed(spatial), "xyz", strict=False):
            roles[index] = role
    return roles


def steps_and_starts(ndim: int, entries: list[dict[str, Any]]) -> tuple[Any, Any]:
    """Return the pixel size and the position of the first pixel along each axis.

    The coordinate transformations of these metadata `entries` are applied in turn.
    """
    steps, starts = np.ones(ndim), np.zeros(ndim)
    for entry in entries:
        for transformation in entry.get("coordinateTransformations") or ():
            scale = np.asarray(transformation.get("scale", 1), float)
            steps = steps * scale
            starts = starts * scale + transformation.get("translation", 0)
    if not (np.isfinite(steps).all() and np.isfinite(starts).all() and steps.all()):
        raise InputError(
            f"the OME metadata gives the scale {steps.tolist()} and the translation "
            f"{starts.tolist()}; both must be finite, and no scale may be 0"
        )
    return steps, starts
