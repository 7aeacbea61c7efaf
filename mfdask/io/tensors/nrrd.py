"""NRRD volumes: their axes, their space and their kinds of tensor."""

import math
import re
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError, format_shape
from mfdask.grid.units import MILLIMETRES, short_unit
from mfdask.io.tensors import nrrd_data
from mfdask.io.tensors.components import sample
from mfdask.io.tensors.nrrd_header import Header, read_header
from mfdask.io.tensors.order import NO_TENSORS, ORDERS, definite_share
from mfdask.io.tensors.volume import Volume

# Where each entry of the matrix is among the components, after the confidence of a masked kind.
MATRIX_KINDS = {
    "3d-symmetric-matrix": ORDERS["upper"],
    "3d-matrix": [[0, 1, 2], [3, 4, 5], [6, 7, 8]],
    "2d-symmetric-matrix": [[0, 1], [1, 2]],
    "2d-matrix": [[0, 1], [2, 3]],
}
_TO_RAS = {
    **dict.fromkeys(("right-anterior-superior", "ras"), (1, 1, 1)),
    **dict.fromkeys(("left-anterior-superior", "las"), (-1, 1, 1)),
    **dict.fromkeys(("left-posterior-superior", "lps"), (-1, -1, 1)),
}
_OTHER_SPACES = ("scanner-xyz", "3d-right-handed", "3d-left-handed")
_GRID_KINDS = ("domain", "space", "time")
_NO_KIND = ("???", "none")


def to_ras(space: str | None) -> NDArray[Any]:
    """The signs that take a space's axes to RAS. ITK reads any unnamed space as LPS."""
    return np.array(_TO_RAS.get(space or "", (-1, -1, 1)), float)


def read(path: Path, order: str | None) -> xr.DataArray:
    header = read_header(path)
    (ndim,) = header.numbers("dimension", int, 1)
    sizes = header.numbers("sizes", int, ndim)
    if min(sizes) < 1:
        raise header.wrong("sizes", "numbers above 0")
    kinds = header.word("kinds", "none " * ndim).split()
    if len(kinds) != ndim:
        raise header.wrong("kinds", f"{ndim} kinds")
    space, length = _space(header)
    directions = header.vectors("space directions", ndim, length)
    grid = _grid_axes(sizes, kinds, directions)
    others = [axis for axis in range(ndim) if axis not in grid]
    if not 1 <= len(grid) <= 3 or sum(sizes[axis] > 1 for axis in others) > 1:
        raise InputError(
            f"has the sizes {format_shape(sizes)} with {len(grid)} axes in space; it needs one "
            "to three "
            "of those, and at most one of components"
        )
    affine, unit, record = _geometry(header, grid, space, length, directions)
    raw = nrrd_data.locate(path, header, tuple(sizes[::-1]))
    values = raw.lazy([ndim - 1 - axis for axis in others], path).T
    others.sort(key=sizes.__getitem__)
    values = values.transpose(grid + others)
    values = values[(..., *[0] * (len(others) - 1), slice(None))] if others else values[..., None]
    volume = Volume(values, affine, unit, {"format": "NRRD", "notes": [], "nrrd": record})
    kind = kinds[others[-1]] if others else ""
    if kind.replace("masked-", "") in MATRIX_KINDS and order != NO_TENSORS:
        record["kind"] = kind
        field = _matrices(volume, kind, order)
    elif kind in ("rgb-color", "rgba-color"):
        field = volume.channels(colour=True)
    else:
        field = volume.unlabelled(order, "upper")
    if field.sizes.get("row") == 3:
        frame = np.array(record.get("measurement_frame", np.eye(3))).T
        if frame.shape == (3, 3):
            field.attrs["tensor_to_world"] = (to_ras(space)[:, None] * frame).tolist()
    return field


def _space(header: Header) -> tuple[str | None, int]:
    """The name of the space, if it has one, and the length of a vector in it."""
    if header.get("space") is None:
        (length,) = header.numbers("space dimension", int, 1, "3")
        if not 1 <= length <= 3:
            raise header.wrong("space dimension", "1, 2 or 3")
        return None, length
    if header.word("space") not in (*_TO_RAS, *_OTHER_SPACES):
        raise header.wrong("space", "a space of three axes, such as left-posterior-superior")
    return header.word("space"), 3


def _grid_axes(sizes: list[int], kinds: list[str], directions: Any) -> list[int]:
    if directions is not None:
        return [axis for axis, direction in enumerate(directions) if direction is not None]
    grid = [axis for axis, kind in enumerate(kinds) if kind in _GRID_KINDS + _NO_KIND]
    if len(grid) == 4:
        unsaid = [axis for axis in (grid[0], grid[-1]) if kinds[axis] in _NO_KIND]
        tensors = [axis for axis in unsaid if sizes[axis] == 6]
        if len(unsaid) != 1 and len(tensors) != 1:
            raise InputError("does not say which of four axes holds components; add a 'kinds' line")
        grid.remove(unsaid[0] if len(unsaid) == 1 else tensors[0])
    return grid


def _geometry(
    header: Header, grid: list[int], space: str | None, length: int, directions: Any
) -> tuple[NDArray[Any], str | None, dict[str, Any]]:
    """The affine to RAS, its unit, and the header's own words for a writer to repeat."""
    record: dict[str, Any] = {"space": space}
    if directions is None:
        ndim = len(header.word("sizes").split())
        steps = header.numbers("spacings", float, ndim, "nan " * ndim)
        rows = np.eye(len(grid), 3) * [[1.0 if math.isnan(steps[a]) else steps[a]] for a in grid]
    else:
        rows = np.pad([directions[axis] for axis in grid], ((0, 0), (0, 3 - length)))
    origin = (header.vectors("space origin", 1, length) or [None])[0] or [0.0] * length
    origin = origin + [0.0] * (3 - length)
    record |= {"space_directions": rows.tolist(), "space_origin": origin}
    if frame := header.vectors("measurement frame", length, length):
        if None in frame or not np.isfinite(np.array(frame)).all():
            raise header.wrong("measurement frame", "finite vectors")
        record["measurement_frame"] = frame
    stated = header.get("space units") or header.get("units") or ""
    units = {short_unit(word) for word in re.findall(r'[^"\s]+', stated)}
    if len(units) > 1:
        raise header.wrong("space units" if header.get("space units") else "units", "one unit")
    record["space_unit"] = unit = units.pop() if units else None
    affine = np.eye(4)
    if np.isfinite(rows).all():
        # A slice or a line gets unit axes across it.
        affine[:3, :3] = np.linalg.svd(rows)[2].T
    affine[:3, : len(grid)], affine[:3, 3] = rows.T, origin
    if len(grid) < 3 and np.isfinite(rows).all() and np.linalg.det(affine) < 0:
        affine[:3, 2] *= -1
    affine[:3] *= to_ras(space)[:, None] * MILLIMETRES.get(unit or "", 1.0)
    # An anatomical space is in millimetres by custom.
    return affine, "mm" if unit in MILLIMETRES or (space and not unit) else unit, record


def _matrices(volume: Volume, kind: str, order: str | None) -> xr.DataArray:
    masked = "masked" in kind
    index = np.array(MATRIX_KINDS[kind.replace("masked-", "")])
    count = int(index.max()) + 1
    values = volume.values
    if values.shape[-1] != count + masked:
        raise InputError(
            f"an axis of kind {kind} has {count + masked} components, not {values.shape[-1]}"
        )
    if masked:
        volume.values = da.where(values[..., :1] >= 0.5, values[..., 1:], values.dtype.type(0))
        volume.note("Voxels with a confidence under 0.5 are background.")
    if count == 6:
        return volume.six(order, "upper", stated=True)
    rows = sample(volume.values)
    if len(rows) and (share := definite_share(rows[:, index])) < 0.1:
        raise InputError(
            f"its matrices are not tensors: {share:.0%} are symmetric and positive definite; "
            f"--tensor-order {NO_TENSORS} reads them as plain channels"
        )
    volume.note(f"Tensors of the kind {kind}, as the header says.")
    return volume.tensors(index)
