"""The length or area of grain boundaries without their staircase.

Each pixel side counts with its projection onto the boundary, and such projections add up to the
true size of any flat boundary. To find the boundary's direction, it is followed for a few sides
both ways, up to a junction at most. In a volume, that is done in each plane of pixels that cuts the
side. Following the boundary keeps the two sides of a thin twin apart.

A grain's *rim*, towards empty pixels and the outside of the grid, is measured in the same way.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper, kernel
from mfdask.grain_finding.measures import MapGeometry
from mfdask.grid.boxes import Box, in_3d
from mfdask.grid.lattice import PixelLattice

# The weight of a side in the boundary's direction, by how many sides away it is. A side's own
# weight draws the direction towards it, so a higher one would lengthen boundaries, and a lower one
# shorten them.
_WEIGHTS = np.array([7.5, 7.0, 6.0, 5.0, 4.0, 3.0, 2.0, 1.0])
# How far the pixels that are looked at lie from a chunk.
HALO = len(_WEIGHTS)
# Sizes are summed as integers, so that no sum depends on the chunks. This is the largest side.
_FULL_SIDE = 2**20
_HEXAGONAL_ROW_STEP = math.sqrt(3) / 2
_MOST_PLANES = 3
# What lies beyond the grid along z, y and x. The numbers differ so that its corners stay sharp.
_OUTSIDE = (-4, -3, -2)
# The cosines of the multiples of 30°.
_COSINES = np.round(np.cos(np.arange(12) * np.pi / 6), 12)


class _Sides(NamedTuple):
    """The sides that a pixel shares with later pixels, and the planes that cut them.

    Vectors are (z, y, x) in steps. A *ring* has the four or six neighbours of a pixel in one plane,
    in turn. It begins with the neighbour beyond the side.
    """

    normals: NDArray[np.float64]  # (side, axis)
    areas: NDArray[np.float64]  # (side,)
    ring_sizes: NDArray[np.intp]  # (side, plane), with 0 for no plane
    rings: NDArray[Any]  # (side, plane, neighbour, axis) as offsets, or flat without the axis
    tangents: NDArray[np.float64]  # (side, plane, axis), scaled by the plane's weight


def _ring(normal: NDArray[Any], tangent: NDArray[Any], size: int) -> NDArray[np.float64]:
    angles = 2 * np.pi * np.arange(6)[:, None] / size
    return np.asarray(np.cos(angles) * normal + np.sin(angles) * tangent)


@lru_cache
def _sides_of(ndim: int, hexagonal: str | None) -> _Sides:
    lattice = PixelLattice((2,) * ndim, hexagonal)
    normals = np.array([in_3d(tuple(vector), 0) for vector in lattice.faces.vectors], np.float64)
    count, up = len(normals), np.array([1.0, 0, 0])
    sides = _Sides(
        normals=normals.reshape(count, 3),
        areas=np.ones(count),
        ring_sizes=np.zeros((count, _MOST_PLANES), np.intp),
        rings=np.zeros((count, _MOST_PLANES, 6, 3), np.intp),
        tangents=np.zeros((count, _MOST_PLANES, 3)),
    )
    for n, normal in enumerate(normals):
        others = [vector for vector in normals if abs(vector @ normal) < 1e-6]
        planes = [(tangent, 4, 1.0) for tangent in others]
        if lattice.hexagonal and normal @ up:
            # Three directions at 60° count each slope one and a half times.
            planes = [(tangent, 4, 2 / 3) for tangent in others]
            sides.areas[n] = _HEXAGONAL_ROW_STEP
        elif lattice.hexagonal:
            planes.append((np.cross(up, normal), 6, 1.0))
            sides.areas[n] = 1 / math.sqrt(3)
        for p, (tangent, size, weight) in enumerate(planes):
            sides.ring_sizes[n, p] = size
            sides.rings[n, p] = np.rint(_ring(normal, tangent, size) * _offsets_per_step(lattice))
            sides.tangents[n, p] = weight * tangent
    return sides


def _stretch(geometry: MapGeometry) -> NDArray[np.float64]:
    """Return the true size of a side that is one step wide and faces z, y or x."""
    steps = np.abs(in_3d(geometry.steps[-len(geometry.axes) :], 1))  # type: ignore[arg-type]
    if geometry.lattice.hexagonal:
        steps = steps / [1, _HEXAGONAL_ROW_STEP, 1]
    stretch = np.prod(steps) / steps
    stretch[0] *= len(geometry.axes) == 3
    return np.asarray(stretch)


def smooth_unit(geometry: MapGeometry) -> float:
    """Return the length or area that `smooth_sizes` counts in."""
    return float(_stretch(geometry).max()) / _FULL_SIDE


def smooth_sizes(
    geometry: MapGeometry,
    grains: NDArray[np.int32],
    *,
    box: Box,
    core: Box,
    grain_sizes: NDArray[np.int64],
) -> tuple[NDArray[np.int32], NDArray[np.int64]]:
    """Return the pairs of grains that share a side of a pixel of `core`, and each one's size.

    `grains` covers `box`, which is `core` with `HALO`. It has indices into `grain_sizes`, or −1.
    Each pair has the lower index first, and that is −1 for a rim.
    """
    lattice = geometry.lattice
    grains = grains.reshape(in_3d(grains.shape, 1))
    margins = np.array([len(geometry.axes) == 3, 1, 1]) * (HALO + 1)
    # The shifted rows of a hexagonal scan may end with an empty pixel, which is no corner.
    outside = (*_OUTSIDE[:2], -1) if lattice.hexagonal else _OUTSIDE
    padded = np.pad(grains, margins[:, None], constant_values=np.array(outside)[:, None])
    corner = np.subtract(in_3d(tuple(s.start for s in box), 0), margins)
    # A side belongs to the earlier of its two pixels, which may lie just outside the grid.
    z, y, x = (
        np.arange(s.start - (m > 0 and s.start == 0), s.stop + (m > 0 and s.stop == n)) - start
        for s, n, m, start in zip(
            (slice(0, 1), *core)[-3:],
            in_3d(lattice.shape, 1),
            margins.tolist(),
            corner,
            strict=True,
        )
    )
    shifts = np.zeros(len(y), np.intp)
    if lattice.hexagonal:
        padded, x = padded.repeat(2, axis=2), 2 * x
        shifts += lattice.shifted(y + corner[1])
    strides = np.array(padded.strides) // padded.itemsize
    sides = _sides_of(len(geometry.axes), lattice.hexagonal)
    found = np.empty((2, len(z) * len(y) * len(x) * len(sides.areas)), np.int64)
    count = _measure_sides(
        padded.ravel(),
        row_starts=(z[:, None] * strides[0] + y * strides[1] + shifts).ravel(),
        columns=x,
        steps=np.rint(sides.normals * _offsets_per_step(lattice)).astype(np.intp) @ strides,
        sides=sides._replace(rings=sides.rings @ strides),
        stretch=_stretch(geometry) / smooth_unit(geometry),
        grain_sizes=grain_sizes,
        found=found,
    )
    keys, sizes = found[:, :count]
    order = np.argsort(keys)
    keys, sizes = keys[order], sizes[order]
    starts = np.flatnonzero(np.diff(keys, prepend=keys[:1] - 1))
    pairs = np.column_stack(np.divmod(keys[starts], max(len(grain_sizes), 1))).astype(np.int32)
    return pairs, np.add.reduceat(sizes, starts)


def _offsets_per_step(lattice: PixelLattice) -> list[float]:
    """Return the array offsets of a step along z, y and x. Hexagonal rows count half steps."""
    return [1, 1 / _HEXAGONAL_ROW_STEP, 2] if lattice.hexagonal else [1, 1, 1]


@helper
def _slope(grains: Any, start: int, ring: Any, size: int, is_smaller: bool) -> float:
    """Return the tangent of the angle by which the boundary's normal leans along the ring.

    Where the two grains meet as on a chessboard, the smaller one stays connected.
    """
    own, other = grains[start], grains[start + ring[0]]
    along, across = _WEIGHTS[0], 0.0
    for sense in (1, size - 1):
        i, k = start, 0
        for distance in range(1, HALO):
            outwards = k + sense - size * (k + sense >= size)
            inwards = k - sense + size * (k < sense)
            ahead = i + ring[outwards]
            beyond = ahead + ring[k] if size == 4 else ahead
            a, b = grains[ahead], grains[beyond]
            if b == own and (a == own or (a == other and is_smaller)):
                i, k = beyond, inwards
            elif a == own and b == other:
                i = ahead
            elif a == other and (b == own or b == other):  # noqa: SIM109
                k = outwards
            else:
                break
            twelfths = 2 * k if size == 6 else 3 * k
            along += _WEIGHTS[distance] * _COSINES[twelfths]
            across += _WEIGHTS[distance] * _COSINES[twelfths - 3]
    # Around an island of a few pixels, both ways lead behind the side, and it leans neither way.
    return across / along if along > 0 or across == 0 else math.inf


@kernel
def _measure_sides(
    grains: Any,
    row_starts: Any,
    columns: Any,
    steps: Any,
    sides: _Sides,
    stretch: Any,
    grain_sizes: Any,
    found: Any,
) -> int:
    """Write the key of the pair and the size for each side between two grains, and count them."""
    count = 0
    for row_start in row_starts:
        for column in columns:
            i = row_start + column
            own = grains[np.uintp(i)]
            for n in range(len(steps)):
                other = grains[np.uintp(i + steps[n])]
                if own == other:
                    continue
                low, high = (own, other) if own < other else (other, own)
                if high < 0:
                    continue
                smaller = low if low >= 0 and grain_sizes[low] <= grain_sizes[high] else high
                z, y, x = sides.normals[n, 0], sides.normals[n, 1], sides.normals[n, 2]
                for p in range(_MOST_PLANES):
                    ring_size = sides.ring_sizes[n, p]
                    if ring_size:
                        slope = _slope(grains, i, sides.rings[n, p], ring_size, own == smaller)
                        z += slope * sides.tangents[n, p, 0]
                        y += slope * sides.tangents[n, p, 1]
                        x += slope * sides.tangents[n, p, 2]
                # This vector has the length 1 along the side's normal. Dividing by its squared
                # length makes it a unit vector, and then projects the side.
                a, b, c = z * stretch[0], y * stretch[1], x * stretch[2]
                size = sides.areas[n] * math.sqrt(a * a + b * b + c * c) / (z * z + y * y + x * x)
                key = (low if low >= 0 else -1) * len(grain_sizes) + high
                if not count or found[0, count - 1] != key:
                    found[0, count], found[1, count] = key, 0
                    count += 1
                if size > 0:
                    found[1, count - 1] += np.int64(size + 0.5)
    return count
