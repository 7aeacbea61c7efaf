"""A field that is open in the viewer: its layers, and the folder for what is made of it."""

import os
import re
import zlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.features import TENSOR_MANIFOLDS
from mfdask.io.arrays.lazy import lazy_values
from mfdask.io.options import ReadOptions
from mfdask.jobs.arrays import as_array
from mfdask.jobs.inputs import Input, load_input, read_options_for
from mfdask.jobs.options import FieldOptions
from mfdask.manifolds.spd import anisotropy
from mfdask.plot.colouring import Colouring, Grey
from mfdask.plot.scene import CONTRASTS, Scene
from mfdask.plot.slices import MAX_SIDE
from mfdask.plot.tensors import MainDirection
from mfdask.storage import Location
from mfdask.viewer.blocks import Indices, affordable, cached, take
from mfdask.viewer.placement import Placement
from mfdask.viewer.strokes import Strokes
from mfdask.workers.array_parts import ArrayParts

# What napari's readers return for each layer: its data, its keywords and its type.
LayerData = tuple[Any, dict[str, Any], str]

# The range of a volume's colours comes from a cube of this side, as its planes cost whole blocks.
_SAMPLED_SIDE = 256


class OpenField:
    """The field in a file, or with a channel in each of several files.

    `keywords` are the options that say how to read it, if they are set.
    """

    def __init__(
        self,
        path: str | list[str],
        keywords: Mapping[str, Any],
        *,
        folder: str | None = None,
        direction: str = "z",
    ) -> None:
        self.places = list(map(Location.of, [path] if isinstance(path, str) else path))
        self.keywords, self.direction = dict(keywords), direction
        self.folder = Path(folder).absolute() if folder else _folder_for(self.places[0])
        reading = ReadOptions.take(dict(keywords))
        array = as_array(path, read_options_for(keywords.get("manifold"), reading))
        self.array = array if array.chunks is None else array.copy(data=cached(array.data))
        self._sources: dict[str | None, Input] = {}
        self.source = source = self.source_on(keywords.get("manifold"))
        self.placement = Placement.of(source.array, source.dims, source.array.attrs, source.each)

    def source_on(self, manifold: str | None) -> Input:
        """Return the input of a job with this manifold."""
        if manifold not in self._sources:
            keywords = self.keywords | {"manifold": manifold}
            options = FieldOptions.take(keywords), ReadOptions.take(keywords)
            self._sources[manifold] = load_input(self.array, *options)
        return self._sources[manifold]

    @cached_property
    def strokes(self) -> Strokes:
        source, place = self.source, Location.of(self.folder / "marks.zarr")
        return Strokes(place, source.field.shape, source.dims, len(source.each))

    @property
    def manifolds(self) -> list[str]:
        """The manifolds that suit the stored values, with the field's own first."""
        kind, shape = self.source.kind, self.source.field.features.stored_shape
        others: tuple[str, ...] = ()
        if kind in TENSOR_MANIFOLDS and len(shape) == 2 and self.array.dtype.kind != "c":
            others = TENSOR_MANIFOLDS
        elif kind in ("euclidean", "cielab", "texture"):
            others = ("euclidean", "texture", *["cielab"] * (shape == (3,)))
        return list(dict.fromkeys([kind, *others]))

    def layers(self) -> list[LayerData]:
        """Return the field in the colours of `plot`, over its band contrast or its anisotropy."""
        source, placement = self.source, self.placement
        side = MAX_SIDE if len(placement.slices) == 1 else _SAMPLED_SIDE
        array = source.array.copy(data=source.field.values)
        if source.field.mask is not None:
            array = array.assign_coords(mask=(source.dims, source.field.mask))
        scene = Scene(
            kind=source.kind,
            attrs=array.attrs | {"manifold_settings": source.field.manifold.settings()},
            slices=[each.central(side) for each in placement.slices],
            field=array,
            direction=self.direction,
        )
        name = scene.with_colouring_name(" ".join(each.name for each in self.places))
        colouring = scene.colouring
        if isinstance(colouring, Grey):
            # napari's own sliders can then change the contrast, and it shows the stored values.
            limits = colouring.low * colouring.divisor, colouring.high * colouring.divisor
            layers = [number_layer(placement, self._grey, limits, name=name)]
        else:
            layers = [colour_layer(placement, self._points, colouring, name=name)]
        if isinstance(colouring, MainDirection) and len(source.point_dims) == 2:
            layers.insert(0, number_layer(placement, self._anisotropy, (0, 1), name="FA"))
        if column := scene.contrast:
            shown = np.concatenate([each.read(array[column]).ravel() for each in scene.slices])
            limits = tuple(np.quantile(np.nan_to_num(shown), [0.005, 0.995]))
            read = reader_of(array[column].variable.transpose(*source.dims))
            layers.insert(0, number_layer(placement, read, limits, name=CONTRASTS[column]))
        return [(data, more | {"metadata": {"mfdask": self}}, kind) for data, more, kind in layers]

    def _points(self, indices: Indices) -> tuple[NDArray[Any], NDArray[np.bool_]]:
        field = self.source.field
        parts = {name: source.parts for name, source in field.sources.items()}
        indices = affordable(parts["values"], indices)
        mask = take(parts["mask"], indices) if "mask" in parts else None
        return replace(field.features, transform=None)(take(parts["values"], indices), mask)

    def _anisotropy(self, indices: Indices) -> NDArray[Any]:
        points, inside = self._points(indices)
        return np.where(inside, anisotropy(points), np.nan)

    def _grey(self, indices: Indices) -> NDArray[Any]:
        points, inside = self._points(indices)
        values = points.reshape(inside.shape) * self.source.field.features.divisor
        return np.where(inside, values, np.nan)


def _folder_for(place: Location) -> Path:
    """Return a folder beside the file, or in the current one if nothing can be written there."""
    beside, name = place.path.parent if place.is_local else Path.cwd(), place.name
    while any(part.lower().endswith(".zarr") for part in beside.parts):
        beside, name = beside.parent, f"{beside.name}-{name}"
    name = re.sub(r'[*?"<>|:]', "_", name)
    folder = beside / f"{name}.mfdask"
    if place.is_local and os.access(folder if folder.is_dir() else beside, os.W_OK):
        return folder
    # Files of one name from different places must not share their marks.
    return Path.cwd() / f"{name}-{zlib.crc32(os.fsencode(place.url)):08x}.mfdask"


def reader_of(variable: Any) -> Callable[[Indices], NDArray[Any]]:
    """Return the function that reads pixels of an xarray variable for a picture."""
    parts = ArrayParts(cached(lazy_values(variable)))
    return lambda indices: take(parts, affordable(parts, indices))


def number_layer(
    placement: Placement,
    read: Callable[[Indices], NDArray[Any]],
    limits: tuple[float, ...],
    **settings: Any,
) -> LayerData:
    """Return a layer of one number for each pixel. It is transparent where that is NaN."""
    array = placement.array(lambda indices: read(indices).astype(np.float32), np.float32)
    low, high = map(float, limits)
    settings |= {"contrast_limits": (low, high if high > low else low + 1), "rgb": False}
    return layer_of(placement, array, "image", **settings)


def colour_layer(
    placement: Placement,
    read: Callable[[Indices], tuple[NDArray[Any], NDArray[np.bool_]]],
    colouring: Colouring,
    **settings: Any,
) -> LayerData:
    """Return a layer of points in their colours. `read` also says which are in the domain."""

    def read_colours(indices: Indices) -> NDArray[np.uint8]:
        points, inside = read(indices)
        image = np.zeros((*inside.shape, 4), np.uint8)
        if inside.any():
            image[inside, :3], image[inside, 3] = colouring(points[inside]), 255
        return image

    array = placement.array(read_colours, np.uint8, channels=4)
    return layer_of(placement, array, "image", rgb=True, contrast_limits=(0, 255), **settings)


def layer_of(placement: Placement, array: Any, kind: str, **settings: Any) -> LayerData:
    data = placement.levels(array)
    return data, {"multiscale": data is not array, **placement.settings(), **settings}, kind
