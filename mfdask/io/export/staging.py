"""Writing a Dask array or a long text from the workers, in the order that a file needs.

An uncompressed file takes its chunks in any order. For every other format the array is first
*staged*: it is written to a temporary uncompressed file, which can then be read in any order. So
each chunk is computed only once.
"""

import gzip
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any

import dask.array as da

from mfdask.io.arrays.computing import on_boxes
from mfdask.io.arrays.raw import RawArray
from mfdask.storage.deleting import remove_on_workers
from mfdask.storage.sharing import on_driver_unless_shared, open_to_fill
from mfdask.workers import on_workers

_COPY_BYTES = 2**20


def write_raw(values: da.Array, path: Path, header: bytes = b"") -> RawArray:
    """Write `header`, and then `values` in C order and little-endian."""
    raw = RawArray(path, values.shape, values.dtype.newbyteorder("<"), offset=len(header))
    raw.create(header)
    list(on_boxes(raw.write, [values]))
    return raw


@contextmanager
def staging_folder(output: Path) -> Iterator[Path]:
    """Yield a folder for temporary files, which is removed on exit.

    It lies beside `output`, because the workers may not see the system's temporary folder, and
    because that may be held in memory.
    """
    # After a failure, workers may still be writing into the folder.
    with tempfile.TemporaryDirectory(
        dir=output.parent, prefix=".staging-", ignore_cleanup_errors=True
    ) as name:
        yield Path(name)
        remove_on_workers(list(Path(name).iterdir()))


@contextmanager
def staged(values: da.Array, output: Path) -> Iterator[RawArray]:
    """Write `values` to a file in a `staging_folder`, where the caller may put others too."""
    with staging_folder(output) as folder:
        yield write_raw(values, folder / "values")


def write_text(
    path: Path,
    head: str,
    text_of: Callable[[Any], Iterable[Any]],
    items: Iterable[Any],
    *,
    memory: float,
) -> None:
    """Write `head`, and then all that `text_of` yields for each item: bytes, or text as UTF-8.

    No worker knows at first where its text begins. So each writes a piece into a file of its own,
    and then copies that to its place. `memory` is the most bytes that one call of `text_of` takes.
    """
    with on_driver_unless_shared([path.parent]), staging_folder(path) as folder:
        pieces = list(on_workers(partial(write_piece, folder, text_of), items, memory=memory))
        with path.open("wb") as file:
            sizes = (piece.stat().st_size for piece in pieces)
            *starts, end = accumulate(sizes, initial=file.write(head.encode()))
            file.truncate(end)
        places = zip(pieces, starts, strict=True)
        list(on_workers(partial(_copy_into, path), places, memory=_COPY_BYTES))


def write_piece(folder: Path, parts_of: Callable[[Any], Iterable[Any]], item: Any) -> Path:
    """Write all that `parts_of` yields for an item into a new file, and return that file."""
    # A call may run twice at once, so each has its own file.
    piece = folder / uuid.uuid4().hex
    with piece.open("wb") as file:
        file.writelines(part.encode() if isinstance(part, str) else part for part in parts_of(item))
    return piece


def _copy_into(path: Path, place: tuple[Path, int]) -> None:
    piece, start = place
    with piece.open("rb") as source, open_to_fill(path) as target:
        target.seek(start)
        shutil.copyfileobj(source, target, _COPY_BYTES)


def write_gzip(
    values: da.Array, path: Path, *, plain_header: bytes = b"", compressed_header: bytes = b""
) -> None:
    """Write `plain_header` as it is, and then `compressed_header` and `values` as a gzip stream."""
    with staged(values, path) as raw, path.open("wb") as file:
        file.write(plain_header)
        # The stream records no name and no time, so that equal values give equal files.
        with (
            gzip.GzipFile(filename="", mode="wb", compresslevel=4, fileobj=file, mtime=0) as stream,
            raw.path.open("rb") as source,
        ):
            stream.write(compressed_header)
            shutil.copyfileobj(source, stream, _COPY_BYTES)
