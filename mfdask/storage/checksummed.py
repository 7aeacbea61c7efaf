"""Small JSON files with a checksum, as a checkpoint keeps them."""

import json
import zlib
from typing import Any

from mfdask.errors import InputError
from mfdask.storage.location import Location


def write_json(location: Location, content: Any) -> None:
    """Write JSON with a checksum in the first line."""
    text = json.dumps(content, separators=(",", ":")).encode()
    location.write(b"%08x\n" % zlib.crc32(text) + text)


def read_json(location: Location) -> Any:
    checksum, _, text = location.read().partition(b"\n")
    if checksum != b"%08x" % zlib.crc32(text):
        raise damaged(location, "is damaged (its checksum is wrong)")
    return json.loads(text)


def damaged(location: Location, how: str) -> InputError:
    return InputError(
        f"{location}: this part of the checkpoint {how}; restore it, or start anew with "
        "--overwrite --no-resume"
    )
