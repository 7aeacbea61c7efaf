"""Which part of a grid a picture shows, if the mask or the marks fill only some of it."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.grid.boxes import Box, extent, intersection
from mfdask.io.arrays.lazy import count_boxes, nth_box
from mfdask.io.arrays.region import Region, box_of

# Of a larger grid, random chunks with this many pixels in all show where the mask is.
_MOST_PIXELS_READ = 2**24
# An axis is drawn whole unless the mask fills less than this share of it.
_LEAST_SHARE = 0.5

# This returns which pixels of a box count.
Reader = Callable[[Box], NDArray[np.bool_]]


@dataclass(frozen=True)
class Focus:
    """The part of each dimension that is drawn, and the index at which it is sliced."""

    window: Region = field(default_factory=dict)
    centre: Mapping[str, int] = field(default_factory=dict)
    marked: Sequence[tuple[int, ...]] = ()  # the indices of a stack's images that have marks

    def span(self, dim: str, size: int) -> range:
        return range(size)[self.window.get(dim, slice(None))]

    def index(self, dim: str, size: int) -> int:
        span = self.span(dim, size)
        return self.centre.get(dim, span[len(span) // 2])


def on_mask(read: Reader, sizes: Mapping[str, int], sides: Sequence[int], region: Region) -> Focus:
    """Return a focus on the middle of the mask, which is read in chunks with these `sides`."""
    whole = box_of(region, sizes)
    count = math.prod(count_boxes(extent(whole), sides))
    most = max(_MOST_PIXELS_READ // math.prod(sides), 1)
    numbers = np.random.default_rng(0).choice(count, min(count, most), replace=False)
    boxes = (_shifted(nth_box(number, extent(whole), sides), whole) for number in numbers)
    window, centre = dict(region), {}
    for (dim, size), counts in zip(sizes.items(), _counts(read, boxes, sizes), strict=True):
        if not len(filled := np.flatnonzero(counts)):
            continue
        first, stop = int(filled[0]), int(filled[-1]) + 1
        # The median, unlike the mean, is a slice that has some of the mask.
        centre[dim] = int(np.searchsorted(np.cumsum(counts), counts.sum() / 2, "right"))
        if count <= most and dim not in region and stop - first < _LEAST_SHARE * size:
            margin = (stop - first) // 8 + 2
            window[dim] = slice(max(first - margin, 0), min(stop + margin, size))
    return Focus(window, centre)


def on_marks(
    read: Reader, boxes: Iterable[Box], sizes: Mapping[str, int], region: Region, *, stacked: int
) -> Focus:
    """Return a focus on the slices that have most marks. These lie in `boxes`.

    `stacked` is the number of dimensions in front that count separate images.
    """
    whole = box_of(region, sizes)
    shared = [part for box in boxes if min(extent(part := intersection(whole, box))) > 0]
    pairs = zip(sizes, _counts(read, shared, sizes), strict=True)
    centre = {dim: int(each.argmax()) for dim, each in pairs if each.any()}
    marked: set[tuple[int, ...]] = set()
    for box in shared if stacked else ():
        found = np.argwhere(read(box).any(axis=tuple(range(stacked, len(box)))))
        marked.update(map(tuple, np.add(found, [span.start for span in box[:stacked]]).tolist()))
    return Focus(region, centre, sorted(marked))


def _shifted(box: Box, origin: Box) -> Box:
    pairs = zip(box, origin, strict=True)
    return tuple(slice(span.start + by.start, span.stop + by.start) for span, by in pairs)


def _counts(read: Reader, boxes: Iterable[Box], sizes: Mapping[str, int]) -> list[NDArray[Any]]:
    """Return for each axis how many pixels count at each of its indices."""
    counts = [np.zeros(size, np.int64) for size in sizes.values()]
    for box in boxes:
        flags = read(box)
        for axis, span in enumerate(box):
            counts[axis][span] += flags.sum(axis=tuple(set(range(len(box))) - {axis}))
    return counts
