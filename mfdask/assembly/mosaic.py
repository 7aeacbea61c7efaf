"""The assembled field, which is read from the maps at their places."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.assembly.maps import StoredMap, turn_measured
from mfdask.grid.boxes import Box, extent, relative
from mfdask.io.arrays.blockwise import select
from mfdask.io.arrays.lazy import lazy_array
from mfdask.io.ebsd.absent import mask_attrs
from mfdask.io.ebsd.lazy import CHUNK_SIDE
from mfdask.io.ebsd.qualities import DIMENSIONLESS
from mfdask.registration.geometry import Frame, Placement, about_normal
from mfdask.registration.scores import is_measured

# The qualities that decide between two measurements, in this order, and whether more is better.
_QUALITIES = {"ci": 1, "reliability": 1, "mad": -1, "fit": -1, "bc": 1, "iq": 1}
# The channels of a cell are its point, whether a map has a point there, and its qualities.
_LISTED = 5


@dataclass(frozen=True)
class Mosaic:
    """Maps at their places on one grid, which starts at the position (0, 0)."""

    maps: Sequence[StoredMap]
    places: Sequence[Placement]
    frame: Frame
    origin: tuple[float, ...]  # y and x of the grid's first cell
    is_stack: bool
    normal: NDArray[np.float64]

    @classmethod
    def around(
        cls, maps: Sequence[StoredMap], places: Sequence[Placement], is_stack: bool, normal: Any
    ) -> "Mosaic":
        """Return the least grid that holds the maps. The first map states the position (0, 0)."""
        lattice = replace(maps[0].frame, lean=abs(maps[0].frame.lean))
        ends = []
        for each, place in zip(maps, places, strict=True):
            height, width = each.frame.shape
            rows = np.clip([0, 1, height - 2, height - 1], 0, height - 1)[:, None]
            corners = each.frame.placed(each.frame.positions(rows, np.array([0, width - 1])), place)
            ends.append(lattice.snapped(corners).reshape(-1, 2))
        low, high = np.min(ends, axis=(0, 1)), np.max(ends, axis=(0, 1))
        # Of a hexagonal grid, the first row is a shifted one if the leftmost cell is not in line.
        is_shifted = (low[1] + lattice.lean * low[0]) % 1 > 0
        corner = np.add(low, (0, is_shifted / 2))
        height, width = (np.floor(high - low) + 1).astype(int).tolist()
        return cls(
            maps,
            [place.at(place.offset - corner) for place in places],
            Frame((height, width), -lattice.lean if is_shifted else lattice.lean, lattice.aspect),
            origin=tuple((maps[0].origin + low * maps[0].steps).tolist()),
            is_stack=is_stack,
            normal=normal,
        )

    @cached_property
    def qualities(self) -> dict[str, Mapping[Any, Any]]:
        return {name: attrs for each in self.maps for name, attrs in each.qualities.items()}

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.maps),) * self.is_stack + self.frame.shape

    def shared_region(self) -> str | None:
        """Return a box that lies in all maps, as a value of ``--region``, if there is one."""
        corners = [
            each.frame.placed(each.frame.corners, place)
            for each, place in zip(self.maps, self.places, strict=True)
        ]
        # The inner two of a map's four corners limit it, along each axis.
        ordered = np.sort(corners, axis=1).round(6)
        starts, stops = np.ceil(ordered[:, 1].max(axis=0)), np.floor(ordered[:, 2].min(axis=0)) + 1
        spans = (
            f"{dim}={a:.0f}:{b:.0f}" for dim, a, b in zip("yx", starts + 0, stops, strict=True)
        )
        return ",".join(spans) if (starts < stops).all() else None

    @cached_property
    def channels(self) -> da.Array:
        """All that the cells hold, along a last axis."""
        shape = (*self.shape, _LISTED + 1 + len(self.qualities))
        chunks = (CHUNK_SIDE[len(self.shape)],) * len(self.shape) + shape[-1:]
        # The workers need only a small part of what is known of each map.
        light = replace(self, maps=[replace(each, attrs={}) for each in self.maps])
        return lazy_array(light.read, shape, np.float32, chunks=chunks, location=None)

    @property
    def variables(self) -> dict[str, Any]:
        """The index of each variable of the field among the channels."""
        names = ["mask", *self.qualities]
        return {"field": slice(_LISTED)} | {name: _LISTED + n for n, name in enumerate(names)}

    def field(self, attrs: Mapping[str, Any], z: tuple[float, float]) -> xr.DataArray:
        """Return the lazy field. `z` is the place of a stack's first slice, and the step."""
        first = self.maps[0]
        axes = {"z": z} if self.is_stack else {}
        axes |= dict(zip("yx", zip(self.origin, first.steps, strict=True), strict=True))
        units = {"units": first.unit} if first.unit else {}
        coords: dict[str, Any] = {
            dim: (dim, start + step * np.arange(count, dtype=np.float64), units)
            for (dim, (start, step)), count in zip(axes.items(), self.shape, strict=True)
        }
        arrays = {name: select(self.channels, ..., n) for name, n in self.variables.items()}
        absent = {} if any(each.is_selection for each in self.maps) else mask_attrs("")
        coords["mask"] = list(axes), arrays["mask"].astype(bool), absent
        coords |= {name: (list(axes), arrays[name], own) for name, own in self.qualities.items()}
        attrs = {**attrs, "step": [abs(step) for _, step in axes.values()]}
        if self.frame.lean:
            shifted = "odd" if self.frame.lean > 0 else "even"
            attrs |= {"hexagonal": shifted, "first_row": self.origin[0]}
        return xr.DataArray(arrays["field"], coords, [*axes, "component"], "orientation", attrs)

    def read(self, box: Box) -> NDArray[np.float32]:
        """Return the channels of a box."""
        values = np.full(extent(box), np.nan, np.float32)
        values[..., _LISTED] = 0
        area = box[-3:-1]
        if self.is_stack:
            for layer, n in zip(values, range(box[0].start, box[0].stop), strict=True):
                self._draw([n], area, layer)
            return values
        starts, stops = np.array([(span.start, span.stop) for span in area]).T
        is_near = (self._bounds[:, 0] <= stops) & (self._bounds[:, 1] >= starts - 1)
        self._draw(np.flatnonzero(is_near.all(axis=1)).tolist(), area, values)
        return values

    @cached_property
    def _bounds(self) -> NDArray[np.float64]:
        pairs = zip(self.maps, self.places, strict=True)
        return np.array([each.frame.bounds(place) for each, place in pairs])

    def _draw(self, numbers: Sequence[int], area: Box, values: NDArray[np.float32]) -> None:
        """Enter some maps into `values`. Where they overlap, the better point is taken whole."""
        depths = np.zeros(extent(area), np.int32)
        for n in numbers:
            low, high = self._bounds[n]
            starts, stops = np.array([(span.start, span.stop - 1) for span in area]).T
            part = self.frame.box(np.maximum(low - 1, starts), np.minimum(high + 1, stops))
            if part is None or (found := self._points_of(n, part)) is None:
                continue
            new, new_depths = found
            old, old_depths = values[relative(part, area)], depths[relative(part, area)]
            wins = new[..., _LISTED] > 0
            both = np.nonzero(wins & (old[..., _LISTED] > 0))
            ranks = (
                self._ranks(new[both], new_depths[both]),
                self._ranks(old[both], old_depths[both]),
            )
            deciding = (ranks[0] != ranks[1]).argmax(axis=1)
            wins[both] = (ranks[0] > ranks[1])[np.arange(len(deciding)), deciding]
            np.copyto(old, new, where=wins[..., None])
            np.copyto(old_depths, new_depths, where=wins)

    def _points_of(self, n: int, part: Box) -> tuple[NDArray[np.float32], NDArray[np.int32]] | None:
        """Return the channels of one map in a box of the grid, and their distance to its edge."""
        each, place = self.maps[n], self.places[n]
        positions = each.frame.unplaced(self.frame.positions(*np.ogrid[part]), place)
        rows, columns = each.frame.cells(positions)
        box = each.frame.box((rows.min(), columns.min()), (rows.max(), columns.max()))
        if box is None:
            return None
        stored = np.full((*extent(box), _LISTED + 1 + len(self.qualities)), np.nan, np.float32)
        stored[..., :_LISTED] = each.read(box)
        stored[..., [self.variables[name] for name in ("mask", *each.qualities)]] = (
            each.columns.read(box)
        )
        if place.turn:
            turn_measured(stored, about_normal(self.normal, place.turn))
        height, width = each.frame.shape
        depths = np.minimum(
            np.minimum(rows, height - 1 - rows), np.minimum(columns, width - 1 - columns)
        )
        cells = (rows - box[0].start) * stored.shape[1] + columns - box[1].start
        found = stored.reshape(-1, stored.shape[-1]).take(cells, axis=0, mode="clip")
        found[depths < 0, _LISTED] = 0
        return found, depths.astype(np.int32)

    def _ranks(self, cells: NDArray[np.float32], depths: NDArray[np.int32]) -> NDArray[Any]:
        """Return a row of numbers for each cell. The first that differs is higher in the better."""
        ranks = [cells[:, 4] > 0, is_measured(cells)]
        for name, sign in _QUALITIES.items():
            if name in self.qualities:
                # EMsoft stores its dot product in the place of an angle.
                sign = 1 if self.qualities[name].get("units") == DIMENSIONLESS else sign
                ranks.append(np.nan_to_num(sign * cells[:, self.variables[name]], nan=-np.inf))
        return np.column_stack([*ranks, depths])
