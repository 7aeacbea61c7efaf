"""Units of length, in all the spellings that files and users give them."""

# The first spelling of each unit is the one that OME-Zarr uses.
_SPELLINGS = {
    "km": ("kilometer", "kilometre"),
    "m": ("meter", "metre"),
    "cm": ("centimeter", "centimetre"),
    "mm": ("millimeter", "millimetre"),
    "um": ("micrometer", "micrometre", "micron", "µm", "\u03bcm", "\\u00b5m"),
    "nm": ("nanometer", "nanometre"),
    "å": ("angstrom", "ångström"),
    "pm": ("picometer", "picometre"),
    "ft": ("foot", "feet"),
    "inch": ("inch", "inche"),
}
_SHORT = {word: short for short, words in _SPELLINGS.items() for word in words}
MILLIMETRES = {"km": 1e6, "m": 1e3, "cm": 10.0, "mm": 1.0, "um": 1e-3, "nm": 1e-6, "å": 1e-7}
MILLIMETRES |= {"pm": 1e-9, "ft": 304.8, "inch": 25.4}
# Micrometres have their own table, because 1e-6 * 1e3 is not exactly 1e-3.
_MICROMETRES = {"m": 1e6, "cm": 1e4, "mm": 1e3, "um": 1.0, "nm": 1e-3, "å": 1e-4}


def short_unit(unit: object) -> str | None:
    """Return one spelling for each unit of length. Other units are only put into lower case."""
    word = str(unit or "").strip().lower()
    return _SHORT.get(word.removesuffix("s"), word or None)


def long_unit(short: str) -> str:
    """Return the full name of a unit that `short_unit` has returned."""
    return _SPELLINGS[short][0]


def millimetres(unit: object) -> float | None:
    """Return the size of a unit in millimetres, or None if it is no unit of length."""
    short = short_unit(unit)
    # Maps have this unit, but none of the formats that take a unit from MILLIMETRES can state it.
    return 1200e3 / 3937 if short == "us survey foot" else MILLIMETRES.get(short or "")


def micrometres(unit: object) -> float | None:
    """Return the size of a unit in micrometres, or None if it is no unit of length."""
    return _MICROMETRES.get(short_unit(unit) or "")
