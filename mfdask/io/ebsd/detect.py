"""Detecting the EBSD format of a file. A large library is imported only when a file needs it."""

import re
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from mfdask.errors import InputError
from mfdask.io.options import ReadOptions
from mfdask.io.text import open_text
from mfdask.storage.input_files import register_input

if TYPE_CHECKING:
    from mfdask.io.ebsd.scan import Scan

_READER_OF_SUFFIX = {
    ".ctf": "ctf",
    ".ang": "ang",
    ".osc": "osc",
    ".cpr": "cpr",
    ".crc": "cpr",
    ".h5oina": "hdf5",
    ".oh5": "hdf5",
    ".edaxh5": "hdf5",
    ".dream3d": "hdf5",
    ".h5ebsd": "hdf5",
}
_TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".dat")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def reader_name(path: Path) -> str | None:
    """Return the name of the module that reads a file, or None if the file is not EBSD data."""
    suffix = path.suffix.lower()
    if suffix in _READER_OF_SUFFIX:
        return _READER_OF_SUFFIX[suffix]
    with path.open("rb") as file:
        if file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE:
            from mfdask.io.ebsd import hdf5

            return "hdf5" if hdf5.holds_scans(path) else None
    if suffix not in _TEXT_SUFFIXES:
        return None
    with open_text(path) as text:
        head = text.read(16384).lower()
    if head.lstrip().startswith("channel text file"):
        return "ctf"
    return "ang" if re.search(r"^#\s*(latticeconstants|grid:)", head, re.M) else "table"


def slices_in(folder: Path) -> list[Path]:
    """Return the EBSD maps in a folder. Plain tables do not count."""
    # A .crc is left out because its .cpr stands for the pair.
    files = [
        file
        for file in folder.iterdir()
        if not file.name.startswith(".") and file.suffix.lower() != ".crc" and file.is_file()
    ]
    return [
        file
        for file in sorted(files)
        if file.suffix.lower() in _READER_OF_SUFFIX
        or (file.suffix.lower() in (".h5", ".hdf5") and reader_name(file))
    ]


def read_scan(path: Path, options: ReadOptions) -> "Scan":
    """Read the header of a file, with the module for its format."""
    reader = reader_name(path)
    if reader is None:
        raise InputError("this is not an EBSD file; export the map as .ctf or .ang")
    register_input(path)
    if options.columns is not None and reader != "table":
        raise InputError(
            "--columns is only for plain tables, and this format defines its own columns; "
            "leave the option out"
        )
    if options.variable is not None and reader != "hdf5":
        raise InputError(
            "--variable chooses among the scans of an HDF5 file, and this file holds only one map; "
            "leave the option out"
        )
    scan: Scan = import_module(f"mfdask.io.ebsd.{reader}").read_scan(path, options)
    scan.file_name = path.name
    return scan
