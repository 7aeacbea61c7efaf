"""The planes of a grid that a picture shows, each read as a reduced copy."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError, unknown_choice, whole_number
from mfdask.grid.spacing import spacing

# The most points that are read along one axis: a little more than a panel has dots.
LONGEST = 1400


@dataclass(frozen=True)
class PlotAxis:
    dim: str | None  # None: a line has no second axis
    size: int = 1
    step: float = 1.0
    unit: str = ""
    flipped: bool = False
    ends: str = ""  # the anatomical directions of its start and its end, as drawn

    @property
    def stride(self) -> int:
        return math.ceil(self.size / LONGEST)

    @property
    def length(self) -> float:
        return self.size * self.step


@dataclass(frozen=True)
class Cut:
    down: PlotAxis
    across: PlotAxis
    at: Mapping[str, int]
    name: str = ""
    hexagonal: str | None = None

    def read(self, array: xr.DataArray) -> NDArray[Any]:
        """Rows, columns, and the axes of one pixel. Only the chunks that it crosses are read."""
        axes = [axis for axis in (self.down, self.across) if axis.dim is not None]
        picks: dict[Any, Any] = {axis.dim: slice(None, None, axis.stride) for axis in axes}
        part = array.variable.isel(picks | dict(self.at))
        values = part.transpose(*picks, ...).values
        values = values[None] if self.down.dim is None else values
        return values[:: -1 if self.down.flipped else 1, :: -1 if self.across.flipped else 1]

    def enlarged(self, rows: int, columns: int) -> tuple[NDArray[np.intp], NDArray[np.intp], int]:
        """The point under each dot of a finer raster, and the dots to a point.

        Boundaries are drawn on that raster, and a hexagonal grid gets its true cells.
        """
        factor = max(1, LONGEST // max(rows, columns))
        y = (np.arange(rows * factor)[:, None] + 0.5) / factor
        x = (np.arange(columns * factor)[None, :] + 0.5) / factor
        if not self.hexagonal or factor == 1:
            return y.astype(np.intp), x.astype(np.intp), factor
        x = x * (columns + 0.5) / columns
        candidates = []
        for row in (np.floor(y - 0.5), np.floor(y + 0.5)):
            row = np.clip(row, 0, rows - 1)
            shift = 0.5 * (row % 2 == (self.hexagonal == "odd"))
            column = np.clip(np.floor(x - shift), 0, columns - 1)
            distance = (x - shift - column - 0.5) ** 2 + 0.75 * (y - row - 0.5) ** 2
            candidates.append((row.astype(np.intp), column.astype(np.intp), distance))
        (r0, c0, d0), (r1, c1, d1) = candidates
        return np.where(d0 <= d1, r0, r1), np.where(d0 <= d1, c0, c1), factor


def cuts_of(
    grid: xr.DataArray, dims: list[str], attrs: Mapping[str, Any], slices: str | None
) -> list[Cut]:
    """The whole of a line or a plane; of a volume, `slices` or else the three central ones."""
    axes = {dim: PlotAxis(dim, grid.sizes[dim], *spacing(grid, dim)) for dim in dims}
    hexagonal = attrs.get("hexagonal")
    if hexagonal and len(dims) > 1 and dims[-2] not in grid.coords:
        axes[dims[-2]] = PlotAxis(dims[-2], grid.sizes[dims[-2]], math.sqrt(3) / 2)
    order, world = dims, {}
    if "affine" in attrs and dims == ["x", "y", "z"][: len(dims)]:
        world = dict(zip(dims, _world_axes(np.array(attrs["affine"], float)), strict=False))
        order = sorted(dims, key=lambda dim: -world[dim][0])

    def placed(dim: str, down: bool) -> PlotAxis:
        if not world:
            return axes[dim]
        # Right, anterior and superior point right or up, as on a neurologist's screen.
        axis, (index, positive) = axes[dim], world[dim]
        ends = ("LR", "PA", "IS")[index][:: -1 if down else 1] if len(dims) == 3 else ""
        return PlotAxis(dim, axis.size, axis.step, axis.unit, positive == down, ends)

    long = [dim for dim in order if axes[dim].size > 1] or order[-1:]
    if slices is not None and len(dims) < 3:
        raise InputError(f"--slice is for volumes, and this grid has {len(dims)} axes")
    if slices is not None:
        planes = [_parse(part, axes, order[0]) for part in slices.split(",")]
    elif len(long) == 3:
        planes = [{dim: axes[dim].size // 2} for dim in order]
    else:
        planes = [{dim: 0 for dim in order if dim not in long}]
    cuts = []
    for at in planes:
        *down, across = (dim for dim in order if dim not in at)
        name = ", ".join(f"{dim} = {n}" for dim, n in at.items() if axes[dim].size > 1)
        cells = hexagonal if [*down, across] == dims[-2:] and down else None
        rows = placed(down[0], True) if down else PlotAxis(None)
        cuts.append(Cut(rows, placed(across, False), at, name, cells))
    return cuts


def _world_axes(affine: NDArray[Any]) -> list[tuple[int, bool]]:
    """For each axis of the grid, the nearest of R, A and S, and whether it runs that way."""
    from nibabel.orientations import io_orientation

    return [(int(index), bool(sign > 0)) for index, sign in io_orientation(affine)]


def _parse(text: str, axes: Mapping[str, PlotAxis], usual: str) -> dict[str, int]:
    dim, _, number = (part.strip() for part in text.rpartition("="))
    dim = dim or usual
    if dim not in axes:
        raise unknown_choice("axis to slice", dim, axes)
    index = whole_number("a slice", number, least=0)
    if index >= axes[dim].size:
        raise InputError(f"there is no slice {index}: {dim} runs from 0 to {axes[dim].size - 1}")
    return {dim: index}
