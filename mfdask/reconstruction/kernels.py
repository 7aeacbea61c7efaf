"""Compiled searches among rotations, and one iteration of the filter on a graph."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper, kernel
from mfdask.compiled.lanes import (
    LANES,
    absolute,
    full,
    load,
    lowest_bit,
    maximum,
    store,
    to_bits,
    where,
)
from mfdask.crystal.quaternions import dot, get_quaternion, inverse, product, put_quaternion

# The most candidates of a child, which is the most rotations of a Laue class.
CANDIDATES = 24
# A candidate is matched with this number of a neighbour's candidates, since two may be very close.
MATCHES = 2
# An agreement of 1 is stored as this.
FULL_AGREEMENT = 255


def in_lanes(rotations: NDArray[Any]) -> NDArray[np.float32]:
    """Arrange quaternions of shape (n, choice, 4) as (vector, choice, 4, lane), padded with 0."""
    padded = np.pad(rotations, [(0, -len(rotations) % LANES), (0, 0), (0, 0)])
    vectors = padded.reshape(-1, LANES, *rotations.shape[1:])
    return np.ascontiguousarray(np.moveaxis(vectors, 1, -1), np.float32)


def to_degrees(cosines: NDArray[Any]) -> NDArray[np.float64]:
    """Return the angles between rotations whose quaternions have these dot products."""
    return np.degrees(2 * np.arccos(np.minimum(np.abs(cosines), 1), dtype=np.float64))


def nearest(points: NDArray[Any], table: NDArray[np.float32]) -> tuple[Any, NDArray[np.float64]]:
    """Return each quaternion's nearest row of a table from `in_lanes`, and the angle to it."""
    rows, cosines = np.empty(len(points), np.intp), np.empty(len(points), np.float32)
    work = np.empty((2, LANES), np.float32)
    _nearest(np.ascontiguousarray(points, np.float32), table, rows, cosines, work)
    return rows, to_degrees(cosines)


def turn_back(
    points: NDArray[np.float32], owners: Any, parents: Any, table: Any, backs: Any
) -> tuple[NDArray[np.int16], NDArray[np.float32]]:
    """Return what `nearest` does for the rotations from parents to points, and turn the points.

    `owners` has each point's row of `parents`. With −1 the point stays, and gets −1 and NaN.
    `backs` has for each row of the table the rotation by which its points are turned.
    """
    found = np.full(len(points), -1, np.int16), np.full(len(points), np.nan, np.float32)
    parents, backs = (np.ascontiguousarray(each, np.float32) for each in (parents, backs))
    _turn_back(points, owners, parents, table, backs, found, np.empty((2, LANES), np.float32))
    return found


class Matches(NamedTuple):
    """The best matches of each candidate of a child among those of another: (pair, k, match)."""

    candidates: NDArray[np.uint8]
    agreements: NDArray[np.uint8]  # 0 where there is no match


def match(
    misorientations: NDArray[Any], table: NDArray[np.float32], *, count: int, width: float
) -> Matches:
    """Match the `count` candidates of pairs of children, by a Gaussian of `width` degrees.

    Row k · `count` + l of the table has the misorientations at which candidates k and l are equal.
    """
    found = Matches(*np.zeros((2, len(misorientations), CANDIDATES, MATCHES), np.uint8))
    # For small angles, 1 − cos(angle / 2) is angle² / 8.
    steepness = 4 / math.radians(width) ** 2
    points = np.ascontiguousarray(misorientations, np.float32)
    _match(points, table, count, steepness, found, np.empty(LANES, np.float32))
    return found


@helper
def _best_cosines(q: Any, table: Any, vector: int) -> Any:
    """Return for 16 rows of a table the largest dot product of `q` with one of their choices."""
    best = full(table, 0)
    for choice in range(vector * table.shape[1], (vector + 1) * table.shape[1]):
        at = 4 * LANES * choice
        w, x = load(table, at), load(table, at + LANES)
        rotation = w, x, load(table, at + 2 * LANES), load(table, at + 3 * LANES)
        best = maximum(best, absolute(dot(rotation, q)))
    return best


@helper
def _nearest_row(q: Any, table: Any, work: Any) -> Any:
    """Return the row of a table that is nearest to `q`, and their dot product."""
    best, vectors = full(table, 0), full(table, 0)
    for vector in range(len(table)):
        found = _best_cosines(q, table, vector)
        vectors = where(found > best, full(table, vector), vectors)
        best = maximum(best, found)
    store(work, 0, best)
    store(work, LANES, vectors)
    lane = 0
    for other in range(1, LANES):
        if work[0, other] > work[0, lane]:
            lane = other
    return int(work[1, lane]) * LANES + lane, work[0, lane]


@kernel
def _nearest(points: Any, table: Any, rows: Any, cosines: Any, work: Any) -> None:
    for i in range(len(points)):
        rows[i], cosines[i] = _nearest_row(get_quaternion(points, i), table, work)


@kernel
def _turn_back(
    points: Any, owners: Any, parents: Any, table: Any, backs: Any, found: Any, work: Any
) -> None:
    copies, misfits = found
    for i in range(len(points)):
        if owners[i] >= 0:
            q = get_quaternion(points, i)
            to_child = product(inverse(get_quaternion(parents, owners[i])), q)
            copy, cosine = _nearest_row(to_child, table, work)
            copies[i], misfits[i] = copy, math.degrees(2 * math.acos(min(float(cosine), 1.0)))
            put_quaternion(points, i, product(q, get_quaternion(backs, copy)))


@kernel
def _match(
    points: Any, table: Any, count: int, steepness: float, found: Matches, work: Any
) -> None:
    least = np.float32(1 - math.log(FULL_AGREEMENT) / steepness)
    for i in range(len(points)):
        q = get_quaternion(points, i)
        for vector in range(len(table)):
            cosines = _best_cosines(q, table, vector)
            store(work, 0, cosines)
            close = to_bits(cosines > least)
            while close:
                lane = lowest_bit(close)
                close &= close - 1
                own, other = divmod(vector * LANES + lane, count)
                agreement = int(FULL_AGREEMENT * math.exp(steepness * min(work[lane] - 1.0, 0.0)))
                for n in range(MATCHES):
                    held, its = found.agreements[i, own, n], found.candidates[i, own, n]
                    if agreement > held:
                        found.agreements[i, own, n], found.candidates[i, own, n] = agreement, other
                        agreement, other = held, its


@kernel
def add_support(
    logs: Any, nodes: Any, weights: Any, matches: Matches, neighbours: Any, ends: Any, floor: float
) -> None:
    """Add to the logarithms of each node what its neighbours say for each of its candidates.

    Edge i leads from the row `nodes[i]` of `logs` to the row `ends[i]` of `neighbours`, which holds
    probabilities. A candidate that finds no match gets 0, so that most need no logarithm.
    """
    scale = 1 / (FULL_AGREEMENT * floor)
    for i in range(len(nodes)):
        for k in range(CANDIDATES):
            if matches.agreements[i, k, 0]:
                total = 0.0
                for n in range(MATCHES):
                    other = neighbours[ends[i], matches.candidates[i, k, n]]
                    total += matches.agreements[i, k, n] * other
                logs[nodes[i], k] += weights[i] * math.log(1 + scale * total)
