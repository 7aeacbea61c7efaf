"""Phases: the vendors' symmetry codes, and the crystal frames that give them a meaning."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mfdask.crystal.cells import X_ALONG_A, UnitCell, is_hexagonal, unique_axis
from mfdask.crystal.point_groups import (
    LAUE,
    TURNED_SPACE_GROUPS,
    point_group_class,
    space_group_class,
)
from mfdask.crystal.symmetry import laue_class
from mfdask.errors import InputError, about


@dataclass(frozen=True)
class Phase:
    """`laue` may leave the two-fold axis open, or be None where the file does not say."""

    number: int
    name: str
    laue: str | None
    lattice: UnitCell | None = None
    space_group: int | None = None
    frame: str | None = None
    """The crystal frame, where it is not the one of the whole map."""

    @property
    def title(self) -> str:
        return self.name or f"phase {self.number}"

    def record(self, frame: str) -> dict[str, Any]:
        return {
            "name": self.title,
            "number": self.number,
            "lattice": list(self.lattice) if self.lattice else None,
            "space_group": self.space_group,
            "crystal_frame": self.frame or frame,
        }


def oxford_class(code: float | None) -> str | None:
    return LAUE[int(code) - 1] if code is not None and code in range(1, 12) else None


def class_of(phase: Phase) -> str | None:
    """A phase's Laue class: the one that the file states, or else that of its space group."""
    return phase.laue or space_group_class(phase.space_group)


def space_group(number: float | None) -> int | None:
    return int(number) if number is not None and number in range(1, 231) else None


def tidy(name: str) -> str:
    """A name on one line, with nothing that a terminal would act on."""
    return " ".join("".join(c if c.isprintable() else " " for c in name).split())[:200]


def split_symmetry(option: str) -> list[str]:
    """The classes in ``--symmetry``, with the two-fold axis only where the user gave one."""
    classes = []
    for symbol in re.split("[,;]", option):
        with about("--symmetry"):
            known = point_group_class(symbol)
            name = known or laue_class(symbol)
        classes.append(name if known or ":" in symbol else name.partition(":")[0])
    return classes


def symmetries(phases: list[Phase], frame: str, option: str | None) -> list[str]:
    """Each phase's canonical Laue class, from the option or else from the file."""
    if option is not None:
        classes = split_symmetry(option)
        if len(classes) not in (1, len(phases)):
            raise InputError(
                f"--symmetry names {len(classes)} Laue classes, but the map has {len(phases)} "
                f"phase(s): {', '.join(phase.title for phase in phases)}"
            )
        classes *= len(phases) // len(classes)
        phases = [replace(p, laue=laue) for p, laue in zip(phases, classes, strict=True)]
    phases = [replace(phase, laue=class_of(phase)) for phase in phases]
    for phase in phases:
        if phase.laue is None:
            raise InputError(
                f"the file gives no known symmetry for {phase.title}; give the Laue "
                f"class of each of its {len(phases)} phase(s), as in --symmetry "
                + ",".join(map(_likely_class, phases[:8]))
            )
    return [with_axis(phase, frame) for phase in phases]


def _likely_class(phase: Phase) -> str:
    """An example for a message: the phase's own class, or the highest that its cell allows."""
    cell = phase.lattice
    if phase.laue or cell is None:
        return phase.laue or "m-3m"
    if is_hexagonal(cell):
        return "6/mmm"
    if not np.allclose(cell[3:], 90, atol=1e-3):
        return "2/m" if unique_axis(cell) else "-1"
    return ("m-3m", "4/mmm", "mmm")[len(set(cell[:3])) - 1]


def with_axis(phase: Phase, frame: str) -> str:
    """The canonical class, whose two-fold axis follows from the cell and the crystal frame."""
    if phase.laue == "2/m":
        return f"2/m:{unique_axis(phase.lattice) or 'y'}"
    if phase.laue in ("-3m", "-31m"):
        turned = phase.laue == "-31m" or phase.space_group in TURNED_SPACE_GROUPS
        return "-3m:x" if ((phase.frame or frame) == X_ALONG_A) != turned else "-3m:y"
    return laue_class(str(phase.laue))
