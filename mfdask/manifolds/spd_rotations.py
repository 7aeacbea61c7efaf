"""Affine-invariant distances of matrices of any order, 16 at a time, by Jacobi rotations."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.elementary import log
from mfdask.compiled.jit import helper, kernel
from mfdask.compiled.lanes import (
    LANES,
    absolute,
    aligned,
    full,
    load,
    maximum,
    sqrt,
    store,
    to_bits,
    where,
)
from mfdask.manifolds.base import columns, shifted

# A pivot below this share of the largest diagonal entry is rounding, and the matrix singular.
SINGULAR = 1e-12
ASYMMETRIC = 1e-4


def definite(matrices: NDArray[Any]) -> NDArray[np.uint16]:
    """A bit for each matrix that is finite, symmetric and positive definite."""
    return _factors(matrices)[1]


def distances(points: NDArray[Any], priors: NDArray[Any]) -> NDArray[np.float64]:
    """(K, n) distances, with n padded."""
    order, table = points.shape[-1], _factors(points)[0]
    result = aligned((len(priors), table.shape[1]), np.float64)
    _by_rotations(table, _factors(priors)[0], result, order, *_work(order))
    return result


def pairs(points: NDArray[Any]) -> Callable[[int], NDArray[Any]]:
    order, table = points.shape[-1], _factors(points, LANES)[0]
    return shifted(_by_rotations_pairs, table, len(points), order, *_work(order))


def _work(order: int) -> NDArray[np.float64]:
    return aligned((2, order * order, LANES), np.float64)


def _factors(matrices: NDArray[Any], spare: int = 0) -> tuple[NDArray[Any], NDArray[np.uint16]]:
    entries = columns(matrices, np.float64, spare)
    bits = np.empty(entries.shape[1] // LANES, np.uint16)
    _factorise(entries, matrices.shape[-1], _work(matrices.shape[-1])[0], bits)
    return entries, bits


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
            sound &= absolute(value - opposite) < largest * ASYMMETRIC
            for k in range(j):
                value -= load(factor, (i * order + k) * LANES) * load(
                    factor, (j * order + k) * LANES
                )
            if i == j:
                sound &= value > largest * SINGULAR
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
