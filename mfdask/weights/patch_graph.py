"""The graph of nonlocal weights on one block.

For each offset in half of the window, the distances of all pixels to the pixel at that offset are
computed once, and blurred into patch distances. They serve the opposite offset too. Arrays are
flat, with gaps between the rows, so that an offset is a plain shift.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.elementary import exp
from mfdask.compiled.jit import helper, kernel
from mfdask.compiled.lanes import LANES, aligned, full, load, store, to_bits, where
from mfdask.manifolds.base import Manifold, stand_ins, usable
from mfdask.weights.patches import Nonlocal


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
    graph = distances, places, shifts, opposite, np.pad(rows, pads, constant_values=-1).ravel()
    starts = np.zeros(n_rows + 1, np.intp)
    _link(*graph, starts[1:], np.empty(0, np.uint16), np.empty(0, np.float32))
    np.cumsum(starts, out=starts)
    edges, strengths = np.empty(starts[-1], np.uint16), np.empty(starts[-1], np.float32)
    _link(*graph, starts.copy(), edges, strengths)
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
    lengths = np.square(offsets).sum(axis=1)
    scratch = np.zeros((2, size + 2 * margin), np.float32)
    for length in np.unique(lengths)[1:]:
        shell = np.flatnonzero(lengths == length)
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
    size = best.shape[1] * LANES
    for vector in range(len(best)):
        for n in range(len(starts)):
            candidate = load(maps, starts[n] + vector * LANES)
            first = size
            while first and to_bits(candidate < load(best[vector], first - LANES)):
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
    if len(edges):
        edges[ends[row]], distances[ends[row]] = place, distance
    ends[row] += 1


@kernel
def _link(
    best: Any, places: Any, shifts: Any, opposite: Any, rows: Any, ends: Any, edges: Any, out: Any
) -> None:
    """Give each row its picks and those who picked it; with no room for `edges`, only count."""
    last = best.shape[1] - 1
    for i in range(len(rows)):
        for n in range(last + 1):
            distance, place = best[i // LANES, n, i % LANES], int(places[i // LANES, n, i % LANES])
            if distance == math.inf:
                break
            if rows[i] >= 0:
                _append(ends, rows[i], edges, out, place, distance)
            j, back = i + shifts[place], opposite[place]
            if rows[j] >= 0:
                worst = best[j // LANES, last, j % LANES]
                if distance > worst or (
                    distance == worst and back > places[j // LANES, last, j % LANES]
                ):
                    _append(ends, rows[j], edges, out, back, distance)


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
