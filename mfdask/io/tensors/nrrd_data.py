"""The values of a NRRD file, in any of its encodings, attached or in files of their own."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mfdask.errors import InputError
from mfdask.io.arrays.lazy import decoding
from mfdask.io.arrays.raw import RawArray
from mfdask.io.tensors import streams
from mfdask.io.tensors.nrrd_header import Header
from mfdask.storage.input_files import note_input

_ENCODINGS = {
    **{name: name for name in ("raw", "gzip", "bzip2", "hex", "text")},
    **{"gz": "gzip", "bz2": "bzip2", "txt": "text", "ascii": "text"},
}


def locate(path: Path, header: Header, shape: tuple[int, ...]) -> RawArray:
    """The values, of `shape` with the slowest axis first, where they can be read piecewise."""
    encoding = _ENCODINGS.get(header.word("encoding"))
    if encoding is None:
        raise header.wrong("encoding", "raw, gzip, bzip2, hex or text")
    dtype = header.dtype(binary=encoding != "text")
    (lines,), (skip,) = (header.numbers(name, int, 1, "0") for name in ("line skip", "byte skip"))
    if skip < -1 or (skip == -1 and encoding in ("hex", "text")):
        raise header.wrong("byte skip", "0 or more, or -1 for binary data")
    files = _files(path, header)
    share, uneven = divmod(math.prod(shape) * dtype.itemsize, len(files))
    if uneven:
        raise InputError(f"the header's sizes do not divide among its {len(files)} data files")
    starts = [_after_lines(file, header.end if file == path else 0, lines) for file in files]
    if encoding == "raw" and len(files) == 1:
        size = files[0].stat().st_size
        offset = starts[0] + skip if skip >= 0 else max(size - share, starts[0])
        raw, surplus = RawArray(files[0], shape, dtype, offset), size - offset - share
    else:
        data = (
            block
            for file, start in zip(files, starts, strict=True)
            for block in _decoded(file, start, skip, share, encoding, dtype)
        )
        raw, surplus = streams.unpack(data, shape, dtype)
    # An editor may add a line end. More than that means that the sizes or the type are wrong.
    if surplus > (2 if encoding == "raw" and len(files) == 1 else 0):
        raise InputError(
            f"the data has {surplus:,} bytes more than the header's sizes and type account for"
        )
    return raw


def _files(path: Path, header: Header) -> list[Path]:
    value = header.get("data file")
    if value is None:
        if not header.end:
            raise InputError("the header has no 'data file' line; is it cut short?")
        return [path]
    names: Any = header.listed or [value]
    if match := re.fullmatch(
        r"([^%]*%\d{0,2}d[^%]*?)\s+(-?\d+)\s+(-?\d+)\s+(-?[1-9]\d*)( \d)?", value
    ):
        first, last, step = map(int, match.groups()[1:4])
        names = (match[1] % n for n in range(first, last + (1 if step > 0 else -1), step))
    files = []
    for name in names:
        with decoding(f"the name of its data file, {name!r},"):
            if not (file := path.parent / name).is_file():
                raise InputError(f"its data file {name!r} is missing")
        note_input(file)
        files.append(file)
    if not files:
        raise header.wrong("data file", "at least one file")
    return files


def _after_lines(path: Path, start: int, lines: int) -> int:
    with path.open("rb") as file:
        file.seek(start)
        for _ in range(lines):
            if not file.readline():
                break
        return file.tell()


def _decoded(
    path: Path, start: int, skip: int, length: int, encoding: str, dtype: np.dtype[Any]
) -> Iterator[bytes]:
    with path.open("rb") as file:
        file.seek(start)
        if encoding in streams.DECOMPRESSORS:
            decompress = streams.DECOMPRESSORS[encoding]
            if skip < 0:
                skip = sum(map(len, streams.blocks(decompress(file)))) - length
                file.seek(start)
            yield from _after(skip, streams.blocks(decompress(file)))
            return
        file.seek(start + skip if skip >= 0 else max(path.stat().st_size - length, start))
        if encoding == "raw":
            yield from streams.blocks(file)
        else:
            yield from _from_hex(file) if encoding == "hex" else _from_text(file, dtype)


def _after(skip: int, blocks: Iterator[bytes]) -> Iterator[bytes]:
    for block in blocks:
        yield block[max(skip, 0) :]
        skip -= len(block)


def _from_hex(file: Any) -> Iterator[bytes]:
    digits = b""
    for block in streams.blocks(file):
        digits += b"".join(block.split())
        even = len(digits) // 2 * 2
        yield bytes.fromhex(digits[:even].decode("ascii"))
        digits = digits[even:]


def _from_text(file: Any, dtype: np.dtype[Any]) -> Iterator[bytes]:
    number = float if dtype.kind == "f" else int
    rest = b""
    while (block := file.read(streams.BLOCK)) or rest:
        text = (rest + block).replace(b",", b" ")
        words = text.split()
        # The last word of a block may go on in the next.
        rest = words.pop() if block and not text[-1:].isspace() else b""
        yield np.array([number(word) for word in words], dtype).tobytes()
