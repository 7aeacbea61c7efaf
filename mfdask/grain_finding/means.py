"""The mean orientation of a region or a grain, however strongly it is bent.

Orientations are summed as their symmetric copies nearest to a reference, such as the first pixel.
Far from the reference, that may not be the copy nearest to the mean. So those further away are
summed apart, in small *cells* of orientations, and each cell gets its copy once all are known.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper, kernel
from mfdask.crystal.misorientation import Symmetries, nearest_equivalent, squared_chord
from mfdask.crystal.quaternions import dot, get_quaternion, inverse, product

# Cell 0 has all that lies within 15° of the reference.
_NEAR = math.cos(math.radians(15) / 2)
# The other cells are cubes of about 10° in the vector part of the rotation from the reference.
_CELLS_PER_UNIT = 12
_SIDE = 2 * _CELLS_PER_UNIT + 1
CELLS = _SIDE**3 + 1
# The most cells that are tried as the start of the search for the mean, and its most rounds.
_MOST_STARTS = 64
_MOST_ROUNDS = 32


@helper
def cell_of(copy: Any, reference: Any) -> int:
    """Return the cell of an orientation, given its copy that is nearest to the reference."""
    if dot(copy, reference) > _NEAR:
        return 0
    _, x, y, z = product(inverse(reference), copy)
    cell = 0
    for component in (x, y, z):
        cell = cell * _SIDE + round(component * _CELLS_PER_UNIT) + _CELLS_PER_UNIT
    return cell + 1


def cells_of(copies: NDArray[np.float32], references: NDArray[np.float32]) -> NDArray[np.int64]:
    """Return `cell_of` for each row."""
    cells = np.empty(len(copies), np.int64)
    _find_cells(copies, np.ascontiguousarray(references), cells)
    return cells


def joined_cells(
    sums: NDArray[np.int64], starts: NDArray[np.intp], *, phases: NDArray[Any], symmetry: Symmetries
) -> NDArray[np.float64]:
    """Return the sum of the quaternions of each owner, as the copies nearest to their mean.

    `sums` has one row for each cell. The cells of an owner are in order, and begin at its `starts`.
    """
    totals = sums[starts].astype(np.float64)
    stops = np.append(starts[1:], len(sums))
    for owner in np.flatnonzero(stops - starts > 1).tolist():
        _join(
            sums[starts[owner] : stops[owner]].copy(), int(phases[owner]), symmetry, totals[owner]
        )
    return totals


@kernel
def _find_cells(copies: Any, references: Any, cells: Any) -> None:
    for i in range(len(copies)):
        cells[i] = cell_of(get_quaternion(copies, i), get_quaternion(references, i))


@helper
def _unit_and_norm(sums: Any, row: int) -> Any:
    w, x, y, z = float(sums[row, 0]), float(sums[row, 1]), float(sums[row, 2]), float(sums[row, 3])
    norm = math.sqrt(dot((w, x, y, z), (w, x, y, z)))
    by = 1 / max(norm, 1.0)
    return (np.float32(w * by), np.float32(x * by), np.float32(y * by), np.float32(z * by)), norm


@kernel
def _join(sums: Any, phase: int, symmetry: Symmetries, total: Any) -> None:
    """Start from the cell that is nearest to all others, and move the mean until it stays."""
    mean, _ = _unit_and_norm(sums, 0)
    least = math.inf
    for start in range(0, len(sums), -(-len(sums) // _MOST_STARTS)):
        candidate, _ = _unit_and_norm(sums, start)
        cost = 0.0
        for row in range(len(sums)):
            cell, weight = _unit_and_norm(sums, row)
            copy = nearest_equivalent(cell, candidate, symmetry, phase)
            cost += weight * squared_chord(copy, candidate)
        if cost < least:
            mean, least = candidate, cost
    for _ in range(_MOST_ROUNDS):
        total[:] = 0
        for row in range(len(sums)):
            cell, weight = _unit_and_norm(sums, row)
            copy = nearest_equivalent(cell, mean, symmetry, phase)
            for k in range(4):
                total[k] += weight * copy[k]
        before = mean
        mean, _ = _unit_and_norm(total[None], 0)
        if mean == before:
            break
