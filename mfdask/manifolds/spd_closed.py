"""Affine-invariant distances of 3 x 3 matrices in closed form, 16 at a time.

The distance is the norm of the logarithms of the eigenvalues of Y^-1 X. Once X and Y are scaled to
determinant 1, these eigenvalues are the roots of a cubic whose coefficients are the traces of
X Y^-1 and X^-1 Y.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.elementary import exp, log, polynomial
from mfdask.compiled.jit import helper, kernel
from mfdask.compiled.lanes import (
    LANES,
    absolute,
    aligned_empty,
    fma,
    full,
    is_double,
    load,
    load_column,
    maximum,
    minimum,
    round_like,
    sqrt,
    store,
    to_bits,
)
from mfdask.manifolds.base import pair_function
from mfdask.manifolds.spd_rotations import ASYMMETRY_TOLERANCE, SINGULAR_TOLERANCE

# This polynomial interpolates 2 cos(2/3 arccos t) on [0, 1] at Chebyshev points, with an error
# below 1e-12. The trigonometric solution of a cubic needs that function.
_TRISECTION_FLOAT64 = (
    1.0000000000005722,
    1.154700538155263,
    -0.22222220751742522,
    0.10691633246809042,
    -0.0658383298242307,
    0.04569233873081023,
    -0.03389717064316601,
    0.02580533853468734,
    -0.019092415560797753,
    0.012724220318237452,
    -0.006969638617842327,
    0.0028223912896854536,
    -0.0007306371948548725,
    8.923986128398351e-05,
)
# For float32, a shorter polynomial with an error of 6e-8 is enough.
_TRISECTION_FLOAT32 = (
    1.000000052,
    1.154693835,
    -0.2220770225,
    0.1056828183,
    -0.06047079514,
    0.03209456074,
    -0.01217869135,
    0.002255272476,
)


def definite(matrices: NDArray[Any]) -> NDArray[np.uint16]:
    """Return a bit for each matrix, set if it is finite, symmetric and positive definite."""
    bits = np.empty(-(-len(matrices) // LANES), np.uint16)
    _definite(_flat_matrices(matrices), bits)
    return bits


def distances(
    points: NDArray[Any], priors: NDArray[Any], allow_float32: bool = False
) -> NDArray[Any]:
    """Return the (K, n) distances, with n padded to whole vectors.

    They are float64, unless `allow_float32` is set and the points are float32.
    """
    table = _table(points)
    in_float32 = allow_float32 and points.dtype == np.float32
    result = aligned_empty((len(priors), table.shape[1]), np.float32 if in_float32 else np.float64)
    _distances_to_priors(table, _table(priors), result)
    return result


def pairs(points: NDArray[Any]) -> Callable[[int], NDArray[Any]]:
    """Return the function of `Manifold.pairs` for these matrices."""
    return pair_function(_pair_distances, _table(points, LANES), len(points))


def _flat_matrices(matrices: NDArray[Any]) -> NDArray[Any]:
    """Return the matrices as a contiguous (n, 9) array of floats."""
    dtype = np.float32 if matrices.dtype == np.float32 else np.float64
    return np.require(matrices, dtype, ["C", "W"]).reshape(len(matrices), 9)


def _table(matrices: NDArray[Any], spare: int = 0) -> NDArray[np.float64]:
    """Return what the distance needs of each matrix, as a column of 13 numbers.

    Rows 0 to 5 hold the lower triangle of the matrix scaled to determinant 1, and rows 6 to 11 that
    of its inverse. Row 12 holds a third of the logarithm of the original determinant.
    """
    count = len(matrices) + spare if len(matrices) else 0
    table = aligned_empty((13, count + -count % LANES), np.float64)
    _tabulate(_flat_matrices(matrices), table)
    return table


@helper
def _lower_triangle(rows: Any, at: int) -> Any:
    """Load the entries xx, yx, zx, yy, zy and zz of 16 matrices, from matrix `at` on."""
    a, b, c = load_column(rows, at, 0), load_column(rows, at, 3), load_column(rows, at, 6)
    return (a, b, c, load_column(rows, at, 4), load_column(rows, at, 7), load_column(rows, at, 8))


@helper
def _ldl(a: Any, b: Any, c: Any, d: Any, e: Any, f: Any) -> Any:
    """Factorise a lower triangle as LDL'. Return L's three entries, and D's second and third."""
    p, q = b / a, c / a
    second = d - p * b
    r = (e - q * b) / second
    return p, q, r, second, f - q * c - r * r * second


@kernel
def _definite(rows: Any, bits: Any) -> None:
    for n in range(len(bits)):
        a, b, c, d, e, f = _lower_triangle(rows, n * LANES)
        _, _, _, second, third = _ldl(a, b, c, d, e, f)
        largest = maximum(maximum(a, d), f)
        least_pivot = largest * SINGULAR_TOLERANCE
        most_asymmetry = largest * ASYMMETRY_TOLERANCE
        valid = (a > least_pivot) & (second > least_pivot) & (third > least_pivot) & (a > 0.0)
        valid &= absolute(b - load_column(rows, n * LANES, 1)) < most_asymmetry
        valid &= absolute(c - load_column(rows, n * LANES, 2)) < most_asymmetry
        valid &= absolute(e - load_column(rows, n * LANES, 5)) < most_asymmetry
        bits[n] = to_bits(valid)


@kernel
def _tabulate(rows: Any, table: Any) -> None:
    """Fill the table that `_table` describes."""
    for i in range(0, table.shape[1], LANES):
        matrix = _lower_triangle(rows, i)
        # The pivots give an accurate determinant and inverse where cofactors would cancel.
        p, q, r, second, third = _ldl(*matrix)
        log_scale = fma(log(second / matrix[0] * (third / matrix[0])), 1 / 3, log(matrix[0]))
        scale = exp(log_scale)
        inverse_scale = 1.0 / scale
        u = scale / matrix[0]
        v = scale / second
        w = scale / third
        s = p * r - q
        xx = u + p * p * v + s * s * w
        yx = 0.0 - p * v - s * r * w
        inverse = xx, yx, s * w, v + r * r * w, 0.0 - r * w, w
        for j in range(6):
            store(table[j], i, matrix[j] * inverse_scale)
            store(table[6 + j], i, inverse[j])
        store(table[12], i, log_scale)


@helper
def _log_largest_root(a: Any, b: Any, result: Any) -> Any:
    """Return the logarithm of the largest of the three positive roots of x³ - 3a x² + 3b x - 1.

    It has the precision of the array `result`.
    """
    square = maximum(fma(a, a, 0.0 - b), 1e-30)
    skew = fma(a, fma(b, -0.25, square * 0.5), 0.25) / square
    # No digits cancel from here on, so the precision of the result is enough.
    spread = sqrt(round_like(square, result))
    half = sqrt(minimum(maximum(round_like(skew, result) / spread + 0.5, 0.0), 1.0))
    root = (
        polynomial(half, _TRISECTION_FLOAT64)
        if is_double(half)
        else polynomial(half, _TRISECTION_FLOAT32)
    )
    return log(maximum(fma(spread, root, round_like(a, result)), 1.0))


@helper
def _entry(table: Any, row: int, at: int, single: bool) -> Any:
    """Load a row's entries for 16 matrices from column `at` on, or with `single` for that one."""
    return full(table, table[row, at]) if single else load(table[row], at)


@helper
def _trace(table: Any, i: int, row: int, others: Any, j: int, single: bool) -> Any:
    """Return a third of the trace of X Y^-1 if `row` is 0, or of X^-1 Y if it is 6."""
    diagonal = off_diagonal = full(table, 0.0)
    for n in range(6):
        own = load(table[row + n], i)
        other = _entry(others, 6 - row + n, j, single)
        if n == 0 or n == 3 or n == 5:
            diagonal = fma(own, other, diagonal)
        else:
            off_diagonal = fma(own, other, off_diagonal)
    return fma(off_diagonal, 2.0, diagonal) * (1 / 3)


@helper
def _distance(table: Any, i: int, others: Any, j: int, single: bool, result: Any) -> Any:
    """Return the distances from 16 matrices X, from column i of `table` on, to matrices Y.

    The Y are the 16 from column j of `others` on, or with `single` the one in that column.
    """
    a, b = _trace(table, i, 0, others, j, single), _trace(table, i, 6, others, j, single)
    # Only the largest root of the cubic is well conditioned. So the smallest root is found as the
    # largest one of the inverse matrix, and the middle one follows from the determinant.
    high = _log_largest_root(a, b, result)
    low = _log_largest_root(b, a, result)
    middle = low - high
    volume = round_like(load(table[12], i) - _entry(others, 12, j, single), result)
    return sqrt(fma(high, high, fma(low, low, fma(middle, middle, volume * volume * 3.0))))


@kernel
def _distances_to_priors(table: Any, priors: Any, result: Any) -> None:
    """Set `result[k, i]` to the distance between matrix i and prior k."""
    for i in range(0, table.shape[1], LANES):
        for k in range(len(result)):
            store(result[k], i, _distance(table, i, priors, k, True, result))


@kernel
def _pair_distances(table: Any, shift: int, result: Any) -> None:
    """Set `result[i]` to the distance between the matrices i and i + shift."""
    for i in range(0, len(result), LANES):
        store(result, i, _distance(table, i, table, i + shift, False, result))
