"""Reading scribbles: an image, or shapes, with which a user has marked pixels of each class."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, TypeVar

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError, warn
from mfdask.grid.boxes import Box, box_around, extent, overlap
from mfdask.io.arrays.blockwise import reduce_pixels
from mfdask.io.arrays.computing import on_boxes
from mfdask.io.arrays.region import box_of
from mfdask.io.nodata import nodata_of
from mfdask.io.scratch import opening_workers
from mfdask.io.shapes import is_geojson
from mfdask.jobs.overlays import Overlay, Target
from mfdask.labelling.brush_edges import class_of_each_code, colour_codes, hexadecimal
from mfdask.priors import MAX_PRIORS
from mfdask.storage import Location, zarr_stores
from mfdask.workers import using_workers

log = logging.getLogger(__name__)

_MAX_CLASSES = 255
# Soft brushes leave up to 254 shades of each colour.
_MAX_CODES = 4096
_NO_VALUE = -1.0
# Where 0 covers more than this many times all other marks, it is the background and no class.
_MOST_ZEROS = 10
# The most pixels in a box around marks.
_PIXELS_PER_BOX = 1 << 16

T = TypeVar("T")


@dataclass(frozen=True)
class Marks:
    """The classes that a user drew."""

    image: da.Array  # on the field's grid: each pixel's class from 0, or -1
    numbers: NDArray[np.int16]  # the user's number for each class
    pixels: NDArray[np.int64]  # how many pixels of the file each class has
    names: list[str] | None = None
    stored: list[Box] | None = None  # if the file is sparse, the only boxes that can have marks

    def boxes(self) -> list[Box]:
        """Return small boxes that hold all marks, and do not overlap."""
        found = [
            box for boxes in _on_stored(_boxes_of_marks, self.image, self.stored) for box in boxes
        ]
        return found or [(slice(0, 1),) * self.image.ndim]


def _boxes_of_marks(box: Box, classes: NDArray[np.int16]) -> list[Box]:
    marked = classes >= 0
    side = round(_PIXELS_PER_BOX ** (1 / max(sum(n > 1 for n in marked.shape), 1)))
    boxes = []
    for corner in product(*(range(0, n, side) for n in marked.shape)):
        found = np.argwhere(marked[tuple(slice(n, n + side) for n in corner)])
        if len(found):
            found += np.add(corner, [span.start for span in box])
            boxes.append(box_around(found))
    return boxes


def _on_stored(function: Callable[..., T], values: da.Array, stored: list[Box] | None) -> list[T]:
    """Call ``function(box, values)`` for the `stored` boxes, or for some that cover the array."""
    with using_workers(opening_workers()):
        return list(on_boxes(function, [values], boxes=stored))


def _stored_boxes(given: Any, overlay: Overlay) -> list[Box] | None:
    """Return the stored boxes of a Zarr array that is 0 elsewhere and lies on the field's grid."""
    if not isinstance(given, xr.DataArray):
        return None
    has_no_gaps = nodata_of(given) is None and "mask" not in given.coords
    is_plain = (
        given.attrs.get("format") in ("Zarr array", "Zarr")
        and has_no_gaps
        and given.dtype.kind in "iub"
    )
    path = given.encoding.get("mfdask_source")
    if not (path and is_plain and overlay.is_in_place and given.shape == overlay.file.shape):
        return None
    location = Location.of(path)
    for place in (location, location / given.name):
        # A group is no array, and a web server may list nothing.
        with suppress(OSError, ValueError, KeyError):
            array, boxes = zarr_stores.stored_boxes(place)
            is_sparse = array.shape == given.shape and not array.fill_value
            return boxes if is_sparse and boxes and 2 * len(boxes) < array.nchunks else None
    return None


def is_mostly_unmarked(values: da.Array) -> bool:
    """Return whether an array holds only whole numbers, of which most are 0, negative or NaN."""
    counts = np.sum(_on_stored(_count_unmarked, values, None), axis=0)
    return bool(counts[:2].max() > values.size / 2 and not counts[2])


def _count_unmarked(_: object, block: NDArray[Any]) -> list[int]:
    with np.errstate(invalid="ignore"):
        kinds = block == 0, (block == -1) | (block != block), block % 1 > 0
    return [int(np.count_nonzero(kind)) for kind in kinds]


def read_marks(given: Any, target: Target) -> Marks:
    """Read a GeoJSON file, or an image of numbers or of colours."""
    return _from_shapes(given, target) if is_geojson(given) else _from_image(given, target)


def in_region(marks: Marks) -> Marks:
    """Leave out the classes that have no mark in the region. The others keep their numbers."""
    counts = _counted(marks.image, marks.stored)
    kept = np.array([n for n in range(len(marks.numbers)) if counts[n]], np.intp)
    if not len(kept):
        raise InputError("no mark lies in the region; mark it too, or make a model with fit")
    if lost := np.delete(marks.numbers, kept).tolist():
        warn(
            f"the region has no mark of class {', '.join(map(str, lost))}, so it is labelled "
            "without; to use all marks, make a model with fit and give that as the priors"
        )
    look_up = partial(_look_up, codes=kept, classes=np.arange(len(kept)))
    return replace(
        marks,
        image=marks.image.map_blocks(look_up, meta=np.empty((0,) * marks.image.ndim, np.int16)),
        numbers=marks.numbers[kept],
        pixels=np.array([counts[n] for n in kept]),
        names=marks.names and [marks.names[n] for n in kept],
    )


def _from_image(given: Any, target: Target) -> Marks:
    overlay = Overlay.open(given, target, "the image", repeats=False)
    is_colour = overlay.values.shape[-1] > 1
    codes = reduce_pixels(_codes, overlay.values, dtype=float)
    stored = _stored_boxes(given, overlay)
    counts = _counted(codes, stored)
    absent = counts.pop(_NO_VALUE, 0)
    background: float | None = 0.0
    if is_colour:
        # If nothing is transparent, the commonest colour is the background.
        background = None if absent else max(sorted(counts), key=counts.__getitem__)
    elif 0 < counts[0] < min(absent, _MOST_ZEROS * (counts.total() - counts[0])):
        log.info("Most of the marks' image has no value, so 0 is a class.", extra={"once": True})
        background = None
    counts.pop(background, 0)  # type: ignore[arg-type]
    if not counts:
        raise InputError("no pixel is marked in these scribbles; mark some pixels of each class")
    class_of = {code: code for code in counts}
    if overlay.format and overlay.values.shape[-1] in (1, 3) and len(counts) <= _MAX_CODES:
        class_of = class_of_each_code(codes, counts, background, is_colour=is_colour)
    classes = np.unique(list(class_of.values()))
    too_large = not is_colour and classes[-1] > MAX_PRIORS
    if len(classes) > _MAX_CLASSES or (classes % 1).any() or too_large:
        raise InputError(
            f"scribbles can have at most {_MAX_CLASSES} classes, as colours or as whole numbers "
            f"up to {MAX_PRIORS} on a background of 0; draw on an empty layer, and do not save as "
            "JPEG"
        )
    marked = np.array(sorted(class_of))
    indices = np.searchsorted(classes, [class_of[code] for code in marked]).astype(np.int16)
    look_up = partial(_look_up, codes=marked, classes=indices)
    image = codes.map_blocks(look_up, meta=np.empty((0,) * codes.ndim, np.int16))
    # Colours are numbered from 1 in the order of their hexadecimal codes.
    numbers = np.arange(len(classes)) + 1 if is_colour else classes
    if overlay.format and overlay.values.shape[-1] == 3:
        _log_classes(map(hexadecimal, classes))
    pixels = np.bincount(indices, [counts[code] for code in marked]).astype(np.int64)
    if stored and overlay.part:
        region = box_of(target.region, overlay.target.grid.sizes)
        stored = [box for each in stored if min(extent(box := overlap(region, each)[0])) > 0]
    return Marks(overlay.placed(image, fill=-1), numbers.astype(np.int16), pixels, stored=stored)


def _from_shapes(path: Any, target: Target) -> Marks:
    shapes = target.shapes(path, classes=True)
    if len(shapes.numbers) > _MAX_CLASSES:
        raise InputError(f"there can be at most {_MAX_CLASSES} classes, not {len(shapes.numbers)}")
    counts = _counted(shapes.image)
    pixels = np.array([max(counts[n], 1) for n in range(len(shapes.numbers))])
    if shapes.names:
        _log_classes(shapes.names)
    return Marks(shapes.image, np.array(shapes.numbers, np.int16), pixels, shapes.names)


def _log_classes(names: Iterable[str]) -> None:
    listed = ", ".join(f"{number} {name}" for number, name in enumerate(names, 1))
    log.info(f"The classes are {listed}.", extra={"once": True})


def _codes(block: NDArray[Any], axis: Any) -> NDArray[Any]:
    """Return one number for each pixel."""
    codes = colour_codes(block)
    return np.where(codes >= 0, codes, _NO_VALUE)


def _counted(codes: da.Array, stored: list[Box] | None = None) -> Counter[float]:
    counts: Counter[float] = Counter()
    for in_box in _on_stored(_count_codes, codes, stored):
        counts.update(in_box)
    return counts


def _count_codes(_: object, block: NDArray[Any]) -> dict[float, int]:
    """Return how often each code occurs in a block."""
    codes, counts = np.unique(block, return_counts=True)
    # A few codes more than the limit are enough to have the image refused.
    return dict(zip(codes[: _MAX_CODES + 3].tolist(), counts.tolist(), strict=False))


def _look_up(block: NDArray[Any], codes: NDArray[Any], classes: NDArray[Any]) -> NDArray[np.int16]:
    places = np.minimum(np.searchsorted(codes, block), len(codes) - 1)
    return np.where(codes[places] == block, classes[places], -1).astype(np.int16)
