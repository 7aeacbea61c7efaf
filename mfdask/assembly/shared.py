"""What the maps must have in common, and what the assembled field takes from them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from mfdask.assembly.maps import StoredMap
from mfdask.crystal.quaternions import INVERSE, multiply
from mfdask.errors import InputError, warn
from mfdask.grid.units import short_unit

# Steps that differ by less than this share are the same, but rounded in the files.
_STEP_TOLERANCE = 0.005
# These attributes say where one map lay, or how it was read.
_OF_ONE_MAP = ("stage_position", "first_row", "hexagonal", "step", "notes", "assembly", "affine")


def on_one_grid(maps: Sequence[StoredMap]) -> list[StoredMap]:
    """Return the maps with a step along each axis, and refuse those that do not fit on one grid.

    A single row has no step along y and no lattice, and a single column has no step along x. They
    take those of the first map that has them.
    """
    tall, wide = (next((m for m in maps if m.frame.shape[n] > 1), None) for n in (0, 1))
    if tall is None or wide is None:
        line, dim = ("row", "y") if tall is None else ("column", "x")
        raise InputError(
            f"{maps[0].name} and the other maps have only one {line}, so their step along {dim} is "
            "not known; give maps of at least two rows and two columns"
        )

    def completed(each: StoredMap) -> StoredMap:
        height, width = each.frame.shape
        of_y, of_x = each if height > 1 else tall, each if width > 1 else wide
        dy, dx = of_y.steps[0], of_x.steps[1]
        lean = each.frame.lean or abs(of_y.frame.lean)
        # The coordinate x is that of the rows which are not shifted.
        origin = each.origin[0], each.origin[1] - min(lean, 0) * dx
        frame = replace(each.frame, lean=lean, aspect=dy / dx)
        return replace(each, frame=frame, origin=origin, steps=(dy, dx), unit=of_x.unit)

    maps, first = list(map(completed, maps)), completed(tall)
    for other in maps:
        has_steps = np.allclose(other.steps, first.steps, rtol=_STEP_TOLERANCE, atol=0)
        has_lattice = abs(other.frame.lean) == abs(first.frame.lean)
        if not (has_steps and has_lattice and short_unit(other.unit) == short_unit(first.unit)):
            raise InputError(
                f"{first.name} has {_grid_text(first)}, but {other.name} has {_grid_text(other)}; "
                "only maps with the same grid can be assembled"
            )
    return maps


def _grid_text(each: StoredMap) -> str:
    kind = "hexagonal" if each.frame.lean else "square"
    return (
        f"a {kind} grid with steps of {each.steps[0]:g} and {each.steps[1]:g} {each.unit}".strip()
    )


def with_shared_phases(maps: Sequence[StoredMap]) -> tuple[list[StoredMap], dict[str, Any]]:
    """Return the maps with the same phases and Euler frame, and the attributes of their field.

    A file may list only the phases that it holds, so a phase is known by its name and symmetry.
    """
    numbers: dict[Any, int] = {}
    entries, classes, numbered = [], [], []
    for each in maps:
        listed = each.attrs.get("phases") or []
        seen, own = Counter[Any](), []
        for n, laue in enumerate(each.attrs["manifold_settings"]["symmetry"]):
            entry = listed[n] if n < len(listed) else {"name": f"phase {n + 1}"}
            kind = str(entry.get("name")).casefold(), laue, entry.get("crystal_frame")
            seen[kind] += 1
            if (key := (kind, seen[kind])) not in numbers:
                numbers[key] = len(numbers) + 1
                entries.append(entry)
                classes.append(laue)
            own.append(numbers[key])
        numbered.append(replace(each, phases=tuple(own), reframing=_reframing(each, maps[0])))
    _warn_of_split_phases(numbered, entries, classes)
    if len({entry.get("number") for entry in entries}) < len(entries):
        entries = [entry | {"number": n} for n, entry in enumerate(entries, 1)]
    attrs = {key: value for key, value in maps[0].attrs.items() if key not in _OF_ONE_MAP}
    attrs["manifold_settings"] = attrs["manifold_settings"] | {"symmetry": classes}
    attrs |= {"manifold": "orientation", "point_dims": ["component"], "phases": entries}
    return numbered, attrs


def _warn_of_split_phases(maps: list[StoredMap], entries: list[Any], classes: list[str]) -> None:
    """Warn of two phases that may be one: they have one symmetry, and no map lists both."""
    for pair in combinations(range(len(classes)), 2):
        first, second = ([each.name for each in maps if n + 1 in each.phases] for n in pair)
        if classes[pair[0]] == classes[pair[1]] and set(first).isdisjoint(second):
            ours, theirs = (entries[n].get("name") for n in pair)
            warn(
                f"the phase {ours} of {first[0]} and the phase {theirs} of {second[0]} are kept "
                "apart; if they are one phase, give them the same name and crystal frame"
            )
            return


def _reframing(each: StoredMap, first: StoredMap) -> tuple[float, ...]:
    """Return the rotation from a map's Euler frame to that of the first, if they differ."""
    own, common = each.attrs.get("euler_to_map"), first.attrs.get("euler_to_map")
    if own is None or common is None or np.allclose(own, common):
        return ()
    return tuple(multiply(np.array(common) * INVERSE, np.array(own)).tolist())
