"""The proper rotations of the 11 Laue classes, as unit quaternions (w, x, y, z)."""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from mfdask.crystal.quaternions import multiply
from mfdask.errors import unknown_choice

_X, _Y, _Z = (1, 0, 0), (0, 1, 0), (0, 0, 1)
_DIAGONAL = (1, 1, 1)

# A generator (n, axis) is an n-fold rotation about the axis. The classes 2/m and -3m depend on
# where the crystal frame puts a two-fold axis, so their names have a suffix for that axis.
_GENERATORS: dict[str, list[tuple[int, tuple[int, int, int]]]] = {
    "-1": [],
    "2/m:x": [(2, _X)],
    "2/m:y": [(2, _Y)],
    "2/m:z": [(2, _Z)],
    "mmm": [(2, _Z), (2, _X)],
    "4/m": [(4, _Z)],
    "4/mmm": [(4, _Z), (2, _X)],
    "-3": [(3, _Z)],
    "-3m:x": [(3, _Z), (2, _X)],
    "-3m:y": [(3, _Z), (2, _Y)],
    "6/m": [(6, _Z)],
    "6/mmm": [(6, _Z), (2, _X)],
    "m-3": [(2, _Z), (3, _DIAGONAL)],
    "m-3m": [(4, _Z), (3, _DIAGONAL)],
}
_ALIASES = {
    "2/m": "2/m:y",
    "-3m": "-3m:x",
    "m3": "m-3",
    "m3m": "m-3m",
    "triclinic": "-1",
    "monoclinic": "2/m:y",
    "orthorhombic": "mmm",
    "tetragonal": "4/mmm",
    "hexagonal": "6/mmm",
    "cubic": "m-3m",
}


def laue_class(symbol: str) -> str:
    """Return the canonical name of a Laue class, such as ``2/m:y`` for ``monoclinic``."""
    name = "".join(str(symbol).lower().split())
    name = _ALIASES.get(name, name)
    if name not in _GENERATORS:
        raise unknown_choice("Laue class", symbol, _GENERATORS)
    return name


@cache
def rotations(name: str) -> NDArray[np.float64]:
    """Return the (n, 4) rotations of a canonical Laue class, with the identity first."""
    generators = [_rotation_about(axis, fold) for fold, axis in _GENERATORS[name]]
    group = [np.array([1.0, 0.0, 0.0, 0.0])]
    # The loop also visits the elements that it appends, so it ends when the group is complete.
    for element in group:
        for generator in generators:
            product = multiply(element, generator)
            is_new = np.abs(np.array(group) @ product).max() < 1 - 1e-9
            if is_new:
                group.append(product)
    return np.array(group)


def _rotation_about(axis: tuple[int, int, int], fold: int) -> NDArray[np.float64]:
    """Return the quaternion of a rotation by 360° / `fold`."""
    half_angle = math.pi / fold
    vector = np.multiply(axis, math.sin(half_angle)) / math.hypot(*axis)
    return np.array([math.cos(half_angle), *vector])
