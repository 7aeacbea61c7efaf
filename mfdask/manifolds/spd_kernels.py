"""Compiled affine-invariant distances, 16 matrices at a time.

Matrices arrive as (r * r, n) entries. The distance is the norm of the logarithms of the
eigenvalues of Y^-1 X: in closed form for r = 3, and by Jacobi rotations otherwise.
"""

import math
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


def definite(entries: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Which matrices are finite, symmetric and positive definite."""
    bits = np.empty(entries.shape[1] // LANES, np.uint16)
    _definite(entries, math.isqrt(len(entries)), aligned((len(entries), LANES), np.float64), bits)
    return np.unpackbits(bits.view(np.uint8), bitorder="little").view(np.bool_)


def distances(points: NDArray[Any], priors: NDArray[Any], result: NDArray[Any]) -> None:
    """Fill `result`, of shape (K, n)."""
    order = math.isqrt(len(points))
    if order == 3:
        _closed_form(points, priors, aligned((13, priors.shape[1]), np.float64), result)
    else:
        work = aligned((2, len(points), LANES), np.float64)
        _by_rotations(points, priors, order, np.empty_like(priors), *work, result)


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
def _definite(entries: Any, order: int, factor: Any, bits: Any) -> None:
    for n in range(len(bits)):
        bits[n] = to_bits(_cholesky(entries, n * LANES, order, factor))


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


@helper
def _trace_of_product(x: Any, table: Any, first: int, k: int) -> Any:
    diagonal = x[0] * table[first, k] + x[3] * table[first + 3, k] + x[5] * table[first + 5, k]
    rest = x[1] * table[first + 1, k] + x[2] * table[first + 2, k] + x[4] * table[first + 4, k]
    return diagonal + rest * 2.0


@helper
def _log_largest_root(a: Any, b: Any) -> Any:
    """The logarithm of the largest root of x³ - 3a x² + 3b x - 1, which has three positive ones."""
    square = maximum(a * a - b, 1e-30)
    spread = sqrt(square)
    cosine = (a * (square - b * 0.5) + 0.5) / (square * spread)
    half = sqrt(minimum(maximum(cosine * 0.5 + 0.5, 0.0), 1.0))
    return log(maximum(a + spread * polynomial(half, _TRISECTION, len(_TRISECTION)), 1.0))


@kernel
def _closed_form(points: Any, priors: Any, table: Any, result: Any) -> None:
    pitch, count = priors.shape[1], points.shape[1]
    for k in range(0, pitch, LANES):
        matrix, inverse, size = _unimodular(priors, k)
        for j in range(6):
            store(table, j * pitch + k, matrix[j])
            store(table, (6 + j) * pitch + k, inverse[j])
        store(table, 12 * pitch + k, size)
    for i in range(0, count, LANES):
        matrix, inverse, size = _unimodular(points, i)
        for k in range(len(result)):
            a = _trace_of_product(matrix, table, 6, k) * (1 / 3)
            b = _trace_of_product(inverse, table, 0, k) * (1 / 3)
            # Only a cubic's largest root is well conditioned. The smallest is the inverse's
            # largest, and the middle one follows from the determinant.
            high, low = _log_largest_root(a, b), _log_largest_root(b, a)
            middle, volume = low - high, size - table[12, k]
            square = high * high + low * low + middle * middle + volume * volume * 3.0
            store(result, k * count + i, sqrt(square))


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
                askew = c * c > a * b * 1e-20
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


@kernel
def _by_rotations(
    points: Any, priors: Any, order: int, lower: Any, factor: Any, rows: Any, result: Any
) -> None:
    pitch, count = priors.shape[1], points.shape[1]
    for k in range(0, pitch, LANES):
        _cholesky(priors, k, order, factor)
        for j in range(order * order):
            store(lower, j * pitch + k, load(factor, j * LANES))
    for at in range(0, count, LANES):
        _cholesky(points, at, order, factor)
        for k in range(len(result)):
            # With X = FF' and Y = LL', the eigenvalues are the squared singular values of L^-1 F.
            for i in range(order):
                for j in range(order):
                    value = load(factor, (i * order + j) * LANES)
                    for m in range(j, i):
                        value -= load(rows, (m * order + j) * LANES) * lower[i * order + m, k]
                    store(rows, (i * order + j) * LANES, value * (1 / lower[i * (order + 1), k]))
            _orthogonalise(rows, order)
            square = full(result, 0.0)
            for i in range(order):
                logarithm = log(_dot(rows, i, i, order))
                square += logarithm * logarithm
            store(result, k * count + at, sqrt(square))
