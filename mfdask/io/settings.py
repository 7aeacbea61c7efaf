"""Reading job files and cluster profiles, which are written in TOML."""

import os
from pathlib import Path
from typing import Any

from mfdask.errors import InputError
from mfdask.io.text import open_text
from mfdask.storage.paths import resolve

_MAX_CHARACTERS = 2**20


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the settings in a TOML file. Keys are in lower case, with underscores for hyphens."""
    import tomllib

    try:
        with open_text(Path(resolve(path))) as file:
            text = file.read(_MAX_CHARACTERS + 1)
        if len(text) > _MAX_CHARACTERS:
            raise InputError("the file is larger than 1 MiB, the limit for a file of settings")
        # DOS programs end a file with Ctrl-Z, and text from a web page has no-break spaces.
        return _with_normalised_keys(tomllib.loads(text.rstrip("\x1a").replace("\xa0", " ")))
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from error
    except UnicodeError as error:
        raise InputError("this is not a text file; save the settings as plain text") from error
    except tomllib.TOMLDecodeError as error:
        hint = ""
        if "escape" in str(error).lower() or "hex" in str(error).lower():
            hint = "; write a path with backslashes in 'single quotes'"
        elif any(quote in text for quote in "“”‘’"):  # noqa: RUF001
            hint = '; put text in straight quotes ("), not in curly ones'
        raise InputError(f"not valid TOML: {error}{hint}") from error


def _with_normalised_keys(settings: dict[str, Any]) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for key, value in settings.items():
        name = key.strip().lower().lstrip("-").replace("-", "_")
        if name in result:
            raise InputError(f"the key {name} is given twice; remove one of the two")
        result[name] = value
    return result


def folder_of(path: str | os.PathLike[str]) -> Path:
    """Return the folder of a file of settings, from which its relative paths start."""
    return Path(resolve(path)).parent


def read_profile(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the cluster profile in a TOML file."""
    return resolve_profile(read_toml(path), folder_of(path))


def resolve_profile(profile: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Return a cluster profile in which the folders that this process uses are absolute paths.

    Environment variables in them are expanded, and a relative path starts from `folder`.
    """
    profile = _with_normalised_keys(profile)
    for key in ("log_directory", "shared_temp_directory"):
        if isinstance(profile.get(key), str):
            profile[key] = resolve(os.path.expandvars(profile[key]), folder)
    return profile
