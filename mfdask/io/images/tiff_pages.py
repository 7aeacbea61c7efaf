"""Boxes of a stack of TIFF pages, from just the tiles or strips that they touch."""

import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import tifffile
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.io.arrays.lazy import Box, boxes, lazy_array, plan_chunks
from mfdask.io.arrays.raw import RawArray
from mfdask.io.images.tiff_log import logged_faults
from mfdask.io.scratch import scratch_folder
from mfdask.storage.input_files import note_input

# Chunks as wide as a longer strip would be slivers, and every square block would need hundreds.
_WIDEST_PIECE = 4096


@dataclass(frozen=True, eq=False)
class _Page:
    path: Path
    offsets: NDArray[Any]
    lengths: NDArray[Any]
    jpeg_tables: bytes | None


@dataclass(frozen=True, eq=False)
class _Stack:
    """An array on the axes (*leading, plane, depth, row, column, sample), a page per leading index.

    `piece` is the shape of a tile or strip on the last five. `key` is where the tags that all
    pages share are found in the file at `path`.
    """

    path: Path
    key: int
    pages: list[_Page]
    shape: tuple[int, ...]
    piece: tuple[int, ...]
    dtype: np.dtype[Any]
    plain: bool

    def read(self, box: Box) -> NDArray[Any]:
        values = np.zeros([side.stop - side.start for side in box], self.dtype)
        numbers = np.arange(len(self.pages)).reshape(self.shape[:-5])[box[:-5]]
        if self.plain:
            for index, number in np.ndenumerate(numbers):
                page = self.pages[number]
                raw = RawArray(page.path, self.shape[-5:], self.dtype, int(page.offsets[0]))
                values[index] = raw.read(box[-5:])
            return values
        with (
            logged_faults(),
            tifffile.TiffFile(self.path, is_lsm=False, is_scanimage=False) as tiff,
        ):
            tiff.filehandle.seek(self.key)
            key = tifffile.TiffPage(tiff, index=0)
            for index, number in np.ndenumerate(numbers):
                self._decode(key, self.pages[number], box[-5:], values[index])
        return values

    def _decode(self, key: Any, page: _Page, box: Box, out: NDArray[Any]) -> None:
        counts = _counts(self.shape[-5:], self.piece)
        touched = [
            range(side.start // step, -(-side.stop // step))
            for side, step in zip(box, self.piece, strict=True)
        ]
        with page.path.open("rb") as file:
            for place in itertools.product(*touched):
                number = int(np.ravel_multi_index(place, counts))
                if not page.lengths[number]:
                    # A sparse file leaves its empty tiles out.
                    continue
                file.seek(page.offsets[number])
                data = file.read(page.lengths[number])
                piece = key.decode(data, number, jpegtables=page.jpeg_tables)[0][None]
                source, target = [], []
                for side, step, n in zip(box, self.piece, place, strict=True):
                    low, high = max(side.start, n * step), min(side.stop, (n + 1) * step)
                    source.append(slice(low - n * step, high - n * step))
                    target.append(slice(low - side.start, high - side.start))
                part, goal = piece[tuple(source)], out[tuple(target)]
                if part.shape != goal.shape:
                    raise InputError(f"tile or strip {number} is smaller than the tags say")
                goal[...] = part


def _counts(shape: Sequence[int], piece: Sequence[int]) -> tuple[int, ...]:
    return tuple(-(-size // step) for size, step in zip(shape, piece, strict=True))


def lazy_pages(
    series: Sequence[Any], leading: tuple[int, ...], whole: Collection[int], path: Path
) -> da.Array:
    """The pages of all `series`, on the axes (*leading, plane, depth, row, column, sample)."""
    key = series[0].keyframe
    shape = (*leading, *key.shaped)
    dtype = key.dtype.newbyteorder(key.parent.byteorder)
    if len(series) == 1 and series[0].dataoffset is not None and not series[0].is_multifile:
        return RawArray(path, shape, dtype, series[0].dataoffset).lazy(whole, path)
    if key.is_tiled:
        piece = (1, key.tiledepth, key.tilelength, key.tilewidth, shape[-1])
    else:
        piece = (1, 1, min(key.rowsperstrip, key.imagelength), key.imagewidth, shape[-1])
    frames = [frame for one in series for frame in one]
    if len(frames) != math.prod(leading) or any(frame is None for frame in frames):
        raise InputError(f"lacks some of its {math.prod(leading)} pages; is it complete?")
    pieces = math.prod(_counts(key.shaped, piece))
    pages = [_locate(frame, pieces, number) for number, frame in enumerate(frames)]
    plain = key.is_final and all(
        np.array_equal(page.offsets[1:], (page.offsets + page.lengths)[:-1])
        and page.lengths.sum() >= key.nbytes
        for page in pages
    )
    stack = _Stack(Path(key.parent.filehandle.path), key.offset, pages, shape, piece, dtype, plain)
    stored = None if plain else (1,) * len(leading) + piece
    chunks = plan_chunks(shape, dtype.itemsize, whole, stored)
    if not plain and min(piece[3], key.imagewidth) > _WIDEST_PIECE:
        return _unpacked(stack, chunks).lazy(whole, path)
    return lazy_array(stack.read, shape, dtype, chunks, path)


def _locate(frame: Any, pieces: int, number: int) -> _Page:
    file = frame.parent.filehandle
    offsets, lengths = np.array(frame.dataoffsets, int), np.array(frame.databytecounts, int)
    if not len(offsets) == len(lengths) >= pieces:
        raise InputError(f"page {number + 1} is damaged: it lists too few tiles or strips")
    if (offsets + lengths).max() > file.size:
        raise InputError(f"the file is cut short in page {number + 1}")
    note_input(Path(file.path))
    return _Page(Path(file.path), offsets, lengths, frame.jpegtables)


def _unpacked(stack: _Stack, chunks: Sequence[int]) -> RawArray:
    raw = RawArray(scratch_folder() / "pixels", stack.shape, stack.dtype).create()
    # Bands of some height, since each box costs a reading of the tags.
    sides = [1] * (len(chunks) - 4) + list(chunks[-4:])
    sides[-3] *= max(2**23 // (math.prod(sides) * stack.dtype.itemsize), 1)
    for box in boxes(stack.shape, sides):
        raw.write(box, stack.read(box))
    return raw
