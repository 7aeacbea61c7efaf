"""The distances of orientations to only those priors that lie within a cutoff.

Each pixel is turned into the fundamental zone, and of each prior only the symmetric copies that
can reach the zone are kept. Among 16 pixels in a row, those that lie together share one search of
the copies. The search only spares work: a pixel's distances do not depend on its neighbours.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper, kernel
from mfdask.compiled.lanes import (
    LANES,
    absolute,
    aligned,
    fma,
    full,
    load,
    lowest_bit,
    minimum,
    store,
    to_bits,
    where,
)
from mfdask.crystal.quaternions import load_quaternions, multiply, product
from mfdask.manifolds.base import Measurer, columns
from mfdask.manifolds.orientation_kernels import arccos, unit_quaternions

# Past this half angle, most priors are within the cutoff of some pixel of a tile.
LARGEST_CUTOFF = math.radians(15)
# Pixels within 5° of misorientation share a search.
_TOGETHER = math.cos(math.radians(5) / 2)
# The search is in float32, and looks this much further in the cosine.
_MARGIN = 1e-5


class Copies(NamedTuple):
    exact: NDArray[np.float64]  # (copies, 4), by phase, and then by rising x
    rough: NDArray[np.float32]  # (4, copies)
    owner: NDArray[np.intp]  # the prior
    bounds: NDArray[np.intp]  # where each phase's copies start
    cosine: float  # of the cutoff
    sine: float


def searcher(
    quaternions: NDArray[np.float64],
    phases: NDArray[np.intp],
    groups: NDArray[np.float64],
    sizes: NDArray[np.intp],
    cutoff: float,
) -> Measurer:
    """For priors with these quaternions and phases. Other phases must be beyond the cutoff."""
    exact, owner = [], []
    for phase, (group, size) in enumerate(zip(groups, sizes, strict=True), 1):
        own = np.flatnonzero(phases == phase)
        near, whose = _near_the_zone(quaternions[own], group[:size], cutoff)
        order = np.argsort(near[:, 1])
        exact.append(near[order])
        owner.append(own[whose[order]])
    table, bounds = np.concatenate(exact), np.cumsum([0, *map(len, exact)])
    angle = math.cos(cutoff), math.sin(cutoff)
    copies = Copies(table, columns(table, np.float32, LANES), np.concatenate(owner), bounds, *angle)
    scratch = aligned((5, LANES), np.float64)
    rows: dict[int, NDArray[np.float32]] = {}

    def measure(points: NDArray[Any]) -> tuple[NDArray[np.intp], NDArray[Any]]:
        if len(points) not in rows:
            rows.clear()
            rows[len(points)] = aligned((len(phases), len(points)), np.float32)
        found, result = np.zeros(len(phases), np.bool_), rows[len(points)]
        _search(columns(points, np.float64), groups, sizes, copies, scratch, found, result)
        return np.flatnonzero(found), result

    return measure


def _near_the_zone(
    quaternions: NDArray[np.float64], group: NDArray[np.float64], cutoff: float
) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """The signed symmetric copies that are within the cutoff of each wall, and whose they are."""
    signed = np.concatenate([group, -group])
    copies = multiply(quaternions[:, None], signed).reshape(-1, 4)
    whose = np.repeat(np.arange(len(quaternions)), len(signed))
    # The zone is what is nearer to the identity than to any other symmetry.
    for wall in (signed[0] - signed[1:])[np.argsort(-signed[1:, 0])]:
        height = np.einsum("ni,i->n", copies, wall / np.linalg.norm(wall))
        near = height > -math.sin(cutoff) - _MARGIN
        copies, whose = copies[near], whose[near]
    return copies, whose


@helper
def _dot(q: Any, w: Any, x: Any, y: Any, z: Any) -> Any:
    return fma(q[0], w, q[1] * x) + fma(q[2], y, q[3] * z)


@helper
def _into_the_zone(q: Any, group: Any, size: int) -> Any:
    e, best = full(group, 1.0), full(group, 0.0)
    f = g = h = best
    for s in range(size):
        real = _dot(q, group[s, 0], -group[s, 1], -group[s, 2], -group[s, 3])
        better = absolute(real) > absolute(best)
        best, e = where(better, real, best), where(better, group[s, 0], e)
        f, g = where(better, group[s, 1], f), where(better, group[s, 2], g)
        h = where(better, group[s, 3], h)
    sign = where(best < 0.0, full(group, -1.0), 1.0)
    _, x, y, z = product(q, (e, f, g, h))
    return best * sign, x * sign, y * sign, z * sign


@helper
def _measure(q: Any, copies: Copies, copy: int, at: int, found: Any, result: Any) -> None:
    own = copies.exact[copy]
    cosine, prior = _dot(q, own[0], own[1], own[2], own[3]), copies.owner[copy]
    within, row = cosine > copies.cosine, result[prior]
    if to_bits(within):
        if not found[prior]:
            found[prior] = True
            for i in range(0, len(row), LANES):
                store(row, i, full(row, math.inf))
        store(row, at, minimum(where(within, arccos(cosine, row), math.inf), load(row, at)))


@helper
def _first_from(copies: Copies, phase: int, x: float) -> int:
    low, high = copies.bounds[phase], copies.bounds[phase + 1]
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if copies.exact[middle, 1] < x else (low, middle)
    return low


@helper
def _together(q: Any, lead: Any, pending: int, scratch: Any) -> tuple[int, float]:
    """Which of the `pending` lanes are near the lowest one, `lead`, and their least cosine."""
    cosines = _dot(q, lead[0], lead[1], lead[2], lead[3])
    store(scratch, 0, cosines)
    members = rest = pending & (to_bits(cosines > _TOGETHER) | pending & -pending)
    least = 1.0
    while rest:
        least, rest = min(least, scratch[lowest_bit(rest)]), rest & (rest - 1)
    return members, least


@kernel
def _search(
    points: Any, groups: Any, sizes: Any, copies: Copies, scratch: Any, found: Any, result: Any
) -> None:
    rough = copies.rough
    for i in range(0, result.shape[1], LANES):
        unit, phases = unit_quaternions(points, i)
        for phase in range(len(groups)):
            own = phases == phase + 1
            pending = to_bits(own)
            if not pending:
                continue
            w, x, y, z = _into_the_zone(unit, groups[phase], sizes[phase])
            q = where(own, w, 0.0), where(own, x, 0.0), where(own, y, 0.0), where(own, z, 0.0)
            for component in range(4):
                store(scratch[component], 0, q[component])
            while pending:
                lead = scratch[:4, lowest_bit(pending)]
                a, b, c, d = lead[0], lead[1], lead[2], lead[3]
                members, least = _together(q, lead, pending, scratch[4])
                pending &= ~members
                reach = copies.cosine * least - copies.sine * math.sqrt(1 - least**2) - _MARGIN
                chord = math.sqrt(2 - 2 * reach)
                stop = _first_from(copies, phase, b + chord)
                for j in range(_first_from(copies, phase, b - chord), stop, LANES):
                    some = load_quaternions(rough, j)
                    near = to_bits(_dot(some, a, b, c, d) > reach) & ~(-1 << min(stop - j, LANES))
                    while near:
                        _measure(q, copies, j + lowest_bit(near), i, found, result)
                        near &= near - 1
