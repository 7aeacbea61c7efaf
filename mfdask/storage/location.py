"""Files on a disk or in an object store, written whole or not at all."""

import errno
import os
import re
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import IO, Any

from mfdask.errors import InputError, warn
from mfdask.storage import disk
from mfdask.storage.paths import is_url, resolve
from mfdask.storage.transfers import PARALLEL_REQUESTS, current_transfers, side_by_side

_TEMPORARY = re.compile(r"\.[0-9a-f]{32}")
_CLUTTER = re.compile(
    rf"{_TEMPORARY.pattern}|\.nfs\w+|\.fuse_hidden\w+|\.smbdelete\w+"
    r"|\.DS_Store|\._.*|Icon\r|(eh)?thumbs\.db(:encryptable)?|desktop\.ini|\.directory",
    re.IGNORECASE | re.DOTALL,
)
_KEYS_PER_DELETE = 1000
_UPLOAD_PART_BYTES = 5 * 2**20  # the least that S3 accepts


def is_temporary(name: str) -> bool:
    """Return whether this is a file that `Location.writing` has not finished."""
    return bool(_TEMPORARY.fullmatch(name.rpartition("/")[2]))


def is_clutter(name: str) -> bool:
    """Return whether a killed write, a file manager or a network file system left this file."""
    return bool(_CLUTTER.fullmatch(name.rpartition("/")[2]))


def file_system_settings(protocol: str) -> dict[str, Any]:
    """Return the arguments for the fsspec file system of a protocol."""
    import fsspec

    if protocol != "s3":
        return {"use_listings_cache": False}
    own = fsspec.config.conf.get(protocol, {}).get("config_kwargs", {})
    return {
        "use_listings_cache": False,
        # Otherwise s3fs asks for the size of each object before it reads it.
        "max_concurrency": 1,
        "config_kwargs": {"max_pool_connections": PARALLEL_REQUESTS, **own},
    }


@cache
def _file_system(protocol: str, user_settings: str, process: int) -> Any:
    """Return one file system for all threads. fsspec may make one for each, which is slow."""
    import fsspec

    return fsspec.filesystem(protocol, **file_system_settings(protocol))


@contextmanager
def naming_the_url(url: str) -> Iterator[None]:
    """Turn the errors of an object store's client into an OSError that names the URL."""
    try:
        yield
    except (FileNotFoundError, PermissionError, InputError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.filename:
            raise
        raise OSError(errno.EIO, f"the request failed: {error}", url) from error


@dataclass(frozen=True)
class Location:
    """An absolute path or a URL. It holds no credentials: each process finds its own.

    No method treats a name as a pattern, such as ``*.zarr``. No method mistakes a failing disk or
    server for an absent file.
    """

    url: str
    # Whether writes wait until they are on the disk. Files that no job resumes from need not wait.
    durable: bool = True

    @classmethod
    def of(cls, place: str | os.PathLike[str]) -> "Location":
        """Return the location of a path or a URL as a user gives it."""
        return cls(resolve(place))

    def __str__(self) -> str:
        return self.url

    def __truediv__(self, name: object) -> "Location":
        url = str(self.path / str(name)) if self.is_local else f"{self.url}/{name}"
        return Location(url, self.durable)

    @property
    def is_local(self) -> bool:
        return not is_url(self.url)

    @property
    def path(self) -> Path:
        return Path(self.url)

    @property
    def name(self) -> str:
        return self.path.name if self.is_local else self.url.rpartition("/")[2]

    @property
    def parent(self) -> "Location":
        """The folder that holds this one. A root or a bucket is its own parent."""
        if self.is_local:
            return Location(str(self.path.parent), self.durable)
        above = self.url.rpartition("/")[0]
        return self if above.endswith(":/") else Location(above, self.durable)

    @property
    def scheme(self) -> str:
        return "file" if self.is_local else self.url.partition("://")[0]

    @property
    def files(self) -> Any:
        """The fsspec file system of a URL."""
        import fsspec

        protocol = self.scheme.rpartition("::")[2]
        try:
            return _file_system(protocol, repr(fsspec.config.conf.get(protocol)), os.getpid())
        except (ImportError, ValueError) as error:
            raise InputError(f"{self}: {error} (for s3://, install mfdask[s3])") from error

    @property
    def _address(self) -> str:
        """The URL without any cache in front of it, as in ``simplecache::s3://``."""
        return self.url[len(self.scheme) - len(self.scheme.rpartition("::")[2]) :]

    @property
    def _s3_object(self) -> dict[str, str]:
        bucket, _, key = self.url.removeprefix("s3://").partition("/")
        return {"Bucket": bucket, "Key": key}

    def _request(self, method: str, *arguments: Any, **keywords: Any) -> Any:
        with naming_the_url(self.url):
            return getattr(self.files, method)(*arguments, **keywords)

    def exists(self) -> bool:
        """Return whether there is a file, a folder or a link here. A broken link counts too."""
        if self.is_local:
            return disk.status(self.path) is not None
        try:
            self._request("info", self._address)
        except FileNotFoundError:
            return False
        return True

    def lies_in(self, other: "Location") -> bool:
        """Return whether this is `other`, or something below it."""
        if self.is_local and other.is_local:
            return disk.lies_in(self.path, other.path)
        return f"{self._address}/".startswith(f"{other._address}/")

    def check_bucket(self) -> None:
        """Refuse an S3 bucket that does not exist. A bucket that we may not query is accepted."""
        if self.scheme != "s3":
            return
        bucket = self.files.split_path(self.url)[0]
        try:
            self._request("call_s3", "head_bucket", Bucket=bucket)
        except FileNotFoundError:
            raise InputError(f"the bucket {bucket} does not exist") from None
        except PermissionError:
            pass

    def names(self) -> list[str]:
        """Return the sorted names in this folder. The list is empty if the folder is absent."""
        with disk.unless_absent():
            if self.is_local:
                return sorted(entry.name for entry in self.path.iterdir())
            entries = self._request("ls", self._address, detail=False)
            return sorted(entry.rstrip("/").rpartition("/")[2] for entry in entries)
        return []

    def walk(self) -> list[str]:
        """Return the relative names of all files below this folder."""
        if self.is_local:
            return sorted(name for name, _ in disk.files_below(self.path))
        return sorted(self._objects())

    def versions(self, most: int | None = None) -> dict[str, object]:
        """Return, for each file below this folder, a value that changes when it is rewritten.

        A single file is listed under the name "". Of many files, the first `most` are enough.
        """
        if most and self.scheme == "s3":
            bucket, prefix = (self / "")._s3_object.values()
            page = self._request(
                "call_s3", "list_objects_v2", Bucket=bucket, Prefix=prefix, MaxKeys=most
            )
            found = {e["Key"][len(prefix) :]: e for e in page.get("Contents", ())}
            # A store may end a page early. That must not look like the end of the folder.
            if page.get("IsTruncated") and len(found) < most:
                found = dict(sorted(self._objects().items())[:most])
            return {name: (info["Size"], info["ETag"]) for name, info in found.items()}
        if not self.is_local:
            fields = ("size", "ETag", "generation", "mtime")
            return {name: list(map(info.get, fields)) for name, info in self._objects().items()}
        files: Any = disk.files_below(self.path) if self.path.is_dir() else [("", self.path)]
        versions: dict[str, object] = {}
        for name, file in islice((each for each in files if not is_clutter(each[0])), most):
            with disk.unless_absent():
                status = file.stat()
                versions[name] = status.st_size, status.st_mtime_ns
        return versions

    def _objects(self) -> dict[str, Any]:
        """Return the details of each object below this URL, by its relative name."""
        prefix = self._address.partition("://")[2] + "/"
        found = self._request("find", self._address + "/", detail=True)
        return {name.partition(prefix)[2]: info for name, info in found.items() if prefix in name}

    def read(self) -> bytes:
        return self._read(slice(None))

    def read_bytes(self, start: int, stop: int) -> bytes:
        """Return a part of the file. It is shorter than asked for if the file ends earlier."""
        return self._read(slice(start, stop))

    def _read(self, part: slice) -> bytes:
        if transfers := current_transfers.get():
            return transfers.read(self.url, part, self._fetch)
        return self._fetch(part)

    def _fetch(self, part: slice) -> bytes:
        if not self.is_local:
            return bytes(self._request("cat_file", self._address, start=part.start, end=part.stop))
        if part.stop is None:
            return self.path.read_bytes()
        with self.path.open("rb") as file:
            file.seek(part.start)
            return file.read(part.stop - part.start)

    def write(self, content: bytes | memoryview) -> None:
        """Replace the file in one step, once the content is on the disk."""
        if transfers := current_transfers.get():
            transfers.write(self.url, content, self._send)
        else:
            self._send(content)

    def _send(self, content: bytes | memoryview) -> None:
        if not self.is_local:
            self._request("pipe_file", self._address, bytes(content))
            return
        with self.writing() as file:
            file.write(content)

    @contextmanager
    def writing(self) -> Iterator[IO[bytes]]:
        """Yield a stream whose content replaces the file in one step, unless an error is raised."""
        if not self.is_local:
            upload = self.files.open(self._address, "wb", block_size=_UPLOAD_PART_BYTES)
            try:
                yield upload
            except BaseException:
                # Otherwise the garbage collector would complete the upload.
                upload.closed = True
                with suppress(Exception):
                    upload.discard()
                raise
            with naming_the_url(self.url):
                upload.close()
            return
        temporary = self.path.with_name(f".{uuid.uuid4().hex}")
        with self._removing_on_error(temporary):
            try:
                file = temporary.open("wb")
            except FileNotFoundError:
                # Only the last folder is made, so that a worker that outlives its job cannot bring
                # back a workspace that has been removed.
                self.parent.make_folder()
                file = temporary.open("wb")
            with file:
                yield file
        if self.durable and (transfers := current_transfers.get()):
            transfers.finish_later(self.url, partial(self._replace_by, temporary))
        else:
            self._replace_by(temporary)

    def _replace_by(self, temporary: Path) -> None:
        with self._removing_on_error(temporary):
            if self.durable:
                disk.sync_file(temporary)
            disk.rename(temporary, self.path)
            if self.durable:
                disk.sync_folder(temporary.parent)

    @contextmanager
    def _removing_on_error(self, temporary: Path) -> Iterator[None]:
        """After an error, delete the temporary file, and let the error name this one instead."""
        try:
            yield
        except BaseException as error:
            temporary.unlink(missing_ok=True)
            # An error about another file comes from the caller's own work.
            ours = None, str(temporary), str(temporary.parent)
            if isinstance(error, OSError) and error.errno is not None and error.filename in ours:
                raise OSError(error.errno, error.strerror, self.url) from error
            raise

    def make_folder(self) -> None:
        """Make this folder in its parent, unless it is there. An object store needs none."""
        if self.is_local and not self.path.is_dir():
            self.path.mkdir(exist_ok=True)
            if self.durable:
                self.parent.sync_folder()

    def sync_folder(self) -> None:
        """Wait until the names in this folder are on the disk."""
        if self.is_local and self.durable:
            disk.sync_folder(self.path)

    def move_to(self, target: "Location") -> None:
        """Rename a local file or folder, and wait until the new name is on the disk."""
        disk.rename(self.path, target.path)
        target.parent.sync_folder()
        self.parent.sync_folder()

    def copy_objects(self, names: Sequence[str], target: "Location") -> None:
        """Copy the objects with these relative names, within one object store."""

        def copy(name: str) -> None:
            old, new = self / name, target / name
            if self.scheme == "s3":
                # s3fs would ask for the size first, as S3 copies only up to 5 GB in one request.
                with suppress(OSError):
                    new._request(
                        "call_s3", "copy_object", CopySource=old._s3_object, **new._s3_object
                    )
                    return
            new._request("cp_file", old._address, new._address)

        side_by_side(copy, names, is_local=False)

    def remove_objects(self, names: Sequence[str]) -> None:
        """Remove the objects with these relative names from an object store."""
        files = self.files
        urls = [(self / name)._address for name in names]
        if self.scheme != "s3":
            for url in urls:
                self._request("rm_file", url)
            return
        # The `rm` of s3fs expands patterns, and ignores the keys that the store refuses to delete.
        bucket = files.split_path(self.url)[0]

        def remove(start: int) -> None:
            keys = [{"Key": files.split_path(u)[1]} for u in urls[start : start + _KEYS_PER_DELETE]]
            request = {"Objects": keys, "Quiet": True}
            response = self._request("call_s3", "delete_objects", Bucket=bucket, Delete=request)
            if refused := response.get("Errors"):
                cause = refused[0].get("Message") or refused[0].get("Code")
                url = f"s3://{bucket}/{refused[0].get('Key')}"
                raise OSError(errno.EACCES, f"the store refused to delete it ({cause})", url)

        side_by_side(remove, range(0, len(urls), _KEYS_PER_DELETE), is_local=False)

    def remove(self) -> None:
        """Remove a file or a whole folder, if it is there. A link is never followed."""
        if self.is_local:
            disk.remove(self.path)
        elif names := self.walk():
            self.remove_objects(names)
        elif self.exists():
            self.parent.remove_objects([self.name])

    def remove_file(self) -> None:
        """Remove what is known to be a file, if it is there. That saves two requests."""
        if self.scheme == "s3":
            self.parent.remove_objects([self.name])
        else:
            self.remove()

    def discard(self, *, is_file: bool = False) -> None:
        """Remove a file or folder that is no longer needed. A failure is only a warning."""
        try:
            self.remove_file() if is_file else self.remove()
        except OSError as error:
            warn(f"{self} is no longer needed, but cannot be deleted: {error.strerror or error}")
