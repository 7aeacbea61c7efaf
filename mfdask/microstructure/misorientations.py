"""The misorientation across a boundary, within a phase and between two phases."""

import numpy as np
from numpy.typing import NDArray

from mfdask.crystal.misorientation import Symmetries, align
from mfdask.crystal.quaternions import INVERSE, multiply
from mfdask.tables.rows import Rows, pair_key, split_key


def joint_rotations(
    first: NDArray[np.floating], second: NDArray[np.floating]
) -> NDArray[np.float64]:
    """Return the distinct products of the rotations of two Laue classes, the identity first.

    Between crystals of these classes, they are the rotations that count as no misorientation.
    """
    products = _unit(multiply(first[:, None], second).reshape(-1, 4))
    is_same = np.abs(products @ products.T) > 1 - 1e-6
    return products[np.unique(is_same.argmax(axis=1))]


def _unit(quaternions: NDArray[np.floating]) -> NDArray[np.float64]:
    exact = quaternions.astype(np.float64)
    return np.asarray(exact / np.linalg.norm(exact, axis=1, keepdims=True))


def misorientations(a: Rows, b: Rows, symmetry: Symmetries) -> list[NDArray[np.float64]]:
    """Return the degrees between grains of one phase, and those between grains of two.

    Each array has NaN where the other one has the angle.
    """
    _, within = align(a["orientation"], b["orientation"], a["phase"], symmetry=symmetry)
    between = np.full(len(a), np.nan)
    differs, phases = a["phase"] != b["phase"], pair_key(a["phase"], b["phase"])
    within[differs] = np.nan
    for key in np.unique(phases[differs]):
        rows = np.flatnonzero(phases == key)
        groups = (symmetry.groups[n].T[: symmetry.sizes[n]] for n in split_key(key))
        turns = multiply(_unit(a["orientation"][rows]) * INVERSE, _unit(b["orientation"][rows]))
        cosines = np.abs(turns @ joint_rotations(*groups).T).max(axis=1)
        between[rows] = np.degrees(2 * np.arccos(np.minimum(cosines, 1)))
    return [within, between]
