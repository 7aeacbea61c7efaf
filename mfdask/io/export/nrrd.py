"""NRRD, on the geometry of the input."""

from pathlib import Path
from typing import Any

import dask.array as da
import xarray as xr

from mfdask.grid.units import MILLIMETRES
from mfdask.io.export.legend import Legend
from mfdask.io.export.placement import components, frame_of, placement_of, voxels
from mfdask.io.export.side_files import side_file
from mfdask.io.export.staging import write_gzip
from mfdask.io.tensors.nrrd import MATRIX_KINDS, to_ras
from mfdask.io.tensors.nrrd_header import TYPES


def write_labels(labels: xr.DataArray, path: Path, legend: Legend) -> list[Path]:
    extra = []
    if path.name.lower().endswith((".seg.nrrd", ".seg.nhdr")):
        # 3D Slicer opens such a file as a segmentation, and finds its segments here.
        for n, (number, colour, name) in enumerate(legend.classes):
            pairs = {"ID": f"Segment_{number}", "Name": name, "LabelValue": number, "Layer": 0}
            pairs["Color"] = " ".join(f"{part / 255:.6g}" for part in colour)
            extra += [f"Segment{n}_{key}:={value}" for key, value in pairs.items()]
    files = _write(legend.numbered(voxels(labels)), labels, path, None, extra)
    return files + legend.write_tables(path)


def write_field(field: xr.DataArray, path: Path) -> list[Path]:
    values = voxels(field)
    if values.ndim < 5:
        rgb = "channel" in field.coords and field["channel"].to_numpy().tolist() == ["r", "g", "b"]
        kind = None if values.ndim == 3 else "RGB-color" if rgb else "list"
        return _write(values, field, path, kind, [])
    side, extra = values.shape[-1], []
    kind = field.attrs.get("nrrd", {}).get("kind", f"{side}d-symmetric-matrix")
    values = components(values, MATRIX_KINDS[kind.replace("masked-", "")])
    if "masked" in kind:
        trusted = (values != 0).any(axis=3, keepdims=True).astype(values.dtype)
        values = da.concatenate([trusted, values], axis=3).rechunk({3: -1})
    if side == 3:
        frame = to_ras(_space(field))[:, None] * frame_of(field, placement_of(field))
        extra.append(f"measurement frame: {_vectors(frame.T)}")
    return _write(values, field, path, kind.replace("d-", "D-", 1), extra)


def _space(array: xr.DataArray) -> str | None:
    return array.attrs.get("nrrd", {}).get("space", "left-posterior-superior")


def _vectors(rows: Any) -> str:
    return " ".join(f"({','.join(repr(float(x) + 0.0) for x in row)})" for row in rows)


def _write(
    values: da.Array, array: xr.DataArray, path: Path, kind: str | None, extra: list[str]
) -> list[Path]:
    """`values` has the axes x, y, z and, if there is a `kind`, its components."""
    place, space = placement_of(array), _space(array)
    unit = array.attrs.get("nrrd", {}).get("space_unit", "mm" if place.in_millimetres else None)
    affine = to_ras(space)[:, None] * place.affine[:3] / MILLIMETRES.get(unit, 1.0)
    # The fastest axis is listed first, and that is the components'.
    stored = values.transpose(2, 1, 0, 3) if kind else values.T
    lines = [
        "NRRD0005",
        f"type: {TYPES[values.dtype.str[1:]][0]}",
        f"dimension: {values.ndim}",
        f"space: {space}" if space else "space dimension: 3",
        f"sizes: {' '.join(map(str, stored.shape[::-1]))}",
        f"space directions: {'none ' if kind else ''}{_vectors(affine.T[:3])}",
        f"kinds: {f'{kind} ' if kind else ''}domain domain domain",
        "endian: little",
        "encoding: gzip",
        f"space origin: {_vectors(affine.T[3:])}",
        *(["space units: " + " ".join([f'"{unit}"'] * 3)] if unit else []),
        *extra,
    ]
    if path.suffix.lower() == ".nrrd":
        write_gzip(stored, path, before="\n".join([*lines, "", ""]).encode())
        return [path]
    data = side_file(path, path.stem, ".raw.gz", named_in_header=True)
    write_gzip(stored, data)
    path.write_bytes("\n".join([*lines, f"data file: {data.name}", ""]).encode())
    return [path, data]
