"""The small JSON files of a checkpoint. Each has a checksum, so that damage is noticed."""

import json
import zlib
from typing import Any

from mfdask.errors import InputError
from mfdask.storage.location import Location


def crc32(content: Any) -> int:
    """Return the CRC-32 of some bytes, several times as fast as zlib does."""
    from imagecodecs import deflate_crc32

    return int(deflate_crc32(content))


def write_json(location: Location, content: Any) -> None:
    """Write JSON with a checksum in the first line."""
    text = json.dumps(content, separators=(",", ":")).encode()
    location.write(b"%08x\n" % zlib.crc32(text) + text)


def read_json(location: Location) -> Any:
    """Read what `write_json` has written, and refuse the file if its checksum is wrong."""
    checksum, _, text = location.read().partition(b"\n")
    if checksum != b"%08x" % zlib.crc32(text):
        raise damaged(location, "is damaged (its checksum is wrong)")
    return json.loads(text)


def damaged(location: Location, how: str) -> InputError:
    """Return the error for a file of a checkpoint. `how` is a phrase such as "is missing"."""
    return InputError(
        f"{location}: this part of the checkpoint {how}; restore it, or start anew with "
        "--overwrite --no-resume"
    )
