"""The scene: the field or result that is drawn, and its values on the slices that are shown."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.features import TENSOR_MANIFOLDS, Features
from mfdask.io.arrays.lazy import lazy_values
from mfdask.io.arrays.region import Region, box_of, cut_values
from mfdask.io.nodata import nodata_of
from mfdask.io.results import kind_of, region_count
from mfdask.plot.choose_colouring import colouring_for
from mfdask.plot.colouring import WHITE, Colouring
from mfdask.plot.layout import Panel, Rows
from mfdask.plot.maps import GRAIN_BOUNDARY, Outline
from mfdask.plot.marks import DrawnMarks
from mfdask.plot.palette import distinct_colours
from mfdask.plot.report_parts import Report
from mfdask.plot.slices import GridSlice

# The columns that show the microstructure as a grey image, with the preferred one first.
CONTRASTS = {"bc": "band contrast", "iq": "image quality"}

Images = list[NDArray[np.uint8]]
# A view takes the scene that offers it.
Views = dict[str, Callable[[Any], Rows]]


@dataclass(frozen=True)
class InputSlice:
    """The field on one slice."""

    points: NDArray[Any]  # (rows, columns, *point)
    inside: NDArray[np.bool_]  # which pixels are in the domain


@dataclass(frozen=True)
class Scene:
    """A field. The lists have an entry for each slice, and are read when a view needs them."""

    kind: str  # the name of the manifold
    attrs: Mapping[str, Any]  # the field's attributes, which mfdask.io describes
    slices: list[GridSlice]
    field: xr.DataArray | None  # A result may be without its input.
    direction: str  # the specimen direction for inverse pole figure colours
    # The part that the user has asked for.
    region: Region = dataclasses.field(default_factory=dict, kw_only=True)
    marks: DrawnMarks | None = dataclasses.field(default=None, kw_only=True)

    def in_region(self, array: xr.DataArray | xr.Variable) -> da.Array:
        """Return the region's part of an array on the grid."""
        return cut_values(lazy_values(array), box_of(self.region, array.sizes))

    @property
    def contrast(self) -> str | None:
        """The name of the field's column of band contrast or image quality, if it has one."""
        if self.field is None or self.kind != "orientation":
            return None
        grid, coords = set(self.field.dims[:-1]), self.field.coords
        return next((n for n in CONTRASTS if n in coords and set(coords[n].dims) == grid), None)

    def mask(self, n: int) -> NDArray[Any] | None:
        """Return the domain on the slice with this number, if the field has a mask."""
        assert self.field is not None
        return self.slices[n].read(self.field["mask"]) if "mask" in self.field.coords else None

    @cached_property
    def input_slices(self) -> list[InputSlice]:
        """The field's points, scaled as the filter scales them."""
        assert self.field is not None
        input_slices = []
        for n, grid_slice in enumerate(self.slices):
            stored = grid_slice.read(self.field)
            features = Features(
                2,
                stored.shape[2:],
                stored.dtype,
                zero_is_outside=self.kind in TENSOR_MANIFOLDS,
                nodata=nodata_of(self.field),
            )
            input_slices.append(InputSlice(*features(stored, self.mask(n))))
        return input_slices

    @cached_property
    def colouring(self) -> Colouring:
        """The colouring of the field."""
        is_read = self.kind != "orientation"
        sample, dtype = self.sample() if is_read else (np.empty((0, 5)), np.dtype("f4"))
        return colouring_for(self.kind, self.attrs, sample, dtype=dtype, direction=self.direction)

    def sample(self) -> tuple[NDArray[Any], np.dtype[Any]]:
        """Return the points that decide the range of the colours, and their stored type."""
        assert self.field is not None
        sample = np.concatenate([each.points[each.inside] for each in self.input_slices])
        return sample if len(sample) else self.input_slices[0].points[0], self.field.dtype

    def coloured(self, points: NDArray[Any], inside: NDArray[Any]) -> NDArray[np.uint8]:
        """Return the image of one slice's points, in the field's colouring."""
        image = np.full((*inside.shape, 3), self.colouring.masked_colour, np.uint8)
        if inside.any():
            image[inside] = self.colouring(points[inside])
        return image

    def input_images(self) -> Images:
        return [self.coloured(each.points, each.inside) for each in self.input_slices]

    def with_colouring_name(self, title: str) -> str:
        return f"{title}: {self.colouring.name}" if self.colouring.name else title


@dataclass(frozen=True)
class ResultScene(Scene):
    """A result, perhaps with its input. A product's subclass adds what is its own."""

    result: xr.Dataset

    def own_views(self) -> Views:
        """Return the views that are added to the usual ones, or that take their place."""
        return {}

    def report(self) -> Report:
        """Return what the report says besides the result's picture and its parameters."""
        return Report()

    def read(self, name: str) -> list[NDArray[Any]]:
        """Return a map of the result on each slice."""
        return [each.read(self.result[name]) for each in self.slices]

    @cached_property
    def regions(self) -> list[NDArray[Any]]:
        """Each pixel's region, from 0, or -1 for none."""
        return self.read(kind_of(self.result).ids)

    def count(self) -> int:
        """Return the number of regions that have pixels."""
        return region_count(self.result)

    def count_text(self) -> str:
        """Return a text such as "12 labels"."""
        count, noun = self.count(), kind_of(self.result).numbered_dim or "label"
        text = f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
        return f"Part of {text}" if self.region else text

    def outlines(self) -> list[list[Outline]]:
        """Return the outlines of the regions on each slice. Only orientations get any."""
        return [[(each, GRAIN_BOUNDARY)] * (self.kind == "orientation") for each in self.regions]

    def result_images(self) -> tuple[str, Images]:
        """Return the title and the images of the view `result`."""
        return self.count_text(), distinct_images(self.regions)

    def overlay_keys(self, width: float) -> list[Panel]:
        """Return the key of the regions in their distinct colours."""
        return []

    def result_keys(self, width: float, *, with_input: bool) -> list[Panel]:
        """Return the keys of the view `result`, or with the input those of `compare`."""
        return self.colouring.keys() if with_input else []

    def result_phases(self) -> list[NDArray[Any]]:
        """Return the phase of each pixel of a map of orientations, from 1, or -1 for none."""
        return [np.full(each.shape, -1) for each in self.regions]


def distinct_images(numbers: list[NDArray[Any]]) -> Images:
    """Return images in which each number has a colour of its own, and -1 is white."""
    images = [distinct_colours(each) for each in numbers]
    for image, each in zip(images, numbers, strict=True):
        image[each < 0] = WHITE
    return images
