"""Unit cells, and the Cartesian frames that programs attach to them."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

X_ALONG_A_STAR = "x||a*"  # and z along c: Oxford
X_ALONG_A = "x||a"  # and z along c*: EDAX (but for monoclinic phases), orix, EMsoft, DREAM3D
UnitCell = tuple[float, ...]


def unit_cell(values: Iterable[float | None]) -> UnitCell | None:
    """a, b, c and the angles in degrees, or None unless they span a cell."""
    cell = tuple(float(f"{value:.7g}") for value in values if value is not None)
    if len(cell) != 6 or not all(0 < value < 1e6 for value in cell) or max(cell[3:]) >= 180:
        return None
    return cell if np.linalg.det(cosines(cell)) > 1e-6 else None


def is_hexagonal(cell: UnitCell | None) -> bool:
    """Whether a cell has the angles of a hexagonal or trigonal lattice."""
    return cell is not None and bool(np.allclose(cell[3:], (90, 90, 120), atol=1e-3))


def unique_axis(cell: UnitCell | None) -> str | None:
    """The axis of a monoclinic cell's one oblique angle."""
    oblique = [axis for i, axis in enumerate("xyz") if cell and abs(cell[3 + i] - 90) > 1e-3]
    return oblique[0] if len(oblique) == 1 else None


def cosines(cell: UnitCell) -> NDArray[np.float64]:
    alpha, beta, gamma = (math.cos(math.radians(angle)) for angle in cell[3:])
    return np.array([[1, gamma, beta], [gamma, 1, alpha], [beta, alpha, 1]])


def cell_basis(cell: UnitCell, frame: str) -> NDArray[Any]:
    """The directions of a, b and c, as columns."""
    metric = cosines(cell)
    if frame == X_ALONG_A:
        return np.linalg.cholesky(metric).T
    return np.linalg.cholesky(metric[::-1, ::-1]).T[::-1, ::-1]
