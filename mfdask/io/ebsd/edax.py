"""What EDAX's text and HDF5 files share: phases, their numbers, and the marks of failure."""

import math

import numpy as np

from mfdask.crystal.cells import X_ALONG_A, X_ALONG_A_STAR, UnitCell, is_hexagonal
from mfdask.crystal.point_groups import class_in_cell
from mfdask.io.ebsd import phases
from mfdask.io.ebsd.phases import Phase
from mfdask.io.ebsd.scan import ANGLES, Points, as_declared

NO_ANGLE = 4 * math.pi
# EDAX numbers the 32 point groups from 100, in the order of the International Tables.
_POINT_GROUPS = (
    "1 -1 2 m 2/m 222 mm2 mmm 4 -4 4/m 422 4mm -42m 4/mmm 3 -3 32 3m -3m "
    "6 -6 6/m 622 6mm -6m2 6/mmm 23 m-3 432 -43m m-3m"
)
_SYMBOL_OF = {str(code): symbol for code, symbol in enumerate(_POINT_GROUPS.split(), 100)}


def frame_of(laue: str | None) -> str:
    return X_ALONG_A_STAR if laue and laue.startswith("2/m") else X_ALONG_A


def phase(number: int, name: str, symbol: str, cell: UnitCell | None) -> Phase:
    laue = class_in_cell(_point_group(symbol, cell), cell)
    return Phase(number, phases.tidy(name), laue, cell, frame=frame_of(laue))


def _point_group(code: str, cell: UnitCell | None) -> str:
    """The symbol for one of EDAX's point-group codes. Any other text is returned as it is."""
    # 112 and 121 are also symbols of monoclinic groups, so the cell must bear out the code.
    tetragonal = cell is not None and cell[0] == cell[1] != cell[2] and cell[3:] == (90, 90, 90)
    if (code == "112" and not tetragonal) or (code == "121" and not is_hexagonal(cell)):
        return code
    return _SYMBOL_OF.get(code, code)


def numbering(declared: list[Phase], seen: dict[int, float]) -> tuple[list[Phase], dict[int, int]]:
    """A lone phase is 0 or 1 in the phase column, whatever the header calls it."""
    declared, numbers = as_declared(sorted(declared, key=lambda phase: phase.number), seen)
    if len(declared) == 1:
        numbers[1] = 1
        if set(seen) == {0}:
            numbers[0] = 1
    return declared, numbers


def mark_unindexed(points: Points, *, radians: bool) -> Points:
    """By a negative confidence index, or an angle of 4π."""
    angles = np.array([points.columns[name] for name in ANGLES])
    marked = (np.abs(angles - NO_ANGLE) < 0.01).sum(axis=0)
    if radians:
        failed = marked > 0
    else:
        # 12.57 degrees is an angle like any other. Twice to the last digit, it is the mark.
        failed = (np.abs(angles - NO_ANGLE) < 5e-4).sum(axis=0) > 1
        failed |= (np.abs(angles - 720) < 0.1).any(axis=0)
    if "ci" in points.columns:
        failed |= points.columns["ci"] < 0
    points.unindex(failed)
    return points
