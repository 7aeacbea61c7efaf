"""Arithmetic on quaternions (w, x, y, z).

`multiply` works on NumPy arrays. The other functions are for kernels, where a quaternion is a tuple
of four components. In the sums and products, a component may also be a vector of 16 lanes.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import helper
from mfdask.compiled.lanes import load

# A unit quaternion in a NumPy array times these factors is its inverse.
INVERSE = np.array([1.0, -1.0, -1.0, -1.0])


def multiply(p: NDArray[Any], q: NDArray[Any]) -> NDArray[np.float64]:
    """Return the products p q of two arrays that hold quaternions along their last axis."""
    return np.stack(product(np.moveaxis(p, -1, 0), np.moveaxis(q, -1, 0)), axis=-1)


@helper
def load_quaternions(planes: Any, start: int) -> Any:
    """Load 16 quaternions as lanes, from an array that has a row for each component."""
    size = planes.shape[1]
    w, x = load(planes, start), load(planes, start + size)
    return w, x, load(planes, start + 2 * size), load(planes, start + 3 * size)


@helper
def get_quaternion(table: Any, row: int) -> Any:
    """Return the quaternion in the first four columns of a row."""
    return table[row, 0], table[row, 1], table[row, 2], table[row, 3]


@helper
def put_quaternion(table: Any, row: int, q: Any) -> None:
    """Store a quaternion in the first four columns of a row."""
    table[row, 0], table[row, 1], table[row, 2], table[row, 3] = q


@helper
def dot(p: Any, q: Any) -> Any:
    return (p[0] * q[0] + p[1] * q[1]) + (p[2] * q[2] + p[3] * q[3])


@helper
def add_quaternions(p: Any, q: Any) -> Any:
    return p[0] + q[0], p[1] + q[1], p[2] + q[2], p[3] + q[3]


@helper
def scaled(q: Any, by: Any) -> Any:
    return q[0] * by, q[1] * by, q[2] * by, q[3] * by


@helper
def unit_quaternion(q: Any) -> Any:
    """Return `q` scaled to length 1."""
    return scaled(q, np.float32(1) / np.sqrt(dot(q, q)))


@helper
def product(p: Any, q: Any) -> Any:
    """Return the Hamilton product p q, which rotates first by `q` and then by `p`."""
    (a, b, c, d), (e, f, g, h) = p, q
    w = a * e - b * f - c * g - d * h
    x = a * f + b * e + c * h - d * g
    y = a * g - b * h + c * e + d * f
    z = a * h + b * g - c * f + d * e
    return w, x, y, z


@helper
def inverse(q: Any) -> Any:
    """Return the inverse of a unit quaternion, which is its conjugate."""
    minus_one = np.float32(-1)  # Lanes have no unary minus.
    return q[0], minus_one * q[1], minus_one * q[2], minus_one * q[3]


@helper
def in_hemisphere_of(q: Any, target: Any) -> Any:
    """Return q or -q, whichever is nearer to `target`. Both stand for the same rotation."""
    return scaled(q, math.copysign(np.float32(1), dot(q, target)))
