"""The graph of nonlocal weights on one block.

For each offset in half of the window, the distances of all pixels to the pixel at that offset are
computed once, and blurred into patch distances. They serve the opposite offset too. Arrays are
flat, with gaps between the rows, so that an offset is a plain shift.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.elementary import exp
from mfdask.compiled.jit import helper, kernel
from mfdask.compiled.lanes import LANES, aligned, any_lane, full, load, store, where
from mfdask.manifolds.base import Manifold, stand_ins, usable
from mfdask.weights.patches import Nonlocal

# The picks are gone through once for about this many maps of patch distances.
SHELL = 16


def patch_graph(
    weights: Nonlocal,
    manifold: Manifold,
    points: NDArray[Any],
    inside: NDArray[np.bool_],
    rows: NDArray[np.intp],
    n_rows: int,
) -> tuple[NDArray[np.intp], NDArray[np.uint16], NDArray[np.float32]]:
    """The edges of the pixels that have a row (others have -1), as a compressed sparse matrix.

    Returns where each row starts, and each edge's place in `weights.offsets()` and weight.
    """
    pads = [(p, max(p, r - p)) for p, r in zip(weights.patch.radius, weights.radius, strict=True)]
    domain = np.pad(inside, pads)
    strides = np.array(domain.strides)
    offsets = weights.offsets()
    shifts = offsets @ strides
    points = np.pad(points, pads + [(0, 0)] * (points.ndim - inside.ndim), "symmetric")
    points = points.reshape(-1, *points.shape[inside.ndim :])
    known = np.pad(inside, pads, "symmetric").ravel() & usable(manifold, points)
    distances, places = _picks(weights, manifold, points, known, domain.ravel(), strides)

    place_of = {shift: place for place, shift in enumerate(shifts.tolist())}
    opposite = np.array([place_of[-shift] for shift in shifts.tolist()])
    # Edges that are not wanted go to one more row, at the end.
    rows = np.pad(np.where(rows < 0, n_rows, rows), pads, constant_values=n_rows).ravel()
    worst = np.stack([distances[:, -1].ravel(), places[:, -1].ravel()], axis=1)
    graph = distances, places, worst, shifts, opposite, rows
    starts = np.zeros(n_rows + 2, np.intp)
    _link(*graph, starts[1:], np.empty(0, np.uint16), np.empty(0, np.float32))
    starts = np.cumsum(starts[:-1])
    edges, strengths = np.empty(starts[-1] + 1, np.uint16), np.empty(starts[-1] + 1, np.float32)
    _link(*graph, starts.copy(), edges, strengths)
    edges, strengths = edges[:-1], strengths[:-1]
    _exponentiate(strengths, min(0.5 / weights.sigma / weights.sigma, 1e30), np.zeros(LANES, "f4"))
    _normalise(starts, strengths)
    return starts, edges, strengths


def _picks(
    weights: Nonlocal,
    manifold: Manifold,
    points: NDArray[Any],
    known: NDArray[np.bool_],
    domain: NDArray[np.bool_],
    strides: NDArray[np.intp],
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """(pixels / 16, neighbors, 16): each pixel's least patch distances, rising, and places."""
    offsets, count = weights.offsets(), len(points)
    shifts, size = offsets @ strides, count + -count % LANES
    margin = int(max(shifts.max(), strides @ weights.patch.radius))
    best, places = aligned((2, size // LANES, weights.neighbors, LANES), np.float32)
    best[:], places[:] = np.inf, 0
    best[:, 0] = np.where(np.pad(domain, (0, size - count)), 0, np.inf).reshape(-1, LANES)
    pairs = manifold.pairs(stand_ins(points, known)) if known.any() else None
    scratch = np.zeros((2, size + 2 * margin), np.float32)
    for shell in _shells(offsets):
        forward = shifts[shell][shifts[shell] > 0].tolist()
        maps = np.full((len(forward), size + 2 * margin), np.inf, np.float32)
        for row, shift in zip(maps, forward, strict=True):
            source, target = scratch
            source[margin + count - shift :] = 0
            own = source[margin : margin + count - shift]
            own[:] = np.where(known[:-shift] & known[shift:], pairs(shift), 0) if pairs else 0
            for stride, profile in zip(strides, weights.patch.profiles, strict=True):
                _blur(source, target, margin, stride, profile.astype(np.float32))
                source, target = target, source
            both = domain[:-shift] & domain[shift:]
            span = slice(margin, margin + count - shift)
            np.copyto(row[span], source[span], where=both)
        starts = [
            forward.index(abs(shift)) * maps.shape[1] + margin + min(shift, 0)
            for shift in shifts[shell].tolist()
        ]
        _insert(maps, np.array(starts), shell, best, places)
    return best, places


def _shells(offsets: NDArray[np.intp]) -> Iterator[NDArray[np.intp]]:
    """Runs of the places around the centre. Each holds the opposite of every offset in it."""
    first = 1
    for end in [*np.flatnonzero(np.diff(np.square(offsets).sum(axis=1))) + 1, len(offsets)]:
        if end - first >= 2 * SHELL or first < end == len(offsets):
            yield np.arange(first, end)
            first = end


@kernel
def _blur(source: Any, target: Any, margin: int, stride: int, profile: Any) -> None:
    radius = len(profile) // 2
    for i in range(margin, len(source) - margin, LANES):
        result = load(source, i) * profile[radius]
        for n in range(1, radius + 1):
            both = load(source, i - n * stride) + load(source, i + n * stride)
            result += both * profile[radius + n]
        store(target, i, result)


@kernel
def _insert(maps: Any, starts: Any, shell: Any, best: Any, places: Any) -> None:
    """Sort further candidates in. An earlier one wins a tie."""
    for vector in range(len(best)):
        for n in range(len(starts)):
            candidate = load(maps, starts[n] + vector * LANES)
            # There are no more picks yet than places before this one.
            first = size = min(shell[n] + 1, best.shape[1]) * LANES
            while first and any_lane(candidate < load(best[vector], first - LANES)):
                first -= LANES
            carried, place = candidate, full(places, shell[n])
            for i in range(first, size, LANES):
                held, its_place = load(best[vector], i), load(places[vector], i)
                later = candidate < held
                store(best[vector], i, where(later, carried, held))
                store(places[vector], i, where(later, place, its_place))
                carried, place = where(later, held, carried), where(later, its_place, place)


@helper
def _append(ends: Any, row: int, edges: Any, distances: Any, place: int, distance: float) -> None:
    at = np.uintp(ends[np.uintp(row)])
    if len(edges):
        edges[at], distances[at] = place, distance
    ends[np.uintp(row)] += row < len(ends) - 1


@kernel
def _link(
    best: Any,
    places: Any,
    worst: Any,
    shifts: Any,
    opposite: Any,
    rows: Any,
    ends: Any,
    edges: Any,
    out: Any,
) -> None:
    """Give each row its picks and those who picked it; with no room for `edges`, only count."""
    for i in range(len(rows)):
        own_distances, own_places = best[i // LANES], places[i // LANES]
        for n in range(best.shape[1]):
            distance, place = own_distances[n, i % LANES], np.uintp(own_places[n, i % LANES])
            if distance == math.inf:
                break
            _append(ends, rows[i], edges, out, place, distance)
            j, back = np.uintp(i + shifts[place]), opposite[place]
            # Whether the other has picked this one too cannot be foreseen, so this does not branch.
            alone = (distance > worst[j, 0]) | ((distance == worst[j, 0]) & (back > worst[j, 1]))
            _append(ends, max(rows[j], (1 - alone) * (len(ends) - 1)), edges, out, back, distance)


@kernel
def _exponentiate(values: Any, rate: float, buffer: Any) -> None:
    for i in range(0, len(values), LANES):
        part = values[i : i + LANES]
        for lane in range(len(part)):
            buffer[lane] = part[lane]
        # Weights this small change no sum, and their products would be subnormal and slow.
        weight = exp(0.0 - load(buffer, 0) * rate)
        store(buffer, 0, where(weight > 1e-12, weight, 0.0))
        for lane in range(len(part)):
            part[lane] = buffer[lane]


@kernel
def _normalise(starts: Any, weights: Any) -> None:
    for row in range(len(starts) - 1):
        own = weights[starts[row] : starts[row + 1]]
        mass = 0.0
        for n in range(len(own)):
            mass += own[n]
        for n in range(len(own)):
            own[n] /= mass
