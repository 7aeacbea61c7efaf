"""Where tiles are said to lie: by their coordinates, their stage positions or their names.

Only coordinates leave no doubt. A stage's axes may run against those of the map, and a name does
not say how its numbers count. So those give several layouts, and the overlaps choose among them.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import product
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
from mfdask.registration.tiles import Matcher, neighbours

# Tiles state their places if these differ by more than this share of a tile.
_LEAST_SPREAD = 0.1
# The most pairs along each axis on which a layout is tried.
_PROBES = 4
_COLUMN_FIRST = re.compile(r"(?<![a-z])(x|c|col|column)[-_ ]*\d+\D*?(y|r|row)[-_ ]*\d", re.I)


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
        raise InputError(
            f"the tiles do not state their positions, and the names {maps[0].name} and "
            f"{maps[1].name} do not give each a place; name them by row and column, as in map_r0_c1"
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
            counters.append(counter.astype(np.intp))
    # A running number may stand beside the row and the column.
    lines = [each for each in counters if len(set(each)) < len(names)]
    if len(lines) == 2 and len(set(zip(*lines, strict=True))) == len(names):
        yield np.column_stack(lines[::-1] if _COLUMN_FIRST.search(names[0].name) else lines)
        return
    distinct = [each for each in counters if len(set(each)) == len(names)]
    if not distinct:
        return
    # Of several running numbers, the one with the fewest gaps counts the tiles.
    running = min(distinct, key=np.max)
    count = running.max() + 1
    # The last row need not be full, but it usually is.
    widths = sorted(range(2, count + 1), key=lambda n: (count % n > 0, n + count / n, -n))
    for width in (n for n in widths if count % n == 0 or count / 4 <= n * n <= 4 * count):
        rows, columns = np.divmod(running, width)
        yield np.column_stack([rows, columns])
        yield np.column_stack([rows, np.where(rows % 2, width - 1 - columns, columns)])


def choose_layout(layouts: Sequence[Layout], maps: Sequence[StoredMap], match: Matcher) -> Layout:
    """Return the layout in which most pairs can be registered, as far as a few of them show."""
    if len(layouts) == 1:
        return layouts[0]
    best, most = layouts[0], 0.0
    is_found: dict[Any, bool] = {}
    for layout in layouts:
        links, _ = neighbours(layout.places, [each.frame for each in maps])
        if len(links) <= most:
            continue
        offsets = np.array([layout.places[b] - layout.places[a] for a, b in links])
        expected = float(len(links))
        for axis in (1, 0):
            along = np.flatnonzero(abs(offsets).argmax(axis=1) == axis)
            if expected <= most or not len(along):
                continue
            chosen = np.unique(along[np.linspace(0, len(along) - 1, _PROBES).astype(int)])
            probes = [(links[n], Placement((0, 0)).at(offsets[n])) for n in chosen]
            new = [each for each in probes if each not in is_found]
            results = match([each] for each in new)
            is_found |= {each: result.is_found for each, result in zip(new, results, strict=True)}
            expected -= len(along) * float(np.mean([not is_found[each] for each in probes]))
        if expected > most:
            best, most = layout, expected
    return best
