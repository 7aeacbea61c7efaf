"""Registering the maps on the workers, and telling the user what could not be registered."""

import logging
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mfdask.assembly.layouts import Layout, choose_layout
from mfdask.assembly.maps import StoredMap
from mfdask.errors import warn
from mfdask.registration.geometry import Placement
from mfdask.registration.matching import LEAST_AGREEMENT, Match, agreement, match
from mfdask.registration.overlaps import MEMORY, Crystals, Map, Pair
from mfdask.registration.slices import register_slices
from mfdask.registration.tiles import Link, register_tiles
from mfdask.workers import on_workers

log = logging.getLogger(__name__)

_MOST_NAMED = 3
# A smaller slant, in steps from slice to slice, is not worth a warning.
_LEAST_SLANT = 0.5


@dataclass(frozen=True)
class Registrar:
    """Compares some maps."""

    maps: Sequence[StoredMap]
    crystals: Crystals
    is_stack: bool
    # Choosing a layout and registering it need the same matches.
    _matches: dict[Any, Match] = field(default_factory=dict)

    def register(self, layouts: Sequence[Layout], *, straighten: bool) -> dict[str, Any]:
        """Return the places of the maps and what their pairs show, as plain JSON."""
        log.info(f"Registering {len(self.maps)} maps.")
        frames = [each.frame for each in self.maps]
        source, stated = choose_layout(layouts, self.maps, self._match)
        slant = np.zeros(2)
        if self.is_stack:
            places, pairs, slant = register_slices(
                stated, frames, self._match, straighten=straighten
            )
        else:
            places, pairs = register_tiles(stated, frames, self._match)
        links = sorted(pairs)
        placed = (self._pair(link, self._within(link, places)) for link in links)
        shares = on_workers(partial(agreement, crystals=self.crystals), placed, memory=MEMORY)
        return {
            "stated_by": source,
            "stated": stated.tolist(),
            "places": places,
            "slant": slant.round(2).tolist(),
            "pairs": links,
            "registered": [pairs[link] for link in links],
            "agreement": [None if math.isnan(each) else round(each, 3) for each in shares],
        }

    def _pair(self, link: Link, place: Placement) -> Pair:
        fixed, moving = (replace(self.maps[n], attrs={}) for n in link)
        return Pair(Map(fixed.frame, fixed.read), Map(moving.frame, moving.read), place)

    def _match(self, requests: Iterable[Sequence[tuple[Link, Placement]]]) -> list[Match]:
        keys = list(map(tuple, requests))
        if new := [key for key in keys if key not in self._matches]:
            pairs = ([self._pair(*each) for each in key] for key in new)
            work = partial(match, crystals=self.crystals, may_rotate=self.is_stack)
            self._matches.update(zip(new, on_workers(work, pairs, memory=MEMORY), strict=True))
        return [self._matches[key] for key in keys]

    def _within(self, link: Link, places: Sequence[Placement]) -> Placement:
        """Return the place of the second map of a pair, as the first sees it."""
        (first, second), (fixed, moving) = (places[n] for n in link), (self.maps[n] for n in link)
        centre = fixed.frame.unplaced(moving.frame.centre + second.offset, first)
        rotation = Placement((0, 0), second.angle - first.angle, second.turn - first.turn)
        return rotation.at(centre - moving.frame.centre)


def warn_of(record: Mapping[str, Any]) -> None:
    """Give the warnings that follow from a field's attribute ``assembly``."""
    names, is_stack = record["file"], record["layout"] == "slices"
    pairs = list(zip(record["pairs"], record["registered"], record["agreement"], strict=True))

    def listed(items: Sequence[str]) -> str:
        more = f", and {len(items) - _MOST_NAMED} more" if len(items) > _MOST_NAMED else ""
        return ", ".join(items[:_MOST_NAMED]) + more

    if lost := [f"{names[a]} with {names[b]}" for (a, b), is_found, _ in pairs if not is_found]:
        cause = "have too little in common" if is_stack else "overlap too little, or in one grain"
        advice = "; check --overlap and the names" if record["stated_by"] == "names" else ""
        warn(
            f"{len(lost)} of {len(pairs)} pairs could not be registered ({listed(lost)}), as they "
            f"{cause}, or lie too far from their stated places; they keep those places, unless "
            f"other pairs decide{advice}"
        )
    if poor := [
        f"{names[a]} with {names[b]}"
        for (a, b), is_found, share in pairs
        if is_found and (share or 0) < LEAST_AGREEMENT
    ]:
        warn(
            f"{len(poor)} pair(s) hardly agree at the places that the others give them "
            f"({listed(poor)}); the maps may be distorted, so look at plot --view offsets"
        )
    links = np.array(record["pairs"], np.intp).reshape(-1, 2).T
    touching = sparse.coo_matrix((np.ones(len(pairs)), links), (len(names),) * 2)
    count, groups = connected_components(touching, directed=False)
    if count > 1 and not is_stack:
        firsts = [names[n] for n in np.unique(groups, return_index=True)[1]]
        warn(
            f"the tiles form {count} groups that do not touch each other (those of "
            f"{listed(firsts)}); each group keeps its stated place"
        )
    if math.hypot(*record["slant"]) >= _LEAST_SLANT:
        y, x = record["slant"]
        warn(
            f"the grains move steadily by y = {y:g} and x = {x:g} pixels from slice to slice, and "
            "this was kept as their slant; if it is a drift of the microscope, give --straighten"
        )
