"""The graph of nonlocal weights on one block.

For each offset in half of the window, the distances of all pixels to the pixel at that offset are
computed once, and blurred into patch distances. They serve the opposite offset too. Arrays are
flat, with gaps between the rows, so that an offset is a plain shift.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.elementary import exp
from mfdask.compiled.jit import kernel
from mfdask.compiled.lanes import LANES, aligned, any_lane, full, load, prefetch, store, where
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
    counts = np.zeros(places[:, 0].size, np.uint32)
    worst = np.stack([distances[:, -1].ravel(), places[:, -1].ravel()], axis=1)
    picks = np.count_nonzero(distances < np.inf, axis=1).ravel()
    _mark_unreturned(distances, places, picks, worst, shifts, opposite, counts)
    _exponentiate(distances, min(0.5 / weights.sigma / weights.sigma, 1e30))

    rows = np.pad(rows, pads, constant_values=-1).ravel()
    wanted, starts = np.flatnonzero(rows >= 0), np.zeros(n_rows + 1, np.intp)
    starts[rows[wanted] + 1] = picks[wanted] + counts[wanted]
    np.cumsum(starts, out=starts)
    # A pixel's edges are its own picks, and then those of others, in the order of the pixels.
    ends = np.where(rows < 0, -1, starts[rows] + picks[: len(rows)])
    edges, strengths = np.empty(starts[-1], np.uint16), np.empty(starts[-1], np.float32)
    room = np.empty(weights.neighbors, np.uint32)
    _link(distances, places, picks, shifts, opposite, rows, starts, ends, edges, strengths, room)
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
    margin = max(int(shifts.max()), int(strides @ weights.patch.radius))
    best, places = aligned((2, size // LANES, weights.neighbors, LANES), np.float32)
    best[:], places[:] = np.inf, 0
    best[:, 0] = np.where(np.pad(domain, (0, size - count)), 0, np.inf).reshape(-1, LANES)
    pairs = manifold.pairs(stand_ins(points, known)) if known.any() else None
    scratch = np.zeros((2, size + 2 * margin), np.float32)
    shells = list(_shells(offsets))
    maps = np.empty((max(map(len, shells), default=0) // 2, size + 2 * margin), np.float32)
    for shell in shells:
        forward = shifts[shell][shifts[shell] > 0].tolist()
        for row, shift in zip(maps, forward, strict=False):
            (source, target), span = scratch, slice(margin, margin + count - shift)
            source[margin:] = 0
            if pairs:
                np.copyto(source[span], pairs(shift), where=known[:-shift] & known[shift:])
            for stride, profile in zip(strides, weights.patch.profiles, strict=True):
                _blur(source, target, margin, stride, profile.astype(np.float32))
                source, target = target, source
            row[:] = np.inf
            np.copyto(row[span], source[span], where=domain[:-shift] & domain[shift:])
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
            prefetch(maps, starts[n] + (vector + 2) * LANES)
            prefetch(best, ((vector + 1) * best.shape[1] + n) * LANES)
            prefetch(places, ((vector + 1) * best.shape[1] + n) * LANES)
            # There are no more picks yet than places before this one.
            first = size = min(shell[n] + 1, best.shape[1]) * LANES
            while first and any_lane(candidate < load(best[vector], first - LANES)):
                first = max(first - 4 * LANES, 0)
            carried, place = candidate, full(places, shell[n])
            for i in range(first, size, LANES):
                held, its_place = load(best[vector], i), load(places[vector], i)
                later = candidate < held
                store(best[vector], i, where(later, carried, held))
                store(places[vector], i, where(later, place, its_place))
                carried, place = where(later, held, carried), where(later, its_place, place)


@kernel
def _mark_unreturned(
    best: Any, places: Any, picks: Any, worst: Any, shifts: Any, opposite: Any, counts: Any
) -> None:
    """Negate the place of each pick whose pixel has not picked this one, and count it there."""
    for i in range(len(picks)):
        distances, own, lane = best[i // LANES], places[i // LANES], np.uintp(i % LANES)
        for n in range(picks[i]):
            distance, place = distances[n, lane], np.uint32(own[n, lane])
            j, back = np.uintp(i + shifts[place]), opposite[place]
            # This cannot be foreseen, so nothing branches on it.
            alone = (distance > worst[j, 0]) | ((distance == worst[j, 0]) & (back > worst[j, 1]))
            own[n, lane] *= np.float32(1 - 2 * alone)
            counts[j] += alone


@kernel
def _link(
    weights: Any,
    places: Any,
    picks: Any,
    shifts: Any,
    opposite: Any,
    rows: Any,
    starts: Any,
    ends: Any,
    edges: Any,
    strengths: Any,
    unreturned: Any,
) -> None:
    """Give each pixel that has a row its picks, and from `ends` on the unreturned ones of it."""
    for i in range(len(rows)):
        own_weights, own, lane = weights[i // LANES], places[i // LANES], np.uintp(i % LANES)
        if rows[i] >= 0:
            its_edges, its_strengths = edges[starts[rows[i]] :], strengths[starts[rows[i]] :]
            for n in range(picks[i]):
                its_edges[n], its_strengths[n] = np.int32(abs(own[n, lane])), own_weights[n, lane]
        count = np.uintp(0)
        for n in range(picks[i]):
            unreturned[count] = n
            count += np.uintp(own[n, lane] < 0)
        for n in unreturned[:count]:
            place = np.uint32(-own[n, lane])
            j = np.uintp(i + shifts[place])
            if ends[j] >= 0:
                edges[ends[j]], strengths[ends[j]] = opposite[place], own_weights[n, lane]
                ends[j] += 1


@kernel
def _exponentiate(values: Any, rate: float) -> None:
    for i in range(0, values.size, LANES):
        # Weights this small change no sum, and their products would be subnormal and slow.
        weight = exp(0.0 - load(values, i) * rate)
        store(values, i, where(weight > 1e-12, weight, 0.0))


@kernel
def _normalise(starts: Any, weights: Any) -> None:
    for row in range(len(starts) - 1):
        own = weights[starts[row] : starts[row + 1]]
        mass = 0.0
        for n in range(len(own)):
            mass += own[n]
        share = np.float32(1 / mass)
        for n in range(len(own)):
            own[n] *= share
