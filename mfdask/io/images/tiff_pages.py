"""Reading boxes of a stack of TIFF pages, by decoding only the tiles or strips that they touch.

As in tifffile, a *segment* is a tile or a strip, and every page has the five axes plane, depth,
row, column and sample.
"""

import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import tifffile
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.grid.boxes import Box, covering, extent, overlap
from mfdask.io.arrays.computing import on_ranges
from mfdask.io.arrays.lazy import (
    BoxReader,
    count_boxes,
    decoding,
    lazy_array,
    nth_box,
    plan_chunks,
)
from mfdask.io.arrays.raw import RawArray
from mfdask.io.geotiff import Raster
from mfdask.io.images.tiff_log import logged_damage
from mfdask.io.scratch import scratch_folder, unpacking_on_workers
from mfdask.storage.input_files import register_input

_PAGE_NDIM = 5
# Wider compressed segments are unpacked into a scratch file. Chunks of their width would be so
# thin that every square part of the image would need hundreds of them.
_MAX_SEGMENT_WIDTH = 4096
# Unpacking goes by bands of this size, because the tags are read again for each box.
_BAND_BYTES = 2**23


@dataclass(frozen=True, eq=False)
class _Page:
    """The file that holds a page, and the offset and length of each segment in it, in bytes."""

    path: Path
    offsets: NDArray[Any]
    lengths: NDArray[Any]
    jpeg_tables: bytes | None


@dataclass(frozen=True, eq=False)
class _PageStack:
    """An array that has the axes of the stack and then the five axes of a page."""

    keyframe_path: Path
    keyframe_offset: int
    """The position, in the file at `keyframe_path`, of the tags that all pages share."""
    pages: list[_Page]
    shape: tuple[int, ...]
    segment_shape: tuple[int, ...]
    """The shape of a tile or strip, on the five axes of a page."""
    dtype: np.dtype[Any]
    is_raw: bool
    """Whether each page is one run of bytes that needs no decoding."""

    @property
    def page_shape(self) -> tuple[int, ...]:
        return self.shape[-_PAGE_NDIM:]

    def read(self, box: Box) -> NDArray[Any]:
        values = np.zeros(extent(box), self.dtype)
        stack_box, page_box = box[:-_PAGE_NDIM], box[-_PAGE_NDIM:]
        page_numbers = np.arange(len(self.pages)).reshape(self.shape[:-_PAGE_NDIM])[stack_box]
        if self.is_raw:
            for index, number in np.ndenumerate(page_numbers):
                page = self.pages[number]
                raw = RawArray(page.path, self.page_shape, self.dtype, offset=int(page.offsets[0]))
                values[index] = raw.read(page_box)
            return values
        with (
            logged_damage(),
            tifffile.TiffFile(self.keyframe_path, is_lsm=False, is_scanimage=False) as tiff,
        ):
            tiff.filehandle.seek(self.keyframe_offset)
            keyframe = tifffile.TiffPage(tiff, index=0)
            for index, number in np.ndenumerate(page_numbers):
                self._decode(keyframe, self.pages[number], page_box, out=values[index])
        return values

    def _decode(self, keyframe: Any, page: _Page, box: Box, *, out: NDArray[Any]) -> None:
        """Decode the segments of one page that `box` touches, and copy the box into `out`."""
        counts = count_boxes(self.page_shape, self.segment_shape)
        touched = [range(side.start, side.stop) for side in covering(box, self.segment_shape)]
        with page.path.open("rb") as file:
            for position in itertools.product(*touched):
                number = int(np.ravel_multi_index(position, counts))
                if not page.lengths[number]:
                    # A sparse file leaves out the tiles that have no data.
                    segment = np.full(self.segment_shape, keyframe.nodata, self.dtype)
                else:
                    file.seek(page.offsets[number])
                    data = file.read(page.lengths[number])
                    segment = keyframe.decode(data, number, jpegtables=page.jpeg_tables)[0][None]
                sides = zip(position, self.segment_shape, strict=True)
                in_segment, in_box = overlap(tuple(slice(i * n, i * n + n) for i, n in sides), box)
                source, target = segment[in_segment], out[in_box]
                if source.shape != target.shape:
                    raise InputError(
                        f"tile or strip {number} is damaged: it is smaller than the tags say"
                    )
                target[...] = source


def lazy_pages(
    series: Sequence[Any],
    stack_shape: tuple[int, ...],
    *,
    unsplit_axes: Collection[int],
    path: Path,
) -> da.Array:
    """Return the pages of all `series`, on the axes of `stack_shape` and the five of a page."""
    keyframe = series[0].keyframe
    shape = stack_shape + tuple(keyframe.shaped)
    dtype = keyframe.dtype.newbyteorder(keyframe.parent.byteorder)
    if len(series) == 1 and series[0].dataoffset is not None and not series[0].is_multifile:
        # All pages together are one uncompressed array.
        raw = RawArray(path, shape, dtype, offset=series[0].dataoffset)
        return raw.to_dask(unsplit_axes=unsplit_axes, location=path)
    if keyframe.is_tiled:
        depth, rows, columns = keyframe.tiledepth, keyframe.tilelength, keyframe.tilewidth
    else:
        depth = 1
        rows, columns = min(keyframe.rowsperstrip, keyframe.imagelength), keyframe.imagewidth
    segment_shape = (1, depth, rows, columns, shape[-1])
    frames = [frame for one in series for frame in one]
    if len(frames) != math.prod(stack_shape) or any(frame is None for frame in frames):
        raise InputError(
            f"the image lacks some of its {math.prod(stack_shape)} pages; check that all of it "
            "was copied"
        )
    segments = math.prod(count_boxes(keyframe.shaped, segment_shape))
    pages = [_locate_page(frame, segments, number) for number, frame in enumerate(frames)]
    is_raw = keyframe.is_final and all(
        np.array_equal(page.offsets[1:], (page.offsets + page.lengths)[:-1])
        and page.lengths.sum() >= keyframe.nbytes
        for page in pages
    )
    stack = _PageStack(
        keyframe_path=Path(keyframe.parent.filehandle.path),
        keyframe_offset=keyframe.offset,
        pages=pages,
        shape=shape,
        segment_shape=segment_shape,
        dtype=dtype,
        is_raw=is_raw,
    )
    stored_chunks = None if is_raw else (1,) * len(stack_shape) + segment_shape
    return _lazy_segments(stack.read, shape, dtype, stored_chunks, unsplit_axes, path=path)


def lazy_raster(raster: Raster, page: Any) -> da.Array:
    """Return one page as GDAL reads it, on the axes y, x and band."""
    _locate_page(page, math.prod(page.chunked), number=0)
    shape = page.imagelength, page.imagewidth, page.samplesperpixel
    segment = (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, shape[1])
    if page.is_final:
        segment = 1, shape[1]  # GDAL cuts an uncompressed strip into rows.
    stored_chunks = *segment, shape[2]
    return _lazy_segments(raster.values, shape, page.dtype, stored_chunks, [2], path=raster.path)


def _lazy_segments(
    read: BoxReader,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    stored_chunks: tuple[int, ...] | None,
    unsplit_axes: Collection[int],
    *,
    path: Path,
) -> da.Array:
    """Return an array whose last axes are row, column and sample. Wide segments are unpacked."""
    chunks = plan_chunks(
        shape, dtype.itemsize, unsplit_axes=unsplit_axes, stored_chunks=stored_chunks
    )
    if not stored_chunks or min(stored_chunks[-2], shape[-2]) <= _MAX_SEGMENT_WIDTH:
        return lazy_array(read, shape, dtype, chunks=chunks, location=path)
    raw = RawArray(scratch_folder() / "pixels", shape, dtype).create()
    band_shape = [*[1] * (len(shape) - 4), *chunks[-4:]]
    band_shape[-3] *= max(_BAND_BYTES // (math.prod(band_shape) * dtype.itemsize), 1)
    count = math.prod(count_boxes(shape, band_shape))
    memory = 4 * math.prod(band_shape) * dtype.itemsize
    unpack = partial(_unpack_bands, read, raw, band_shape)
    with unpacking_on_workers(path):
        list(on_ranges(unpack, count, size=raw.nbytes, memory=memory))
    return raw.to_dask(unsplit_axes=unsplit_axes, location=path)


def _locate_page(frame: Any, segments: int, number: int) -> _Page:
    """Return where a page is stored. Refuse one that has fewer tiles or strips than `segments`."""
    file = frame.parent.filehandle
    offsets, lengths = np.array(frame.dataoffsets, int), np.array(frame.databytecounts, int)
    if not len(offsets) == len(lengths) >= segments:
        raise InputError(f"page {number + 1} is damaged: it lists too few tiles or strips")
    if (offsets + lengths).max() > file.size:
        raise InputError(f"the file is cut short in page {number + 1}, which is in {file.name}")
    register_input(Path(file.path))
    return _Page(Path(file.path), offsets, lengths, jpeg_tables=frame.jpegtables)


def _unpack_bands(read: BoxReader, raw: RawArray, band_shape: list[int], numbers: range) -> None:
    for number in numbers:
        box = nth_box(number, raw.shape, band_shape)
        with decoding("the TIFF file"):
            values = read(box)
        raw.write(box, values)
