"""Compiled affine-invariant distances, 16 matrices at a time.

The distance is the norm of the logarithms of the
eigenvalues of Y^-1 X: in closed form for r = 3, and by Jacobi rotations otherwise.
"""

import math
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
    full,
    load,
    maximum,
    minimum,
    sqrt,
    store,
    to_bits,
    where,
)
from mfdask.manifolds.base import columns, shifted

# 2 cos(2/3 arccos t) on [0, 1], interpolated at Chebyshev points; the error is below 1e-12.
_TRISECTION = (
    *(1.0000000000005722, 1.154700538155263, -0.22222220751742522, 0.10691633246809042),
    *(-0.0658383298242307, 0.04569233873081023, -0.03389717064316601, 0.02580533853468734),
    *(-0.019092415560797753, 0.012724220318237452, -0.006969638617842327),
    *(0.0028223912896854536, -0.0007306371948548725, 8.923986128398351e-05),
)
# A pivot below this share of the largest diagonal entry is rounding, and the matrix singular.
_SINGULAR = 1e-12
_ASYMMETRIC = 1e-4


def definite(matrices: NDArray[Any]) -> NDArray[np.bool_]:
    """Which matrices are finite, symmetric and positive definite."""
    return np.unpackbits(_factors(matrices)[1].view(np.uint8), bitorder="little").view(np.bool_)


def distances(points: NDArray[Any], priors: NDArray[Any]) -> NDArray[np.float64]:
    """(K, n) distances, with n padded."""
    order, table, others = points.shape[-1], _prepared(points), _prepared(priors)
    result = aligned((len(priors), table.shape[1]), np.float64)
    if order == 3:
        _closed_form(table, others, result)
    else:
        _by_rotations(table, others, result, order, *_work(order))
    return result


def pairs(points: NDArray[Any]) -> Callable[[int], NDArray[Any]]:
    order, table = points.shape[-1], _prepared(points, LANES)
    if order == 3:
        return shifted(_closed_form_pairs, table, len(points))
    return shifted(_by_rotations_pairs, table, len(points), order, *_work(order))


def _work(order: int) -> NDArray[np.float64]:
    return aligned((2, order * order, LANES), np.float64)


def _factors(matrices: NDArray[Any], spare: int = 0) -> tuple[NDArray[Any], NDArray[np.uint16]]:
    entries = columns(matrices, np.float64, spare)
    bits = np.empty(entries.shape[1] // LANES, np.uint16)
    _factorise(entries, matrices.shape[-1], _work(matrices.shape[-1])[0], bits)
    return entries, bits


def _prepared(matrices: NDArray[Any], spare: int = 0) -> NDArray[np.float64]:
    """For each matrix a column of what every distance to it needs."""
    if matrices.shape[-1] != 3:
        return _factors(matrices, spare)[0]
    entries = columns(matrices, np.float64, spare)
    table = aligned((13, entries.shape[1]), np.float64)
    _tabulate(entries, table)
    return table


@helper
def _cholesky(entries: Any, at: int, order: int, factor: Any) -> Any:
    """Put the lower factors of 16 matrices into `factor`; return which of them have one."""
    count = entries.shape[1]
    largest = full(entries, 0.0)
    for j in range(order):
        largest = maximum(largest, load(entries, j * (order + 1) * count + at))
    sound = largest < math.inf
    for j in range(order):
        for i in range(j, order):
            value = load(entries, (i * order + j) * count + at)
            opposite = load(entries, (j * order + i) * count + at)
            sound &= absolute(value - opposite) < largest * _ASYMMETRIC
            for k in range(j):
                value -= load(factor, (i * order + k) * LANES) * load(
                    factor, (j * order + k) * LANES
                )
            if i == j:
                sound &= value > largest * _SINGULAR
                value = sqrt(value)
            else:
                value = value / load(factor, j * (order + 1) * LANES)
                store(factor, (j * order + i) * LANES, full(entries, 0.0))
            store(factor, (i * order + j) * LANES, value)
    return sound


@kernel
def _factorise(entries: Any, order: int, factor: Any, bits: Any) -> None:
    for n in range(len(bits)):
        bits[n] = to_bits(_cholesky(entries, n * LANES, order, factor))
        for j in range(order * order):
            store(entries[j], n * LANES, load(factor, j * LANES))


@helper
def _unimodular(entries: Any, at: int) -> Any:
    """16 matrices scaled to determinant 1, their inverses, and a third of log det."""
    count = entries.shape[1]
    a, b, c = load(entries, at), load(entries, 3 * count + at), load(entries, 6 * count + at)
    d, e = load(entries, 4 * count + at), load(entries, 7 * count + at)
    f = load(entries, 8 * count + at)
    # The pivots of LDL' give an accurate determinant and inverse where cofactors would cancel.
    p, q = b / a, c / a
    second = d - p * b
    r = (e - q * b) / second
    third = f - q * c - r * r * second
    size = (log(a) + log(second) + log(third)) * (1 / 3)
    grow = exp(size)
    shrink = 1.0 / grow
    u, v, w, s = grow / a, grow / second, grow / third, p * r - q
    matrix = a * shrink, b * shrink, c * shrink, d * shrink, e * shrink, f * shrink
    inverse = u + p * p * v + s * s * w, 0.0 - p * v - s * r * w, s * w, v + r * r * w
    return matrix, (*inverse, 0.0 - r * w, w), size


@kernel
def _tabulate(entries: Any, table: Any) -> None:
    for i in range(0, table.shape[1], LANES):
        matrix, inverse, size = _unimodular(entries, i)
        for j in range(6):
            store(table[j], i, matrix[j])
            store(table[6 + j], i, inverse[j])
        store(table[12], i, size)


@helper
def _log_largest_root(a: Any, b: Any) -> Any:
    """The logarithm of the largest root of x³ - 3a x² + 3b x - 1, which has three positive ones."""
    square = maximum(a * a - b, 1e-30)
    spread = sqrt(square)
    cosine = (a * (square - b * 0.5) + 0.5) / (square * spread)
    half = sqrt(minimum(maximum(cosine * 0.5 + 0.5, 0.0), 1.0))
    return log(maximum(a + spread * polynomial(half, _TRISECTION, len(_TRISECTION)), 1.0))


@helper
def _entry(table: Any, row: int, at: int, one: bool) -> Any:
    """Of 16 matrices from column `at` on, or 16 times of that `one`."""
    return full(table, table[row, at]) if one else load(table[row], at)


@helper
def _closed_distance(table: Any, i: int, others: Any, j: int, one: bool) -> Any:
    a = b = full(table, 0.0)
    for n in range(6):
        # A third of the traces of Y^-1 X and X^-1 Y. Entries off the diagonal stand for two.
        share = 1 / 3 if n == 0 or n == 3 or n == 5 else 2 / 3
        a += load(table[n], i) * _entry(others, 6 + n, j, one) * share
        b += load(table[6 + n], i) * _entry(others, n, j, one) * share
    # Only a cubic's largest root is well conditioned. The smallest is the inverse's largest, and
    # the middle one follows from the determinant.
    high, low = _log_largest_root(a, b), _log_largest_root(b, a)
    middle, volume = low - high, load(table[12], i) - _entry(others, 12, j, one)
    return sqrt(high * high + low * low + middle * middle + volume * volume * 3.0)


@kernel
def _closed_form(table: Any, priors: Any, result: Any) -> None:
    for i in range(0, table.shape[1], LANES):
        for k in range(len(result)):
            store(result[k], i, _closed_distance(table, i, priors, k, True))


@kernel
def _closed_form_pairs(table: Any, shift: int, result: Any) -> None:
    for i in range(0, len(result), LANES):
        store(result, i, _closed_distance(table, i, table, i + shift, False))


@helper
def _dot(rows: Any, p: int, q: int, order: int) -> Any:
    result = full(rows, 0.0)
    for j in range(order):
        result += load(rows, (p * order + j) * LANES) * load(rows, (q * order + j) * LANES)
    return result


@helper
def _orthogonalise(rows: Any, order: int) -> None:
    """Rotate pairs of rows until all are orthogonal: their norms are then the singular values."""
    for _ in range(30):
        turned = 0
        for p in range(order - 1):
            for q in range(p + 1, order):
                a, b, c = _dot(rows, p, p, order), _dot(rows, q, q, order), _dot(rows, p, q, order)
                # A lane that is done stays exactly as it is, however long the others take.
                askew = c * c > a * b * 1e-16
                if to_bits(askew) == 0:
                    continue
                turned = 1
                gap = (b - a) * 0.5
                root = sqrt(gap * gap + c * c)
                tangent = where(askew, c / where(gap < 0.0, gap - root, gap + root), 0.0)
                cosine = 1.0 / sqrt(tangent * tangent + 1.0)
                sine = tangent * cosine
                for j in range(order):
                    u, v = load(rows, (p * order + j) * LANES), load(rows, (q * order + j) * LANES)
                    store(rows, (p * order + j) * LANES, cosine * u - sine * v)
                    store(rows, (q * order + j) * LANES, sine * u + cosine * v)
        if not turned:
            return


@helper
def _rotated_distance(factors: Any, at: int, order: int, lower: Any, rows: Any) -> Any:
    # With X = FF' and Y = LL', the eigenvalues are the squared singular values of L^-1 F.
    for i in range(order):
        inverse = 1.0 / load(lower[i * (order + 1)], 0)
        for j in range(order):
            value = load(factors[i * order + j], at)
            for m in range(j, i):
                value -= load(rows[m * order + j], 0) * load(lower[i * order + m], 0)
            store(rows[i * order + j], 0, value * inverse)
    _orthogonalise(rows, order)
    square = full(rows, 0.0)
    for i in range(order):
        logarithm = log(_dot(rows, i, i, order))
        square += logarithm * logarithm
    return sqrt(square)


@kernel
def _by_rotations(
    factors: Any, priors: Any, result: Any, order: int, lower: Any, rows: Any
) -> None:
    for k in range(len(result)):
        for j in range(len(lower)):
            store(lower[j], 0, full(lower, priors[j, k]))
        for i in range(0, factors.shape[1], LANES):
            store(result[k], i, _rotated_distance(factors, i, order, lower, rows))


@kernel
def _by_rotations_pairs(
    factors: Any, shift: int, result: Any, order: int, lower: Any, rows: Any
) -> None:
    for i in range(0, len(result), LANES):
        for j in range(len(lower)):
            store(lower[j], 0, load(factors[j], i + shift))
        store(result, i, _rotated_distance(factors, i, order, lower, rows))
