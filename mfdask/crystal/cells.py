"""Unit cells, and the Cartesian frames that programs attach to them."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

# Oxford's crystal frame has x along a* and z along c.
X_ALONG_A_STAR = "x||a*"
# The crystal frame of orix, EMsoft and DREAM3D has x along a and z along c*. EDAX uses it too,
# except for monoclinic phases.
X_ALONG_A = "x||a"

# The lengths a, b and c, and then the angles alpha, beta and gamma in degrees.
UnitCell = tuple[float, ...]


def unit_cell(values: Iterable[float | None]) -> UnitCell | None:
    """Return three lengths and three angles as a unit cell, or None if they describe no cell."""
    cell = tuple(float(f"{value:.7g}") for value in values if value is not None)
    if len(cell) != 6 or not all(0 < value < 1e6 for value in cell) or max(cell[3:]) >= 180:
        return None
    return cell if np.linalg.det(_cosine_matrix(cell)) > 1e-6 else None


def is_hexagonal(cell: UnitCell | None) -> bool:
    """Return whether a cell has the angles of a hexagonal or trigonal lattice."""
    return cell is not None and bool(np.allclose(cell[3:], (90, 90, 120), atol=1e-3))


def unique_axis(cell: UnitCell | None) -> str | None:
    """Return the unique axis of a monoclinic cell as x, y or z, or None for any other cell."""
    oblique = [axis for i, axis in enumerate("xyz") if cell and abs(cell[3 + i] - 90) > 1e-3]
    return oblique[0] if len(oblique) == 1 else None


def _cosine_matrix(cell: UnitCell) -> NDArray[np.float64]:
    """Return the cosines of the angles between a, b and c."""
    alpha, beta, gamma = (math.cos(math.radians(angle)) for angle in cell[3:])
    return np.array([[1, gamma, beta], [gamma, 1, alpha], [beta, alpha, 1]])


def cell_basis(cell: UnitCell, frame: str) -> NDArray[Any]:
    """Return the unit vectors along a, b and c in a crystal frame, as the columns of a matrix."""
    metric = _cosine_matrix(cell)
    if frame == X_ALONG_A:
        return np.linalg.cholesky(metric).T
    return np.linalg.cholesky(metric[::-1, ::-1]).T[::-1, ::-1]
