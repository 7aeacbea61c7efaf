"""The names of the files that are written beside an output."""

import os
import re
import zlib
from pathlib import Path

from mfdask.storage.paths import LONGEST_NAME


def side_file(output: Path, stem: str, ending: str, *, named_in_header: bool = False) -> Path:
    """Return the path of the file `stem` + `ending` in the folder of `output`.

    If that name is too long, a short stem with a checksum replaces `stem`. This also happens if the
    file is `named_in_header` and NRRD would misread its name: one that is not a single printable
    line, starts with a blank, or looks like a list or a pattern of names.
    """
    too_long = len(os.fsencode(stem + ending)) > LONGEST_NAME
    misread = not stem.isprintable() or re.search(r"^\s|^LIST\s|%", stem)
    if too_long or (named_in_header and misread):
        plain = re.sub(r"[^A-Za-z0-9-]", "_", stem[:48])
        stem = f"{plain}-{zlib.crc32(os.fsencode(stem)):08x}"
    return output.with_name(stem + ending)
