"""Which EBSD format a file has. Nothing here loads a large library until a file calls for it."""

import re
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from mfdask.errors import InputError
from mfdask.io.options import ReadOptions
from mfdask.io.text import open_text
from mfdask.storage.input_files import note_input

if TYPE_CHECKING:
    from mfdask.io.ebsd.scan import Scan

_BY_SUFFIX = {".ctf": "ctf", ".ang": "ang", ".cpr": "cpr", ".crc": "cpr"}
_BY_SUFFIX |= dict.fromkeys((".h5oina", ".oh5", ".edaxh5", ".dream3d"), "hdf5")
_TABLES = (".txt", ".csv", ".tsv", ".dat")
_HDF5 = b"\x89HDF\r\n\x1a\n"


def kind_of(path: Path) -> str | None:
    """The name of the module that reads a file, or None if it is not EBSD data."""
    suffix = path.suffix.lower()
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix]
    with path.open("rb") as file:
        if file.read(len(_HDF5)) == _HDF5:
            return "hdf5" if import_module("mfdask.io.ebsd.hdf5").holds_scans(path) else None
    if suffix not in _TABLES:
        return None
    with open_text(path) as text:
        head = text.read(16384).lower()
    if head.lstrip().startswith("channel text file"):
        return "ctf"
    return "ang" if re.search(r"^#\s*(latticeconstants|grid:)", head, re.M) else "table"


def slices_in(folder: Path) -> list[Path]:
    """The maps in a folder, with slice 2 before slice 10."""
    files = [
        file
        for file in folder.iterdir()
        if not file.name.startswith(".") and file.suffix.lower() != ".crc" and file.is_file()
    ]
    maps = [
        file
        for file in files
        if file.suffix.lower() in _BY_SUFFIX
        or (file.suffix.lower() in (".h5", ".hdf5") and kind_of(file))
    ]
    return sorted(maps, key=lambda file: natural(file.name))


def natural(name: str) -> list[str | float]:
    parts = re.split(r"([0-9]+)", name.lower())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)]


def scan_of(path: Path, options: ReadOptions) -> "Scan":
    kind = "stack" if path.is_dir() else kind_of(path)
    if kind is None:
        raise InputError("not an EBSD file")
    if kind != "stack":
        note_input(path)
    if options.columns is not None and kind != "table":
        raise InputError("--columns is for plain tables; this format fixes its own columns")
    if options.variable is not None and kind not in ("hdf5", "stack"):
        raise InputError("--variable chooses among the scans of an HDF5 file; this holds one map")
    return import_module(f"mfdask.io.ebsd.{kind}").scan(path, options)
