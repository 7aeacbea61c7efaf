"""Phases: the vendors' symmetry codes, and the crystal frames that give them a meaning."""

import bisect
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError, about
from mfdask.manifolds.symmetry import laue_class

X_ALONG_A_STAR = "x||a*"  # and z along c: Oxford
X_ALONG_A = "x||a"  # and z along c*: EDAX (but for monoclinic phases), orix, EMsoft, DREAM3D

# In the order of Oxford's codes, which count from 1.
LAUE = ("-1", "2/m", "mmm", "4/m", "4/mmm", "-3", "-3m", "6/m", "6/mmm", "m-3", "m-3m")
_LAST_SPACE_GROUP = (2, 15, 74, 88, 142, 148, 167, 176, 194, 206, 230)
# The -31m groups, whose two-fold axes lie along a* where those of -3m1 lie along a.
TURNED_SPACE_GROUPS = (149, 151, 153, 157, 159, 162, 163)
_POINT_GROUPS = {
    "-1": "1 -1",
    "2/m": "2 m 2/m",
    "2/m:x": "21 211 m11 2/m11",
    "2/m:y": "20 121 1m1 12/m1",
    "2/m:z": "112 11m 112/m",
    "mmm": "22 222 mm2 m2m 2mm mmm",
    "4/m": "4 -4 4/m",
    "4/mmm": "42 422 4mm -42m -4m2 4/mmm",
    "-3": "3 -3",
    "-3m": "32 321 3m 3m1 -3m -3m1",
    "-31m": "312 31m -31m",
    "6/m": "6 -6 6/m",
    "6/mmm": "62 622 6mm -6m2 -62m 6/mmm",
    "m-3": "23 m3 m-3",
    "m-3m": "43 432 -43m m3m m-3m",
}
_CLASS_OF = {symbol: name for name, group in _POINT_GROUPS.items() for symbol in group.split()}

Lattice = tuple[float, ...]


@dataclass(frozen=True)
class Phase:
    """`laue` may leave the two-fold axis open, or be None where the file does not say."""

    number: int
    name: str
    laue: str | None
    lattice: Lattice | None = None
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


def point_group_class(symbol: str) -> str | None:
    """The Laue class of a point group's symbol, or of EDAX's code."""
    return _CLASS_OF.get("".join(symbol.lower().split()))


def class_of(phase: Phase) -> str | None:
    """A phase's Laue class: the one that the file states, or else that of its space group."""
    return phase.laue or space_group_class(phase.space_group)


def class_in_cell(symbol: str, cell: Lattice | None) -> str | None:
    """As EDAX and orix mean a symbol: plain 2/m has c unique, unless the cell shows otherwise."""
    laue = point_group_class(symbol)
    if laue and laue.startswith("2/m"):
        return f"2/m:{unique_axis(cell) or laue[4:] or 'z'}"
    return laue


def space_group(number: float | None) -> int | None:
    return int(number) if number is not None and number in range(1, 231) else None


def space_group_class(number: int | None) -> str | None:
    return None if number is None else LAUE[bisect.bisect_left(_LAST_SPACE_GROUP, number)]


def lattice(values: Iterable[float | None]) -> Lattice | None:
    """a, b, c and the angles in degrees, or None unless they span a cell."""
    cell = tuple(float(f"{value:.7g}") for value in values if value is not None)
    if len(cell) != 6 or not all(0 < value < 1e6 for value in cell) or max(cell[3:]) >= 180:
        return None
    return cell if np.linalg.det(cosines(cell)) > 1e-6 else None


def is_hexagonal(cell: Lattice | None) -> bool:
    """Whether a cell has the angles of a hexagonal or trigonal lattice."""
    return cell is not None and bool(np.allclose(cell[3:], (90, 90, 120), atol=1e-3))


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


def unique_axis(cell: Lattice | None) -> str | None:
    """The axis of a monoclinic cell's one oblique angle."""
    oblique = [axis for i, axis in enumerate("xyz") if cell and abs(cell[3 + i] - 90) > 1e-3]
    return oblique[0] if len(oblique) == 1 else None


def cosines(cell: Lattice) -> NDArray[np.float64]:
    alpha, beta, gamma = (math.cos(math.radians(angle)) for angle in cell[3:])
    return np.array([[1, gamma, beta], [gamma, 1, alpha], [beta, alpha, 1]])
