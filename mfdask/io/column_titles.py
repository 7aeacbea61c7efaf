"""The titles of a table's columns, and the units that they state."""

import math
import re
import unicodedata

DEGREE, RADIAN = math.pi / 180, 1.0
_ANGLE_UNITS = {
    # "Grad" is German for degrees. The unit of 400 to the circle is recognised only as "gon".
    **dict.fromkeys(("°", "o", "deg", "degree", "degre", "grad", "gradi", "grado", "grau"), DEGREE),
    **dict.fromkeys(("rad", "radian", "radiant", "radianti", "radiane", "bogenma"), RADIAN),
    **{"mrad": 1e-3, "gon": math.pi / 200},
}
_BARE_UNITS = "deg|degrees?|grad|rad|radians?|[nuµ\u03bcm]m"
_UNIT = re.compile(
    rf"\s*[(\[](?P<bracketed>[^)\]]*)[)\]]$"
    rf"|(?:\s+in\s+|[\s_/]+)(?P<word>{_BARE_UNITS})$"
    r"|(?:\s+in\s+|[\s_/]*)(?P<sign>[°%])$",
    re.I,
)


def split_unit(title: str) -> tuple[str, str]:
    """A title such as ``phi1 (deg)`` or ``x_nm`` as its name, and its unit in lower case or ""."""
    title = title.strip()
    match = _UNIT.search(title)
    if not match:
        return title, ""
    unit = match["bracketed"] or match["word"] or match["sign"] or ""
    return title[: match.start()], unit.strip().lower()


def radians_in(unit: str) -> float | None:
    """The size of a unit of angle in radians, or None for any other word."""
    letters = unicodedata.normalize("NFKD", unit.casefold()).strip().removeprefix("in ")
    return _ANGLE_UNITS.get(re.sub("[^a-z°]", "", letters).rstrip("s"))
