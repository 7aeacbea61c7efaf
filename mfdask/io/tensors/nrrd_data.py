"""Reading the values of a NRRD file in any encoding, after the header or in files of their own."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mfdask.errors import InputError
from mfdask.io.arrays.computing import on_ranges
from mfdask.io.arrays.lazy import decoding
from mfdask.io.arrays.raw import RawArray
from mfdask.io.scratch import scratch_folder, unpacking_on_workers
from mfdask.io.tensors import streams
from mfdask.io.tensors.nrrd_header import NrrdHeader
from mfdask.storage.input_files import register_input
from mfdask.storage.sharing import open_to_fill

_ENCODINGS = {
    "raw": "raw",
    "gzip": "gzip",
    "gz": "gzip",
    "bzip2": "bzip2",
    "bz2": "bzip2",
    "hex": "hex",
    "text": "text",
    "txt": "text",
    "ascii": "text",
}
# This matches a series of files, as in "slice%02d.raw 0 30 1": a pattern, first, last and step.
_NUMBERED_FILES = re.compile(r"([^%]*%\d{0,2}d[^%]*?)\s+(-?\d+)\s+(-?\d+)\s+(-?[1-9]\d*)( \d)?")

# A function that yields the binary values of a data file, given its path and `start`.
Decoder = Callable[..., Iterator[bytes]]


def locate_values(path: Path, header: NrrdHeader, shape: tuple[int, ...]) -> RawArray:
    """Return the values as an uncompressed array of this `shape`, with the slowest axis first.

    Raw data in one file is read in place. Any other data is unpacked into a scratch file.
    """
    encoding = _ENCODINGS.get(header.text("encoding"))
    if encoding is None:
        raise header.field_error("encoding", "raw, gzip, bzip2, hex or text")
    dtype = header.dtype(binary=encoding != "text")
    (line_skip,) = header.numbers("line skip", int, count=1, default="0")
    # A byte skip of -1 says that the data are the last bytes of the file.
    (byte_skip,) = header.numbers("byte skip", int, count=1, default="0")
    if byte_skip < -1 or (byte_skip == -1 and encoding in ("hex", "text")):
        raise header.field_error("byte skip", "0 or more, or -1 for binary data")
    files = _data_files(path, header)
    bytes_per_file, remainder = divmod(math.prod(shape) * dtype.itemsize, len(files))
    if remainder:
        raise InputError(
            f"the header's sizes do not divide evenly among its {len(files)} data files"
        )
    starts = [
        _skip_lines(file, header.data_offset if file == path else 0, line_skip) for file in files
    ]
    if encoding == "raw" and len(files) == 1:
        file_size = files[0].stat().st_size
        if byte_skip >= 0:
            offset = starts[0] + byte_skip
        else:
            offset = max(file_size - bytes_per_file, starts[0])
        raw = RawArray(files[0], shape, dtype, offset=offset)
        surplus = file_size - offset - bytes_per_file
        # An editor may have added a line end.
        allowed_surplus = 2
    else:
        decode = partial(
            _decode_file, byte_skip=byte_skip, length=bytes_per_file, encoding=encoding, dtype=dtype
        )
        raw, surplus = _unpack(list(zip(files, starts, strict=True)), decode, shape, dtype)
        allowed_surplus = 0
    if surplus > allowed_surplus:
        raise InputError(
            f"the data has {surplus:,} bytes more than the header describes; "
            "check the header's 'sizes' and 'type' lines"
        )
    return raw


def _unpack(
    files: list[tuple[Path, int]], decode: Decoder, shape: tuple[int, ...], dtype: np.dtype[Any]
) -> tuple[RawArray, int]:
    """Return the values in a scratch file, and the number of surplus bytes.

    `files` has each data file with the position of its data. The workers unpack several files at
    once, if each holds its equal share. Otherwise the files are read as one stream.
    """
    if len(files) > 1:
        raw = RawArray(scratch_folder() / "voxels", shape, dtype)
        raw.path.touch()
        unpack = partial(_unpack_shares, files, decode, raw)
        with unpacking_on_workers(files[0][0]):
            memory = 16 * streams.BLOCK_BYTES
            if all(list(on_ranges(unpack, len(files), size=raw.nbytes, memory=memory))):
                return raw, 0
        raw.path.unlink()
    blocks = (block for file, start in files for block in decode(file, start=start))
    return streams.unpack_to_scratch(blocks, shape, dtype)


def _unpack_shares(
    files: list[tuple[Path, int]], decode: Decoder, raw: RawArray, numbers: range
) -> bool:
    """Write the values of some files, and return whether each held exactly its share."""
    share = raw.nbytes // len(files)
    # The caller reads a faulty file again, and reports the fault then.
    with suppress(InputError), decoding("the data"), open_to_fill(raw.path) as target:
        for number in numbers:
            file, start = files[number]
            target.seek(number * share)
            left = share
            for block in decode(file, start=start):
                target.write(block[: max(left, 0)])
                left -= len(block)
            if left:
                return False
        target.flush()
        return True
    return False


def _data_files(path: Path, header: NrrdHeader) -> list[Path]:
    """Return the files that hold the values. For attached data, that is the header's own file."""
    value = header.get("data file")
    if value is None:
        if not header.data_offset:
            raise InputError("the header has no 'data file' line; check whether it is cut short")
        return [path]
    names: Any = header.listed_files or [value]
    if match := _NUMBERED_FILES.fullmatch(value):
        first, last, step = map(int, match.groups()[1:4])
        stop = last + 1 if step > 0 else last - 1
        names = (match[1] % number for number in range(first, stop, step))
    files = []
    for name in names:
        with decoding(f"the name of its data file, {name!r},"):
            if not (file := path.parent / name).is_file():
                raise InputError(
                    f"its data file {name!r} is missing; put it beside the header, or correct the "
                    "'data file' line"
                )
        register_input(file)
        files.append(file)
    if not files:
        raise header.field_error("data file", "at least one file")
    return files


def _skip_lines(path: Path, start: int, lines: int) -> int:
    """Return the position in a file that lies this many `lines` after the byte `start`."""
    with path.open("rb") as file:
        file.seek(start)
        for _ in range(lines):
            if not file.readline():
                break
        return file.tell()


def _decode_file(
    path: Path, *, start: int, byte_skip: int, length: int, encoding: str, dtype: np.dtype[Any]
) -> Iterator[bytes]:
    """Yield the binary values in one data file, in blocks. `length` is their size in bytes."""
    with path.open("rb") as file:
        file.seek(start)
        if encoding in streams.DECOMPRESSORS:
            # In compressed data, the byte skip counts decompressed bytes.
            decompress = streams.DECOMPRESSORS[encoding]
            if byte_skip < 0:
                byte_skip = sum(map(len, streams.read_blocks(decompress(file)))) - length
                file.seek(start)
            (stream := decompress(file)).seek(max(byte_skip, 0))
            yield from streams.read_blocks(stream)
            return
        if byte_skip >= 0:
            file.seek(start + byte_skip)
        else:
            file.seek(max(path.stat().st_size - length, start))
        if encoding == "raw":
            yield from streams.read_blocks(file)
        elif encoding == "hex":
            yield from _decode_hex(file)
        else:
            yield from _decode_text(file, dtype)


def _decode_hex(file: Any) -> Iterator[bytes]:
    digits = b""
    for block in streams.read_blocks(file):
        digits += b"".join(block.split())
        # The two digits of a byte may lie in different blocks.
        paired = len(digits) // 2 * 2
        yield bytes.fromhex(digits[:paired].decode("ascii"))
        digits = digits[paired:]


def _decode_text(file: Any, dtype: np.dtype[Any]) -> Iterator[bytes]:
    parse = float if dtype.kind == "f" else int
    unfinished = b""
    while (block := file.read(streams.BLOCK_BYTES)) or unfinished:
        text = (unfinished + block).replace(b",", b" ")
        words = text.split()
        # The last word of a block may go on in the next one.
        unfinished = words.pop() if block and not text[-1:].isspace() else b""
        yield np.array([parse(word) for word in words], dtype).tobytes()
