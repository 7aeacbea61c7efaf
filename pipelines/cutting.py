"""A map cut into tiles or shifted slices, each measured anew, for the benchmarks and the tests."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial.transform import Rotation

from mfdask.crystal.quaternions import multiply
from mfdask.io.outputs import write_field
from mfdask.jobs.axes import with_current_shifted_rows


class Piece(NamedTuple):
    name: str
    field: xr.DataArray  # Its coordinates have the error of the stage.
    corner: tuple[int, int]  # its true first row and column in the whole map


def remeasured(
    field: xr.DataArray, rng: np.random.Generator, noise: float, unindexed: float
) -> xr.DataArray:
    """Return a map with more noise, in degrees about each axis, and more unindexed points."""
    points = np.array(field.values, np.float32)
    errors = rng.standard_normal((*points.shape[:-1], 4), np.float32) * np.radians(noise / 2)
    errors[..., 0] = np.sqrt(1 - (errors[..., 1:] ** 2).sum(axis=-1))
    points[..., :4] = multiply(points[..., :4], errors.astype(np.float32))
    points[rng.random(points.shape[:-1], np.float32) < unindexed] = np.nan
    return field.copy(data=points)


def _stated_at(part: xr.DataArray, whole: xr.DataArray, corner: np.ndarray) -> xr.DataArray:
    """Return a part of a map with the coordinates that it would have at another row and column."""
    part = with_current_shifted_rows(part)
    for dim, first in zip("yx", corner, strict=True):
        step = float(whole[dim][1] - whole[dim][0])
        part = part.assign_coords(
            {dim: (dim, step * (first + np.arange(part.sizes[dim])), whole[dim].attrs)}
        )
    return part.assign_attrs(first_row=float(part["y"][0])) if "first_row" in part.attrs else part


def cut_into_tiles(
    field: xr.DataArray,
    counts: tuple[int, int],
    *,
    overlap: int = 30,
    error: int = 10,
    noise: float = 0.5,
    unindexed: float = 0.1,
    stated: bool = True,
    seed: int = 0,
) -> Iterator[Piece]:
    """Yield tiles that cover a map, which may be lazy. Only one is in memory at a time.

    Neighbours share `overlap` pixels. A tile's coordinates are off by up to `error` pixels along
    each axis, or start at 0 unless `stated`. A hexagonal map needs the attribute ``first_row``.
    """
    rng = np.random.default_rng(seed)
    starts = [
        np.linspace(0, size - overlap, count + 1).astype(int)
        for size, count in zip(field.shape, counts, strict=False)
    ]
    for row, column in product(*map(range, counts)):
        (top, bottom), (left, right) = starts[0][row : row + 2], starts[1][column : column + 2]
        part = field[top : bottom + overlap, left : right + overlap].compute()
        corner = stated * np.add((top, left), rng.integers(-error, error + 1, 2))
        tile = remeasured(_stated_at(part, field, corner), rng, noise, unindexed)
        yield Piece(f"tile_r{row}_c{column}", tile, (int(top), int(left)))


def shift_slices(
    volume: xr.DataArray,
    sigma: float,
    *,
    margin: int = 0,
    degrees: float = 0,
    noise: float = 0,
    unindexed: float = 0,
    seed: int = 0,
) -> Iterator[Piece]:
    """Yield the slices of a volume, each shifted by about `sigma` pixels along y and x.

    With a `margin`, a slice is a window that wanders over the volume. Without, it is whole, and its
    coordinates wander. A window is also rotated, by about `degrees`, with its orientations.
    """
    rng = np.random.default_rng(seed)
    for z, whole in enumerate(volume.drop_vars("z")):
        shift = np.round(rng.normal(0, sigma, 2)).astype(int)
        corner = np.clip(margin + shift, 0, 2 * margin)
        height, width = np.subtract(whole.shape[:2], 2 * margin)
        part = whole[corner[0] : corner[0] + height, corner[1] : corner[1] + width]
        if degrees:
            part = _rotated(part, whole, corner, rng.normal(0, degrees))
        part = _stated_at(part, whole, shift * (not margin))
        yield Piece(f"slice_{z}", remeasured(part, rng, noise, unindexed), tuple(corner.tolist()))


def _rotated(part: xr.DataArray, whole: xr.DataArray, corner: np.ndarray, angle: float):
    """Return what a window sees if it is rotated by `angle` degrees, from x towards y."""
    rotation = Rotation.from_euler("z", angle, degrees=True)
    centre = (np.array(part.shape[:2]) - 1) / 2
    y, x = np.indices(part.shape[:2]).reshape(2, -1) - centre[:, None]
    seen = rotation.apply(np.column_stack([x, y, 0 * x]))[:, 1::-1] + centre + corner
    rows, columns = np.clip(seen.round(), 0, np.subtract(whole.shape[:2], 1)).astype(int).T
    points = whole.values[rows, columns]
    points[:, :4] = multiply(rotation.inv().as_quat(scalar_first=True), points[:, :4])
    return part.copy(data=points.reshape(part.shape)).assign_attrs(true_angle=angle)


def write_pieces(pieces, folder: Path, suffix: str = ".ctf") -> dict[str, tuple[int, int]]:
    """Write tiles or slices as files, and return the true corner of each by its file's name."""
    folder.mkdir(exist_ok=True)
    corners = {}
    for piece in pieces:
        write_field(piece.field, folder / f"{piece.name}{suffix}")
        corners[f"{piece.name}{suffix}"] = piece.corner
    return corners
