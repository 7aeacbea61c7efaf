"""TOML files: jobs and cluster profiles."""

import os
from pathlib import Path
from typing import Any

from mfdask.errors import InputError
from mfdask.io.text import open_text
from mfdask.storage.paths import resolve


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The settings in a file, with their keys in lower case and with underscores."""
    import tomllib

    try:
        with open_text(Path(resolve(path))) as file:
            text = file.read(2**20 + 1)
        if len(text) > 2**20:
            raise InputError("a file of settings is at most 1 MiB")
        return _normalised(tomllib.loads(text.rstrip("\x1a").replace("\xa0", " ")))
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from error
    except UnicodeError as error:
        raise InputError("this is not a text file") from error
    except tomllib.TOMLDecodeError as error:
        hint = ""
        if "escape" in str(error).lower() or "hex" in str(error).lower():
            hint = "; write a path with backslashes in 'single quotes'"
        elif any(quote in text for quote in "“”‘’"):  # noqa: RUF001
            hint = "; text needs straight quotes"
        raise InputError(f"not valid TOML: {error}{hint}") from error


def _normalised(settings: dict[str, Any]) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for key, value in settings.items():
        name = key.strip().lower().lstrip("-").replace("-", "_")
        if name in result:
            raise InputError(f"the key {name} is given twice")
        result[name] = value
    return result


def folder_of(path: str | os.PathLike[str]) -> Path:
    return Path(resolve(path)).parent


def read_profile(path: str | os.PathLike[str]) -> dict[str, Any]:
    return resolve_profile(read_toml(path), folder_of(path))


def resolve_profile(profile: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A cluster profile, with the driver's folders expanded, and taken as relative to `folder`."""
    profile = _normalised(profile)
    for key in ("log_directory", "shared_temp_directory"):
        if isinstance(profile.get(key), str):
            profile[key] = resolve(os.path.expandvars(profile[key]), folder)
    return profile
