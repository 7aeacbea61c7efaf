"""TOML files: jobs and cluster profiles."""

import os
import tomllib
from pathlib import Path
from typing import Any

from mfdask.errors import InputError
from mfdask.io.text import open_text


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        with open_text(Path(path).expanduser()) as file:
            text = file.read(2**20 + 1)
        if len(text) > 2**20:
            raise InputError("a file of settings is at most 1 MiB")
        return tomllib.loads(text.rstrip("\x1a").replace("\xa0", " "))
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from error
    except tomllib.TOMLDecodeError as error:
        hint = ""
        if "escape" in str(error).lower() or "hex" in str(error).lower():
            hint = "; write a path with backslashes in 'single quotes'"
        elif any(quote in text for quote in "“”‘’"):  # noqa: RUF001
            hint = "; text needs straight quotes"
        raise InputError(f"not valid TOML: {error}{hint}") from error


def read_profile(path: str | os.PathLike[str]) -> dict[str, Any]:
    return resolve_profile(read_toml(path), Path(path).expanduser().parent)


def resolve_profile(profile: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A cluster profile, with its own folders taken as relative to `folder`."""
    paths = [
        k for k in ("log_directory", "shared_temp_directory") if isinstance(profile.get(k), str)
    ]
    return profile | {
        key: str(folder.absolute() / Path(profile[key]).expanduser()) for key in paths
    }
