"""The titles of a table's columns, and the units that they state."""

import math
import re
import unicodedata

# The sizes of units of angle are in radians.
DEGREE = math.pi / 180
RADIAN = 1.0
# The words are spelt as `radians_in` reduces them: without accents, ß or a final s.
_ANGLE_UNITS = {
    # "Grad" is German for degrees. The unit of 400 to the circle is recognised only as "gon".
    **dict.fromkeys(("°", "o", "deg", "degree", "degre", "grad", "gradi", "grado", "grau"), DEGREE),
    **dict.fromkeys(("rad", "radian", "radiant", "radianti", "radiane", "bogenma"), RADIAN),
    "mrad": 1e-3,
    "gon": math.pi / 200,
}
# Without brackets only these words count as units, because any other may be part of the name.
_UNITS_WITHOUT_BRACKETS = "deg|degrees?|grad|rad|radians?|[nuµ\u03bcm]m"
_UNIT_AT_END = re.compile(
    rf"\s*[(\[](?P<bracketed>[^)\]]*)[)\]]$"
    rf"|(?:\s+in\s+|[\s_/]+)(?P<word>{_UNITS_WITHOUT_BRACKETS})$"
    r"|(?:\s+in\s+|[\s_/]*)(?P<sign>[°%])$",
    re.I,
)


def split_unit(title: str) -> tuple[str, str]:
    """Split a title such as ``phi1 (deg)`` or ``x_nm`` into its name and its unit.

    The unit is in lower case, and is empty if the title states none.
    """
    title = title.strip()
    match = _UNIT_AT_END.search(title)
    if not match:
        return title, ""
    unit = match["bracketed"] or match["word"] or match["sign"] or ""
    return title[: match.start()], unit.strip().lower()


def radians_in(unit: str) -> float | None:
    """Return the size of a unit of angle in radians, or None for any other word."""
    letters = unicodedata.normalize("NFKD", unit.casefold()).strip().removeprefix("in ")
    return _ANGLE_UNITS.get(re.sub("[^a-z°]", "", letters).rstrip("s"))
