"""The names of the files that are written beside an output."""

import os
import re
import zlib
from pathlib import Path

from mfdask.storage.paths import LONGEST_NAME


def side_file(output: Path, stem: str, ending: str, *, named_in_header: bool = False) -> Path:
    """Return `stem` and `ending` as a file beside `output`, under a simpler stem if it needs one.

    A name that is written into a header must also be one line of text, and not look like a list.
    """
    too_long = len(os.fsencode(stem + ending)) > LONGEST_NAME
    unreadable = not stem.isprintable() or re.search(r"^\s|^LIST\s|%", stem)
    if too_long or (named_in_header and unreadable):
        plain = re.sub(r"[^A-Za-z0-9-]", "_", stem[:48])
        stem = f"{plain}-{zlib.crc32(os.fsencode(stem)):08x}"
    return output.with_name(stem + ending)
