"""The Laue classes of point groups and space groups."""

import bisect

from mfdask.crystal.cells import UnitCell, unique_axis

# In the order of Oxford's codes, which count from 1.
LAUE = ("-1", "2/m", "mmm", "4/m", "4/mmm", "-3", "-3m", "6/m", "6/mmm", "m-3", "m-3m")
_LAST_SPACE_GROUP = (2, 15, 74, 88, 142, 148, 167, 176, 194, 206, 230)
# The -31m groups, whose two-fold axes lie along a* where those of -3m1 lie along a.
TURNED_SPACE_GROUPS = (149, 151, 153, 157, 159, 162, 163)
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
    """The Laue class of a point group's symbol, or of EDAX's code."""
    return _CLASS_OF.get("".join(symbol.lower().split()))


def class_in_cell(symbol: str, cell: UnitCell | None) -> str | None:
    """As EDAX and orix mean a symbol: plain 2/m has c unique, unless the cell shows otherwise."""
    laue = point_group_class(symbol)
    if laue and laue.startswith("2/m"):
        return f"2/m:{unique_axis(cell) or laue[4:] or 'z'}"
    return laue


def space_group_class(number: int | None) -> str | None:
    return None if number is None else LAUE[bisect.bisect_left(_LAST_SPACE_GROUP, number)]
