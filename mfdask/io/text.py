"""Opening text files, whatever their encoding."""

import codecs
from pathlib import Path
from typing import TextIO

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Decode the bytes that caused `error` as Windows-1252. This is a codec's error handler."""
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("mfdask-legacy", _as_windows_1252)


def encoding_of(path: Path) -> str:
    """Return the encoding of a text file.

    A byte-order mark decides. UTF-16 without one is recognised by its zero bytes. Any other file is
    taken to be UTF-8.
    """
    with path.open("rb") as file:
        head = file.read(512)
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    # Latin text in UTF-16 has a zero in most of its high bytes, and nowhere else.
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if len(head) / 4 < high_bytes.count(0) == head.count(0):
            return encoding
    return "utf-8"


def open_text(path: Path) -> TextIO:
    """Open a text file with any line ends. Bytes that are not UTF-8 are read as Windows-1252.

    A wrong guess at a code page can change only names and comments, never a number.
    """
    return path.open(encoding=encoding_of(path), errors="mfdask-legacy")
