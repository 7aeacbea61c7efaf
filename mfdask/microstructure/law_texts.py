"""Reading the text of a twin law or a pseudo-symmetry, such as ``Magnesium=86.3:11-20``."""

import math
import re
from typing import NamedTuple

from mfdask.errors import InputError, unknown_choice

# The low coincidence site lattices (CSL) of cubic crystals. Each is the rotation whose quaternion
# is a multiple of these four integers.
CSL_QUATERNIONS = {
    "3": (3, 1, 1, 1),
    "5": (3, 1, 0, 0),
    "7": (5, 1, 1, 1),
    "9": (4, 1, 1, 0),
    "11": (3, 1, 1, 0),
    "13a": (5, 1, 0, 0),
    "13b": (7, 1, 1, 1),
    "15": (5, 2, 1, 0),
    "17a": (4, 1, 0, 0),
    "17b": (5, 2, 2, 1),
    "19a": (6, 1, 1, 0),
    "19b": (4, 1, 1, 1),
    "21a": (9, 1, 1, 1),
    "21b": (6, 2, 1, 1),
    "23": (9, 3, 1, 1),
    "25a": (7, 1, 0, 0),
    "25b": (9, 3, 3, 1),
    "27a": (5, 1, 1, 0),
    "27b": (7, 2, 1, 0),
    "29a": (5, 2, 0, 0),
    "29b": (7, 2, 2, 1),
}
# How far a boundary may be from a law that is given by its angle and axis, in degrees.
_TOLERANCE = 5.0
# By Brandon's criterion, the tolerance of a CSL type is this angle divided by the root of Σ.
_BRANDON_ANGLE = 15.0
_CSL = re.compile(r"(?:sigma|σ|csl)\s*((\d+)[ab]?)")
_ANGLE_AND_AXIS = re.compile(r"(\d+\.?\d*)\s*°?\s*:\s*[\[<⟨]?([-\d\s,]+)[\]>⟩]?")


class Law(NamedTuple):
    """A rotation about a crystal axis."""

    text: str  # as the user gave it
    phase: str | None  # a name or a number
    angle: float  # in degrees
    axis: tuple[int, ...]  # [uvw] or [UVTW]
    tolerance: float  # in degrees
    is_csl: bool = False


def parse_law(option: str, text: str) -> Law:
    """Return the law that a value of the named option stands for."""
    phase, _, rotation = text.rpartition("=")
    rotation = rotation.strip().lower().replace("−", "-")
    if match := _CSL.fullmatch(rotation):
        if match[1] not in CSL_QUATERNIONS:
            choices = [f"sigma{name}" for name in CSL_QUATERNIONS]
            raise unknown_choice("CSL type", f"sigma{match[1]}", choices)
        w, *vector = CSL_QUATERNIONS[match[1]]
        return Law(
            text,
            phase.strip() or None,
            angle=math.degrees(2 * math.atan2(math.hypot(*vector), w)),
            axis=tuple(vector),
            tolerance=_BRANDON_ANGLE / math.sqrt(int(match[2])),
            is_csl=True,
        )
    match = _ANGLE_AND_AXIS.fullmatch(rotation)
    if not match or not 0 < float(match[1]) < 360 or not (axis := parse_indices(match[2])):
        raise InputError(
            f"{option} must be a CSL type such as sigma3, or an angle in degrees and a crystal "
            f"axis, as in 60:100, 86.3:11-20 or Forsterite=60:100, and not {text!r}"
        )
    if len(axis) == 4 and axis[0] + axis[1] + axis[2]:
        raise InputError(f"{option} {text}: the first three of four indices must add up to 0")
    return Law(text, phase.strip() or None, float(match[1]), axis, _TOLERANCE)


def parse_indices(text: str) -> tuple[int, ...]:
    """Return the indices of an axis, or none if the text is no axis.

    Each digit is one index, unless commas or spaces separate the indices.
    """
    words = re.split(r"[\s,]+", text.strip())
    if len(words) == 1:
        words = re.findall(r"-?\d|-", words[0])
    if len(words) not in (3, 4) or not all(re.fullmatch(r"-?\d{1,3}", word) for word in words):
        return ()
    indices = tuple(map(int, words))
    return indices if any(indices) else ()
