"""The places of the slices of a stack, from what each pair of them shows.

A shift that is the same for all pairs may be a drift, or the slant of the grains. The maps cannot
tell these apart, so it is left in the stack unless the user asks to straighten it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from mfdask.registration.geometry import Frame, Placement, Positions
from mfdask.registration.matching import CLEAR, Match
from mfdask.registration.tiles import Link, Matcher

# Fewer pairs cannot show that a shift is steady.
FEWEST_FOR_SLANT = 4
# Pairs differ from the usual one by up to a step through rounding alone.
ROUNDING = 1.0
# A stack is taken to be aligned, apart from some jumps, if this share of its pairs is.
_MOST = 2 / 3
# A smaller rotation, in degrees, is what is left of two that cancel.
_LEAST_ANGLE = 0.1


class Stack(NamedTuple):
    places: list[Placement]
    registered: dict[Link, bool]
    slant: Positions  # the steady shift from slice to slice that was not taken out


def register_slices(
    stated: Positions, frames: Sequence[Frame], match: Matcher, *, straighten: bool
) -> Stack:
    """Register each slice against the one before. One that fits neither side is bridged."""

    def matches_of(links: list[Link]) -> dict[Link, Match]:
        pairs = [[((a, b), Placement((0, 0)).at(stated[b] - stated[a]))] for a, b in links]
        return dict(zip(links, match(pairs), strict=True))

    count = len(frames)
    matches = matches_of([(n, n + 1) for n in range(count - 1)])
    is_lost = [not each.is_found for each in matches.values()]
    bridges = [(n, n + 2) for n in range(count - 2) if is_lost[n] and is_lost[n + 1]]
    matches |= {link: each for link, each in matches_of(bridges).items() if each.is_found}
    found = {link: each for link, each in matches.items() if each.is_found}
    shifts, slant = _shifts_to_make(found, straighten)
    angles = _rotations_to_make(found)

    # Each slice follows an earlier one. These are its angle and its turn, and how its centre moves.
    earlier = {n: n - 1 for n in range(1, count)} | {b: a for a, b in found}
    rotations, moves = np.zeros((count, 2)), np.zeros((count, 2))
    for b, a in earlier.items():
        rotations[b] = rotations[a] + angles.get((a, b), 0)
    # Most slices should keep their rotation and their place.
    rotations -= rotations[np.lexsort(rotations.T[::-1])[(count - 1) // 2]]
    least = min(_LEAST_ANGLE, math.degrees(0.5 / max(frame.radius for frame in frames)))
    rotations[(abs(rotations) < (least, _LEAST_ANGLE)).all(axis=1)] = 0
    centres = stated + [frame.centre for frame in frames]
    for b, a in earlier.items():
        apart = centres[b] - centres[a]
        moves[b] = moves[a] + frames[a].rotated(apart + shifts.get((a, b), 0), rotations[a, 0])
        moves[b] -= apart
    moves -= np.sort(moves, axis=0)[(count - 1) // 2]
    offsets = frames[0].snapped(stated + moves)
    places = [
        Placement((0, 0), *rotation).at(offset)
        for offset, rotation in zip(offsets, rotations.round(3).tolist(), strict=True)
    ]
    return Stack(places, {link: each.is_found for link, each in matches.items()}, slant)


def _shifts_to_make(
    found: dict[Link, Match], straighten: bool
) -> tuple[dict[Link, Positions], Positions]:
    """Return the shift of each pair without the slant, and the slant."""
    if not found:
        return {}, np.zeros(2)
    shifts = np.array([each.change.offset for each in found.values()])
    is_made = np.array([each.is_better for each in found.values()])
    may_slant = not straighten and len(found) >= FEWEST_FOR_SLANT
    is_usual = (abs(shifts - np.median(shifts, axis=0)) <= ROUNDING).all(axis=1)
    slant = np.zeros(2)
    if may_slant and is_usual.mean() >= _MOST:
        slant = _trend(shifts[is_usual])
    if slant.any():
        is_made &= ~is_usual
    elif (~is_made).mean() >= _MOST:
        is_made &= (abs(shifts) > ROUNDING).any(axis=1)
    else:
        # In a stack that is shifted throughout, even a faint peak is better than the stated place.
        is_made[:] = True
        slant = _trend(shifts) if may_slant else slant
    lengths = np.diff(list(found), axis=1)
    return dict(zip(found, (shifts - slant * lengths) * is_made[:, None], strict=True)), slant


def _rotations_to_make(found: dict[Link, Match]) -> dict[Link, tuple[float, float]]:
    """Return the angle and the turn of each pair."""
    clear = {link: each.change[1:] for link, each in found.items() if each.change.turn}
    if len(found) - len(clear) >= _MOST * len(found):
        return clear
    # In a stack that is rotated throughout, the faint rotations would add up if they were left.
    angles, turns = np.transpose(list(clear.values()))
    sense = np.clip(round(angles @ turns / (turns @ turns)), -1, 1)
    return {link: (sense * each.turn, each.turn) for link, each in found.items()} | clear


def _trend(shifts: Positions) -> Positions:
    """Return the steady part of the shifts along each axis, or 0 where it may be chance.

    Slices may scatter about a line, or each about the one before. The likelier of the two decides.
    """
    count = len(shifts)
    if count < FEWEST_FOR_SLANT:
        return np.zeros(2)
    path = np.vstack([np.zeros(2), shifts.cumsum(axis=0)])
    z = np.arange(count + 1)[:, None] - count / 2
    slope = (z * path).sum(axis=0) / (z**2).sum()
    about_line = ((path - path.mean(axis=0) - z * slope) ** 2).sum(axis=0)
    about_last = ((shifts - shifts.mean(axis=0)) ** 2).sum(axis=0)
    if about_line.sum() * (count + 1) ** (1 / count) < about_last.sum():
        variance = about_line / (z**2).sum()
    else:
        slope, variance = shifts.mean(axis=0), about_last / count
    limit = stdtrit(count - 1, ndtr(CLEAR))
    return np.where(abs(slope) > limit * np.sqrt(variance / (count - 1)), slope, 0.0)
