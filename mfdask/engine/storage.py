"""Files on a disk or in an object store, written whole or not at all."""

import json
import os
import re
import shutil
import uuid
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mfdask.errors import InputError

# What a killed write, a file manager or NFS leaves in a folder of ours.
LITTER = re.compile(r"\.[0-9a-f]{32}|\.DS_Store|\.nfs\w+")


@dataclass(frozen=True)
class Location:
    """An absolute path or a URL. It holds no credentials: each process finds its own."""

    url: str
    durable: bool = True  # False where nothing is ever resumed, which spares waiting for the disk

    @classmethod
    def of(cls, place: str | os.PathLike[str]) -> "Location":
        text = os.fspath(place).removeprefix("file://")
        if "://" not in text:
            return cls(os.path.abspath(os.path.expanduser(text)))  # noqa: PTH100, PTH111
        # A secret key can hold a slash.
        if re.search(r"://[^/]*(@|:.*@)|\?", text):
            raise InputError("a URL must not hold credentials; put them in the environment")
        return cls(text.rstrip("/"))

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, name: object) -> "Location":
        return Location(f"{self.url}/{name}", self.durable)

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def path(self) -> Path:
        return Path(self.url)

    @property
    def files(self) -> Any:
        """The fsspec file system."""
        import fsspec

        try:
            if self.is_local:
                return fsspec.filesystem("file")
            return fsspec.filesystem(self.url.partition("://")[0], use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise InputError(f"{self}: {error} (for s3://, install mfdask[s3])") from error

    def exists(self) -> bool:
        """True of a link too, wherever it leads."""
        return os.path.lexists(self.url) if self.is_local else bool(self.files.exists(self.url))

    def check_bucket(self) -> None:
        """Tell an absent bucket from an absent file. One that may not be asked about passes."""
        scheme, _, path = self.url.partition("://")
        bucket = path.partition("/")[0]
        if scheme != "s3":
            return
        try:
            self.files.call_s3("head_bucket", Bucket=bucket)
        except FileNotFoundError:
            raise InputError(f"the bucket {bucket} does not exist") from None
        except PermissionError:
            pass

    def names(self) -> list[str]:
        """What this folder holds; nothing if it is absent."""
        try:
            if self.is_local:
                return sorted(entry.name for entry in self.path.iterdir())
            entries = self.files.ls(self.url, detail=False)
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted(entry.rstrip("/").rpartition("/")[2] for entry in entries)

    def walk(self) -> list[str]:
        """The relative names of all files below this folder."""
        if self.is_local:
            found = (file for file in self.path.rglob("*") if file.is_file())
            return sorted(file.relative_to(self.path).as_posix() for file in found)
        prefix = self.url.partition("://")[2] + "/"
        return sorted(name.partition(prefix)[2] for name in self.files.find(self.url + "/"))

    def read(self) -> bytes:
        return self.path.read_bytes() if self.is_local else bytes(self.files.cat_file(self.url))

    def write(self, content: bytes | memoryview) -> None:
        """Replace the file in one step, once the content is on the disk."""
        if not self.is_local:
            self.files.pipe_file(self.url, bytes(content))
            return
        draft = self.path.with_name(f".{uuid.uuid4().hex}")
        try:
            # Only the last folder is made: a worker that outlives its job must not revive the rest.
            self.path.parent.mkdir(exist_ok=True)
            with draft.open("wb") as file:
                file.write(content)
                if self.durable:
                    file.flush()
                    os.fsync(file.fileno())
            draft.replace(self.path)
        except OSError as error:
            raise OSError(error.errno, error.strerror, self.url) from error
        finally:
            draft.unlink(missing_ok=True)

    def remove(self) -> None:
        """Remove a file or a whole folder, if it is there. A link is never followed."""
        if not self.is_local:
            if self.exists():
                self.files.rm(self.url, recursive=True)
        elif self.path.is_dir() and not self.path.is_symlink():
            shutil.rmtree(self.path)
        else:
            self.path.unlink(missing_ok=True)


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
