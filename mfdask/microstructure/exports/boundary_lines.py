"""Smooth lines along the boundaries in a block of a map, on a square or a hexagonal grid.

A line starts as the sides of the pixels. Each corner on it is then moved towards its neighbours,
but never so far that a pixel's centre changes sides, so lines do not cross. Corners where three
regions meet stay in place, and so does the edge of the map.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import kernel

# The regions that are not grains.
EMPTY, OUTSIDE = -1, -2
# The sides of a hexagon are shorter, so the same smoothness takes more passes.
_PASSES = {"square": 6, "hexagonal": 10}
# The distance in steps within which pixels decide a corner's place.
HALO = 14
# The units in a step (down, across) that give corners whole coordinates.
_UNITS = {"square": (2, 2), "hexagonal": (3, 2)}
# For each side that a pixel shares with a later one: the rows and the half steps to that
# neighbour, and the side's two corners, in clockwise order around the pixel.
_SIDES = {
    "square": [((0, 2), (-1, 1), (1, 1)), ((1, 0), (1, 1), (1, -1))],
    "hexagonal": [
        ((0, 2), (-1, 1), (1, 1)),
        ((1, 1), (1, 1), (2, 0)),
        ((1, -1), (2, 0), (1, -1)),
    ],
}
# The centres of the pixels around a corner form a square or a triangle. The corner may move this
# share of the way to its rim.
_REACH = 0.9


@dataclass(frozen=True)
class BoundaryLines:
    """Lines that each run between the same two regions. They are sorted by those regions."""

    points: NDArray[np.float64]  # (row, column) of all lines, where pixels lie at whole numbers
    ends: NDArray[np.intp]  # where each line ends in `points`
    regions: NDArray[np.int64]  # (line, side), with the lower number first

    def __iter__(self) -> Iterator[NDArray[np.float64]]:
        return iter(np.split(self.points, self.ends)[:-1])


def trace(
    regions: NDArray[np.integer], hexagonal: str | None, *, core: tuple[slice, ...] | None = None
) -> BoundaryLines:
    """Return the lines around the regions from 0 upwards. `hexagonal` names the shifted rows.

    With a `core`, only the lines of that part are returned. If the block has `HALO` pixels around
    its core, except at the edge of the map, then the lines of adjacent cores join exactly.
    """
    lattice = "hexagonal" if hexagonal else "square"
    padded = np.pad(regions, 2, constant_values=OUTSIDE)
    pixels, pairs, corners = _sides(padded, lattice, hexagonal)
    keys = corners[..., 0] * (2 * padded.shape[1] + 4) + corners[..., 1]
    _, first, ends, degrees = np.unique(
        keys.ravel(), return_index=True, return_inverse=True, return_counts=True
    )
    ends = ends.reshape(-1, 2)
    is_joint = degrees != 2
    is_fixed = is_joint.copy()
    is_fixed[ends[pairs[:, 0] == OUTSIDE]] = True
    start = corners.reshape(-1, 2)[first] / _UNITS[lattice] - 2
    places = start + _smoothing(corners, ends, is_fixed, lattice)

    is_wanted = pairs[:, 1] > EMPTY
    if core is not None:
        owners = np.clip(pixels - 2, 0, np.array(regions.shape) - 1)
        for span, index in zip(core, owners.T, strict=True):
            is_wanted &= (span.start <= index) & (index < span.stop)
    wanted = np.flatnonzero(is_wanted)
    ends, pairs = ends[wanted], pairs[wanted]
    leaving = np.full(len(degrees), -1)
    leaving[ends[:, 0]] = np.arange(len(ends))
    following = np.where(is_joint[ends[:, 1]], -1, leaving[ends[:, 1]])
    order, is_first = _in_order(following)
    return _join(places, ends[order], pairs[order], is_first)


def _sides(padded: NDArray[Any], lattice: str, hexagonal: str | None) -> list[NDArray[np.int64]]:
    """Return the first pixel, the two regions and the two corners of each side between regions.

    The corners are ordered so that the lower region is always on the same hand.
    """
    rows = np.arange(len(padded) - 1)
    shift = (rows % 2 == int(hexagonal == "odd")) & bool(hexagonal)
    own = padded[:-1, 1:-1]
    found = []
    for (down, half_steps), *corners in _SIDES[lattice]:
        other = np.empty_like(own)
        for is_shifted in (False, True):
            across = (half_steps + is_shifted) // 2
            chosen = rows[shift == is_shifted]
            other[chosen] = padded[chosen + down, 1 + across : padded.shape[1] - 1 + across]
        row, column = np.nonzero(own != other)
        pairs = np.column_stack([own[row, column], other[row, column]])
        pixels = np.column_stack([row, column + 1])
        centres = pixels * _UNITS[lattice] + np.outer(shift[row], (0, 1))
        both = centres[:, None] + corners
        both = np.where((pairs[:, 0] > pairs[:, 1])[:, None, None], both[:, ::-1], both)
        found.append((pixels, np.sort(pairs, axis=1), both))
    return [np.concatenate(each, dtype=np.int64) for each in zip(*found, strict=True)]


def _smoothing(
    corners: NDArray[Any], ends: NDArray[Any], is_fixed: NDArray[np.bool_], lattice: str
) -> NDArray[np.float64]:
    """Return how far each corner moves.

    The sums are of whole numbers and their halves, so they are exact in the block of a tile.
    """
    count = len(is_fixed)
    start = np.zeros((count, 2))
    start[ends] = corners
    before, after = np.arange(count), np.arange(count)
    before[ends[:, 1]], after[ends[:, 0]] = ends.T
    before[is_fixed] = after[is_fixed] = np.flatnonzero(is_fixed)

    def blurred(places: NDArray[np.float64]) -> NDArray[np.float64]:
        for _ in range(_PASSES[lattice]):
            places = (places.take(before, 0) + 2 * places + places.take(after, 0)) / 4
        return places

    # Blurring shrinks every bend. Adding what a second blur takes away makes up for that.
    once = blurred(start)
    moves = 2 * once - blurred(once) - start
    down, across = moves.T
    if lattice == "square":
        shares = np.maximum(abs(down), abs(across))
    else:
        towards_tip = np.where(start[:, 0] % 3 == 1, down, -down)
        shares = np.maximum(-towards_tip, (towards_tip + 3 * abs(across)) / 2)
    return np.asarray(moves / _UNITS[lattice] * (_REACH / np.maximum(shares, _REACH))[:, None])


def _in_order(following: NDArray[np.intp]) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """Return the sides in the order of their lines, and which of them begin a line."""
    is_inner, is_done, is_first = np.zeros((3, len(following)), np.bool_)
    is_inner[following[following >= 0]] = True
    # The open lines come first. All sides that are then left belong to rings.
    starts = np.argsort(is_inner, kind="stable")
    order = np.empty_like(following)
    _follow(following, starts, is_done, order, is_first)
    return order, is_first


@kernel
def _follow(following: Any, starts: Any, is_done: Any, order: Any, is_first: Any) -> None:
    at = 0
    for start in starts:
        side = start
        while side >= 0 and not is_done[side]:
            order[at], is_first[at], is_done[side] = side, side == start, True
            side = following[side]
            at += 1


def _join(
    places: NDArray[Any], ends: NDArray[Any], pairs: NDArray[Any], is_first: NDArray[np.bool_]
) -> BoundaryLines:
    """Return the lines of consecutive sides."""
    # The sort is stable, so the sides of a line stay together and in order.
    order = np.lexsort(pairs.T[::-1])
    ends, pairs, firsts = ends[order], pairs[order], np.flatnonzero(is_first[order])
    corners = np.insert(ends[:, 1], firsts, ends[firsts, 0])
    line_ends = np.append(firsts, len(ends))[1:] + np.arange(1, len(firsts) + 1)
    return BoundaryLines(places[corners], line_ends, pairs[firsts])
