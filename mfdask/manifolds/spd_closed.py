"""Affine-invariant distances of 3 x 3 matrices in closed form, 16 at a time.

The eigenvalues of Y^-1 X are the roots of a cubic whose coefficients are two traces.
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
    aligned,
    fma,
    full,
    is_double,
    load,
    load_column,
    maximum,
    minimum,
    rounded,
    sqrt,
    store,
    to_bits,
)
from mfdask.manifolds.base import shifted
from mfdask.manifolds.spd_rotations import ASYMMETRIC, SINGULAR

# 2 cos(2/3 arccos t) on [0, 1], interpolated at Chebyshev points; the error is below 1e-12.
_TRISECTION = (
    *(1.0000000000005722, 1.154700538155263, -0.22222220751742522, 0.10691633246809042),
    *(-0.0658383298242307, 0.04569233873081023, -0.03389717064316601, 0.02580533853468734),
    *(-0.019092415560797753, 0.012724220318237452, -0.006969638617842327),
    *(0.0028223912896854536, -0.0007306371948548725, 8.923986128398351e-05),
)
# The same for float32, to 6e-8.
_ROUGH_TRISECTION = (
    *(1.000000052, 1.154693835, -0.2220770225, 0.1056828183),
    *(-0.06047079514, 0.03209456074, -0.01217869135, 0.002255272476),
)


def definite(matrices: NDArray[Any]) -> NDArray[np.uint16]:
    """A bit for each matrix that is finite, symmetric and positive definite."""
    bits = np.empty(-(-len(matrices) // LANES), np.uint16)
    _definite(_rows(matrices), bits)
    return bits


def distances(points: NDArray[Any], priors: NDArray[Any], rough: bool = False) -> NDArray[Any]:
    """(K, n) distances, with n padded: in float64, or if `rough` at the points' precision."""
    table, single = _table(points), rough and points.dtype == np.float32
    result = aligned((len(priors), table.shape[1]), np.float32 if single else np.float64)
    _to_priors(table, _table(priors), result)
    return result


def pairs(points: NDArray[Any]) -> Callable[[int], NDArray[Any]]:
    return shifted(_to_shifted, _table(points, LANES), len(points))


def _rows(matrices: NDArray[Any]) -> NDArray[Any]:
    dtype = np.float32 if matrices.dtype == np.float32 else np.float64
    return np.require(matrices, dtype, ["C", "W"]).reshape(len(matrices), 9)


def _table(matrices: NDArray[Any], spare: int = 0) -> NDArray[np.float64]:
    """For each matrix a column: itself at determinant 1, that one's inverse, and log det / 3."""
    count = len(matrices) + spare if len(matrices) else 0
    table = aligned((13, count + -count % LANES), np.float64)
    _tabulate(_rows(matrices), table)
    return table


@helper
def _lower_triangle(rows: Any, at: int) -> Any:
    a, b, c = load_column(rows, at, 0), load_column(rows, at, 3), load_column(rows, at, 6)
    return (a, b, c, load_column(rows, at, 4), load_column(rows, at, 7), load_column(rows, at, 8))


@helper
def _eliminate(a: Any, b: Any, c: Any, d: Any, e: Any, f: Any) -> Any:
    """The entries of L, and the second and third pivots, in LDL'."""
    p, q = b / a, c / a
    second = d - p * b
    r = (e - q * b) / second
    return p, q, r, second, f - q * c - r * r * second


@kernel
def _definite(rows: Any, bits: Any) -> None:
    for n in range(len(bits)):
        a, b, c, d, e, f = _lower_triangle(rows, n * LANES)
        _, _, _, second, third = _eliminate(a, b, c, d, e, f)
        largest = maximum(maximum(a, d), f)
        least, most = largest * SINGULAR, largest * ASYMMETRIC
        sound = (a > least) & (second > least) & (third > least) & (a > 0.0)
        sound &= absolute(b - load_column(rows, n * LANES, 1)) < most
        sound &= absolute(c - load_column(rows, n * LANES, 2)) < most
        sound &= absolute(e - load_column(rows, n * LANES, 5)) < most
        bits[n] = to_bits(sound)


@kernel
def _tabulate(rows: Any, table: Any) -> None:
    for i in range(0, table.shape[1], LANES):
        matrix = _lower_triangle(rows, i)
        # The pivots give an accurate determinant and inverse where cofactors would cancel.
        p, q, r, second, third = _eliminate(*matrix)
        size = fma(log(second / matrix[0] * (third / matrix[0])), 1 / 3, log(matrix[0]))
        grow = exp(size)
        shrink = 1.0 / grow
        u, v, w, s = grow / matrix[0], grow / second, grow / third, p * r - q
        corner, beside = u + p * p * v + s * s * w, 0.0 - p * v - s * r * w
        inverse = corner, beside, s * w, v + r * r * w, 0.0 - r * w, w
        for j in range(6):
            store(table[j], i, matrix[j] * shrink)
            store(table[6 + j], i, inverse[j])
        store(table[12], i, size)


@helper
def _log_largest_root(a: Any, b: Any, result: Any) -> Any:
    """The logarithm of the largest root of x³ - 3a x² + 3b x - 1, which has three positive ones."""
    square = maximum(fma(a, a, 0.0 - b), 1e-30)
    skew = fma(a, fma(b, -0.25, square * 0.5), 0.25) / square
    # Nothing cancels from here on, so the result's precision will do.
    spread = sqrt(rounded(square, result))
    half = sqrt(minimum(maximum(rounded(skew, result) / spread + 0.5, 0.0), 1.0))
    root = polynomial(half, _TRISECTION) if is_double(half) else polynomial(half, _ROUGH_TRISECTION)
    return log(maximum(fma(spread, root, rounded(a, result)), 1.0))


@helper
def _entry(table: Any, row: int, at: int, one: bool) -> Any:
    """Of 16 matrices from column `at` on, or 16 times of that `one`."""
    return full(table, table[row, at]) if one else load(table[row], at)


@helper
def _trace(table: Any, i: int, row: int, others: Any, j: int, one: bool) -> Any:
    """A third of the trace of X Y^-1 for `row` 0, and of X^-1 Y for 6."""
    diagonal = beside = full(table, 0.0)
    for n in range(6):
        own, other = load(table[row + n], i), _entry(others, 6 - row + n, j, one)
        if n == 0 or n == 3 or n == 5:
            diagonal = fma(own, other, diagonal)
        else:
            beside = fma(own, other, beside)
    return fma(beside, 2.0, diagonal) * (1 / 3)


@helper
def _distance(table: Any, i: int, others: Any, j: int, one: bool, result: Any) -> Any:
    a, b = _trace(table, i, 0, others, j, one), _trace(table, i, 6, others, j, one)
    # Only a cubic's largest root is well conditioned. The smallest is the inverse's largest, and
    # the middle one follows from the determinant.
    high, low = _log_largest_root(a, b, result), _log_largest_root(b, a, result)
    middle, volume = low - high, rounded(load(table[12], i) - _entry(others, 12, j, one), result)
    return sqrt(fma(high, high, fma(low, low, fma(middle, middle, volume * volume * 3.0))))


@kernel
def _to_priors(table: Any, priors: Any, result: Any) -> None:
    for i in range(0, table.shape[1], LANES):
        for k in range(len(result)):
            store(result[k], i, _distance(table, i, priors, k, True, result))


@kernel
def _to_shifted(table: Any, shift: int, result: Any) -> None:
    for i in range(0, len(result), LANES):
        store(result, i, _distance(table, i, table, i + shift, False, result))
