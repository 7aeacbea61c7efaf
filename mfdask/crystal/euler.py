"""Conversions between Bunge's Euler angles and quaternions."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray


def from_euler(angles: NDArray[Any]) -> NDArray[np.float64]:
    """Bunge angles in radians as the quaternions of Rz(phi1) Rx(Phi) Rz(phi2)."""
    first, tilt, last = np.moveaxis(np.asarray(angles, np.float64), -1, 0) / 2
    cos, sin = np.cos(tilt), np.sin(tilt)
    plus, minus = first + last, first - last
    parts = cos * np.cos(plus), sin * np.cos(minus), sin * np.sin(minus), cos * np.sin(plus)
    return np.stack(parts, axis=-1)


def to_euler(quaternions: NDArray[Any]) -> NDArray[np.float64]:
    """The (3, n) Bunge angles of (n, 4) quaternions, in radians from 0 to 2π."""
    w, x, y, z = np.ascontiguousarray(quaternions.T, np.float64)
    plus, minus = np.arctan2(z, w), np.arctan2(y, x)
    tilt = 2 * np.arctan2(np.sqrt(x * x + y * y), np.sqrt(w * w + z * z))
    angles = np.array([plus + minus, tilt, plus - minus])
    return angles + 2 * math.pi * (angles < 0)
