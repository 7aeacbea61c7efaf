"""Crystal directions, and the rotations about them that relate twins or pseudo-symmetric points."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.crystal.cells import X_ALONG_A, UnitCell, cell_basis, is_hexagonal
from mfdask.crystal.quaternions import multiply
from mfdask.crystal.symmetry import rotations
from mfdask.errors import InputError

_INVERSE = np.array([1, -1, -1, -1])
# Two variants that are closer than this, in degrees, count as one.
_SAME_VARIANT = 1.0


class Crystal(NamedTuple):
    """What gives meaning to the indices of a direction in one phase."""

    name: str
    laue: str  # a canonical Laue class
    cell: UnitCell | None = None
    frame: str = X_ALONG_A

    @property
    def is_cubic(self) -> bool:
        return self.laue.startswith("m-3")

    @property
    def has_hexagonal_axes(self) -> bool:
        return is_hexagonal(self.cell) if self.cell else self.laue.startswith(("-3", "6/"))


def direction(crystal: Crystal, indices: Sequence[int]) -> NDArray[np.float64]:
    """Return the unit vector along [uvw] or [UVTW] in the crystal's Cartesian frame."""
    if len(indices) == 4:
        u, v, t, w = indices
        indices = u - t, v - t, w
    cell = crystal.cell or _cell_from_symmetry(crystal, indices)
    vector = cell_basis(cell, crystal.frame) @ np.multiply(indices, cell[:3])
    return np.asarray(vector / np.linalg.norm(vector))


def _cell_from_symmetry(crystal: Crystal, indices: Sequence[int]) -> UnitCell:
    """Return a cell in which this direction is the same as in any cell of the Laue class."""
    u, v, w = (index != 0 for index in indices)
    has_equal_a_and_b = crystal.laue.startswith(("4/", "-3", "6/"))
    if not (
        crystal.is_cubic
        or (has_equal_a_and_b and not (w and (u or v)))
        or (crystal.laue == "mmm" and u + v + w == 1)
        or crystal.laue
        == {(1, 0, 0): "2/m:x", (0, 1, 0): "2/m:y", (0, 0, 1): "2/m:z"}.get((u, v, w))
    ):
        raise InputError(
            f"this axis depends on the unit cell of {crystal.name}, which the map does not state"
        )
    return 1.0, 1.0, 1.0, 90.0, 90.0, 120.0 if crystal.has_hexagonal_axes else 90.0


def variants(crystal: Crystal, angle: float, axis: Sequence[int]) -> NDArray[np.float64]:
    """Return the distinct ways in which a rotation by `angle` degrees can turn a crystal.

    A crystal with the orientation q becomes q v for each quaternion v that is returned. These are
    the rotations about every equivalent axis, in both senses. None is a symmetry of the crystal.
    """
    half = math.radians(angle) / 2
    rotation = np.array([math.cos(half), *(math.sin(half) * direction(crystal, axis))])
    group = rotations(crystal.laue)
    found = [group[0]]
    for sense in (rotation, rotation * _INVERSE):
        for variant in multiply(multiply(group, sense), group * _INVERSE):
            nearest = np.abs(multiply(variant, group) @ np.transpose(found)).max()
            if nearest < math.cos(math.radians(_SAME_VARIANT) / 2):
                found.append(variant)
    return np.reshape(found[1:], (-1, 4))
