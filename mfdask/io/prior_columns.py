"""Interpreting the header of a table of priors: which column holds what, and in which unit."""

import re
import unicodedata
from dataclasses import dataclass

from mfdask.errors import InputError, warn
from mfdask.io.column_titles import DEGREE, radians_in, split_unit

_EULER = ["phi1", "phi", "phi2"]
_RGB = ["r", "g", "b"]
# If a header has all the names of one of these lists, its columns are put into that order. The
# first list that fits is taken.
_COMPONENT_ORDERS = (
    [*_EULER, "phase"],
    _EULER,
    ["w", "x", "y", "z", "phase"],
    ["w", "x", "y", "z"],
    ["xx", "xy", "xz", "yx", "yy", "yz", "zx", "zy", "zz"],
    ["xx", "xy", "xz", "yy", "yz", "zz"],
    ["xx", "yx", "zx", "yy", "zy", "zz"],
    _RGB,
)
_COMPONENT_NAMES = {name for order in _COMPONENT_ORDERS for name in order}
# Columns with these names number or describe a row, and are not part of the prior.
ROW_NUMBER_NAMES = {"id", "index", "label", "class", "prior"}
_DESCRIPTION_NAMES = {"", "name", "note", "notes", "comment"} | ROW_NUMBER_NAMES
_SYNONYMS = {"red": "r", "green": "g", "blue": "b", "rot": "r", "grün": "g", "blau": "b"}
_SYNONYMS |= {"euler1": "phi1", "euler2": "phi", "euler3": "phi2"}
_SYNONYMS |= {"phaseid": "phase", "phaseindex": "phase"}
_SYNONYMS |= {f"q{axis}": axis for axis in "wxyz"}
_SYNONYMS |= {f"d{row}{column}": row + column for row in "xyz" for column in "xyz"}
# A title such as "R (0-1)" gives a range of values in the place of a unit.
_VALUE_RANGE = re.compile(r"[\d\s.,]*(-|\.\.|to|,)[\d\s.,]*")


@dataclass(frozen=True)
class ColumnTitle:
    """The title of a column, such as "Euler 1 (deg)"."""

    text: str
    """The title as it is written."""
    name: str
    """The name in its usual spelling, in lower case and without blanks, such as "phi1"."""
    unit: str
    """The unit in lower case, or "" if the title states none."""

    @classmethod
    def parse(cls, text: str) -> "ColumnTitle":
        name, unit = split_unit(text)
        name = unicodedata.normalize("NFKC", name).lower().replace("φ", "phi")
        name = re.sub(r"[\W_]", "", re.sub(r"[(\[].*", "", name))
        return cls(text, _SYNONYMS.get(name, name), unit)

    @property
    def is_component(self) -> bool:
        """Whether the column holds a component of a colour, a tensor or an orientation."""
        return self.name in _COMPONENT_NAMES

    @property
    def is_description(self) -> bool:
        """Whether the column only numbers, names or describes its row."""
        return self.name in _DESCRIPTION_NAMES or self.name.startswith("unnamed")


def select_columns(titles: dict[int, ColumnTitle]) -> tuple[list[int], list[float] | None]:
    """Return the positions of the columns that make up a prior, in the order of its components.

    `titles` holds the titles of the columns of numbers, by their position. For Euler angles, the
    second result is the size of each angle's unit in radians. Otherwise it is None.
    """
    names = _names_from_context({column: title.name for column, title in titles.items()})
    present = list(names.values())
    order = next((order for order in _COMPONENT_ORDERS if set(order) <= set(present)), None)
    listed = ", ".join(title.text for title in titles.values())[:200]
    if order is None and len(set(_EULER) & set(present)) > 1:
        raise InputError(
            f"Euler angles need the columns phi1, Phi and phi2, but the table has {listed}"
        )
    if order == _RGB and len(present) > len(_RGB):
        # With further channels, such as infrared, there is no standard order to put them into.
        order = None
    columns = list(names)
    if order:
        for name in order:
            if present.count(name) > 1:
                raise InputError(f"there are several columns for {name} ({listed}); keep only one")
        column_of = {name: column for column, name in names.items()}
        columns = [column_of[name] for name in order]
        if unused := [titles[column].text for column in names if column not in columns]:
            warn(f"these columns are not part of a prior, and are left out: {', '.join(unused)}")
    chosen = [titles[column] for column in columns]
    if order and order[:3] == _EULER:
        return columns, _angle_units(chosen[:3])
    if with_unit := [title.text for title in chosen if _states_unit_to_convert(title)]:
        warn(f"the unit in {with_unit[0]!r} is not converted; the numbers are used as they stand")
    return columns, None


def _names_from_context(names: dict[int, str]) -> dict[int, str]:
    """Return the names with the usual spelling for those that depend on the other columns.

    "phi1, phi2, phi3" and "phi1, theta, phi2" are Euler angles. A name such as "phaseno" is the
    phase, unless another column is called "phase".
    """
    found = list(names.values())
    if {"phi1", "phi2", "phi3"} <= set(found):
        found = [{"phi2": "phi", "phi3": "phi2"}.get(name, name) for name in found]
    elif "phi" not in found and len(found) >= 3:
        first, middle, last = found[:3]
        if (first, last) == ("phi1", "phi2") and middle not in _COMPONENT_NAMES:
            found[1] = "phi"
    if "phase" not in found:
        found = ["phase" if name.startswith("phase") else name for name in found]
    return dict(zip(names, found, strict=True))


def _angle_units(titles: list[ColumnTitle]) -> list[float]:
    """Return the size of each angle's unit in radians.

    An angle that states no unit gets the first one that is stated, or else degrees.
    """
    sizes = [radians_in(title.unit) for title in titles]
    for title, size in zip(titles, sizes, strict=True):
        states_no_unit = title.unit in ("", "bunge") or _VALUE_RANGE.fullmatch(title.unit)
        if size is None and not states_no_unit:
            raise InputError(f"the unit in {title.text!r} is not known; write (deg) or (rad)")
    default = next((size for size in sizes if size), DEGREE)
    return [size or default for size in sizes]


def _states_unit_to_convert(title: ColumnTitle) -> bool:
    """Return whether a title states a unit that a user might expect mfdask to convert."""
    if title.is_component:
        return bool(title.unit) and not _VALUE_RANGE.fullmatch(title.unit)
    return title.unit == "%" or radians_in(title.unit) not in (None, DEGREE)
