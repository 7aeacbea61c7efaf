"""How each vendor's Euler frame lies to the map's axes, as MTEX 1.0 assumes it.

`euler_to_map` is the quaternion that, multiplied on the left, expresses an orientation in the
map's frame. No reader applies it: it changes pole figures and colours, but no misorientation.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfdask.crystal.euler import from_euler
from mfdask.crystal.quaternions import multiply

_HALF = math.sqrt(0.5)
_ABOUT_X, _ABOUT_Y = (0.0, 1.0, 0.0, 0.0), (0.0, 0.0, 1.0, 0.0)
_EDAX_SETTINGS: dict[float | None, tuple[float, ...]] = {
    1: (0.0, _HALF, _HALF, 0.0),
    2: (0.0, _HALF, -_HALF, 0.0),
    3: _ABOUT_X,
    4: _ABOUT_Y,
}
_USUAL_EDAX_SETTING = 2


def channel_attrs(surface: Sequence[float | None]) -> dict[str, Any]:
    """For .ctf and .cpr. `surface`: the Euler angles of the acquisition surface, in degrees."""
    return _oxford(np.array(_ABOUT_Y), surface)


def aztec_attrs(surface: Sequence[float | None], scan_rotation: float | None) -> dict[str, Any]:
    """For .h5oina. `scan_rotation` is in radians."""
    turn = from_euler(np.array([_finite(scan_rotation), 0, 0]))
    return _oxford(multiply(np.array(_ABOUT_X), turn), surface)


def edax_attrs(setting: float | None = None) -> dict[str, Any]:
    """`setting`: OIM's coordinate system, 1 to 4, where the file states it."""
    turn = _EDAX_SETTINGS.get(setting, _EDAX_SETTINGS[_USUAL_EDAX_SETTING])
    return {"euler_to_map": list(turn)}


def _oxford(flip: Any, surface: Sequence[float | None]) -> dict[str, Any]:
    angles = [_finite(angle) for angle in [*surface, 0, 0, 0][:3]]
    untilt = from_euler(np.radians([0, *angles[1:]])) * [1, -1, -1, -1]
    return {"acquisition_euler": angles, "euler_to_map": multiply(flip, untilt).round(12).tolist()}


def _finite(angle: float | None) -> float:
    return float(angle) if angle and math.isfinite(angle) else 0.0
