"""An OME-Zarr image that gets labels into its group ``labels``, where viewers look for them."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.io.arrays import ome
from mfdask.io.arrays.lazy import decoding
from mfdask.io.export import EXTENSIONS
from mfdask.io.export.raster import image_axes, ordered_grid_dims
from mfdask.storage import Location, zarr_stores

GROUP = "labels"
_GROUP_FILES = (zarr_stores.METADATA, ".zgroup")
_OTHER_ENDINGS = (*EXTENSIONS, ".zarr", ".nc", ".csv")


class Level(NamedTuple):
    """One resolution of a pyramid, with an entry for each axis."""

    shape: tuple[int, ...]
    steps: NDArray[Any]
    starts: NDArray[Any]


class Pyramid(NamedTuple):
    axes: list[dict[str, Any]]  # as OME-Zarr states them
    levels: list[Level]
    own_axes: list[int]  # those that the labels have; the others have the length 1


@dataclass(frozen=True)
class OmeImage:
    location: Location

    @classmethod
    def holding(cls, output: Location) -> "OmeImage | None":
        """Return the image, if `output` has the form IMAGE/labels/NAME."""
        folder = output.parent.parent
        is_other = output.name.lower().endswith(_OTHER_ENDINGS)
        if output.parent.name != GROUP or is_other or not _is_group(folder):
            return None
        if "multiscales" not in (image := cls(folder))._metadata:
            return None
        if not folder.is_local:
            raise InputError(f"{output}: labels can be added only to an image on a disk")
        if output.name.startswith(".") or output.name == zarr_stores.METADATA:
            raise InputError(f"{output}: Zarr needs this name; give the labels another")
        return image

    @cached_property
    def _group(self) -> Any:
        with decoding(f"the metadata of {self.location}"):
            return zarr_stores.open_group(self.location)

    @property
    def _metadata(self) -> Any:
        return ome.metadata_of(self._group)

    @property
    def version(self) -> str:
        return "0.4" if self._group.metadata.zarr_format == 2 else "0.5"

    def staging_place(self, name: str) -> Location:
        """Return where labels are written first. That is beside the store that holds the image."""
        store, parts = self.location, [name]
        while _is_group(store.parent) and store.parent != store:
            store, parts = store.parent, [store.name, *parts]
        return store.parent / f"{store.name}-{'-'.join(parts)}.ome.zarr"

    def pyramid_for(self, labels: xr.DataArray) -> Pyramid:
        """Return the axes and resolutions for labels of this image, and refuse others."""
        with decoding(f"the metadata of {self.location}"):
            stated = self._metadata["multiscales"][0]
            axes, roles = stated.get("axes", "tczyx"), ome.axis_roles(ome.axes_of(stated))
            levels = [
                Level(
                    self._group[each["path"]].shape,
                    *ome.steps_and_starts(len(axes), [each, stated]),
                )
                for each in stated["datasets"]
            ]
        if not all(isinstance(axis, dict) for axis in axes):
            raise InputError("the image is older than OME-Zarr 0.4; write the labels beside it")
        stack = [n for n, role in enumerate(roles) if role in "tz" and levels[0].shape[n] > 1]
        own = [*stack, roles.index("y"), roles.index("x")]
        for first, level in enumerate(levels):
            if part := _part_of(level, labels, own, roles):
                found = [part, *_coarser(part, levels[first:])]
                return Pyramid(axes, found, own)
        raise InputError(
            f"these labels do not lie on the pixels of {self.location}; make them from that image, "
            "or write them beside it as NAME.ome.zarr"
        )

    def make_group(self) -> None:
        if not _is_group(self.location / GROUP):
            zarr_stores.create_group(self.location / GROUP, self._group.metadata.zarr_format)

    def list_labels(self, name: str) -> None:
        """Add a name to the group's list, from which viewers know the label images."""
        is_old = self.version == "0.4"
        file, content = self.location / GROUP / (".zattrs" if is_old else zarr_stores.METADATA), {}
        with decoding(str(file)):
            with suppress(FileNotFoundError):
                content = json.loads(file.read())
            listing = content
            if not is_old:
                listing = content.setdefault("attributes", {}).setdefault("ome", {"version": "0.5"})
            listing[GROUP] = list(dict.fromkeys([*listing.get(GROUP, ()), name]))
        file.write(json.dumps(content, indent=2).encode())
        _consolidate_again(self.location / GROUP)


def _consolidate_again(group: Location) -> None:
    """Renew the consolidated metadata of a group and those around it, which Zarr reads first."""
    with decoding(f"the metadata of {group}"):
        zarr_stores.renew_consolidated(group)
    if group.parent != group and _is_group(group.parent):
        _consolidate_again(group.parent)


def _is_group(folder: Location) -> bool:
    with suppress(PermissionError, NotADirectoryError):
        return any((folder / name).exists() for name in _GROUP_FILES)
    return False


def _part_of(level: Level, labels: xr.DataArray, own: list[int], roles: list[str]) -> Level | None:
    """Return the part of a level that the labels cover, or None if they are not on its pixels."""
    dims = ordered_grid_dims(labels, "zyx")
    if len(dims) != len(own):
        return None
    shape, starts = [1] * len(roles), level.starts.copy()
    for n, dim, axis in zip(own, dims, image_axes(labels), strict=True):
        shape[n] = labels.sizes[dim]
        # Times have no coordinates in a field, other than the indices of a region.
        step, start = (1, 0) if roles[n] == "t" else (level.steps[n], level.starts[n])
        first, last = (axis.start + np.array([0, shape[n] - 1]) * axis.step - start) / step
        index = round(first)
        is_inside = 0 <= index <= level.shape[n] - shape[n]
        if not (is_inside and np.allclose([first, last], [index, index + shape[n] - 1], 0, 0.05)):
            return None
        starts[n] += index * level.steps[n]
    return Level(tuple(shape), level.steps, starts)


def _coarser(part: Level, levels: list[Level]) -> Iterator[Level]:
    """Yield a part of the first level in each of the others."""
    first = levels[0]
    for level in levels[1:]:
        sizes = np.ceil(part.shape * first.steps / level.steps - 1e-6).astype(int)
        shape = np.where(np.equal(part.shape, first.shape), level.shape, sizes)
        yield Level(tuple(shape.tolist()), level.steps, level.starts + part.starts - first.starts)
