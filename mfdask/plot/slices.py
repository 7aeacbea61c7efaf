"""The slices of a grid that a picture shows. Of a large slice, only every n-th pixel is read."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError, unknown_choice, whole_number
from mfdask.grid.spacing import spacing
from mfdask.plot.focus import Focus

# The most pixels that are read along one axis. That is a little more than a panel has dots.
MAX_SIDE = 1400


@dataclass(frozen=True)
class PlotAxis:
    """An axis of the grid, as it is drawn."""

    dim: str | None  # None stands for the second axis that a line lacks
    size: int = 1
    step: float = 1.0
    unit: str = ""
    flipped: bool = False
    end_letters: str = ""  # the anatomical directions of its two ends as drawn, such as "LR"
    start: int = 0  # the index of its first pixel, if only a part of the axis is drawn

    @property
    def stride(self) -> int:
        return math.ceil(self.size / MAX_SIDE)

    @property
    def length(self) -> float:
        return self.size * self.step

    def central(self, size: int) -> "PlotAxis":
        # The start is even, so the same rows of a hexagonal grid stay shifted.
        start = max(self.size - size, 0) // 4 * 2
        return replace(self, start=self.start + start, size=min(self.size, size))


@dataclass(frozen=True)
class GridSlice:
    """A slice of a volume, or the whole of an image or a line."""

    down: PlotAxis
    across: PlotAxis
    at: Mapping[str, int]  # its index along each other axis of the grid
    name: str = ""
    hexagonal: str | None = None  # on a hexagonal grid, which rows are shifted: "odd" or "even"

    @property
    def is_line(self) -> bool:
        return self.down.dim is None

    def central(self, side: int) -> "GridSlice":
        """Return the middle of the slice, with at most `side` pixels along each axis."""
        down, across = self.down.central(side), self.across.central(side)
        if (down, across) == (self.down, self.across):
            return self
        name = ", ".join(filter(None, (self.name, f"central {down.size} × {across.size}")))
        return replace(self, down=down, across=across, name=name)

    def read(self, array: xr.DataArray) -> NDArray[Any]:
        """Return this slice of an array as (rows, columns, *pixel). No other chunks are read."""
        axes = [axis for axis in (self.down, self.across) if axis.dim is not None]
        strided: dict[Any, Any] = {a.dim: slice(a.start, a.start + a.size, a.stride) for a in axes}
        values = array.variable.isel(strided | dict(self.at)).transpose(*strided, ...).values
        if self.is_line:
            values = values[None]
        return values[:: -1 if self.down.flipped else 1, :: -1 if self.across.flipped else 1]

    def enlarged(self, rows: int, columns: int) -> tuple[NDArray[np.intp], NDArray[np.intp], int]:
        """Return the pixel's row and column under each dot of a finer raster, and the enlargement.

        Boundaries are drawn on that raster, and on it a hexagonal grid has its true cells.
        """
        factor = max(1, MAX_SIDE // max(rows, columns))
        y = (np.arange(rows * factor)[:, None] + 0.5) / factor
        x = (np.arange(columns * factor)[None, :] + 0.5) / factor
        if not self.hexagonal or factor == 1:
            return y.astype(np.intp), x.astype(np.intp), factor
        x = x * (columns + 0.5) / columns
        # A dot belongs to the nearer of two pixels: one in the row above it, one in the row below.
        candidates = []
        for row in (np.floor(y - 0.5), np.floor(y + 0.5)):
            row = np.clip(row, 0, rows - 1)
            shift = np.where(row % 2 == (1 if self.hexagonal == "odd" else 0), 0.5, 0.0)
            column = np.clip(np.floor(x - shift), 0, columns - 1)
            distance = (x - shift - column - 0.5) ** 2 + 0.75 * (y - row - 0.5) ** 2
            candidates.append((row.astype(np.intp), column.astype(np.intp), distance))
        (r0, c0, d0), (r1, c1, d1) = candidates
        return np.where(d0 <= d1, r0, r1), np.where(d0 <= d1, c0, c1), factor


def slices_of(
    grid: xr.DataArray,
    dims: list[str],
    attrs: Mapping[str, Any],
    *,
    wanted: str | None,
    focus: Focus | None = None,
) -> list[GridSlice]:
    """Return the slices to draw. `wanted` is the text of ``--slice``.

    A volume gets three slices by default, through the centre of the `focus` or of the grid.
    """
    axes, focus = {}, focus or Focus()
    for dim in dims:
        step, unit = spacing(grid, dim)
        span = focus.span(dim, grid.sizes[dim])
        axes[dim] = PlotAxis(dim, len(span), step=step, unit=unit, start=span.start)
    hexagonal = attrs.get("hexagonal")
    if hexagonal and len(dims) > 1 and dims[-2] not in grid.coords:
        axes[dims[-2]] = replace(axes[dims[-2]], step=math.sqrt(3) / 2)
    if hexagonal and len(dims) > 1 and axes[dims[-2]].start % 2:
        hexagonal = "even" if hexagonal == "odd" else "odd"
    order = dims
    world = {}
    if "affine" in attrs and dims == ["x", "y", "z"][: len(dims)]:
        world = dict(zip(dims, _world_axes(np.array(attrs["affine"], float)), strict=False))
        order = sorted(dims, key=lambda dim: -world[dim][0])

    def as_drawn(dim: str, *, is_down: bool) -> PlotAxis:
        if not world:
            return axes[dim]
        # Right, anterior and superior point right or up, as on a neurologist's screen.
        index, is_positive = world[dim]
        letters = ("LR", "PA", "IS")[index] if len(dims) == 3 else ""
        return replace(
            axes[dim],
            flipped=is_positive == is_down,
            end_letters=letters[::-1] if is_down else letters,
        )

    long_dims = [dim for dim in order if axes[dim].size > 1] or order[-1:]
    if wanted is not None and len(dims) < 3:
        raise InputError(f"--slice is for volumes, but this grid is {len(dims)}-D; leave it out")
    if wanted is not None:
        sizes = {dim: grid.sizes[dim] for dim in dims}
        positions = [_parse_position(part, sizes, order[0]) for part in wanted.split(",")]
    elif len(long_dims) == 3:
        positions = [{dim: focus.index(dim, grid.sizes[dim])} for dim in order]
    else:
        positions = [{dim: axes[dim].start for dim in order if dim not in long_dims}]
    slices = []
    for at in positions:
        shown = [dim for dim in order if dim not in at]
        is_line = len(shown) == 1
        slices.append(
            GridSlice(
                down=PlotAxis(None) if is_line else as_drawn(shown[0], is_down=True),
                across=as_drawn(shown[-1], is_down=False),
                at=at,
                name=", ".join(f"{dim} = {n}" for dim, n in at.items() if grid.sizes[dim] > 1),
                hexagonal=hexagonal if shown == dims[-2:] and not is_line else None,
            )
        )
    return slices


def _world_axes(affine: NDArray[Any]) -> list[tuple[int, bool]]:
    """Return the nearest anatomical axis for each axis of the grid, and whether they point alike.

    The anatomical axes 0, 1 and 2 point to the right, anterior and superior.
    """
    from nibabel.orientations import io_orientation

    return [(int(index), bool(sign > 0)) for index, sign in io_orientation(affine)]


def _parse_position(text: str, sizes: Mapping[str, int], default_dim: str) -> dict[str, int]:
    """Return the axis and the index that a text such as ``z=12`` or ``12`` names."""
    dim, _, number = (part.strip() for part in text.rpartition("="))
    dim = dim or default_dim
    if dim not in sizes:
        raise unknown_choice("axis to slice", dim, sizes)
    return {dim: slice_index(number, dim, sizes[dim])}


def slice_index(number: str, dim: str, size: int) -> int:
    index = whole_number("the index in --slice", number, least=0)
    if index >= size:
        raise InputError(f"there is no slice {index}: {dim} runs from 0 to {size - 1}")
    return index
