"""What EDAX's text and HDF5 files share: phases, phase numbers, and marks of unindexed points."""

import math
from functools import partial

import numpy as np

from mfdask.crystal.cells import X_ALONG_A, X_ALONG_A_STAR, UnitCell, is_hexagonal
from mfdask.crystal.point_groups import class_in_cell
from mfdask.io.ebsd.phases import Phase, clean_text
from mfdask.io.ebsd.scan import ANGLES, PointBatch, Step, given_angle_unit, numbering_from_header
from mfdask.io.options import ReadOptions

UNINDEXED_ANGLE = 4 * math.pi
# EDAX numbers the 32 point groups from 100, in the order of the International Tables.
_POINT_GROUPS = (
    "1 -1 2 m 2/m 222 mm2 mmm 4 -4 4/m 422 4mm -42m 4/mmm 3 -3 32 3m -3m "
    "6 -6 6/m 622 6mm -6m2 6/mmm 23 m-3 432 -43m m-3m"
)
_SYMBOL_OF_CODE = {str(code): symbol for code, symbol in enumerate(_POINT_GROUPS.split(), 100)}


def frame_of(laue: str | None) -> str:
    """Return the crystal frame that EDAX uses for a Laue class."""
    return X_ALONG_A_STAR if laue and laue.startswith("2/m") else X_ALONG_A


def make_phase(number: int, *, name: str, symmetry: str, cell: UnitCell | None) -> Phase:
    """Return the phase that a header describes. `symmetry` is a point group's code or symbol."""
    laue = class_in_cell(_point_group_symbol(symmetry, cell), cell)
    return Phase(number, name=clean_text(name), laue=laue, lattice=cell, frame=frame_of(laue))


def _point_group_symbol(code: str, cell: UnitCell | None) -> str:
    """Return the symbol for one of the codes 100 to 131, and any other text as it is."""
    # 112 and 121 are also symbols of monoclinic groups, so they are codes only if the cell agrees.
    tetragonal = cell is not None and cell[0] == cell[1] != cell[2] and cell[3:] == (90, 90, 90)
    if (code == "112" and not tetragonal) or (code == "121" and not is_hexagonal(cell)):
        return code
    return _SYMBOL_OF_CODE.get(code, code)


def numbering(
    declared: list[Phase], largest_angles: dict[int, float]
) -> tuple[list[Phase], dict[int, int]]:
    """Number the phases as the header does, except that a single phase may also be 0 or 1."""
    declared = sorted(declared, key=lambda phase: phase.number)
    declared, field_numbers = numbering_from_header(declared, largest_angles)
    if len(declared) == 1:
        field_numbers[1] = 1
        if set(largest_angles) == {0}:
            field_numbers[0] = 1
    return declared, field_numbers


def marking(options: ReadOptions, angle_unit: str | None = "radians") -> Step:
    """Return the step that applies `mark_unindexed` to a file that states this unit."""
    return partial(mark_unindexed, radians=(given_angle_unit(options) or angle_unit) == "radians")


def mark_unindexed(batch: PointBatch, *, radians: bool) -> None:
    """Mark the points with a negative confidence index or an angle of 4π as unindexed.

    `radians` says whether the angles are known to be in radians.
    """
    angles = np.array([batch.columns[name] for name in ANGLES])
    distance = np.abs(angles - UNINDEXED_ANGLE)
    if radians:
        unindexed = (distance < 0.01).any(axis=0)
    else:
        # 12.57° is an ordinary angle, so 4π is a mark only if two angles have it to the last digit.
        unindexed = (distance < 5e-4).sum(axis=0) > 1
        unindexed |= (np.abs(angles - 720) < 0.1).any(axis=0)
    if "ci" in batch.columns:
        unindexed |= batch.columns["ci"] < 0
    batch.set_unindexed(unindexed)
