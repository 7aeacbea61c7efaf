"""Finding which pixel of a second file, such as a mask, lies on each pixel of a field.

Axes in space are matched by their position. Other axes are matched by their names and coordinates.
What states neither is matched by its shape, and used index by index.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError, format_shape
from mfdask.grid.dimensions import spatial_axis
from mfdask.grid.georeference import is_in_degrees, reprojection_between
from mfdask.grid.position import LPS_TO_RAS, Position, position_of
from mfdask.io.times import with_times

Indices = NDArray[np.intp]
# Two pixels are in the same place if they are at most this share of a pixel apart.
_TOLERANCE = 0.05


class _Misfit(Exception):
    """Why a file cannot be placed by its position."""


@dataclass(frozen=True)
class Reprojection:
    """The way from the indices of a map to those of a file in another CRS."""

    dims: tuple[Hashable, ...]  # the map's x and y
    file_dims: tuple[Hashable, ...]
    file_sizes: tuple[int, ...]
    to_world: NDArray[Any]  # 2 x 3, in the map's CRS
    transformer: Any  # of pyproj
    file_to_world: NDArray[Any]
    is_periodic: bool  # whether the file's x is a longitude

    @property
    def file_centre(self) -> NDArray[Any]:
        return np.asarray(self.file_to_world @ [*(np.array(self.file_sizes) - 1) / 2, 1])

    def __call__(self, x: Indices, y: Indices) -> list[Indices]:
        """Return the file's nearest pixel for each of the map's, or -1 where it has none."""
        east, north = self.transformer.transform(*(a * x + b * y + c for a, b, c in self.to_world))
        centre = self.file_centre
        with np.errstate(invalid="ignore"):
            if self.is_periodic:
                east = (east - centre[0] + 180) % 360 + centre[0] - 180
            east, north = east - self.file_to_world[0, 2], north - self.file_to_world[1, 2]
            places = [a * east + b * north for a, b in np.linalg.inv(self.file_to_world[:, :2])]
        return [_within(np.floor(p + 0.5), n) for p, n in zip(places, self.file_sizes, strict=True)]


@dataclass(frozen=True)
class Match:
    """Which pixel of a file lies on each pixel of a field."""

    # Each entry has a dimension of the field, one of the file, and the file's index for each of the
    # field's, which is -1 outside the file. A dimension is None where that side has only one slice.
    axes: list[tuple[Hashable | None, Hashable | None, Indices]] = field(default_factory=list)
    reprojection: Reprojection | None = None
    misfit: str = ""  # why the file is used index by index, although it states a position

    @property
    def dims(self) -> list[Hashable]:
        """The dimensions of the field that are matched. Along the others the file is repeated."""
        own = [dim for dim, _, _ in self.axes if dim is not None]
        return [*own, *(self.reprojection.dims if self.reprojection else ())]

    @property
    def file_dims(self) -> list[Hashable]:
        own = [dim for _, dim, _ in self.axes if dim is not None]
        return [*own, *(self.reprojection.file_dims if self.reprojection else ())]

    @property
    def covered(self) -> float:
        """The share of the field that the file covers, but for a reprojection."""
        return math.prod(float((indices >= 0).mean()) for _, _, indices in self.axes)

    def keeps_indices(self, file: xr.DataArray) -> bool:
        """Return whether the file needs at most another order of its axes."""
        return not self.reprojection and all(
            np.array_equal(indices, np.arange(file.sizes.get(dim, 1)))
            for _, dim, indices in self.axes
        )


def match(
    file: xr.DataArray, grid: xr.DataArray, *, repeats: bool, each: Sequence[Hashable] = ()
) -> Match:
    """Match a file with the grid of a field. Neither may have dimensions for a pixel's values.

    With `repeats`, the file may lack some dimensions. `each` are those that count separate slices.
    """

    def completed(start: Match) -> Match | None:
        return _with_other_dims(start, file, grid, repeats=repeats, each=each)

    by_index = completed(Match())
    try:
        placed = completed(_by_position(file, grid, repeats=repeats, may_index=bool(by_index)))
        cause = ""
    except _Misfit as misfit:
        placed, cause = None, str(misfit)
    if placed:
        return placed
    if by_index:
        is_comparable = ("affine" in file.attrs) == ("affine" in grid.attrs)
        return replace(by_index, misfit=(cause or by_index.misfit) if is_comparable else "")
    if not cause and not any(position_of(file).is_stated):
        cause = "it states no position"
    elif not cause and not any(position_of(grid).is_stated):
        cause = "the field states no position"
    raise InputError(
        f"is {format_shape(file.shape)}, but the field {format_shape(grid.shape)}, and "
        f"{cause or 'their other axes differ'}; both must be on the same grid"
    )


def _by_position(
    file: xr.DataArray, grid: xr.DataArray, *, repeats: bool, may_index: bool
) -> Match:
    """Match the axes for which both state a position. `may_index` says that the shapes agree."""
    ours = position_of(grid)
    theirs = position_of(file)
    if not (any(ours.is_stated) and any(theirs.is_stated)):
        return Match()
    if all(ours.is_stated[:2] + theirs.is_stated[:2]) and (way := reprojection_between(grid, file)):
        return _reprojected(file, grid, way)
    theirs = theirs.in_units(ours.units)
    if (ours.space == "scan") != (theirs.space == "scan"):
        return _across_spaces(file, grid, repeats=repeats)
    axes = _parallel_axes(file, theirs, grid, ours, repeats=repeats)
    found = Match(axes)
    if found.keeps_indices(file):
        return found
    if not found.covered:
        raise _Misfit("it lies wholly outside the field")
    if not theirs.has_origin and not (found.covered == 1 and _uses_all(found, file)):
        raise _Misfit("it gives no origin, and has another extent")
    # Scripts often save a mask with the identity, or with another scan's matrix, as its affine.
    is_identity = any(np.array_equal(theirs.affine, each) for each in (np.eye(4), LPS_TO_RAS))
    if may_index and theirs.space == "scan" and is_identity:
        raise _Misfit("its affine is the identity")
    own = [indices for _, dim, indices in axes if file.sizes.get(dim, 1) > 1]
    if may_index and theirs.space != "map" and math.prod((i >= 0).mean() for i in own) < 0.5:
        raise _Misfit("it lies mostly outside the field")
    return found


def _across_spaces(file: xr.DataArray, grid: xr.DataArray, *, repeats: bool) -> Match:
    """Match a scan with an image that has no anatomical directions, if that lies inside it.

    The image may have been made from the scan's own coordinates in xarray, or by ITK.
    """
    plain = [
        each.drop_attrs(deep=False).drop_vars(
            [dim for dim in each.dims if repeats and each is file and each.sizes[dim] == 1],
            errors="ignore",
        )
        for each in (file, grid)
    ]
    for theirs, ours in (plain, (file, grid)):
        if repeats and theirs is file and 1 in file.shape:
            break
        position = position_of(ours)
        try:
            other = position_of(theirs).in_units(position.units)
            found = Match(_parallel_axes(theirs, other, ours, position, repeats=repeats))
        except _Misfit:
            continue
        is_own_coordinates = theirs is not file and "affine" not in file.attrs
        has_origin = position_of(file).has_origin
        is_trusted = (is_own_coordinates or theirs is file) and (has_origin or found.covered == 1)
        if is_trusted and _uses_all(found, file):
            return found
    raise _Misfit("only one of them has anatomical directions")


def _uses_all(found: Match, file: xr.DataArray) -> bool:
    """Return whether the file lies wholly inside the field."""
    return all(
        len(np.unique(indices[indices >= 0])) == file.sizes.get(dim, 1)
        for _, dim, indices in found.axes
    )


def _parallel_axes(
    file: xr.DataArray, theirs: Position, grid: xr.DataArray, ours: Position, *, repeats: bool
) -> list[tuple[Hashable | None, Hashable | None, Indices]]:
    """Return the entries of a `Match` for the axes along which both positions are stated."""
    to_file = np.linalg.solve(theirs.affine, ours.affine)
    cosines = np.abs(np.linalg.solve(theirs.directions, ours.directions))
    partners = cosines.argmax(axis=0)
    sizes = np.array([grid.sizes.get(dim, 1) for dim in ours.dims])
    # This is how far a pixel's centre strays from the partner axis, from one end to the other.
    drift = np.abs(to_file[:3, :3]) * (sizes - 1)
    drift[partners, range(3)] = 0
    if len(set(partners)) < 3 or drift.max() > _TOLERANCE:
        raise _Misfit("its axes are rotated against the field's")
    axes = []
    for slot, partner in enumerate(partners):
        dim = ours.dims[slot] if ours.dims[slot] in grid.dims else None
        file_dim = theirs.dims[partner] if theirs.dims[partner] in file.dims else None
        is_lacking = file_dim is None and (repeats or dim is None)
        if is_lacking or not (ours.is_stated[slot] and theirs.is_stated[partner]):
            continue
        step, start = to_file[partner, slot], to_file[partner, 3]
        places = start + step * np.arange(sizes[slot])
        size = file.sizes.get(file_dim, 1)
        if slot == 0 and is_in_degrees(grid) and size > 1:
            turn = 360 / theirs.sizes[partner]
            places = np.where(np.abs(places - size / 2) > turn / 2, places % turn, places)
            places = np.where(places > turn - 0.5, places - turn, places)
        # A single slice may state any thickness, so only its centre counts.
        unit = abs(step) if size == 1 and sizes[slot] > 1 else 1.0
        pixel = 1.0 if 1 in (size, sizes[slot]) else abs(step)
        is_plain = theirs.space == "plain"
        indices = _indices(places / unit, pixel, size, name=dim or file_dim, is_plain=is_plain)
        axes.append((dim, file_dim, indices))
    return axes


def _indices(
    places: NDArray[Any], pixel: float, size: int, *, name: Hashable, is_plain: bool
) -> Indices:
    """Return the file's index for each of the field's pixels along one axis.

    `places` are their centres and `pixel` is their size, both counted in the file's `size` pixels.
    """
    if np.abs(places - np.rint(places)).max() <= _TOLERANCE and round(pixel) == 1:
        return _within(np.rint(places), size)
    if pixel > 1 + _TOLERANCE / len(places):
        raise _Misfit(f"its pixels are smaller along {name}")
    edge = places.min() - pixel / 2
    # Many pyramids of plain images leave out the shift of a level by half a pixel.
    starts_alike = min(abs(edge + 0.5), abs(places.min()) if is_plain else 1) <= _TOLERANCE * pixel
    if pixel < 0.75 and starts_alike and abs(len(places) * pixel - size) < 1 - pixel / 2:
        # A level of a pyramid covers the same ground, even if its size was rounded.
        return np.minimum(np.floor(places - edge), size - 1).astype(np.intp)
    factor = round(1 / pixel)
    if abs(factor * pixel - 1) * len(places) > _TOLERANCE:
        raise _Misfit(f"its pixels are {1 / pixel:.4g} times as large along {name}")
    # Either the centres or the edges of the large pixels must meet those of the small ones.
    shift = float(places[0] * factor % 1)
    if min(abs(shift - each) for each in (0, 1, (factor - 1) / 2 % 1)) > _TOLERANCE:
        raise _Misfit(f"it is shifted by {min(shift, 1 - shift):.2g} of a pixel along {name}")
    return _within(np.floor(places + 0.5 - pixel / 4), size)


def _within(places: NDArray[Any], size: int) -> Indices:
    return np.where((places >= 0) & (places < size), places, -1).astype(np.intp)


def _reprojected(file: xr.DataArray, grid: xr.DataArray, transformer: Any) -> Match:
    ours, theirs = position_of(grid), position_of(file)
    reprojection = Reprojection(
        dims=ours.dims[:2],
        file_dims=theirs.dims[:2],
        file_sizes=tuple(file.sizes[dim] for dim in theirs.dims[:2]),
        to_world=ours.affine[:2, [0, 1, 3]],
        transformer=transformer,
        file_to_world=theirs.affine[:2, [0, 1, 3]],
        is_periodic=is_in_degrees(file),
    )
    # Pixels from all over the field show whether the two meet, but a small file can slip through.
    x, y = (np.linspace(0, grid.sizes[dim] - 1, 256).astype(np.intp) for dim in ours.dims[:2])
    if not (np.minimum(*reprojection(x[None], y[:, None])) >= 0).any() and not _has_centre_of(
        grid, reprojection
    ):
        raise _Misfit("it has another CRS, in which it lies outside the field")
    return Match(reprojection=reprojection)


def _has_centre_of(grid: xr.DataArray, way: Reprojection) -> bool:
    """Return whether the middle of a file in another CRS lies on the grid."""
    east, north = way.transformer.transform(*way.file_centre, direction="INVERSE")
    place = np.linalg.solve(way.to_world[:, :2], [east, north] - way.to_world[:, 2])
    return all(-0.5 <= at < grid.sizes[dim] - 0.5 for at, dim in zip(place, way.dims, strict=True))


def _with_other_dims(
    start: Match, file: xr.DataArray, grid: xr.DataArray, *, repeats: bool, each: Sequence[Hashable]
) -> Match | None:
    """Match the dimensions that `start` leaves open. Return None if they do not fit."""
    open_dims = [dim for dim in grid.dims if dim not in start.dims]
    long = [dim for dim in file.dims if dim not in start.file_dims and file.sizes[dim] > 1]
    pairs = {} if start.dims and not long else _pairs_by_name(file, long, grid, open_dims)
    if pairs is None:
        choices = [[dim for dim in open_dims if grid.sizes[dim] > 1]]
        choices += [[dim for dim in choices[0] if dim not in each]] if repeats else []
        shape = [file.sizes[dim] for dim in long]
        dims = next((one for one in choices if [grid.sizes[dim] for dim in one] == shape), None)
        if dims is None:
            return None
        pairs = dict(zip(dims, long, strict=True))
    axes, misfit = list(start.axes), ""
    even = {*position_of(grid).dims} if not start.axes and not start.reprojection else set()
    for dim in open_dims:
        size, file_dim = grid.sizes[dim], pairs.get(dim)
        if file_dim is None and (repeats or size == 1):
            continue
        # `match` tries even axes in space by their position, and only then by index.
        is_tried = dim in even and _is_stated(grid, dim) and _is_stated(file, file_dim)
        indices = None if is_tried else _by_coordinate(file, file_dim or dim, grid, dim)
        has_size = file_dim is not None and file.sizes[file_dim] == size
        if has_size and (indices is None or (indices >= 0).mean() < 0.5):
            misfit = misfit if indices is None else f"it has other coordinates along {dim}"
            indices = np.arange(size)
        if indices is None or indices.max() < 0:
            return None
        axes.append((dim, file_dim, indices))
    return replace(start, axes=axes, misfit=misfit)


def _is_stated(array: xr.DataArray, dim: Hashable | None) -> bool:
    position = position_of(array)
    return dim in position.dims and position.is_stated[position.dims.index(dim)]


def _pairs_by_name(
    file: xr.DataArray, long: list[Hashable], grid: xr.DataArray, open_dims: list[Hashable]
) -> dict[Hashable, Hashable] | None:
    """Pair each of the file's `long` dimensions with one of the field's, if the names allow it."""
    along = {spatial_axis(grid, dim): dim for dim in open_dims if dim in grid.coords}
    along.pop(None, None)
    pairs = {}
    for dim in long:
        # Coordinates in space may have different names, such as y and lat.
        partner = along.get(spatial_axis(file, dim), dim) if dim in file.coords else dim
        if partner not in open_dims or str(dim).startswith("dim_"):
            return None
        pairs[partner] = dim
    return pairs if pairs and len(pairs) == len(long) else None


def _by_coordinate(
    file: xr.DataArray, file_dim: Hashable, grid: xr.DataArray, dim: Hashable
) -> Indices | None:
    """Look up the field's coordinates among the file's. Return None if they cannot be compared."""
    import pandas as pd

    if file_dim not in file.coords or dim not in grid.coords:
        return None
    theirs, ours = (
        with_times(xr.Dataset({"at": ("n", np.ravel(each.values), each.attrs)}))["at"].values
        for each in (file[file_dim], grid[dim])
    )
    index = pd.Index(theirs)
    if not index.is_unique or (theirs.dtype.kind in "iuf") != (ours.dtype.kind in "iuf"):
        return None
    if "f" not in (theirs.dtype.kind, ours.dtype.kind):
        return np.asarray(index.get_indexer(pd.Index(ours)))
    order = np.argsort(theirs)[: index.notna().sum()]
    # A single slice has no step of its own to measure the tolerance by.
    known = pd.Index(ours if len(ours) > 1 else theirs).dropna().to_numpy()
    if not len(order) or not len(known):
        return None
    gap = np.diff(np.unique(known)).min(initial=np.abs(known).max() or 1)
    found = pd.Index(theirs[order], float).get_indexer(
        pd.Index(ours, float), "nearest", tolerance=_TOLERANCE * gap
    )
    return np.where(found < 0, -1, order[found])
