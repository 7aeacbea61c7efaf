"""Crystal directions, and the rotations about them that relate twins or pseudo-symmetric points."""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.crystal.cells import X_ALONG_A, UnitCell, cell_basis, is_hexagonal
from mfdask.crystal.quaternions import INVERSE, multiply
from mfdask.crystal.symmetry import rotations
from mfdask.errors import InputError

# Two variants that are closer than this, in degrees, count as one.
_SAME_VARIANT = 1.0
# A measured rotation is written with an axis that is this close to it, in degrees.
_FITTING_AXIS = 2.5
_LARGEST_INDEX = 4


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


def equivalent_rotations(rotation: NDArray[np.float64], laue: str) -> NDArray[np.float64]:
    """Return what a rotation does to each symmetric copy of a crystal of this Laue class."""
    return multiply(rotations(laue), rotation)


def variants(crystal: Crystal, angle: float, axis: Sequence[int]) -> NDArray[np.float64]:
    """Return the distinct ways in which a rotation by `angle` degrees can turn a crystal.

    A crystal with the orientation q becomes q v for each quaternion v that is returned. These are
    the rotations about every equivalent axis, in both senses. None is a symmetry of the crystal.
    """
    half = math.radians(angle) / 2
    rotation = np.array([math.cos(half), *(math.sin(half) * direction(crystal, axis))])
    group = rotations(crystal.laue)
    found = [group[0]]
    for sense in (rotation, rotation * INVERSE):
        for variant in equivalent_rotations(sense, crystal.laue):
            nearest = np.abs(multiply(variant, group) @ np.transpose(found)).max()
            if nearest < math.cos(math.radians(_SAME_VARIANT) / 2):
                found.append(variant)
    return np.reshape(found[1:], (-1, 4))


def simplest_angle_and_axis(
    crystal: Crystal, rotation: NDArray[np.float64]
) -> tuple[int, tuple[int, ...]] | None:
    """Return a measured rotation as whole degrees about an axis with low indices, if one fits."""
    group = rotations(crystal.laue)
    equivalents = multiply(equivalent_rotations(rotation, crystal.laue)[:, None], group)
    equivalents = equivalents.reshape(-1, 4)
    axes = [
        (2 * u - v, 2 * v - u, -u - v, 3 * w) if crystal.has_hexagonal_axes else (u, v, w)
        for u, v, w in product(range(_LARGEST_INDEX, -_LARGEST_INDEX - 1, -1), repeat=3)
        if math.gcd(u, v, w) == 1
    ]
    fitting = []
    for indices in axes:
        axis = tuple(index // math.gcd(*indices) for index in indices)
        # Without a unit cell, only some axes have a known direction.
        with suppress(InputError):
            along, w = np.abs(equivalents[:, 1:] @ direction(crystal, axis)), equivalents[:, 0]
            fits = np.hypot(along, w) > math.cos(math.radians(_FITTING_AXIS) / 2)
            if fits.any():
                angle = math.degrees(2 * np.arctan2(along, np.abs(w))[fits].min())
                # The usual angles are multiples of 15°, and noise tends to lower the smallest.
                usual = 15 * round(angle / 15)
                fitting.append((usual if abs(angle - usual) < 1.5 else round(angle), axis))
    # Users know a rotation by its smallest angle, unless that takes an axis with high indices.
    return min(
        fitting,
        key=lambda each: (max(map(abs, each[1])) > 2, each[0] // 3, sum(map(abs, each[1]))),
        default=None,
    )
