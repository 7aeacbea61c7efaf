"""Reading MRtrix images: .mif, .mif.gz, and a .mih header with one data file."""

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError, format_shape
from mfdask.grid.boxes import Box
from mfdask.io.arrays.blockwise import select
from mfdask.io.arrays.lazy import check_shape_and_dtype, decoding, lazy_array
from mfdask.io.arrays.raw import RawArray
from mfdask.io.tensors import streams
from mfdask.io.tensors.nifti import rescaled
from mfdask.io.tensors.volume import Volume
from mfdask.storage.input_files import register_input

_LONGEST_LINE = 2**20
_NUMBER_TYPE = re.compile(r"(u?int(?:8|16|32|64)|float(?:32|64))(le|be)?")


@dataclass(frozen=True)
class _Header:
    """The values of each key of a header, each with the number of its line."""

    entries: dict[str, list[tuple[int, str]]]

    def text(self, key: str) -> str:
        if key not in self.entries:
            raise InputError(f"the MRtrix header has no line that starts with '{key}:'")
        return self.entries[key][-1][1]

    def numbers(self, key: str, read: Callable[[str], Any], *, least: int) -> list[list[Any]]:
        """Return the numbers of each line with this key, which must have at least `least`."""
        self.text(key)
        rows = []
        for line, text in self.entries[key]:
            try:
                rows.append([read(word) for word in text.split(",")])
            except ValueError:
                rows.append([])
            if len(rows[-1]) < least:
                raise InputError(
                    f"line {line} of the MRtrix header gives {key} as {text!r}, but it needs "
                    f"{least} or more numbers with commas between them"
                )
        return rows


def read(path: Path, order: str | None) -> xr.DataArray:
    """Return the field in an MRtrix image. `order` is the tensor order that the user gave."""
    header = _read_header(path)
    shape = tuple(header.numbers("dim", int, least=1)[-1])
    check_shape_and_dtype(shape, np.dtype(np.uint8))
    if sum(size > 1 for size in shape[3:]) > 1:
        raise InputError(
            f"the data has the shape {format_shape(shape)}, but only one axis can follow the three "
            "of the grid; save one volume at a time"
        )
    values = _voxels(path, header, shape)
    if "scaling" in header.entries:
        offset, multiplier, *_ = header.numbers("scaling", float, least=2)[-1]
        values = rescaled(values, slope=multiplier, intercept=offset)
    attrs = {"format": "MRtrix image", "notes": []}
    volume = Volume(values, _affine(header, shape), unit="mm", attrs=attrs)
    field = volume.from_unknown_components(given=order, expected="diag")
    if "manifold" in field.attrs:
        # MRtrix states tensors in the scanner's frame, whatever the axes of the grid are.
        field.attrs["tensor_to_world"] = np.eye(3).tolist()
    elif field.sizes.get("channel") == 3:
        field.attrs["vector_to_world"] = np.eye(3).tolist()
    return field


def _read_header(path: Path) -> _Header:
    entries: dict[str, list[tuple[int, str]]] = {}
    with decoding("the MRtrix header"), streams.open_decompressed(path) as stream:
        lines = (
            line.decode("utf-8-sig", "replace").strip()
            for line in iter(partial(stream.readline, _LONGEST_LINE), b"")
        )
        if next(lines, "").lower() != "mrtrix image":
            raise InputError(
                "the file does not start with the line 'mrtrix image'; it is damaged or in "
                "another format"
            )
        for number, line in enumerate(lines, 2):
            if line == "END":
                return _Header(entries)
            key, colon, value = line.partition(":")
            if colon and not key.startswith("#"):
                text = value.partition("#")[0].strip()
                entries.setdefault(key.strip().lower(), []).append((number, text))
    if path.suffix.lower() != ".mih":
        raise InputError("the MRtrix header is cut short: it has no line END")
    return _Header(entries)


def _affine(header: _Header, shape: tuple[int, ...]) -> NDArray[Any]:
    """Return the matrix from voxel indices to RAS. The header's own leaves out the voxel sizes."""
    count = min(len(shape), 3)
    sizes = np.ones(3)
    sizes[:count] = header.numbers("vox", float, least=count)[-1][:count]
    affine = np.eye(4)
    if "transform" in header.entries:
        rows = header.numbers("transform", float, least=4)
        if len(rows) < 3:
            raise InputError(f"the MRtrix header has {len(rows)} lines of transform, and needs 3")
        affine[:3] = [row[:4] for row in rows[:3]]
    else:
        # MRtrix then puts the origin at the centre of the volume.
        affine[:count, 3] = -0.5 * (np.array(shape[:count]) - 1) * sizes[:count]
    affine[:3, :3] *= sizes
    return affine


def _voxels(path: Path, header: _Header, shape: tuple[int, ...]) -> da.Array:
    """Return the voxels on up to three axes of the grid and a last axis of components."""
    # For each axis, the layout says whether it runs backwards, and its rank. Rank 0 is fastest.
    layout = [word.strip() for word in header.text("layout").split(",")]
    ranks = [int(word.lstrip("+-")) for word in layout if re.fullmatch(r"[-+]?[0-9]+", word)]
    if not len(layout) == len(ranks) == len(set(ranks)) == len(shape):
        raise InputError(
            f"the MRtrix header gives the layout {header.text('layout')!r}, which does not put "
            f"the {len(shape)} axes into an order"
        )
    stored_axes = tuple(np.argsort(ranks)[::-1].tolist())
    raw = _locate_voxels(path, header, tuple(shape[axis] for axis in stored_axes))
    raw.check_size()
    backwards = tuple(word.startswith("-") for word in layout)
    read_box = partial(_read_box, raw, stored_axes=stored_axes, backwards=backwards)
    values = lazy_array(
        read_box, shape, raw.dtype, unsplit_axes=range(3, len(shape)), location=path
    )
    components = [slice(None) if size > 1 else 0 for size in shape[3:]]
    return select(values, ..., *components, *([None] if math.prod(shape[3:]) == 1 else []))


def _read_box(
    raw: RawArray, box: Box, *, stored_axes: tuple[int, ...], backwards: tuple[bool, ...]
) -> NDArray[Any]:
    stored_box = tuple(
        slice(size - box[axis].stop, size - box[axis].start) if backwards[axis] else box[axis]
        for axis, size in zip(stored_axes, raw.shape, strict=True)
    )
    values = raw.read(stored_box).transpose(np.argsort(stored_axes))
    return np.ascontiguousarray(np.flip(values, tuple(np.flatnonzero(backwards).tolist())))


def _locate_voxels(path: Path, header: _Header, shape: tuple[int, ...]) -> RawArray:
    """Return the voxels as they are stored. Compressed ones and bits go into a scratch file."""
    type_name = header.text("datatype")
    is_bits = type_name.lower() == "bit"
    match = _NUMBER_TYPE.fullmatch("uint8" if is_bits else type_name.lower())
    if match is None:
        raise InputError(
            f"the MRtrix header gives the datatype {type_name!r}, but a field needs real numbers"
        )
    dtype = np.dtype(match[1]).newbyteorder(">" if match[2] == "be" else "<")
    place = re.fullmatch(r"(.+?)(?:\s+([0-9]+))?", header.text("file"))
    if place is None or len(header.entries["file"]) > 1 or (place[1] == "." and not place[2]):
        raise InputError(
            "the MRtrix header must name one data file and the byte at which the data starts; "
            "write a single .mif file with mrconvert"
        )
    file, offset = path, int(place[2] or 0)
    if place[1] != ".":
        file = path.parent / place[1]
        if not file.is_file():
            raise InputError(f"the data file {place[1]} is missing; put it beside the header")
        register_input(file)
    if not is_bits:
        return streams.locate_voxels(file, shape, dtype, offset=offset, may_unpack=file == path)
    opened = streams.open_decompressed(file) if file == path else file.open("rb")
    with decoding("the data"), opened as stream:
        stream.seek(offset)
        return streams.unpack_to_scratch(_as_bytes(streams.read_blocks(stream)), shape, dtype)[0]


def _as_bytes(blocks: Iterator[bytes]) -> Iterator[bytes]:
    """Turn each bit into a byte of 0 or 255, as for a black and white image."""
    return ((np.unpackbits(np.frombuffer(block, np.uint8)) * 255).tobytes() for block in blocks)
