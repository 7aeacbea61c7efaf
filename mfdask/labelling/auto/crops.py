"""A few small parts of a field, which stand for the whole of it while settings are tried."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.field import Field
from mfdask.engine.survey import Survey
from mfdask.features import Place
from mfdask.grid.boxes import Box, Shape, relative, widen
from mfdask.io.arrays.computing import read_from
from mfdask.manifolds.base import usable

# The points, or pairs of them, on which the noise and the spread of a field are measured.
POINTS = 8192
# The limits for all crops together: pixels, bytes of points, and distances to priors.
_MOST_PIXELS = 1 << 17
_MOST_BYTES = 24 << 20
_MOST_DISTANCES = 1 << 22
_FEWEST_PIXELS = 1 << 10
# For a field beyond these limits: the most crops, and the fewest pixels in each.
_MOST_CROPS = 8
_PIXELS_PER_CROP = 1 << 12
# Slices that are smaller than a crop make up for that by their number.
_MOST_SMALL_SLICES = 32


@dataclass(frozen=True)
class Crop:
    points: NDArray[Any]  # (*grid, *point)
    inside: NDArray[np.bool_]  # which pixels are in the domain
    known: NDArray[np.bool_]  # which of those are not missing
    box: Box  # in the field
    marks: NDArray[np.int16] | None  # the classes that a user drew, from 0; -1 elsewhere


def read_crops(field: Field, survey: Survey, prior_count: int) -> list[Crop]:
    """Return the whole field if it is small, and otherwise crops around sampled pixels.

    In a stack, each crop lies within one slice, and lacks the stack axes.
    """
    most = min(
        _MOST_PIXELS, _MOST_BYTES // field.features.point_bytes, _MOST_DISTANCES // prior_count
    )
    boxes = crop_boxes(
        field.shape,
        survey.indices,
        pixels=max(most, _FEWEST_PIXELS),
        halo=field.features.halo,
        stack_ndim=field.features.stack_ndim,
    )
    return [read_crop(field, box) for box in boxes]


def crop_boxes(
    shape: Shape, indices: NDArray[np.int64], *, pixels: int, halo: Shape, stack_ndim: int = 0
) -> list[Box]:
    """Return boxes of about `pixels` pixels in all, around some of the flat `indices`."""
    if math.prod(shape) <= 1.5 * pixels and not stack_ndim:
        return [tuple(slice(0, n) for n in shape)]
    count = min(max(pixels // _PIXELS_PER_CROP, 1), _MOST_CROPS)
    sides = sides_for((1,) * stack_ndim + shape[stack_ndim:], pixels // count)
    if stack_ndim:
        count = min(max(pixels // math.prod(sides.tolist()), count), _MOST_SMALL_SLICES)
    # The features of a texture are computed in the halo too, which in a volume outweighs the crop.
    with_halo = math.prod(np.minimum(sides + 2 * np.array(halo), shape).tolist())
    count = min(count, max(4 * pixels // with_halo, 1))
    centres = np.column_stack(np.unravel_index(indices, shape))
    boxes: list[Box] = []
    while len(centres) and len(boxes) < count:
        starts = np.clip(centres[0] - sides // 2, 0, shape - sides)
        # On a hexagonal grid, a crop must start with a row of the same kind as the field does.
        stops, starts = starts + sides, starts - starts % 2 * (sides > 1)
        boxes.append(tuple(map(slice, starts.tolist(), stops.tolist())))
        centres = centres[(np.abs(centres - centres[0]) > 0.75 * sides).any(axis=1)]
    return boxes


def sides_for(shape: Shape, pixels: float) -> NDArray[np.intp]:
    """Return the sides of the box of this size that is as near to a cube as the grid allows."""
    sides = np.ones(len(shape), np.intp)
    for done, axis in enumerate(np.argsort(shape, kind="stable").tolist()):
        sides[axis] = min(shape[axis], round(pixels ** (1 / (len(shape) - done))))
        pixels /= sides[axis]
    return sides


def read_crop(field: Field, box: Box) -> Crop:
    wide = widen(box, field.features.halo, field.shape)
    mask = None if field.mask is None else read_from(field.sources["mask"].parts, wide)
    values = read_from(field.sources["values"].parts, wide)
    points, inside = field.features(values, mask, Place(wide, field.shape))
    points, inside = np.ascontiguousarray(points[relative(box, wide)]), inside[relative(box, wide)]
    valid = usable(field.manifold, points.reshape(-1, *field.features.point_shape))
    only = (0,) * field.features.stack_ndim
    known = inside & valid.reshape(inside.shape)
    marks = None if field.marks is None else read_from(field.sources["marks"].parts, box)[only]
    return Crop(points[only], inside[only], known=known[only], box=box, marks=marks)


def neighbour_pairs(crops: list[Crop], most: int, lag: int = 1) -> NDArray[Any]:
    """Return up to about `most` pairs of valid points `lag` pixels apart, as (2, n, *point).

    They are spread evenly over the crops and the axes.
    """
    pairs = [np.empty((2, 0, *crops[0].points.shape[crops[0].known.ndim :]), crops[0].points.dtype)]
    for crop in crops:
        for axis in range(crop.known.ndim):
            known, points = np.moveaxis(crop.known, axis, 0), np.moveaxis(crop.points, axis, 0)
            first = np.argwhere(known[:-lag] & known[lag:])
            count = min(len(first), most // (len(crops) * crop.known.ndim))
            row, *rest = first[np.linspace(0, len(first) - 1, count).astype(np.intp)].T
            pairs.append(np.stack([points[(row, *rest)], points[(row + lag, *rest)]]))
    return np.concatenate(pairs, axis=1)


def some_points(crops: list[Crop], most: int) -> NDArray[Any]:
    """Return up to `most` valid points that are spread evenly over the crops."""
    parts = []
    for crop in crops:
        valid = np.argwhere(crop.known)
        count = min(len(valid), most // len(crops))
        chosen = valid[np.linspace(0, len(valid) - 1, count).astype(np.intp)]
        parts.append(crop.points[tuple(chosen.T)])
    return np.concatenate(parts)
