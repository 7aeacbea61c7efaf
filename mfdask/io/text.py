"""The one place where bytes become text."""

import codecs
from pathlib import Path
from typing import TextIO

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("mfdask-legacy", _as_windows_1252)


def encoding_of(path: Path) -> str:
    """By the byte-order mark, or the zero bytes of unmarked UTF-16; otherwise UTF-8."""
    with path.open("rb") as file:
        head = file.read(512)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if len(head) / 4 < high_bytes.count(0) == head.count(0):
            return encoding
    return "utf-8"


def open_text(path: Path) -> TextIO:
    """Open a text file with any line ends. Bytes that are not UTF-8 are read as Windows-1252.

    A wrong guess at a code page can change only names and comments, never a number.
    """
    return path.open(encoding=encoding_of(path), errors="mfdask-legacy")
