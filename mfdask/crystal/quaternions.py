"""Arithmetic on quaternions (w, x, y, z)."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper
from mfdask.compiled.lanes import load


def multiply(p: NDArray[Any], q: NDArray[Any]) -> NDArray[np.float64]:
    """The products p q of quaternions along the last axis."""
    return np.stack(product(np.moveaxis(p, -1, 0), np.moveaxis(q, -1, 0)), axis=-1)


@helper
def load_quaternions(planes: Any, start: int) -> Any:
    """16 quaternions as lanes, from an array that has a row for each component."""
    size = planes.shape[1]
    w, x = load(planes, start), load(planes, start + size)
    return w, x, load(planes, start + 2 * size), load(planes, start + 3 * size)


@helper
def get(table: Any, row: int) -> Any:
    return table[row, 0], table[row, 1], table[row, 2], table[row, 3]


@helper
def put(table: Any, row: int, q: Any) -> None:
    table[row, 0], table[row, 1], table[row, 2], table[row, 3] = q


@helper
def dot(p: Any, q: Any) -> Any:
    return (p[0] * q[0] + p[1] * q[1]) + (p[2] * q[2] + p[3] * q[3])


@helper
def plus(p: Any, q: Any) -> Any:
    return p[0] + q[0], p[1] + q[1], p[2] + q[2], p[3] + q[3]


@helper
def scaled(q: Any, by: Any) -> Any:
    return q[0] * by, q[1] * by, q[2] * by, q[3] * by


@helper
def unit(q: Any) -> Any:
    return scaled(q, np.float32(1) / np.sqrt(dot(q, q)))


@helper
def product(p: Any, q: Any) -> Any:
    (a, b, c, d), (e, f, g, h) = p, q
    w, x = a * e - b * f - c * g - d * h, a * f + b * e + c * h - d * g
    return w, x, a * g - b * h + c * e + d * f, a * h + b * g - c * f + d * e


@helper
def inverse(q: Any) -> Any:
    minus = np.float32(-1)  # lanes have no sign operator
    return q[0], minus * q[1], minus * q[2], minus * q[3]


@helper
def facing(q: Any, target: Any) -> Any:
    """q or -q, whichever is nearer to `target`."""
    return scaled(q, math.copysign(np.float32(1), dot(q, target)))
