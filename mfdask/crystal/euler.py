"""Conversions between Bunge's Euler angles and quaternions."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray


def from_euler(angles: NDArray[Any]) -> NDArray[np.float64]:
    """Return the (..., 4) quaternions of (..., 3) Bunge angles in radians.

    The rotation is Rz(phi1) Rx(Phi) Rz(phi2), which takes crystal to specimen coordinates.
    """
    half_phi1, half_Phi, half_phi2 = np.moveaxis(np.asarray(angles, np.float64), -1, 0) / 2
    cos, sin = np.cos(half_Phi), np.sin(half_Phi)
    half_sum, half_difference = half_phi1 + half_phi2, half_phi1 - half_phi2
    w, z = cos * np.cos(half_sum), cos * np.sin(half_sum)
    x, y = sin * np.cos(half_difference), sin * np.sin(half_difference)
    return np.stack([w, x, y, z], axis=-1)


def to_euler(quaternions: NDArray[Any]) -> NDArray[np.float64]:
    """Return the (3, n) Bunge angles of (n, 4) quaternions, in radians from 0 to 2π."""
    w, x, y, z = np.ascontiguousarray(quaternions.T, np.float64)
    half_sum, half_difference = np.arctan2(z, w), np.arctan2(y, x)
    Phi = 2 * np.arctan2(np.sqrt(x * x + y * y), np.sqrt(w * w + z * z))
    angles = np.array([half_sum + half_difference, Phi, half_sum - half_difference])
    return angles + 2 * math.pi * (angles < 0)
