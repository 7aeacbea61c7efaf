"""The phases of a map, and how their Laue classes follow from the file and from ``--symmetry``.

A Laue class is canonical if it is one that `mfdask.crystal.symmetry` has rotations for. For 2/m and
-3m, that takes the direction of a two-fold axis, as in ``2/m:y``. Files state it only indirectly,
through the unit cell, the space group and the crystal frame.
"""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mfdask.crystal.cells import X_ALONG_A, UnitCell, is_hexagonal, unique_axis
from mfdask.crystal.point_groups import (
    LAUE_CLASSES,
    SPACE_GROUPS_31M,
    point_group_class,
    space_group_class,
)
from mfdask.crystal.symmetry import laue_class
from mfdask.errors import InputError, about


@dataclass(frozen=True)
class Phase:
    """A crystal phase, as a file or a field describes it."""

    number: int
    name: str
    laue: str | None
    """The Laue class, which need not be canonical, or None if the file does not state it."""
    lattice: UnitCell | None = None
    space_group: int | None = None
    frame: str | None = None
    """The crystal frame, or None if the phase has the frame of the whole map."""

    @property
    def title(self) -> str:
        """The name, or a text such as "phase 2" if the phase has no name."""
        return self.name or f"phase {self.number}"

    def as_attribute(self, map_frame: str) -> dict[str, Any]:
        """Return the entry for this phase in a field's attribute ``phases``."""
        return {
            "name": self.title,
            "number": self.number,
            "lattice": list(self.lattice) if self.lattice else None,
            "space_group": self.space_group,
            "crystal_frame": self.frame or map_frame,
        }


def class_of_oxford_code(code: float | None) -> str | None:
    """Return the Laue class for one of Oxford's codes 1 to 11, or None for any other value."""
    return LAUE_CLASSES[int(code) - 1] if code is not None and code in range(1, 12) else None


def class_of(phase: Phase) -> str | None:
    """Return a phase's Laue class: the one that the file states, or else its space group's."""
    return phase.laue or space_group_class(phase.space_group)


def describe_phases(phases: list[Phase]) -> str:
    """Return what must be the same for the phases of all slices of one map, as text."""
    return ", ".join(f"{phase.number}: {phase.title} {class_of(phase)}" for phase in phases)


def valid_space_group(number: float | None) -> int | None:
    """Return the number if it is that of a space group, from 1 to 230, and otherwise None."""
    return int(number) if number is not None and number in range(1, 231) else None


def clean_text(text: str) -> str:
    """Return a header's text as one short line, without control characters."""
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())[:200]


def split_symmetry(option: str) -> list[str]:
    """Return the classes in ``--symmetry``, with a two-fold axis only where the user gave one."""
    classes = []
    for symbol in re.split("[,;]", option):
        with about("--symmetry"):
            of_point_group = point_group_class(symbol)
            name = of_point_group or laue_class(symbol)
        # `laue_class` adds a default axis, which must not overrule the cell or the crystal frame.
        classes.append(name if of_point_group or ":" in symbol else name.partition(":")[0])
    return classes


def laue_classes(phases: list[Phase], map_frame: str, option: str | None) -> list[str]:
    """Return each phase's canonical Laue class, from ``--symmetry`` or else from the file."""
    if option is not None:
        classes = split_symmetry(option)
        if len(classes) not in (1, len(phases)):
            raise InputError(
                f"--symmetry names {len(classes)} Laue classes, but the map has {len(phases)} "
                f"phase(s): {', '.join(phase.title for phase in phases)}; give one class for "
                "each phase, or one for all"
            )
        if len(classes) == 1:
            classes *= len(phases)
        phases = [replace(phase, laue=laue) for phase, laue in zip(phases, classes, strict=True)]
    phases = [replace(phase, laue=class_of(phase)) for phase in phases]
    for phase in phases:
        if phase.laue is None:
            example = ",".join(map(_likely_class, phases[:8]))
            raise InputError(
                f"the file gives no known symmetry for {phase.title}; give the Laue "
                f"class of each of its {len(phases)} phase(s), as in --symmetry {example}"
            )
    return [canonical_class(phase, map_frame) for phase in phases]


def _likely_class(phase: Phase) -> str:
    """Return a class to suggest in a message: the phase's own, or the highest for its cell."""
    cell = phase.lattice
    if phase.laue or cell is None:
        return phase.laue or "m-3m"
    if is_hexagonal(cell):
        return "6/mmm"
    if not np.allclose(cell[3:], 90, atol=1e-3):
        return "2/m" if unique_axis(cell) else "-1"
    distinct_lengths = len(set(cell[:3]))
    return {1: "m-3m", 2: "4/mmm", 3: "mmm"}[distinct_lengths]


def canonical_class(phase: Phase, map_frame: str) -> str:
    """Return a phase's class, with the two-fold axis that its cell and crystal frame imply."""
    if phase.laue == "2/m":
        return f"2/m:{unique_axis(phase.lattice) or 'y'}"
    if phase.laue in ("-3m", "-31m"):
        axis_along_a_star = phase.laue == "-31m" or phase.space_group in SPACE_GROUPS_31M
        x_along_a_star = (phase.frame or map_frame) != X_ALONG_A
        return "-3m:x" if axis_along_a_star == x_along_a_star else "-3m:y"
    return laue_class(str(phase.laue))
