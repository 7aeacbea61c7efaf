"""The conversion of sRGB colours to CIELAB (D65), where distances follow what the eye sees."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.features.limits import warn_if_too_large

_TO_XYZ = np.array(
    [[0.412453, 0.357580, 0.180423], [0.212671, 0.715160, 0.072169], [0.019334, 0.119193, 0.950227]]
)
_TO_XYZ /= _TO_XYZ.sum(axis=1, keepdims=True)
# L*, a* and b* are divided by 100, so that distances are about as large as those of sRGB in [0, 1].
_TO_LAB = np.array([[0, 1.16, 0], [5, -5, 0], [0, 2, -2]])
_LIGHTNESS_OFFSET = np.array([0.16, 0, 0])
# Below the cube of this value, CIELAB uses a straight line in place of the cube root.
_DELTA = 6 / 29


def _apply_matrix(matrix: NDArray[Any], vectors: NDArray[Any]) -> NDArray[Any]:
    """Multiply each vector along the last axis by a 3 x 3 matrix."""
    # A matrix product would use BLAS, which rounds a row differently depending on its position in
    # the array. The result would then depend on the chunks.
    return sum(vectors[..., n, None] * matrix[:, n].astype(vectors.dtype) for n in range(3))  # type: ignore[return-value]


@dataclass(frozen=True)
class Lab:
    """The transform from sRGB in [0, 1] to CIELAB divided by 100."""

    radius = 0
    point_shape = (3,)

    def __call__(self, values: NDArray[Any]) -> NDArray[Any]:
        warn_if_too_large(values, "CIELAB colours")
        curved = ((np.maximum(values, 0) + 0.055) / 1.055) ** 2.4
        xyz = _apply_matrix(_TO_XYZ, np.where(values > 0.04045, curved, values / 12.92))
        roots = np.where(xyz > _DELTA**3, np.cbrt(xyz), xyz / (3 * _DELTA**2) + 4 / 29)
        return _apply_matrix(_TO_LAB, roots) - _LIGHTNESS_OFFSET.astype(values.dtype)


def lab_to_rgb(lab: NDArray[Any]) -> NDArray[Any]:
    """Convert CIELAB divided by 100 back to sRGB, clipped to [0, 1]."""
    roots = (lab + _LIGHTNESS_OFFSET) @ np.linalg.inv(_TO_LAB).T
    xyz = np.where(roots > _DELTA, roots**3, (roots - 4 / 29) * 3 * _DELTA**2)
    linear = np.clip(xyz @ np.linalg.inv(_TO_XYZ).T, 0, 1)
    return np.where(linear > 0.0031308, 1.055 * linear ** (1 / 2.4) - 0.055, 12.92 * linear)
