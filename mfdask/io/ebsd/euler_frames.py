"""The rotation from each vendor's Euler frame to the axes of the map, as MTEX 1.0 assumes it.

The Euler frame is the specimen frame that a file's Euler angles refer to. A field's attribute
``euler_to_map`` is the quaternion that, multiplied on the left, expresses an orientation in the
map's frame instead. No reader applies it: it changes pole figures and colours, but no
misorientation.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfdask.crystal.euler import from_euler
from mfdask.crystal.quaternions import multiply

_SQRT_HALF = math.sqrt(0.5)
_HALF_TURN_ABOUT_X = (0.0, 1.0, 0.0, 0.0)
_HALF_TURN_ABOUT_Y = (0.0, 0.0, 1.0, 0.0)
_ROTATION_OF_EDAX_SETTING: dict[float | None, tuple[float, ...]] = {
    1: (0.0, _SQRT_HALF, _SQRT_HALF, 0.0),
    2: (0.0, _SQRT_HALF, -_SQRT_HALF, 0.0),
    3: _HALF_TURN_ABOUT_X,
    4: _HALF_TURN_ABOUT_Y,
}
_DEFAULT_EDAX_SETTING = 2
# The angle is in degrees. A header may lack any of these numbers.
_AngleAndAxis = tuple[float | None, Sequence[float | None]]


def channel_attrs(surface_angles: Sequence[float | None]) -> dict[str, Any]:
    """Return the attributes for the Euler frame of Oxford's Channel files, .ctf and .cpr.

    `surface_angles` are the Euler angles of the acquisition surface, in degrees.
    """
    return _oxford_attrs(np.array(_HALF_TURN_ABOUT_Y), surface_angles)


def aztec_attrs(
    surface_angles: Sequence[float | None], scan_rotation: float | None
) -> dict[str, Any]:
    """Return the attributes for the Euler frame of an .h5oina file from Oxford's AZtec.

    `surface_angles` are in degrees, and `scan_rotation` is in radians.
    """
    rotation = from_euler(np.array([_finite_or_zero(scan_rotation), 0, 0]))
    return _oxford_attrs(multiply(np.array(_HALF_TURN_ABOUT_X), rotation), surface_angles)


def edax_attrs(setting: float | None = None) -> dict[str, Any]:
    """Return the attributes for the Euler frame of an EDAX file.

    `setting` is the number of OIM's coordinate system, from 1 to 4, if the file states it.
    """
    default = _ROTATION_OF_EDAX_SETTING[_DEFAULT_EDAX_SETTING]
    return {"euler_to_map": list(_ROTATION_OF_EDAX_SETTING.get(setting, default))}


def dream3d_attrs(*, sample: _AngleAndAxis, euler: _AngleAndAxis) -> dict[str, Any]:
    """Return the attributes for the Euler frame of an .h5ebsd file.

    DREAM3D turns the points by `sample` and the Euler frame by `euler`, after which the two agree.
    """
    rotation = multiply(_inverse_rotation(*sample), _inverse_rotation(*euler))
    return {"euler_to_map": (rotation.round(12) + 0.0).tolist()}


def reverses_z(rotation: _AngleAndAxis) -> bool:
    """Return whether a rotation takes the z axis to the other side of the map's plane."""
    _, x, y, _ = _inverse_rotation(*rotation)
    return bool(x * x + y * y > 0.5 + 1e-6)


def _inverse_rotation(degrees: float | None, axis: Sequence[float | None]) -> Any:
    vector = np.array([_finite_or_zero(value) for value in [*axis, 0, 0, 0][:3]])
    if not vector.any():
        return np.array([1.0, 0, 0, 0])
    half = math.radians(_finite_or_zero(degrees)) / 2
    return np.array([math.cos(half), *(-math.sin(half) * vector / np.linalg.norm(vector))])


def _oxford_attrs(surface_to_map: Any, surface_angles: Sequence[float | None]) -> dict[str, Any]:
    angles = [_finite_or_zero(angle) for angle in [*surface_angles, 0, 0, 0][:3]]
    inverse_tilt = from_euler(np.radians([0, *angles[1:]])) * [1, -1, -1, -1]
    euler_to_map = multiply(surface_to_map, inverse_tilt).round(12).tolist()
    return {"acquisition_euler": angles, "euler_to_map": euler_to_map}


def _finite_or_zero(angle: float | None) -> float:
    return float(angle) if angle and math.isfinite(angle) else 0.0
