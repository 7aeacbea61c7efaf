"""Parsing the text header of a NRRD file."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mfdask.errors import InputError
from mfdask.io.text import open_text

# These are NRRD's names for each NumPy type. The first name is the one that mfdask writes.
TYPE_NAMES = {
    "i1": ("int8", "signed char", "int8_t"),
    "u1": ("uint8", "uchar", "unsigned char", "uint8_t"),
    "i2": ("int16", "short", "short int", "signed short", "signed short int", "int16_t"),
    "u2": ("uint16", "ushort", "unsigned short", "unsigned short int", "uint16_t"),
    "i4": ("int32", "int", "signed int", "int32_t"),
    "u4": ("uint32", "uint", "unsigned int", "uint32_t"),
    "i8": (
        "int64",
        "longlong",
        "long long",
        "long long int",
        "signed long long",
        "signed long long int",
        "int64_t",
    ),
    "u8": ("uint64", "ulonglong", "unsigned long long", "unsigned long long int", "uint64_t"),
    "f4": ("float",),
    "f8": ("double",),
}
# Names of fields are compared without their blanks, because the format lets some leave them out.
_FIELD_NAMES_TEXT = """
    dimension type blocksize encoding endian content min max oldmin oldmax datafile lineskip
    byteskip number sampleunits sizes spacings thicknesses axismins axismaxs centers centerings
    labels units kinds space spacedimension spaceunits spaceorigin spacedirections measurementframe
"""
_FIELD_NAMES = set(_FIELD_NAMES_TEXT.split())
_MAX_LINE_LENGTH = 2**22


@dataclass
class NrrdHeader:
    """The fields of a NRRD header, with methods that parse and check their values."""

    fields: dict[str, str] = field(default_factory=dict)
    """The text of each field, by its name in lower case and without blanks."""
    pairs: dict[str, str] = field(default_factory=dict)
    """The lines "key:=value", which are a program's own data."""
    listed_files: list[str] = field(default_factory=list)
    """The names that follow the line "data file: LIST"."""
    data_offset: int = 0
    """The byte at which attached data starts. It is 0 for a detached header (.nhdr)."""

    def get(self, name: str) -> str | None:
        """Return a field as it is written, or None if the header lacks it."""
        return self.fields.get(name.replace(" ", ""))

    def text(self, name: str, default: str | None = None) -> str:
        """Return a field in lower case with single blanks. Without a `default`, it is required."""
        value = self.get(name) or default
        if value is None:
            raise InputError(f"the header has no {name!r} line")
        return " ".join(value.lower().split())

    def field_error(self, name: str, expected: str) -> InputError:
        """Return the error for a field that does not give what is `expected`."""
        return InputError(f"the header's line '{name}: {self.get(name)}' must give {expected}")

    def numbers(
        self, name: str, number_type: type, *, count: int, default: str | None = None
    ) -> list[Any]:
        """Return the `count` numbers of a field, as int or as float."""
        words = self.text(name, default).split()
        try:
            if len(words) == count:
                return [number_type(word) for word in words]
        except ValueError:
            pass
        noun = "whole number(s)" if number_type is int else "number(s)"
        raise self.field_error(name, f"{count} {noun}")

    def vectors(self, name: str, *, count: int, length: int) -> list[list[float] | None] | None:
        """Return the `count` vectors of a field, or None if the header lacks the field.

        Each vector has `length` numbers, or is None where the header says "none".
        """
        if self.get(name) is None:
            return None
        entries = re.findall(r"\([^()]*\)|\S+", self.text(name))
        try:
            found = [
                None if entry == "none" else [float(x) for x in entry.strip("()").split(",")]
                for entry in entries
            ]
        except ValueError:
            found = []
        has_wrong_length = any(vector is not None and len(vector) != length for vector in found)
        if len(found) != count or has_wrong_length:
            raise self.field_error(
                name, f"{count} vector(s) of {length} numbers, with decimal points"
            )
        # Some writers spell "none" as a vector of NaN.
        return [None if vector is None or np.isnan(vector).all() else vector for vector in found]

    def dtype(self, binary: bool) -> np.dtype[Any]:
        """Return the type of the values. For `binary` data it has the header's byte order."""
        stated = self.text("type")
        code = next((code for code, names in TYPE_NAMES.items() if stated in names), None)
        if code is None:
            raise self.field_error("type", "a type of number, such as float or uint8")
        dtype = np.dtype(code)
        if not binary or dtype.itemsize == 1:
            return dtype
        endian = self.text("endian")
        if endian not in ("little", "big"):
            raise self.field_error("endian", "little or big")
        return np.dtype(("<" if endian == "little" else ">") + code)


def read_header(path: Path) -> NrrdHeader:
    header = NrrdHeader()
    lines = (
        (number, line.strip())
        for number, line in enumerate(_header_lines(path, header), 1)
        if line.strip() and not line.lstrip().startswith("#")
    )
    _, first_line = next(lines, (0, ""))
    if not re.fullmatch(r"NRRD00(0[1-9]|\.01)", first_line):
        raise InputError("the file does not start as NRRD does, with a line such as NRRD0005")
    for number, line in lines:
        name, colon, value = line.partition(":")
        key = "".join(name.lower().split())
        if value.startswith("=") or (key not in _FIELD_NAMES and ":=" in line):
            # In 3D Slicer's files, the key of such a line can be the name of a field.
            header.pairs[name.strip()] = value[1:].strip()
            continue
        if not colon or key not in _FIELD_NAMES:
            raise InputError(f"line {number} of the header is not a NRRD field: {line[:60]!r}")
        value = value.strip()
        if header.fields.setdefault(key, value) != value:
            raise InputError(f"line {number} of the header gives {name!r} a second value")
        if key == "datafile" and re.fullmatch(r"LIST(\s+\d+)?", value):
            header.listed_files = [line for _, line in lines]
    return header


def _header_lines(path: Path, header: NrrdHeader) -> Iterator[str]:
    """Yield the lines of the header. For attached data, also set `header.data_offset`."""
    if path.suffix.lower() == ".nrrd":
        with path.open("rb") as file:
            while line := file.readline(_MAX_LINE_LENGTH):
                header.data_offset = file.tell()
                if not line.strip(b"\r\n"):
                    return
                yield line.decode("utf-8-sig", "mfdask-legacy")
    else:
        # People edit detached headers, so these come in any encoding and with blank lines.
        with open_text(path) as text:
            yield from iter(lambda: text.readline(_MAX_LINE_LENGTH), "")
