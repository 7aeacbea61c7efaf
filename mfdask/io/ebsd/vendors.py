"""How each vendor's Euler frame lies to the map's axes.

`euler_to_map` is the quaternion that, multiplied on the left, expresses an orientation in the
map's frame. No reader applies it: it changes pole figures and colours, but no misorientation.
"""

import math
from collections.abc import Sequence
from typing import Any


def oxford_attrs(surface: Sequence[float | None]) -> dict[str, Any]:
    """`surface`: the Euler angles of the acquisition surface, in degrees."""
    angles = [angle if angle and math.isfinite(angle) else 0.0 for angle in surface]
    return {"vendor": "Oxford", "acquisition_euler": angles}
