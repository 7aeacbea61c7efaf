"""The graph of nonlocal weights on one block: each pixel's neighbours and their weights.

This follows the paper. The patch distance is d_p(i, j) = Σ_l g(l) dist(f_(i+l), f_(j+l)), where g
is the Gaussian over a patch, and the weight is exp(-d_p / 2σ_w²), normalised for each pixel. In
addition, a pair with a missing or masked pixel adds 0 to d_p, masked pixels are never picked, and
weights of 1e-12 or less become 0.

For each offset in one half of the search window, the distance from every pixel to the pixel at that
offset is computed once. Blurring this *map* with g gives the patch distances, which also serve the
opposite offset. The arrays are padded and then flattened, so that an offset is a plain *shift* of
the index.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.elementary import exp
from mfdask.compiled.jit import kernel
from mfdask.compiled.lanes import LANES, aligned_empty, any_lane, full, load, prefetch, store, where
from mfdask.manifolds.base import Manifold, replace_missing, usable
from mfdask.weights.base import Graph, GraphWeights
from mfdask.weights.separable import Separable

# The picks are updated once for about this many maps of patch distances, which are held together.
_MAPS_PER_SHELL = 16


@dataclass(frozen=True)
class Nonlocal(GraphWeights):
    """Nonlocal weights. Of two equally good picks, the one with the lower place wins."""

    neighbors: int  # how many pixels each pixel picks, itself included: the paper's s_nl
    radius: tuple[int, ...]  # of the search window, whose side is the paper's t
    patch: Separable  # the Gaussian over a patch, with the paper's radius s_p and width σ_p
    sigma: float  # the paper's σ_w: a patch distance d gives the weight exp(-d / 2σ_w²)

    @property
    def reach(self) -> tuple[int, ...]:
        # The pixels that might pick a pixel, the others that those might pick, and their patches.
        return tuple(2 * r + p for r, p in zip(self.radius, self.patch.radius, strict=True))

    @property
    def most_edges(self) -> int:
        # Each pick makes at most two edges.
        return 2 * self.neighbors

    def search_bytes(self, point_bytes: float) -> float:
        ndim = len(self.radius)
        distance_maps = _MAPS_PER_SHELL + (12 if ndim < 3 else 100)
        tables = 8 * point_bytes + 200
        # The last factor is for the padding that the patches and the search window need.
        return (8 * self.neighbors + 4 * distance_maps + tables) * 1.25**ndim

    def graph(
        self,
        manifold: Manifold,
        points: NDArray[Any],
        inside: NDArray[np.bool_],
        rows: NDArray[np.intp],
        n_rows: int,
    ) -> Graph:
        pads = [(p, max(p, r - p)) for p, r in zip(self.patch.radius, self.radius, strict=True)]
        domain = np.pad(inside, pads)
        strides = np.array(domain.strides)
        offsets = self.offsets()
        shifts = offsets @ strides
        points = np.pad(points, pads + [(0, 0)] * (points.ndim - inside.ndim), "symmetric")
        points = points.reshape(-1, *points.shape[inside.ndim :])
        known = np.pad(inside, pads, "symmetric").ravel() & usable(manifold, points)
        distances, places = _find_picks(
            self, manifold, points=points, known=known, domain=domain.ravel(), strides=strides
        )

        place_of = {shift: place for place, shift in enumerate(shifts.tolist())}
        opposite = np.array([place_of[-shift] for shift in shifts.tolist()])
        counts = np.zeros(places[:, 0].size, np.uint32)
        worst = np.stack([distances[:, -1].ravel(), places[:, -1].ravel()], axis=1)
        n_picks = np.count_nonzero(distances < np.inf, axis=1).ravel()
        _mark_one_sided(
            best=distances,
            places=places,
            n_picks=n_picks,
            worst=worst,
            shifts=shifts,
            opposite=opposite,
            counts=counts,
        )
        # From here on, `distances` holds weights.
        _exponentiate(distances, min(0.5 / self.sigma / self.sigma, 1e30))

        rows = np.pad(rows, pads, constant_values=-1).ravel()
        wanted = np.flatnonzero(rows >= 0)
        starts = np.zeros(n_rows + 1, np.intp)
        starts[rows[wanted] + 1] = n_picks[wanted] + counts[wanted]
        np.cumsum(starts, out=starts)
        # A pixel's edges are its own picks, and then the pixels whose pick of it is one-sided,
        # in C order.
        ends = np.where(rows < 0, -1, starts[rows] + n_picks[: len(rows)])
        edge_places = np.empty(starts[-1], np.uint16)
        edge_weights = np.empty(starts[-1], np.float32)
        _write_edges(
            weights=distances,
            places=places,
            n_picks=n_picks,
            shifts=shifts,
            opposite=opposite,
            rows=rows,
            starts=starts,
            ends=ends,
            edge_places=edge_places,
            edge_weights=edge_weights,
            one_sided=np.empty(self.neighbors, np.uint32),
        )
        _normalise(starts, edge_weights)
        return starts, edge_places, edge_weights


def _find_picks(
    weights: Nonlocal,
    manifold: Manifold,
    points: NDArray[Any],
    known: NDArray[np.bool_],
    domain: NDArray[np.bool_],
    strides: NDArray[np.intp],
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Return each pixel's picks: their patch distances in rising order, and their places.

    Both arrays have the shape (pixels / 16, neighbors, 16), and are float32 so that they can be
    sorted together in vectors. A pick that does not exist has an infinite distance.
    """
    offsets = weights.offsets()
    count = len(points)
    shifts = offsets @ strides
    size = count + -count % LANES
    margin = max(int(shifts.max()), int(strides @ weights.patch.radius))
    best, places = aligned_empty((2, size // LANES, weights.neighbors, LANES), np.float32)
    best[:] = np.inf
    places[:] = 0
    # Each pixel of the domain picks itself first, at the distance 0.
    best[:, 0] = np.where(np.pad(domain, (0, size - count)), 0, np.inf).reshape(-1, LANES)
    pairs = manifold.pairs(replace_missing(points, known)) if known.any() else None
    scratch = np.zeros((2, size + 2 * margin), np.float32)
    shells = list(_shells(offsets))
    maps = np.empty((max(map(len, shells), default=0) // 2, size + 2 * margin), np.float32)
    for shell in shells:
        forward = shifts[shell][shifts[shell] > 0].tolist()
        for row, shift in zip(maps, forward, strict=False):
            source, target = scratch
            span = slice(margin, margin + count - shift)
            source[margin:] = 0
            if pairs:
                np.copyto(source[span], pairs(shift), where=known[:-shift] & known[shift:])
            for stride, profile in zip(strides, weights.patch.profiles, strict=True):
                _blur(
                    source, target, margin=margin, stride=stride, profile=profile.astype(np.float32)
                )
                source, target = target, source
            row[:] = np.inf
            np.copyto(row[span], source[span], where=domain[:-shift] & domain[shift:])
        starts = [
            forward.index(abs(shift)) * maps.shape[1] + margin + min(shift, 0)
            for shift in shifts[shell].tolist()
        ]
        _insert_candidates(maps, starts=np.array(starts), shell=shell, best=best, places=places)
    return best, places


def _shells(offsets: NDArray[np.intp]) -> Iterator[NDArray[np.intp]]:
    """Yield the places of the search window in groups, from the centre outwards.

    Each group is a shell around the centre, so it holds the opposite of each of its offsets. The
    centre is left out.
    """
    first = 1
    for end in [*np.flatnonzero(np.diff(np.square(offsets).sum(axis=1))) + 1, len(offsets)]:
        if end - first >= 2 * _MAPS_PER_SHELL or first < end == len(offsets):
            yield np.arange(first, end)
            first = end


@kernel
def _blur(source: Any, target: Any, margin: int, stride: int, profile: Any) -> None:
    """Average the flat array `source` into `target`, along the axis that has this `stride`."""
    radius = len(profile) // 2
    for i in range(margin, len(source) - margin, LANES):
        result = load(source, i) * profile[radius]
        for n in range(1, radius + 1):
            both = load(source, i - n * stride) + load(source, i + n * stride)
            result += both * profile[radius + n]
        store(target, i, result)


@kernel
def _insert_candidates(maps: Any, starts: Any, shell: Any, best: Any, places: Any) -> None:
    """Sort the candidates of one shell into each pixel's picks. The earlier place wins a tie.

    The distances of candidate n begin at the flat index `starts[n]` of `maps`.
    """
    for vector in range(len(best)):
        for n in range(len(starts)):
            candidate = load(maps, starts[n] + vector * LANES)
            prefetch(maps, starts[n] + (vector + 2) * LANES)
            prefetch(best, ((vector + 1) * best.shape[1] + n) * LANES)
            prefetch(places, ((vector + 1) * best.shape[1] + n) * LANES)
            # A pixel cannot yet have more picks than there are places up to this one.
            first = size = min(shell[n] + 1, best.shape[1]) * LANES
            while first and any_lane(candidate < load(best[vector], first - LANES)):
                first = max(first - 4 * LANES, 0)
            carried = candidate
            place = full(places, shell[n])
            for i in range(first, size, LANES):
                held = load(best[vector], i)
                held_place = load(places[vector], i)
                displaced = candidate < held
                store(best[vector], i, where(displaced, carried, held))
                store(places[vector], i, where(displaced, place, held_place))
                carried = where(displaced, held, carried)
                place = where(displaced, held_place, place)


@kernel
def _mark_one_sided(
    best: Any, places: Any, n_picks: Any, worst: Any, shifts: Any, opposite: Any, counts: Any
) -> None:
    """Find the one-sided picks, in which pixel i picks j, but j does not pick i.

    Each is marked by making its place negative, and is counted in `counts[j]`. `worst` holds the
    distance and the place of each pixel's last pick.
    """
    for i in range(len(n_picks)):
        distances = best[i // LANES]
        own_places = places[i // LANES]
        lane = np.uintp(i % LANES)
        for n in range(n_picks[i]):
            distance = distances[n, lane]
            place = np.uint32(own_places[n, lane])
            j = np.uintp(i + shifts[place])
            back = opposite[place]
            # The processor cannot predict this condition, so it is used in arithmetic, not in a
            # branch.
            one_sided = (distance > worst[j, 0]) | (
                (distance == worst[j, 0]) & (back > worst[j, 1])
            )
            own_places[n, lane] *= np.float32(1 - 2 * one_sided)
            counts[j] += one_sided


@kernel
def _write_edges(
    weights: Any,
    places: Any,
    n_picks: Any,
    shifts: Any,
    opposite: Any,
    rows: Any,
    starts: Any,
    ends: Any,
    edge_places: Any,
    edge_weights: Any,
    one_sided: Any,
) -> None:
    """Write the edges of each pixel that has a row.

    Its own picks are written from `starts[row]` on, and the one-sided picks of it by other pixels
    from `ends[pixel]` on. `one_sided` is a work array.
    """
    for i in range(len(rows)):
        own_weights = weights[i // LANES]
        own_places = places[i // LANES]
        lane = np.uintp(i % LANES)
        if rows[i] >= 0:
            row_places = edge_places[starts[rows[i]] :]
            row_weights = edge_weights[starts[rows[i]] :]
            for n in range(n_picks[i]):
                row_places[n] = np.int32(abs(own_places[n, lane]))
                row_weights[n] = own_weights[n, lane]
        count = np.uintp(0)
        for n in range(n_picks[i]):
            one_sided[count] = n
            count += np.uintp(own_places[n, lane] < 0)
        for n in one_sided[:count]:
            place = np.uint32(-own_places[n, lane])
            j = np.uintp(i + shifts[place])
            if ends[j] >= 0:
                edge_places[ends[j]] = opposite[place]
                edge_weights[ends[j]] = own_weights[n, lane]
                ends[j] += 1


@kernel
def _exponentiate(values: Any, rate: float) -> None:
    """Replace each patch distance d by the weight exp(-rate × d)."""
    for i in range(0, values.size, LANES):
        # Weights this small change no sum, and their products would be subnormal and slow.
        weight = exp(0.0 - load(values, i) * rate)
        store(values, i, where(weight > 1e-12, weight, 0.0))


@kernel
def _normalise(starts: Any, weights: Any) -> None:
    """Scale the weights of each row so that they sum to 1."""
    for row in range(len(starts) - 1):
        row_weights = weights[starts[row] : starts[row + 1]]
        weight_sum = 0.0
        for n in range(len(row_weights)):
            weight_sum += row_weights[n]
        share = np.float32(1 / weight_sum)
        for n in range(len(row_weights)):
            row_weights[n] *= share
