"""The text header of a NRRD file."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mfdask.errors import InputError
from mfdask.io.text import open_text

TYPES = {
    "i1": ("int8", "signed char", "int8_t"),
    "u1": ("uint8", "uchar", "unsigned char", "uint8_t"),
    "i2": ("int16", "short", "short int", "signed short", "signed short int", "int16_t"),
    "u2": ("uint16", "ushort", "unsigned short", "unsigned short int", "uint16_t"),
    "i4": ("int32", "int", "signed int", "int32_t"),
    "u4": ("uint32", "uint", "unsigned int", "uint32_t"),
    "i8": (
        *("int64", "longlong", "long long", "long long int"),
        *("signed long long", "signed long long int", "int64_t"),
    ),
    "u8": ("uint64", "ulonglong", "unsigned long long", "unsigned long long int", "uint64_t"),
    "f4": ("float",),
    "f8": ("double",),
}
# Without their spaces, which the format allows to be left out of some.
_FIELDS = {
    *("dimension", "type", "blocksize", "encoding", "endian", "content", "min", "max", "oldmin"),
    *("oldmax", "datafile", "lineskip", "byteskip", "number", "sampleunits", "sizes", "spacings"),
    *("thicknesses", "axismins", "axismaxs", "centers", "centerings", "labels", "units", "kinds"),
    *("space", "spacedimension", "spaceunits", "spaceorigin", "spacedirections"),
    "measurementframe",
}
_LONGEST_LINE = 2**22


@dataclass
class Header:
    """`end` is where attached data starts. `listed` holds the names after "data file: LIST"."""

    fields: dict[str, str] = field(default_factory=dict)
    listed: list[str] = field(default_factory=list)
    end: int = 0

    def get(self, name: str) -> str | None:
        return self.fields.get(name.replace(" ", ""))

    def word(self, name: str, default: str | None = None) -> str:
        value = self.get(name) or default
        if value is None:
            raise InputError(f"the header has no {name!r} line")
        return " ".join(value.lower().split())

    def wrong(self, name: str, need: str) -> InputError:
        return InputError(f"the header's line '{name}: {self.get(name)}' must give {need}")

    def numbers(self, name: str, kind: type, count: int, default: str | None = None) -> list[Any]:
        words = self.word(name, default).split()
        try:
            if len(words) == count:
                return [kind(word) for word in words]
        except ValueError:
            pass
        raise self.wrong(name, f"{count} {'whole ' if kind is int else ''}number(s)")

    def vectors(self, name: str, count: int, length: int) -> list[list[float] | None] | None:
        """`count` entries, each "none" or a vector of `length`; None without such a line."""
        if self.get(name) is None:
            return None
        entries = re.findall(r"\([^()]*\)|\S+", self.word(name))
        try:
            found = [
                None if entry == "none" else [float(x) for x in entry.strip("()").split(",")]
                for entry in entries
            ]
        except ValueError:
            found = []
        if len(found) != count or any(v is not None and len(v) != length for v in found):
            raise self.wrong(name, f"{count} vector(s) of {length} numbers, with decimal points")
        # Some writers spell "none" as a vector of NaN.
        return [None if v is None or np.isnan(v).all() else v for v in found]

    def dtype(self, binary: bool) -> np.dtype[Any]:
        code = next((code for code, names in TYPES.items() if self.word("type") in names), None)
        if code is None:
            raise self.wrong("type", "a type of number, such as float or uint8")
        if not binary or code.endswith("1"):
            return np.dtype(code)
        if self.word("endian") not in ("little", "big"):
            raise self.wrong("endian", "little or big")
        return np.dtype(("<" if self.word("endian") == "little" else ">") + code)


def read_header(path: Path) -> Header:
    header = Header()
    lines = (
        (number, line.strip())
        for number, line in enumerate(_lines(path, header), 1)
        if line.strip() and not line.lstrip().startswith("#")
    )
    if not re.fullmatch(r"NRRD00(0[1-9]|\.01)", next(lines, (0, ""))[1]):
        raise InputError("does not start as a NRRD file does, with a line such as NRRD0005")
    for number, line in lines:
        name, colon, value = line.partition(":")
        key = "".join(name.lower().split())
        if value.startswith("=") or (key not in _FIELDS and ":=" in line):
            # A program's own pair. Slicer's can have the name of a field.
            continue
        if not colon or key not in _FIELDS:
            raise InputError(f"line {number} of the header is no NRRD field: {line[:60]!r}")
        if header.fields.setdefault(key, value.strip()) != value.strip():
            raise InputError(f"line {number} of the header gives {name!r} a second value")
        if key == "datafile" and re.fullmatch(r"LIST(\s+\d+)?", value.strip()):
            header.listed = [line for _, line in lines]
    return header


def _lines(path: Path, header: Header) -> Iterator[str]:
    with path.open("rb") as file:
        attached = path.suffix.lower() == ".nrrd"
        while attached and (line := file.readline(_LONGEST_LINE)):
            header.end = file.tell()
            if not line.strip(b"\r\n"):
                return
            yield line.decode("utf-8-sig", "mfdask-legacy")
    if not attached:
        # A detached header is edited by hand, and so comes in any encoding, with blank lines.
        with open_text(path) as text:
            yield from iter(lambda: text.readline(_LONGEST_LINE), "")
