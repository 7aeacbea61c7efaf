"""What the header of a table of priors says: which columns hold what, and in which unit."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass

from mfdask.errors import InputError
from mfdask.io.column_titles import DEGREE, radians_in, split_unit

EULER = ["phi1", "phi", "phi2"]
_COLOURS = ["r", "g", "b"]
# A header that has the names of one of these, in any order, is brought into this order.
_ORDERS = (
    *("phi1 phi phi2 phase", "phi1 phi phi2", "w x y z phase", "w x y z"),
    *("xx xy xz yx yy yz zx zy zz", "xx xy xz yy yz zz", "xx yx zx yy zy zz", "r g b"),
)
_KNOWN = {name for order in _ORDERS for name in order.split()}
# Columns that number or name a row, and are no part of the prior.
NUMBERING = {"id", "index", "label", "class", "prior"}
_DESCRIBING = {"", "name", "note", "notes", "comment", *NUMBERING}
_SYNONYMS = {"red": "r", "green": "g", "blue": "b", "rot": "r", "grün": "g", "blau": "b"}
_SYNONYMS |= {"euler1": "phi1", "euler2": "phi", "euler3": "phi2"}
_SYNONYMS |= {f"q{axis}": axis for axis in "wxyz"} | {"phaseid": "phase", "phaseindex": "phase"}
_SYNONYMS |= {f"d{row}{column}": row + column for row in "xyz" for column in "xyz"}
_RANGE = re.compile(r"[\d\s.,]*(-|\.\.|to|,)[\d\s.,]*")

Warn = Callable[[str], None]


@dataclass(frozen=True)
class Title:
    text: str
    name: str
    """In lower case, without blanks, and in the usual spelling."""
    unit: str

    @classmethod
    def of(cls, text: str) -> "Title":
        name, unit = split_unit(text)
        name = unicodedata.normalize("NFKC", name).lower().replace("φ", "phi")
        name = re.sub(r"[\W_]", "", re.sub(r"[(\[].*", "", name))
        return cls(text, _SYNONYMS.get(name, name), unit)

    @property
    def is_component(self) -> bool:
        """Whether this names a part of a colour, a tensor or an orientation."""
        return self.name in _KNOWN

    @property
    def is_description(self) -> bool:
        return self.name in _DESCRIBING or self.name.startswith("unnamed")


def arranged(titles: dict[int, Title], warn: Warn) -> tuple[list[int], list[float] | None]:
    """The columns that make a prior, in its order; for Euler angles also each one's unit.

    `titles` holds the columns of numbers, by their position. Units are given in radians.
    """
    names = _with_other_spellings({column: title.name for column, title in titles.items()})
    order = next((o for o in map(str.split, _ORDERS) if set(o) <= set(names.values())), None)
    listed = ", ".join(title.text for title in titles.values())[:200]
    if order is None and len(set(EULER) & set(names.values())) > 1:
        raise InputError(f"Euler angles need the columns phi1, Phi and phi2, not {listed}")
    if order == _COLOURS and len(names) > len(order):
        if [name for name in names.values() if name in order] != order:
            warn(f"the channels {listed} are taken in this order, which must be the field's")
        order = None
    columns = list(names)
    if order:
        for name in order:
            if list(names.values()).count(name) > 1:
                raise InputError(f"there are several columns for {name}: {listed}")
        columns = [next(c for c in names if names[c] == name) for name in order]
        if others := [titles[column].text for column in names if column not in columns]:
            warn(f"these columns are no part of a prior, and are left out: {', '.join(others)}")
    chosen = [titles[column] for column in columns]
    if order and order[:3] == EULER:
        return columns, _angle_units(chosen[:3])
    if stated := [title.text for title in chosen if _has_scale(title)]:
        warn(f"the unit in {stated[0]!r} is not converted; the numbers are used as they stand")
    return columns, None


def _with_other_spellings(names: dict[int, str]) -> dict[int, str]:
    """The names, with those that only their neighbours show to be Euler angles or the phase."""
    found = list(names.values())
    if {"phi1", "phi2", "phi3"} <= set(found):
        found = [{"phi2": "phi", "phi3": "phi2"}.get(name, name) for name in found]
    elif "phi" not in found and found[:3:2] == ["phi1", "phi2"] and found[1] not in _KNOWN:
        found[1] = "phi"
    if "phase" not in found:
        found = ["phase" if name.startswith("phase") else name for name in found]
    return dict(zip(names, found, strict=True))


def _angle_units(titles: list[Title]) -> list[float]:
    """Each angle's unit. One that states none shares the unit of the first that does."""
    sizes = [radians_in(title.unit) for title in titles]
    for title, size in zip(titles, sizes, strict=True):
        if size is None and title.unit not in ("", "bunge") and not _RANGE.fullmatch(title.unit):
            raise InputError(f"the unit in {title.text!r} is not known; write (deg) or (rad)")
    usual = next((size for size in sizes if size), DEGREE)
    return [size or usual for size in sizes]


def _has_scale(title: Title) -> bool:
    """Whether a title states a unit that the reader could be expected to convert."""
    if title.is_component:
        return bool(title.unit) and not _RANGE.fullmatch(title.unit)
    return title.unit == "%" or radians_in(title.unit) not in (None, DEGREE)
