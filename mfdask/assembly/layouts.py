"""Where tiles are said to lie: by their coordinates, their stage positions or their names.

Only coordinates leave no doubt. A stage's axes may run against those of the map, and a name does
not say how its numbers count. So those give several layouts, and the overlaps choose among them.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain, product, starmap
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.assembly.maps import StoredMap, flat_name
from mfdask.assembly.options import USUAL_OVERLAP
from mfdask.errors import InputError, warn
from mfdask.grid.units import millimetres
from mfdask.io.numbered_files import counters_in
from mfdask.registration.geometry import Placement, Positions
from mfdask.registration.tiles import Link, Matcher, neighbours

# Tiles state their places if these differ by more than this share of a tile.
_LEAST_SPREAD = 0.1
# The most pairs along each axis on which a layout is tried first.
_PROBES = 4
# Two stated offsets of a pair that are closer than this, in steps, differ only by rounding.
_SAME = 2
_COLUMN_FIRST = re.compile(r"(?<![a-z])(x|c|col|column)[-_ ]*\d+\D*?(y|r|row)[-_ ]*\d", re.I)

_Pair = tuple[Link, Placement]


class Layout(NamedTuple):
    source: str  # what it was made from, in words
    places: Positions


def by_coordinates(maps: Sequence[StoredMap]) -> Layout:
    origins = np.array([each.origin for each in maps])
    places = maps[0].frame.snapped((origins - origins[0]) / maps[0].steps)
    return Layout("coordinates", places)


def layouts_of(maps: Sequence[StoredMap], overlap: float | None) -> list[Layout]:
    """Return the layouts that the tiles allow, with the likeliest first."""
    sizes = np.array([each.frame.shape for each in maps])
    layouts = [by_coordinates(maps)]
    if not _is_spread(layouts[0].places, sizes):
        layouts = list(_by_stage(maps, sizes))
    if layouts and overlap is not None:
        warn(f"the tiles are placed by their {layouts[0].source}, so --overlap has no effect")
    layouts = layouts or list(_by_names(maps, sizes, USUAL_OVERLAP if overlap is None else overlap))
    distinct: dict[bytes, Layout] = {}
    for source, places in layouts:
        places = maps[0].frame.snapped(places - places[0])
        distinct.setdefault((places + 0.0).tobytes(), Layout(source, places))
    return list(distinct.values())


def _is_spread(places: Positions, sizes: NDArray[Any]) -> bool:
    return bool((np.ptp(places, axis=0) > _LEAST_SPREAD * sizes.max(axis=0)).any())


def _turned_over(places: Any) -> Iterator[Any]:
    """Yield (y, x) as it is, with either axis reversed, and the same with the axes exchanged."""
    for order, *signs in product((1, -1), repeat=3):
        yield places[:, ::order] * signs


def _by_stage(maps: Sequence[StoredMap], sizes: NDArray[Any]) -> Iterator[Layout]:
    stage = [each.attrs.get("stage_position") for each in maps]
    if all(stage) and (unit := millimetres(maps[0].unit)):
        for centres in _turned_over(np.array(stage)[:, ::-1] / unit):
            if _is_spread(centres / maps[0].steps, sizes):
                yield Layout("stage positions", centres / maps[0].steps - sizes / 2)


def _by_names(maps: Sequence[StoredMap], sizes: NDArray[Any], overlap: float) -> Iterator[Layout]:
    files = [flat_name(each.name) for each in maps]
    # A point may be a decimal point, or part the row from the column.
    parted = [file.with_stem(file.stem.replace(".", "_")) for file in files]
    ways = [*_cells_in(files), *(_cells_in(parted) if parted != files else ())]
    if not ways:
        # A name of another form than the first is the likeliest cause.
        forms = [re.sub("[0-9]+", "0", each.name) for each in maps]
        other = next((n for n, form in enumerate(forms) if form != forms[0]), 1)
        raise InputError(
            f"the tiles do not state their positions, and the names {maps[0].name} and "
            f"{maps[other].name} do not give each a place; name them by row and column, as in "
            "map_r0_c1, and leave out other maps"
        )
    for cells in ways:
        for turned in _turned_over(cells):
            places = np.zeros(sizes.shape)
            for axis, lines in enumerate((turned - turned.min(axis=0)).T):
                # A row or column without any tile is as wide as the widest.
                widths = np.zeros(lines.max() + 1)
                np.maximum.at(widths, lines, sizes[:, axis])
                widths[widths == 0] = widths.max()
                places[:, axis] = np.append(0, (widths - overlap * widths.max()).cumsum())[lines]
            yield Layout("names", places)


def _cells_in(names: Sequence[Path]) -> Iterator[NDArray[np.intp]]:
    """Yield each way in which the numbers in the names can give the tiles a row and a column."""
    counters = []
    for numbers in counters_in(names):
        # The numbers may count in tens, or be positions.
        values = np.array(numbers) - min(numbers)
        counter = np.round(values / np.diff(np.unique(values)).min())
        if counter.max() < 4 * len(names):
            counters.append((counter.astype(np.intp), int(min(numbers))))
    # A running number may stand beside the row and the column.
    lines = [each for each, _ in counters if len(set(each)) < len(names)]
    if len(lines) == 2 and len(set(zip(*lines, strict=True))) == len(names):
        yield np.column_stack(lines[::-1] if _COLUMN_FIRST.search(names[0].name) else lines)
        return
    distinct = [(each, first) for each, first in counters if len(set(each)) == len(names)]
    if not distinct:
        return
    # Of several running numbers, the one with the fewest gaps counts the tiles.
    running, first = min(distinct, key=lambda each: each[0].max())
    yield from _rows_of(running)
    # If the count starts at 1 or 0, the first tiles of the first row may be missing.
    for missing in (first - 1, first):
        if missing > 0:
            yield from _rows_of(running + missing, narrowest=missing + 1)


def _rows_of(running: NDArray[np.intp], narrowest: int = 2) -> Iterator[NDArray[np.intp]]:
    """Yield the rows and columns that a running number can stand for."""
    count = running.max() + 1
    # The last row need not be full, but it usually is.
    widths = sorted(range(narrowest, count + 1), key=lambda n: (count % n > 0, n + count / n, -n))
    for width in (n for n in widths if count % n == 0 or count / 4 <= n * n <= 4 * count):
        rows, columns = np.divmod(running, width)
        yield np.column_stack([rows, columns])
        yield np.column_stack([rows, np.where(rows % 2, width - 1 - columns, columns)])


def choose_layout(layouts: Sequence[Layout], maps: Sequence[StoredMap], match: Matcher) -> Layout:
    """Return the layout in which most pairs can be registered.

    The layout that promises most is tried on a few pairs along each axis. If it still promises
    most, it is tried on all, since two layouts may differ only at the ends of their rows.
    """
    if len(layouts) == 1:
        return layouts[0]
    tried: defaultdict[Link, list[tuple[Placement, bool]]] = defaultdict(list)

    def outcome(link: Link, place: Placement) -> bool | None:
        near = (found for at, found in tried[link] if math.dist(at.offset, place.offset) < _SAME)
        return next(near, None)

    def promise(axes: list[list[_Pair]]) -> float:
        known = ([each for each in starmap(outcome, pairs) if each is not None] for pairs in axes)
        shares = (sum(each) / len(each) if each else 1 for each in known)
        return sum(len(pairs) * share for pairs, share in zip(axes, shares, strict=True))

    counts = np.array([sum(map(len, _pairs_by_axis(each.places, maps))) for each in layouts], float)
    promises = counts.copy()
    while True:
        best = int(promises.argmax())
        axes = _pairs_by_axis(layouts[best].places, maps)
        promises[best] = promise(axes)
        if promises.argmax() != best:
            continue
        probes = [pairs[:: math.ceil(len(pairs) / _PROBES)] for pairs in axes]
        whole = list(chain(*axes))
        for pairs in [*probes, whole]:
            if new := [each for each in pairs if outcome(*each) is None]:
                break
        else:
            return layouts[best]
        for (link, place), result in zip(new, match([each] for each in new), strict=True):
            tried[link].append((place, result.is_found))
        if pairs is whole:
            # Layouts share pairs, so one that was given up may now promise more.
            promises = counts.copy()


def _pairs_by_axis(places: Positions, maps: Sequence[StoredMap]) -> list[list[_Pair]]:
    """Return the neighbours along x, and those along y, for each axis that has any."""
    axes: list[list[_Pair]] = [[], []]
    for a, b in neighbours(places, [each.frame for each in maps])[0]:
        y, x = offset = places[b] - places[a]
        axes[int(abs(y) >= abs(x))].append(((a, b), Placement((0, 0)).at(offset)))
    return [pairs for pairs in axes if pairs]
