"""Writing VTK's image files (.vti), for ParaView and for DAMASK's grid solver.

The values are base64 text inside the XML, with each tag and each array on a line of its own,
because DAMASK's solver reads no other form. They are not compressed, so the place of every byte is
known and the workers can write them.
"""

import base64
import math
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import dask.array as da
import numpy as np
import xarray as xr

from mfdask.grid.position import Position, position_of
from mfdask.grid.units import MILLIMETRES, long_unit
from mfdask.io.arrays.computing import on_ranges
from mfdask.io.export.cells import CellGrid
from mfdask.io.export.legend import Legend
from mfdask.io.export.raster import in_common_type
from mfdask.io.export.staging import staging_folder, write_raw
from mfdask.storage.sharing import open_to_fill

# base64 turns 3 bytes into 4, so pieces of this size can be encoded apart.
_PIECE_BYTES = 3 << 20
_TYPE_NAMES = {"i": "Int", "u": "UInt", "f": "Float"}


def write_labels(labels: xr.DataArray, path: Path, legend: Legend) -> None:
    grid = CellGrid.of(labels)
    numbers = legend.to_numbers(grid.values(labels.variable))
    # DAMASK needs this name, and signed numbers of at least 32 bits.
    arrays = {"material": numbers.astype(np.result_type(numbers, np.int32))}
    write_cells(path, grid, arrays, position=position_of(labels, grid.dims[::-1]))


def write_field(field: xr.DataArray, path: Path) -> None:
    grid = CellGrid.of(field)
    arrays = {"values": grid.values(field.variable)}
    if "mask" in field.coords:
        sizes = dict(zip(grid.dims, grid.sizes, strict=True))
        arrays["mask"] = grid.values(field["mask"].variable.set_dims(sizes))
    write_cells(path, grid, arrays, position=position_of(field, grid.dims[::-1]))


def write_cells(
    path: Path,
    grid: CellGrid,
    arrays: Mapping[str, da.Array],
    *,
    comments: Sequence[str] = (),
    position: Position | None = None,
) -> None:
    """Write arrays from `CellGrid.values`. A viewer shows the first of them at the start."""
    unit, geometry = grid.unit, (grid.corner, grid.spacing, np.eye(3))
    if position and not grid.hexagonal and position.space != "plain":
        unit, geometry = position.units[0], _geometry(grid, position)
    if unit in MILLIMETRES:
        comments = [f"The unit of length is the {long_unit(unit)}.", *comments]
    extent = " ".join(f"0 {count}" for count in grid.counts)
    origin, spacing, directions = (
        " ".join(f"{x + 0.0:.12g}" for x in np.ravel(each)) for each in geometry
    )
    head = [
        '<?xml version="1.0"?>',
        '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64">',
        f'<ImageData WholeExtent="{extent}" Origin="{origin}" Spacing="{spacing}" '
        f'Direction="{directions}">',
        *_comment_lines(comments),
        f'<Piece Extent="{extent}">',
        f"<CellData Scalars={_quoted(next(iter(arrays)))}>",
    ]
    path.write_bytes(b"")
    _append(path, head)
    for name, values in arrays.items():
        values = in_common_type(values)
        kind = f"{_TYPE_NAMES[values.dtype.kind]}{8 * values.dtype.itemsize}"
        components = math.prod(values.shape[3:])
        attributes = f'type="{kind}" Name={_quoted(name)} NumberOfComponents="{components}"'
        _append(path, [f'<DataArray {attributes} format="binary">'])
        _append_values(path, values)
        _append(path, ["", "</DataArray>"])
    _append(path, ["</CellData>", "</Piece>", "</ImageData>", "</VTKFile>"])


def _geometry(grid: CellGrid, position: Position) -> tuple[Any, Any, Any]:
    """Return the corner, the spacing and the directions of the cells of a scan or a map."""
    is_reversed = np.array([axis.step < 0 for axis in grid.axes[::-1]] + [False] * 2)[:3]
    corner = np.where(is_reversed, np.array(grid.counts) - 0.5, -0.5)
    spacing = position.sizes
    if position.space == "map" and len(grid.dims) < 3:
        corner[2], spacing[2] = 0, spacing[0]
    directions = np.where(is_reversed, -1, 1) * position.directions
    return position.affine[:3] @ [*corner, 1], spacing, directions


def _quoted(name: str) -> str:
    # XML has no way to write most control characters.
    return quoteattr("".join(c if c.isprintable() else " " for c in name), {'"': "&quot;"})


def _comment_lines(comments: Sequence[str]) -> list[str]:
    """Return the XML for texts about the whole file, under the name that DAMASK gives them."""
    if not comments:
        return []
    text = "".join(f"{comment}\0" for comment in comments).encode("utf-8", "replace")
    return [
        "<FieldData>",
        f'<Array type="String" Name="comments" NumberOfTuples="{len(comments)}" format="binary">',
        base64.b64encode(_length_of(len(text)) + text).decode(),
        "</Array>",
        "</FieldData>",
    ]


def _length_of(size: int) -> bytes:
    return size.to_bytes(8, "little")


def _append(path: Path, lines: Sequence[str]) -> None:
    with path.open("ab") as file:
        file.write("".join(f"{line}\n" for line in lines).encode())


def _append_values(path: Path, values: da.Array) -> None:
    with staging_folder(path) as folder:
        raw = write_raw(values, folder / "values", _length_of(values.nbytes))
        size, start = raw.offset + raw.nbytes, path.stat().st_size
        with path.open("r+b") as file:
            file.truncate(start + 4 * -(-size // 3))
        encode = partial(_encode_pieces, source=raw.path, target=path, start=start)
        list(on_ranges(encode, -(-size // _PIECE_BYTES), size=size, memory=3 * _PIECE_BYTES))


def _encode_pieces(pieces: range, *, source: Path, target: Path, start: int) -> None:
    with source.open("rb") as values, open_to_fill(target) as file:
        values.seek(pieces.start * _PIECE_BYTES)
        file.seek(start + pieces.start * _PIECE_BYTES // 3 * 4)
        for _ in pieces:
            file.write(base64.b64encode(values.read(_PIECE_BYTES)))
