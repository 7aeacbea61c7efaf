"""EBSD maps in HDF5 files, told apart by their layout.

Each vendor's module has `name_of(group)`, the scan's name if the group is one of its scans, and
`scan(group, options)`.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from mfdask.errors import InputError, WarnedNote, unknown_choice, warn
from mfdask.io.ebsd.hdf5 import bruker, dream3d, edax, h5oina, kikuchipy
from mfdask.io.ebsd.hdf5.access import dataset, groups, opened
from mfdask.io.ebsd.scan import Scan
from mfdask.io.options import ReadOptions

_LAYOUTS = (h5oina, edax, bruker, kikuchipy, dream3d)
_DEEPEST, _MOST_GROUPS = 8, 20_000
# Known by a dataset, so as to be refused by name. Their conventions could not be confirmed.
_UNSUPPORTED = {
    "EBSD/ANG/DATA/DATA": "an EDAX APEX project",
    "EBSD/MapData/EulerAngles": "a Thermo Fisher map",
    "EBSD/Data/TopMatchIndices": "an EMsoft dot product file",
}


def holds_scans(path: Path) -> bool:
    # A damaged file is left to the general reader, which says what is wrong with it.
    with suppress(InputError), opened(path) as file:
        return bool(_scans(file) or _unsupported(file))
    return False


def scan(path: Path, options: ReadOptions) -> Scan:
    with opened(path) as file:
        scans = _scans(file)
        if kind := not scans and _unsupported(file):
            raise InputError(f"this is {kind}, which is not supported; export it as .ang or .ctf")
        if not scans:
            raise InputError("it holds no Euler angles in a known layout; is the scan indexed?")
        name = _choose(list(scans), options.variable)
        guessed = options.variable is None and sum(map(_is_measured, scans)) > 1
        if guessed:
            warn(
                f"the file holds several scans ({', '.join(scans)}); the first was read, and "
                "--variable chooses another"
            )
        layout, group = scans[name]
        result: Scan = layout.scan(group, options)
    if len(scans) > 1:
        note = f"This is scan {name!r} of {', '.join(map(repr, scans))}."
        result.notes.append(WarnedNote(note) if guessed else note)
    return result


def _is_measured(name: str) -> bool:
    return not name.endswith(h5oina.PROCESSED)


def _choose(names: list[str], wanted: str | None) -> str:
    if wanted is None:
        return names[0]
    word = wanted.strip("/ ").lower()
    matches = [name for name in names if name.lower() == word]
    matches = matches or [name for name in names if word in name.lower().split("/")]
    if len(matches) != 1:
        raise unknown_choice("scan", wanted, names)
    return matches[0]


def _scans(file: Any) -> dict[str, tuple[Any, Any]]:
    found = {}
    for group in islice(_walk(file, _DEEPEST), _MOST_GROUPS):
        for layout in _LAYOUTS:
            if (name := layout.name_of(group)) is not None:
                found[name.strip("/ ") or "map"] = layout, group
    # The measured map comes before AZtec's cleaned copy of it.
    return dict(sorted(found.items(), key=lambda item: item[0].endswith(h5oina.PROCESSED)))


def _unsupported(file: Any) -> str | None:
    for group in islice(_walk(file, _DEEPEST), _MOST_GROUPS):
        for name, kind in _UNSUPPORTED.items():
            if dataset(group, name) is not None:
                return kind
    return None


def _walk(group: Any, depth: int) -> Iterator[Any]:
    yield group
    for name, child in groups(group).items() if depth else ():
        if name.lower() != "header":
            yield from _walk(child, depth - 1)
