"""What a path or a URL means, as a user has typed it."""

import os
import re
from pathlib import Path
from urllib.parse import unquote

from mfdask.errors import InputError

LONGEST_NAME = 255  # in bytes, on most file systems
# A scheme of one letter is a Windows drive. fsspec can chain schemes, as in simplecache::s3://.
_URL = re.compile(r"([a-z][\w+.-]+::)*[a-z][\w+.-]+://", re.IGNORECASE)
_FILE_URL = re.compile(r"file://(localhost(?=/))?", re.IGNORECASE)


def is_url(place: str | os.PathLike[str]) -> bool:
    """Return whether `place` names something on a server, and not a file on a disk."""
    text = os.fspath(place)
    return bool(_URL.match(text)) and not _FILE_URL.match(text)


def resolve(place: str | os.PathLike[str], folder: str | os.PathLike[str] = "") -> str:
    """Return `place` as a URL or as an absolute path. A relative path starts in `folder`.

    Characters such as ``#``, ``?``, ``;``, ``%`` and ``*`` are part of a file's name.
    """
    text = os.fspath(place)
    if is_url(text):
        # The second form is needed because a secret key can hold a slash.
        if re.search(r"://[^/]*(@|:.*@)|\?", text):
            raise InputError(
                "a URL must not hold credentials or a query after ?; put keys in environment "
                "variables such as AWS_ACCESS_KEY_ID"
            )
        return text.rstrip("/")
    if _FILE_URL.match(text):
        text = path_in_file_url(text, windows=os.name == "nt")
    if "\0" in text:
        raise InputError(f"{text!r} is not a file name, because it holds a null character")
    return _absolute(Path(folder, _expand_home(text, folder)))


def path_in_file_url(url: str, *, windows: bool) -> str:
    """Return the path in a ``file://`` URL."""
    literal = _FILE_URL.sub("", url, count=1)
    if windows and re.match(r"/?[A-Za-z]:", literal):
        literal = literal.removeprefix("/")
    elif windows and not literal.startswith("/"):
        literal = f"//{literal}"  # a server and its share
    # People also put file:// before a plain path, whose percent signs are then part of the name.
    return literal if os.path.lexists(literal) else unquote(literal, errors="surrogateescape")


def _expand_home(text: str, folder: str | os.PathLike[str]) -> str:
    """Expand ``~/data`` and ``~user/data``, but not a file with a name such as ``~draft.ctf``."""
    parts = Path(text).parts
    is_home = text.startswith("~") and (
        parts[0] == "~" or (len(parts) > 1 and not os.path.lexists(Path(folder, parts[0])))
    )
    return os.path.expanduser(text) if is_home else text  # noqa: PTH111


def _absolute(path: Path) -> str:
    """Return an absolute path. A link is resolved only if ``..`` comes after it."""
    if os.name != "nt" and ".." in path.parts:
        # After a link, ".." leads to the parent of the link's target.
        end = len(path.parts) - path.parts[::-1].index("..")
        path = Path(os.path.realpath(Path(*path.parts[:end])), *path.parts[end:])
    # Other links stay as they are, so that an output replaces the link and not its target.
    return os.path.abspath(path)  # noqa: PTH100
