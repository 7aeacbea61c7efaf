"""Distances from orientations to only those priors that lie within a cutoff.

Each pixel is rotated into the fundamental zone of its phase. Of each prior, only the symmetric
copies that can be within the cutoff of that zone are kept. Among 16 consecutive pixels, those with
nearly the same orientation share one search through the copies. Sharing only saves work: a pixel's
distances do not depend on the other pixels.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper, kernel
from mfdask.compiled.lanes import (
    LANES,
    absolute,
    aligned_empty,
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
from mfdask.crystal.symmetry import rotations
from mfdask.manifolds.base import DistanceFunction, as_columns
from mfdask.manifolds.orientation_kernels import arccos, symmetry_groups, unit_quaternions

# With a cutoff above this half angle the search saves little, because most priors are then within
# the cutoff of some pixel of a tile.
LARGEST_CUTOFF = math.radians(15)
# Pixels within 5° of misorientation share a search.
_SHARED_SEARCH_COSINE = math.cos(math.radians(5) / 2)
# The search runs in float32. It lowers its limit on the cosine by this much, so that it misses
# nothing.
_MARGIN = 1e-5


class Copies(NamedTuple):
    """The symmetric copies of the priors that lie in or near the fundamental zone."""

    exact: NDArray[np.float64]  # (copies, 4), sorted by phase and then by the x component
    rough: NDArray[np.float32]  # (4, copies): the same quaternions, for the search
    prior: NDArray[np.intp]  # the prior that each copy comes from
    bounds: NDArray[np.intp]  # where each phase's copies start
    cos_cutoff: float
    sin_cutoff: float


def cutoff_search(
    quaternions: NDArray[np.float64],
    phases: NDArray[np.intp],
    symmetry: tuple[str, ...],
    cutoff: float,
) -> DistanceFunction:
    """Return the filter's distance function for priors with these quaternions and phases.

    `symmetry` has each phase's Laue class, and `cutoff` is a half angle in radians. The distance
    between two phases must be at least the cutoff. The function reuses its result array, so each
    call overwrites the previous distances.
    """
    copies = _copies(quaternions.tobytes(), tuple(phases.tolist()), symmetry, cutoff)
    groups, sizes = symmetry_groups(symmetry)
    scratch = aligned_empty((5, LANES), np.float64)
    buffers: dict[int, NDArray[np.float32]] = {}

    def measure(points: NDArray[Any]) -> tuple[NDArray[np.intp], NDArray[Any]]:
        if len(points) not in buffers:
            buffers.clear()
            buffers[len(points)] = aligned_empty((len(phases), len(points)), np.float32)
        found = np.zeros(len(phases), np.bool_)
        result = buffers[len(points)]
        _search(
            as_columns(points, np.float64),
            groups=groups,
            sizes=sizes,
            copies=copies,
            scratch=scratch,
            found=found,
            result=result,
        )
        return np.flatnonzero(found), result

    return measure


@lru_cache(maxsize=1)
def _copies(
    quaternions: bytes, phases: tuple[int, ...], symmetry: tuple[str, ...], cutoff: float
) -> Copies:
    """Return the copies of the priors. Every chunk of a job asks for the same ones."""
    priors = np.frombuffer(quaternions).reshape(-1, 4)
    exact = []
    prior_of_copy = []
    for phase, name in enumerate(symmetry, 1):
        in_phase = np.flatnonzero(np.equal(phases, phase))
        near, origins = _copies_near_zone(priors[in_phase], rotations(name), cutoff)
        order = np.argsort(near[:, 1])
        exact.append(near[order])
        prior_of_copy.append(in_phase[origins[order]])
    table = np.concatenate(exact)
    bounds = np.cumsum([0, *map(len, exact)])
    return Copies(
        exact=table,
        rough=as_columns(table, np.float32, LANES),
        prior=np.concatenate(prior_of_copy),
        bounds=bounds,
        cos_cutoff=math.cos(cutoff),
        sin_cutoff=math.sin(cutoff),
    )


def _copies_near_zone(
    quaternions: NDArray[np.float64], group: NDArray[np.float64], cutoff: float
) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """Return the symmetric copies near the fundamental zone, and which quaternion each comes from.

    Both signs of each copy are tried. A copy is kept unless it is further than the cutoff outside
    one of the zone's faces.
    """
    signed = np.concatenate([group, -group])
    copies = multiply(quaternions[:, None], group)
    copies = np.concatenate([copies, -copies], axis=1).reshape(-1, 4)
    origins = np.repeat(np.arange(len(quaternions)), len(signed))
    # The zone holds the rotations that are nearer to the identity than to any other symmetry
    # rotation.
    for normal in (signed[0] - signed[1:])[np.argsort(-signed[1:, 0])]:
        depth = np.einsum("ni,i->n", copies, normal / np.linalg.norm(normal))
        near = depth > -math.sin(cutoff) - _MARGIN
        copies = copies[near]
        origins = origins[near]
    return copies, origins


@helper
def _dot(q: Any, w: Any, x: Any, y: Any, z: Any) -> Any:
    return fma(q[0], w, q[1] * x) + fma(q[2], y, q[3] * z)


@helper
def _into_fundamental_zone(q: Any, group: Any, size: int) -> Any:
    """Return the symmetric copies of 16 quaternions that have the largest real part."""
    # (e, f, g, h) is the best symmetry rotation so far, and `best` the real part that it gives.
    e = full(group, 1.0)
    best = full(group, 0.0)
    f = g = h = best
    for s in range(size):
        real = _dot(q, group[s, 0], -group[s, 1], -group[s, 2], -group[s, 3])
        better = absolute(real) > absolute(best)
        best = where(better, real, best)
        e = where(better, group[s, 0], e)
        f = where(better, group[s, 1], f)
        g = where(better, group[s, 2], g)
        h = where(better, group[s, 3], h)
    sign = where(best < 0.0, full(group, -1.0), 1.0)
    _, x, y, z = product(q, (e, f, g, h))
    return best * sign, x * sign, y * sign, z * sign


@helper
def _measure_copy(q: Any, copies: Copies, copy: int, at: int, found: Any, result: Any) -> None:
    """Compute the distances from 16 pixels to one copy, and lower those to its prior in `result`.

    The first time that a prior is within the cutoff, it is marked in `found` and its row is filled
    with infinity.
    """
    quaternion = copies.exact[copy]
    cosine = _dot(q, quaternion[0], quaternion[1], quaternion[2], quaternion[3])
    prior = copies.prior[copy]
    within = cosine > copies.cos_cutoff
    row = result[prior]
    if to_bits(within):
        if not found[prior]:
            found[prior] = True
            for i in range(0, len(row), LANES):
                store(row, i, full(row, math.inf))
        store(row, at, minimum(where(within, arccos(cosine, row), math.inf), load(row, at)))


@helper
def _first_copy_from(copies: Copies, phase: int, x: float) -> int:
    """Return the index of a phase's first copy whose x component is at least `x`, by bisection."""
    low = copies.bounds[phase]
    high = copies.bounds[phase + 1]
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if copies.exact[middle, 1] < x else (low, middle)
    return low


@helper
def _sharing_lanes(q: Any, lead: Any, pending: int, scratch: Any) -> tuple[int, float]:
    """Return the `pending` lanes that share a search with `lead`, and their least cosine to it.

    `pending` and the returned lanes are bit masks. `lead` is the quaternion in the lowest pending
    lane.
    """
    cosines = _dot(q, lead[0], lead[1], lead[2], lead[3])
    store(scratch, 0, cosines)
    members = rest = pending & (to_bits(cosines > _SHARED_SEARCH_COSINE) | pending & -pending)
    least = 1.0
    while rest:
        least = min(least, scratch[lowest_bit(rest)])
        rest = rest & (rest - 1)
    return members, least


@kernel
def _search(
    points: Any, groups: Any, sizes: Any, copies: Copies, scratch: Any, found: Any, result: Any
) -> None:
    """Mark in `found` the priors within the cutoff of a point, and set their rows of `result`."""
    rough = copies.rough
    for i in range(0, result.shape[1], LANES):
        unit, phases = unit_quaternions(points, i)
        for phase in range(len(groups)):
            in_phase = phases == phase + 1
            pending = to_bits(in_phase)
            if not pending:
                continue
            w, x, y, z = _into_fundamental_zone(unit, groups[phase], sizes[phase])
            q = (
                where(in_phase, w, 0.0),
                where(in_phase, x, 0.0),
                where(in_phase, y, 0.0),
                where(in_phase, z, 0.0),
            )
            for component in range(4):
                store(scratch[component], 0, q[component])
            while pending:
                lead = scratch[:4, lowest_bit(pending)]
                a, b, c, d = lead[0], lead[1], lead[2], lead[3]
                members, least = _sharing_lanes(q, lead, pending, scratch[4])
                pending &= ~members
                # A copy matters only if its angle to `lead` is below the cutoff plus the angle of
                # the farthest member. This is the cosine of that sum.
                least_cosine = (
                    copies.cos_cutoff * least
                    - copies.sin_cutoff * math.sqrt(1 - least**2)
                    - _MARGIN
                )
                # The x component of such a copy differs from that of `lead` by less than the chord.
                chord = math.sqrt(2 - 2 * least_cosine)
                stop = _first_copy_from(copies, phase, b + chord)
                for j in range(_first_copy_from(copies, phase, b - chord), stop, LANES):
                    candidates = load_quaternions(rough, j)
                    before_stop = ~(-1 << min(stop - j, LANES))
                    near = to_bits(_dot(candidates, a, b, c, d) > least_cosine) & before_stop
                    while near:
                        _measure_copy(q, copies, j + lowest_bit(near), i, found, result)
                        near &= near - 1
