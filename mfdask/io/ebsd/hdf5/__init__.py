"""Reading EBSD maps in HDF5 files, whose vendor is recognised by the layout of the groups.

The module for each layout has two functions. ``scan_name(group)`` returns the name of the scan if
the group holds one in that layout, and otherwise None. ``read_scan(group, options)`` reads it.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from mfdask.errors import InputError, WarnedNote, unknown_choice, warn
from mfdask.io.ebsd.hdf5 import bruker, dream3d, edax, h5ebsd, h5oina, kikuchipy
from mfdask.io.ebsd.hdf5.access import find_dataset, open_file, subgroups
from mfdask.io.ebsd.scan import Scan
from mfdask.io.options import ReadOptions

_LAYOUTS = (h5oina, edax, bruker, kikuchipy, dream3d, h5ebsd)
# Links can lead in circles, so the search for scans is limited.
_MAX_DEPTH = 8
_MAX_GROUPS = 20_000
# The conventions of these formats could not be confirmed. Each is recognised by one dataset, so
# that the refusal can name the format.
_UNSUPPORTED_FORMATS = {
    "EBSD/ANG/DATA/DATA": "an EDAX APEX project",
    "EBSD/MapData/EulerAngles": "a Thermo Fisher map",
    "EBSD/Data/TopMatchIndices": "an EMsoft dot product file",
}


def holds_scans(path: Path) -> bool:
    """Return whether an HDF5 file holds EBSD scans, even if their format is not supported."""
    # A damaged file is left to the general HDF5 reader, which says what is wrong with it.
    with suppress(InputError), open_file(path) as file:
        return bool(_find_scans(file) or _unsupported_format(file))
    return False


def read_scan(path: Path, options: ReadOptions) -> Scan:
    """Read the scan that ``--variable`` names, or else the first scan in the file."""
    with open_file(path) as file:
        scans = _find_scans(file)
        if not scans:
            if kind := _unsupported_format(file):
                raise InputError(
                    f"this is {kind}, which is not supported; export it as .ang or .ctf"
                )
            raise InputError(
                "the file holds no Euler angles in a known layout; check that the scan has been "
                "indexed, or export it as .ang or .ctf"
            )
        name = _choose_scan(list(scans), options.variable)
        measured = [name for name in scans if not _is_cleaned_copy(name)]
        is_ambiguous = options.variable is None and len(measured) > 1
        if is_ambiguous:
            warn(
                f"the file holds several scans ({', '.join(scans)}), and the first was read; "
                "choose another with --variable"
            )
        layout, group = scans[name]
        scan: Scan = layout.read_scan(group, options)
    if len(scans) > 1:
        note = f"This is scan {name!r} of {', '.join(map(repr, scans))}."
        scan.notes.append(WarnedNote(note) if is_ambiguous else note)
    return scan


def _is_cleaned_copy(name: str) -> bool:
    return name.endswith(h5oina.CLEANED_COPY)


def _choose_scan(names: list[str], wanted: str | None) -> str:
    """Return the one name that equals `wanted`, or else has it as a part of its path."""
    if wanted is None:
        return names[0]
    word = wanted.strip("/ ").lower()
    matches = [name for name in names if name.lower() == word]
    matches = matches or [name for name in names if word in name.lower().split("/")]
    if len(matches) != 1:
        raise unknown_choice("scan", wanted, names)
    return matches[0]


def _find_scans(file: Any) -> dict[str, tuple[Any, Any]]:
    """Return the layout's module and the group of each scan, by the scan's name."""
    found = {}
    for group in islice(_walk_groups(file, _MAX_DEPTH), _MAX_GROUPS):
        for layout in _LAYOUTS:
            if (name := layout.scan_name(group)) is not None:
                found[name.strip("/ ") or "map"] = layout, group
    # The first scan is the default, so measured maps come before AZtec's cleaned copies.
    return {name: found[name] for name in sorted(found, key=_is_cleaned_copy)}


def _unsupported_format(file: Any) -> str | None:
    for group in islice(_walk_groups(file, _MAX_DEPTH), _MAX_GROUPS):
        for path, kind in _UNSUPPORTED_FORMATS.items():
            if find_dataset(group, path) is not None:
                return kind
    return None


def _walk_groups(group: Any, depth: int) -> Iterator[Any]:
    """Yield a group and those up to `depth` levels below it, except headers."""
    yield group
    if depth:
        for name, child in subgroups(group).items():
            if name.lower() != "header":
                yield from _walk_groups(child, depth - 1)
