"""The Laue classes of point groups and space groups."""

import bisect

from mfdask.crystal.cells import UnitCell, unique_axis

# These are in the order of Oxford's codes, which count from 1.
LAUE_CLASSES = ("-1", "2/m", "mmm", "4/m", "4/mmm", "-3", "-3m", "6/m", "6/mmm", "m-3", "m-3m")
_LAST_SPACE_GROUP_OF_CLASS = (2, 15, 74, 88, 142, 148, 167, 176, 194, 206, 230)
# Class -3m has two settings. These space groups are of the setting -31m, whose two-fold axes lie
# along a*. In the other setting, -3m1, they lie along a.
SPACE_GROUPS_31M = (149, 151, 153, 157, 159, 162, 163)
# The symbols of the point groups in each class, with EDAX's short codes (such as 43) among them.
_POINT_GROUPS = {
    "-1": "1 -1",
    "2/m": "2 m 2/m",
    "2/m:x": "21 211 m11 2/m11",
    "2/m:y": "20 121 1m1 12/m1",
    "2/m:z": "112 11m 112/m",
    "mmm": "22 222 mm2 m2m 2mm mmm",
    "4/m": "4 -4 4/m",
    "4/mmm": "42 422 4mm -42m -4m2 4/mmm",
    "-3": "3 -3",
    "-3m": "32 321 3m 3m1 -3m -3m1",
    "-31m": "312 31m -31m",
    "6/m": "6 -6 6/m",
    "6/mmm": "62 622 6mm -6m2 -62m 6/mmm",
    "m-3": "23 m3 m-3",
    "m-3m": "43 432 -43m m3m m-3m",
}
_CLASS_OF = {symbol: name for name, group in _POINT_GROUPS.items() for symbol in group.split()}


def point_group_class(symbol: str) -> str | None:
    """Return the Laue class of a point group's symbol or EDAX's short code, or None if unknown."""
    return _CLASS_OF.get("".join(symbol.lower().split()))


def class_in_cell(symbol: str, cell: UnitCell | None) -> str | None:
    """Return the Laue class of a point group's symbol, read as EDAX and orix mean it.

    The two-fold axis of 2/m is the cell's unique axis. If the cell shows none, it is the axis that
    the symbol names, or else z.
    """
    laue = point_group_class(symbol)
    if laue and laue.startswith("2/m"):
        named_axis = laue.partition(":")[2]
        return f"2/m:{unique_axis(cell) or named_axis or 'z'}"
    return laue


def space_group_class(number: int | None) -> str | None:
    """Return the Laue class of a space group, which is given by its number from 1 to 230."""
    if number is None:
        return None
    return LAUE_CLASSES[bisect.bisect_left(_LAST_SPACE_GROUP_OF_CLASS, number)]
