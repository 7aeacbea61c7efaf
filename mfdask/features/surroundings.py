"""Numbers that describe each pixel's surroundings at several scales.

Each *level* smooths the one before it with the weights 1/4, 1/2, 1/4, at twice the step. So a level
costs three terms for each axis, however wide it is. The levels are near Gaussians of σ = 0.7, 1.6,
3.2, 6.5, 13 and 26 pixels. Stored models depend on every number here.

A block is held flat, so that a neighbour is a fixed offset away. A *run* is 16 pixels in a row.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.elementary import log, polynomial
from mfdask.compiled.jit import helper, kernel
from mfdask.compiled.lanes import (
    LANES,
    aligned_empty,
    fma,
    full,
    load,
    maximum,
    minimum,
    sqrt,
    store,
    where,
)
from mfdask.grid.boxes import Shape

# The first channels vary most. They also get their contrast and their local variance.
_MAIN_CHANNELS = 3
# Channels have the variance 1. Less local variance than this is taken for none.
_FLAT = 1e-4
# In the planes of extremes, this stands for a pixel that is not known.
_UNKNOWN = -1e30
# cos(2/3 arccos(s)) for s from 0 to 1, within 1e-5. It gives the roots of a cubic.
_LARGEST_ROOT = (0.5000093, 0.5768497, -0.1066712, 0.038628, -0.008823)


@dataclass(frozen=True)
class Surroundings:
    """The levels at which some channels are described.

    A description has the channels' values. For each level there follow their means, and for the
    main channels the value less the mean and the log variance. The rest is of the first channel:
    the log roughness, the greatest and the least value, the size of the gradient, and the Hessian's
    largest and least eigenvalue and trace. From the second level on, the structure tensor of the
    level before adds its largest and least log eigenvalue.
    """

    steps: NDArray[np.int64]  # (levels, axes); 0 where a level leaves an axis alone
    channels: int

    @property
    def radius(self) -> Shape:
        """How many pixels on each side a description depends on."""
        return tuple((self.steps.sum(axis=0) + self.steps.max(axis=0, initial=0)).tolist())

    def size(self, levels: int | None = None) -> int:
        """Return the length of a description, or of its part up to a level."""
        levels = len(self.steps) if levels is None else min(levels, len(self.steps))
        return self.channels + levels * (self.channels + 2 * self._main + 9) - 2 * (levels > 0)

    @property
    def _main(self) -> int:
        return min(self.channels, _MAIN_CHANNELS)

    def bytes_per_pixel(self, shape: Shape) -> int:
        """Return the memory for each pixel of a block, with its padding, in such a grid."""
        planes = (len(self.steps) + 1) * (self.channels + self._main + 3) + self.channels + 4
        padding = math.prod(1 + 2 * r / n for r, n in zip(self.radius, shape, strict=True))
        return math.ceil(4 * planes * padding)

    def pyramid(self, values: NDArray[np.float32], known: NDArray[np.bool_]) -> "Pyramid":
        """Smooth a block of shape (channels, *grid), which is padded by `radius` and 0 if unknown.

        Only known pixels count in a mean.
        """
        count, channels, main = known.size, self.channels, self._main
        strides = [math.prod(known.shape[axis + 1 :]) for axis in range(known.ndim)]
        offsets = np.zeros((len(self.steps), 3), np.int64)
        offsets[:, : known.ndim] = -np.sort(-self.steps * strides, axis=1)
        planes = aligned_empty((len(offsets) + 1, channels + main + 3, count + LANES), np.float32)
        planes[..., count:] = 0
        first, rough = planes[0, :, :count], channels + main
        first[:channels] = values.reshape(channels, count)
        if not len(offsets):
            return Pyramid(self, planes, offsets)
        np.square(first[:main], out=first[channels:rough])
        spare = np.empty(count, np.float32)
        # Where all pixels are known, the weights stay exactly 1, so omitting them changes no bit.
        weights = None if known.all() else known.ravel().astype(np.float32)

        def widened(source: Any, level: int, target: Any, *, is_extreme: bool = False) -> Any:
            along = [offset for offset in offsets[level].tolist() if offset]
            for n, offset in enumerate(along):
                into = target if (len(along) - n) % 2 else spare
                _widen(source, offset, is_extreme, into)
                source = into
            return target

        def totals(source: Any, level: int) -> Any:
            return np.maximum(widened(source, level, np.empty_like(spare)), np.float32(1e-30))

        mean = widened(first[0], 0, first[-2])
        if weights is not None:
            mean /= totals(weights, 0)
        np.abs(first[0] - mean, out=first[rough])
        np.negative(mean, out=first[-1])
        if weights is not None:
            first[rough] *= weights
            first[-2:, ~known.ravel()] = _UNKNOWN
        for level, n in np.ndindex(len(offsets), len(first)):
            source, target = planes[level : level + 2, n, :count]
            widened(source, level, target, is_extreme=n > rough)
        for level in range(len(offsets) if weights is not None else 0):
            weights = totals(weights, level)
            planes[level + 1, :-2, :count] /= weights
        return Pyramid(self, planes, offsets)


@dataclass(frozen=True)
class Pyramid:
    """A padded block at all levels."""

    surroundings: Surroundings
    # (levels + 1, planes, pixels): the channels, the main ones' squares, the roughness, and
    # the greatest of the first channel and of its negative
    planes: NDArray[np.float32]
    offsets: NDArray[np.int64]  # (levels, 3): the flat offset of a step along each axis; 0 last

    def describe(self, starts: NDArray[np.int64]) -> NDArray[np.float32]:
        """Return the descriptions of the runs at these flat indices, as (runs, size, 16)."""
        result = aligned_empty((len(starts), self.surroundings.size(), LANES), np.float32)
        _describe(self.planes, self.offsets, self.surroundings.channels, starts, result)
        return result


@kernel
def _widen(source: Any, offset: int, is_extreme: bool, target: Any) -> None:
    """Smooth along one axis, or take the greatest of three.

    What this mixes up at the ends of rows stays within the padding.
    """
    count = max(len(source) - 2 * offset, 0)
    before, middle, behind = source[:count], source[offset:], source[2 * offset :]
    inner = target[offset:]
    if is_extreme:
        for i in range(count):
            side = before[i] if before[i] > behind[i] else behind[i]
            inner[i] = side if side > middle[i] else middle[i]
    else:
        for i in range(count):
            inner[i] = (before[i] + behind[i]) * np.float32(0.25) + middle[i] * np.float32(0.5)
    for i in range(min(offset, len(target))):
        target[i] = target[len(target) - 1 - i] = 0


@kernel
def _describe(planes: Any, offsets: Any, channels: int, starts: Any, result: Any) -> None:
    _, depth, pitch = planes.shape
    main = depth - channels - 3
    to = 0
    for start in starts:
        for c in range(channels):
            store(result, to, load(planes, c * pitch + start))
            to += LANES
        for level in range(len(offsets)):
            at = (level + 1) * depth * pitch + start
            for c in range(channels):
                store(result, to, load(planes, at + c * pitch))
                to += LANES
            for c in range(main):
                mean = load(planes, at + c * pitch)
                variance = load(planes, at + (channels + c) * pitch) - mean * mean
                store(result, to, load(planes, c * pitch + start) - mean)
                store(result, to + LANES, log(maximum(variance, 0.0) + _FLAT))
                to += 2 * LANES
            store(result, to, log(load(planes, at + (depth - 3) * pitch) + math.sqrt(_FLAT)))
            store(result, to + LANES, load(planes, at + (depth - 2) * pitch))
            store(result, to + 2 * LANES, 0.0 - load(planes, at + (depth - 1) * pitch))
            _derivatives(planes, at, offsets[level], result, to + 3 * LANES)
            to += 7 * LANES
            if level:
                flags = (depth - 1) * pitch + start
                largest, least = _structure(planes, at - depth * pitch, flags, offsets[level - 1 :])
                store(result, to, log(maximum(largest, 0.0) + _FLAT))
                store(result, to + LANES, log(maximum(least, 0.0) + _FLAT))
                to += 2 * LANES


@helper
def _along(planes: Any, at: int, a: int) -> tuple[Any, Any]:
    """Return the first and the second difference. Both are 0 for the offset 0."""
    ahead, behind = load(planes, at + a), load(planes, at - a)
    return (ahead - behind) * 0.5, (ahead + behind) - load(planes, at) * 2.0


@helper
def _across(planes: Any, at: int, a: int, b: int) -> Any:
    rising = load(planes, at + a + b) + load(planes, at - a - b)
    return (rising - (load(planes, at + a - b) + load(planes, at - a + b))) * 0.25


@helper
def _derivatives(planes: Any, at: int, offsets: Any, result: Any, to: int) -> None:
    """Store the gradient's size, and the Hessian's largest and least eigenvalue and its trace."""
    a, b, c = offsets[0], offsets[1], offsets[2]
    da, aa = _along(planes, at, a)
    db, bb = _along(planes, at, b)
    dc, cc = _along(planes, at, c)
    ab, ac, bc = _across(planes, at, a, b), _across(planes, at, a, c), _across(planes, at, b, c)
    largest, least = _outer_eigenvalues(aa, bb, cc, ab, ac, bc, c > 0)
    store(result, to, sqrt(da * da + db * db + dc * dc))
    store(result, to + LANES, largest)
    store(result, to + 2 * LANES, least)
    store(result, to + 3 * LANES, aa + bb + cc)


@helper
def _structure(planes: Any, at: int, flags: int, offsets: Any) -> tuple[Any, Any]:
    """Return the largest and least eigenvalue of the mean outer product of nearby gradients.

    The gradients have the first row of `offsets`, and the mean the second. It leaves out the pixels
    that are `_UNKNOWN` in the plane at `flags`.
    """
    a, b, c = offsets[0, 0], offsets[0, 1], offsets[0, 2]
    total = aa = bb = cc = ab = ac = bc = full(planes, 0.0)
    for n in range(27 if offsets[1, 2] else 9):
        i, j, k = n % 3 - 1, n // 3 % 3 - 1, n // 9 - 1 if offsets[1, 2] else 0
        shift = i * offsets[1, 0] + j * offsets[1, 1] + k * offsets[1, 2]
        is_known = load(planes, flags + shift) > _UNKNOWN / 2
        weight = where(is_known, full(planes, (2 - i * i) * (2 - j * j) * (2 - k * k)), 0.0)
        da, db = _along(planes, at + shift, a)[0], _along(planes, at + shift, b)[0]
        dc = _along(planes, at + shift, c)[0]
        wa, wb, total = weight * da, weight * db, total + weight
        aa, bb, cc = fma(wa, da, aa), fma(wb, db, bb), fma(weight * dc, dc, cc)
        ab, ac, bc = fma(wa, db, ab), fma(wa, dc, ac), fma(wb, dc, bc)
    largest, least = _outer_eigenvalues(aa, bb, cc, ab, ac, bc, c > 0)
    total = maximum(total, 1.0)
    return largest / total, least / total


@helper
def _outer_eigenvalues(
    aa: Any, bb: Any, cc: Any, ab: Any, ac: Any, bc: Any, is_volume: bool
) -> tuple[Any, Any]:
    """Return the largest and the least eigenvalue of a symmetric matrix of two or three rows."""
    if not is_volume:
        middle, spread = (aa + bb) * 0.5, sqrt((aa - bb) * (aa - bb) * 0.25 + ab * ab)
        return middle + spread, middle - spread
    middle = (aa + bb + cc) * (1 / 3)
    aa, bb, cc = aa - middle, bb - middle, cc - middle
    spread = sqrt((aa * aa + bb * bb + cc * cc + (ab * ab + ac * ac + bc * bc) * 2.0) * (2 / 3))
    minors = aa * (bb * cc - bc * bc) - ab * (ab * cc - bc * ac) + ac * (ab * bc - bb * ac)
    skew = minimum(maximum(minors * 2.0 / (spread * spread * spread + 1e-30), -0.5), 0.5)
    above = spread * polynomial(sqrt(0.5 + skew), _LARGEST_ROOT)
    return middle + above, middle - spread * polynomial(sqrt(0.5 - skew), _LARGEST_ROOT)
