"""Affine-invariant distances of matrices of any size, 16 at a time, by Jacobi rotations.

The *order* of a matrix is its number of rows. Work arrays hold 16 matrices, with one vector for
each entry.
"""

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
    aligned_empty,
    from_bits,
    full,
    load,
    maximum,
    minimum,
    sqrt,
    store,
    to_bits,
    where,
)
from mfdask.manifolds.base import as_columns, pair_function

# A matrix counts as singular if a pivot is below this share of its largest diagonal entry.
SINGULAR_TOLERANCE = 1e-12
# It counts as not symmetric if two opposite entries differ by this share of that entry, or more.
ASYMMETRY_TOLERANCE = 1e-4


def definite(matrices: NDArray[Any]) -> NDArray[np.uint16]:
    """Return a bit for each matrix, set if it is finite, symmetric and positive definite."""
    return _factors(matrices)[1]


def distances(points: NDArray[Any], priors: NDArray[Any]) -> NDArray[np.float64]:
    """Return the (K, n) distances, with n padded to whole vectors."""
    order = points.shape[-1]
    table = _factors(points)[0]
    result = aligned_empty((len(priors), table.shape[1]), np.float64)
    lower, rows = _work_arrays(order)
    _distances_to_priors(
        table, priors=_factors(priors)[0], result=result, order=order, lower=lower, rows=rows
    )
    return result


def pairs(points: NDArray[Any]) -> Callable[[int], NDArray[Any]]:
    """Return the function of `Manifold.pairs` for these matrices."""
    order = points.shape[-1]
    table = _factors(points, LANES)[0]
    lower, rows = _work_arrays(order)
    return pair_function(
        _pair_distances, table, count=len(points), order=order, lower=lower, rows=rows
    )


def logarithms(points: NDArray[Any], whiten: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return Log(W X W') of each matrix X as a column, with padding to whole vectors."""
    table = _factors(points)[0]
    _logarithms(table, whiten, _work_arrays(len(whiten))[0])
    return table


def spectra(points: NDArray[Any]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return each matrix's log eigenvalues in falling order, and its main unit eigenvector.

    Both have the shape (n, order), and are NaN for a matrix that is not `definite`.
    """
    order = points.shape[-1]
    table, bits = _factors(points)
    logs, axes = aligned_empty((2, order, table.shape[1]), np.float64)
    _spectra(table, bits=bits, rows=_work_arrays(order)[0], logs=logs, axes=axes)
    return logs[:, : len(points)].T, axes[:, : len(points)].T


def _work_arrays(order: int) -> NDArray[np.float64]:
    """Return two work arrays, each of which holds 16 matrices."""
    return aligned_empty((2, order * order, LANES), np.float64)


def _factors(matrices: NDArray[Any], spare: int = 0) -> tuple[NDArray[Any], NDArray[np.uint16]]:
    """Return the Cholesky factors, one in each column, and a bit for each matrix that has one."""
    entries = as_columns(matrices, np.float64, spare)
    bits = np.empty(entries.shape[1] // LANES, np.uint16)
    order = matrices.shape[-1]
    _factorise(entries, order=order, factor=_work_arrays(order)[0], bits=bits)
    return entries, bits


@helper
def _cholesky(entries: Any, at: int, order: int, factor: Any) -> Any:
    """Put the lower Cholesky factors of 16 matrices into `factor`, and return which are valid."""
    count = entries.shape[1]
    largest = full(entries, 0.0)
    for j in range(order):
        largest = maximum(largest, load(entries, j * (order + 1) * count + at))
    valid = largest < math.inf
    for j in range(order):
        for i in range(j, order):
            value = load(entries, (i * order + j) * count + at)
            opposite = load(entries, (j * order + i) * count + at)
            valid &= absolute(value - opposite) < largest * ASYMMETRY_TOLERANCE
            for k in range(j):
                in_row_i = load(factor, (i * order + k) * LANES)
                value -= in_row_i * load(factor, (j * order + k) * LANES)
            if i == j:
                valid &= value > largest * SINGULAR_TOLERANCE
                value = sqrt(value)
            else:
                value = value / load(factor, j * (order + 1) * LANES)
                store(factor, (j * order + i) * LANES, full(entries, 0.0))
            store(factor, (i * order + j) * LANES, value)
    return valid


@kernel
def _factorise(entries: Any, order: int, factor: Any, bits: Any) -> None:
    """Replace each column of `entries` by its Cholesky factor, and set the bits of valid ones."""
    for n in range(len(bits)):
        bits[n] = to_bits(_cholesky(entries, n * LANES, order, factor))
        for j in range(order * order):
            store(entries[j], n * LANES, load(factor, j * LANES))


@helper
def _dot(rows: Any, p: int, q: int, order: int) -> Any:
    """Return the dot product of the rows p and q, for each of 16 matrices."""
    result = full(rows, 0.0)
    for j in range(order):
        result += load(rows, (p * order + j) * LANES) * load(rows, (q * order + j) * LANES)
    return result


@helper
def _orthogonalise(rows: Any, order: int) -> None:
    """Rotate pairs of rows until all are orthogonal. Their norms are then the singular values."""
    for _ in range(30):
        rotated = 0
        for p in range(order - 1):
            for q in range(p + 1, order):
                a, b, c = _dot(rows, p, p, order), _dot(rows, q, q, order), _dot(rows, p, q, order)
                # A finished lane must stay exactly as it is, or its distance would depend on the
                # other lanes.
                oblique = c * c > a * b * 1e-16
                if to_bits(oblique) == 0:
                    continue
                rotated = 1
                gap = (b - a) * 0.5
                root = sqrt(gap * gap + c * c)
                tangent = where(oblique, c / where(gap < 0.0, gap - root, gap + root), 0.0)
                cosine = 1.0 / sqrt(tangent * tangent + 1.0)
                sine = tangent * cosine
                for j in range(order):
                    u, v = load(rows, (p * order + j) * LANES), load(rows, (q * order + j) * LANES)
                    store(rows, (p * order + j) * LANES, cosine * u - sine * v)
                    store(rows, (q * order + j) * LANES, sine * u + cosine * v)
        if not rotated:
            return


@helper
def _distance(factors: Any, at: int, order: int, lower: Any, rows: Any) -> Any:
    """Return the distances from 16 matrices X to 16 matrices Y, given their Cholesky factors.

    The factors of X are in `factors`, from column `at` on, and those of Y in `lower`. `rows` is a
    work array.
    """
    # With X = FF' and Y = LL', the eigenvalues of Y^-1 X are the squared singular values of L^-1 F.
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
def _distances_to_priors(
    factors: Any, priors: Any, result: Any, order: int, lower: Any, rows: Any
) -> None:
    """Set `result[k, i]` to the distance between matrix i and prior k."""
    for k in range(len(result)):
        for j in range(len(lower)):
            store(lower[j], 0, full(lower, priors[j, k]))
        for i in range(0, factors.shape[1], LANES):
            store(result[k], i, _distance(factors, i, order, lower, rows))


@kernel
def _pair_distances(
    factors: Any, shift: int, result: Any, order: int, lower: Any, rows: Any
) -> None:
    """Set `result[i]` to the distance between the matrices i and i + shift."""
    for i in range(0, len(result), LANES):
        for j in range(len(lower)):
            store(lower[j], 0, load(factors[j], i + shift))
        store(result, i, _distance(factors, i, order, lower, rows))


@kernel
def _logarithms(factors: Any, whiten: Any, rows: Any) -> None:
    """Replace each Cholesky factor F by the logarithm of (W F)(W F)'."""
    order = len(whiten)
    for at in range(0, factors.shape[1], LANES):
        for i in range(order):
            for j in range(order):
                value = full(rows, 0.0)
                for m in range(j, order):
                    value += load(factors[m * order + j], at) * whiten[i, m]
                store(rows[j * order + i], 0, value)
        for entry in range(order * order):
            store(factors[entry], at, full(rows, 0.0))
        # Once the rows of (W F)' are orthogonal, each is an eigenvector, and its squared length is
        # the eigenvalue.
        _orthogonalise(rows, order)
        for m in range(order):
            eigenvalue = _dot(rows, m, m, order)
            weight = log(eigenvalue) / eigenvalue
            for i in range(order):
                left = load(rows[m * order + i], 0) * weight
                for j in range(order):
                    total = load(factors[i * order + j], at) + left * load(rows[m * order + j], 0)
                    store(factors[i * order + j], at, total)


@kernel
def _spectra(factors: Any, bits: Any, rows: Any, logs: Any, axes: Any) -> None:
    """Fill the columns of `logs` and `axes` from Cholesky factors F, as `spectra` describes."""
    order = len(logs)
    for n in range(len(bits)):
        at = n * LANES
        valid = from_bits(bits[n])
        for i in range(order):
            store(logs[i], at, full(rows, -math.inf))
            for j in range(order):
                store(rows[j * order + i], 0, where(valid, load(factors[i * order + j], at), 0.0))
        # As in `_logarithms`, the rows of F' become the eigenvectors.
        _orthogonalise(rows, order)
        for m in range(order):
            eigenvalue = _dot(rows, m, m, order)
            value = log(eigenvalue)
            is_main = value > load(logs[0], at)
            for i in range(order):
                component = load(rows[m * order + i], 0) / sqrt(eigenvalue)
                store(axes[i], at, where(is_main, component, load(axes[i], at)))
                # This inserts the value among the earlier ones, which are in order.
                earlier = load(logs[i], at)
                store(logs[i], at, maximum(earlier, value))
                value = minimum(earlier, value)
        for i in range(order):
            store(logs[i], at, where(valid, load(logs[i], at), math.nan))
            store(axes[i], at, where(valid, load(axes[i], at), math.nan))
