"""Writing NRRD files that have the geometry of the input."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from mfdask.grid.position import LPS_TO_RAS
from mfdask.grid.units import MILLIMETRES
from mfdask.io.arrays.blockwise import append_channels, reduce_pixels, select
from mfdask.io.export.legend import Legend
from mfdask.io.export.placement import (
    matrices_to_components,
    tensor_to_world,
    voxel_position,
    voxel_values,
)
from mfdask.io.export.side_files import side_file
from mfdask.io.export.staging import write_gzip
from mfdask.io.tensors.nrrd import MATRIX_KINDS, signs_to_ras
from mfdask.io.tensors.nrrd_header import TYPE_NAMES


def write_labels(labels: xr.DataArray, path: Path, legend: Legend) -> None:
    is_segmentation = path.name.lower().endswith((".seg.nrrd", ".seg.nhdr"))
    segment_lines = _segment_lines(legend) if is_segmentation else []
    values = legend.to_numbers(voxel_values(labels))
    _write(values, labels, path, extra_lines=segment_lines)
    legend.write_colour_tables(path)


def _segment_lines(legend: Legend) -> list[str]:
    """Return the header lines in which 3D Slicer finds the segments of a segmentation."""
    lines = []
    for index, (number, colour, name) in enumerate(legend.classes):
        properties = {
            "ID": f"Segment_{number}",
            "Name": name,
            "LabelValue": number,
            "Layer": 0,
            "Color": " ".join(f"{channel / 255:.6g}" for channel in colour),
        }
        lines += [f"Segment{index}_{key}:={value}" for key, value in properties.items()]
    return lines


def write_field(field: xr.DataArray, path: Path) -> None:
    values = voxel_values(field)
    if values.ndim == 3:
        _write(values, field, path)
    elif values.ndim == 4:
        names = field["channel"].to_numpy().tolist() if "channel" in field.coords else None
        _write(values, field, path, kind="RGB-color" if names == ["r", "g", "b"] else "list")
    else:
        _write_tensors(values, field, path)


def _write_tensors(values: da.Array, field: xr.DataArray, path: Path) -> None:
    matrix_size = values.shape[-1]
    kind = field.attrs.get("nrrd", {}).get("kind", f"{matrix_size}d-symmetric-matrix")
    values = matrices_to_components(values, MATRIX_KINDS[kind.replace("masked-", "")])
    if "masked" in kind:
        confidence = reduce_pixels(np.any, values != 0, dtype=bool).astype(values.dtype)
        values = append_channels(select(confidence, ..., None), values)
    extra_lines = []
    if matrix_size == 3:
        to_world = tensor_to_world(field, voxel_position(field))
        frame = signs_to_ras(_space_name(field))[:, None] * to_world
        extra_lines.append(f"measurement frame: {_format_vectors(frame.T)}")
    # The standard spells these kinds with a capital, as in "3D-matrix".
    _write(values, field, path, kind=kind.replace("d-", "D-", 1), extra_lines=extra_lines)


def _space_name(array: xr.DataArray) -> str | None:
    return array.attrs.get("nrrd", {}).get("space", "left-posterior-superior")


def _format_vectors(rows: Any) -> str:
    # Adding 0.0 turns -0.0 into 0.0.
    return " ".join(f"({','.join(repr(float(x) + 0.0) for x in row)})" for row in rows)


def _write(
    values: da.Array,
    source: xr.DataArray,
    path: Path,
    *,
    kind: str | None = None,
    extra_lines: Sequence[str] = (),
) -> None:
    """Write `values` with the geometry of `source`, and with `extra_lines` in the header.

    `values` has the axes x, y, z. It has a fourth axis of components if their NRRD `kind` is given.
    """
    position = voxel_position(source)
    space = _space_name(source)
    default_unit = "mm" if position.has_length else None
    unit = source.attrs.get("nrrd", {}).get("space_unit", default_unit)
    to_ras = (LPS_TO_RAS @ position.affine)[:3]
    affine = signs_to_ras(space)[:, None] * to_ras / MILLIMETRES.get(unit, 1.0)
    directions = _format_vectors(affine.T[:3])
    kinds = "domain domain domain"
    if kind:
        # The components vary fastest, and the header lists the fastest axis first.
        stored = values.transpose(2, 1, 0, 3)
        directions = f"none {directions}"
        kinds = f"{kind} {kinds}"
    else:
        stored = values.T
    lines = [
        "NRRD0005",
        f"type: {TYPE_NAMES[values.dtype.str[1:]][0]}",
        f"dimension: {values.ndim}",
        f"space: {space}" if space else "space dimension: 3",
        f"sizes: {' '.join(map(str, stored.shape[::-1]))}",
        f"space directions: {directions}",
        f"kinds: {kinds}",
        "endian: little",
        "encoding: gzip",
        f"space origin: {_format_vectors(affine.T[3:])}",
    ]
    if unit:
        lines.append(f'space units: "{unit}" "{unit}" "{unit}"')
    lines += extra_lines
    header = "".join(f"{line}\n" for line in lines)
    if path.suffix.lower() == ".nrrd":
        # A blank line separates the header from attached data.
        write_gzip(stored, path, plain_header=f"{header}\n".encode())
        return
    data_file = side_file(path, path.stem, ".raw.gz", named_in_header=True)
    write_gzip(stored, data_file)
    path.write_bytes(f"{header}data file: {data_file.name}\n".encode())
