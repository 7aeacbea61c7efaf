"""One solution for the places of all tiles, from what their overlaps show."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from mfdask.registration.geometry import Frame, Placement, Positions
from mfdask.registration.matching import Match, reach_for

# The numbers of two maps.
Link = tuple[int, int]
# This matches each of some lists of links. A link comes with its second map's place in its first.
Matcher = Callable[[Iterable[Sequence[tuple[Link, Placement]]]], list[Match]]

# The weight of a pair's stated offset, and of a tile's stated place. A match weighs at least 9.
_STATED_PAIR, _STATED_PLACE = 1e-4, 1e-8
# The most overlaps that are matched as one.
_MOST_JOINED = 8
_REWEIGHTINGS = 10


def neighbours(places: Positions, frames: Sequence[Frame]) -> tuple[list[Link], list[Link]]:
    """Return the pairs of tiles that share a side, and those that share little more than a corner.

    A narrow gap between two tiles may be an error of the stage, so it does not part them.
    """
    sizes = np.array([frame.shape for frame in frames])
    sides: list[Link] = []
    corners: list[Link] = []
    for a, (place, size) in enumerate(zip(places, sizes, strict=True)):
        others, smaller = places[a + 1 :], np.minimum(size, sizes[a + 1 :])
        shared = np.minimum(place + size, others + sizes[a + 1 :]) - np.maximum(place, others)
        is_near = (shared > -np.minimum(reach_for(size), smaller / 4)).all(axis=1)
        for n in np.flatnonzero(is_near).tolist():
            (sides if (shared[n] > smaller[n] / 2).any() else corners).append((a, a + 1 + n))
    return sides, corners


def register_tiles(
    stated: Positions, frames: Sequence[Frame], match: Matcher
) -> tuple[list[Placement], dict[Link, bool]]:
    """Return the place of each tile, and for each pair whether it was registered.

    Overlaps that decide nothing singly may do so together, as two that each hold one straight
    boundary. So those between the same two groups of registered tiles are then matched as one.
    """
    sides, corners = neighbours(stated, frames)
    found: dict[Link, tuple[Positions, float]] = {}
    places, tried = stated, set()
    requests: list[tuple[Link, ...]] = [(link,) for link in sides or corners]
    while True:
        offsets = [
            [(link, Placement((0, 0)).at(places[link[1]] - places[link[0]])) for link in links]
            for links in requests
        ]
        for pairs, result in zip(offsets, match(offsets), strict=True):
            for link, place in pairs if result.is_found else ():
                found[link] = np.add(place.offset, result.change.offset), result.certainty**2
        tried |= set(requests)
        groups = _groups(len(frames), list(found))
        places = _solve(stated, found, sides + corners)
        # A group is rounded as a whole.
        first = np.unique(groups, return_index=True)[1][groups]
        places = frames[0].snapped(places[first]) + frames[0].snapped(places - places[first])
        between = defaultdict(list)
        for link in sides + corners:
            a, b = sorted(link, key=groups.__getitem__)
            if groups[a] != groups[b]:
                between[groups[a], groups[b]].append((a, b))
        requests = [tuple(links[:_MOST_JOINED]) for links in between.values()]
        if not (requests := [links for links in requests if links not in tried]):
            break
    registered = dict.fromkeys(sides, False) | {(min(link), max(link)): True for link in found}
    return [Placement((0, 0)).at(place) for place in places], registered


def _groups(count: int, links: Sequence[Link]) -> NDArray[np.intp]:
    """Return for each tile the number of the group that `links` join it to."""
    matrix = _differences(count, links)
    return np.asarray(connected_components(abs(matrix.T) @ abs(matrix))[1])


def _differences(count: int, links: Sequence[Link]) -> Any:
    """Return the matrix that turns the places of the tiles into the offsets of the pairs."""
    rows = np.arange(len(links)).repeat(2)
    entries = np.tile([-1.0, 1.0], len(links)), (rows, np.array(links, np.intp).ravel())
    return sparse.csr_array(entries, shape=(len(links), count))


def _solve(
    stated: Positions, found: dict[Link, tuple[Positions, float]], links: Sequence[Link]
) -> Positions:
    """Return the places that fit the found offsets best. An outlier among them fades out."""
    matrix = _differences(len(stated), [*found, *links])
    wanted = np.zeros((matrix.shape[0], 2))
    weights = np.full(len(wanted), _STATED_PAIR)
    for n, ((a, b), (offset, weight)) in enumerate(found.items()):
        wanted[n], weights[n] = offset - (stated[b] - stated[a]), weight
    misfits = np.zeros(len(wanted))
    for _ in range(_REWEIGHTINGS):
        weighted = matrix.T @ sparse.diags_array(weights / (1 + misfits))
        system = weighted @ matrix + _STATED_PLACE * sparse.eye_array(len(stated))
        moves = spsolve(system.tocsc(), weighted @ wanted)
        misfits[: len(found)] = ((matrix @ moves - wanted)[: len(found)] ** 2).sum(axis=1)
    return np.asarray(stated + (moves - moves.mean(axis=0)).round(3))
