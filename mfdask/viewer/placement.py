"""Where a grid lies in napari's world: the order of its axes, their scale and their direction."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray

from mfdask.grid.boxes import Box, Shape
from mfdask.grid.position import even_axis
from mfdask.grid.spacing import spacing
from mfdask.grid.units import MILLIMETRES, long_unit, short_unit
from mfdask.plot.slices import GridSlice, PlotAxis
from mfdask.plot.stacks import slices_to_draw
from mfdask.viewer.blocks import Indices
from mfdask.viewer.lazy import LazyArray

# A larger grid gets a pyramid, of which napari reads only what is in view.
_MOST_PLAIN_PIXELS, _MOST_PLAIN_SIDE = 1 << 24, 4096
# For its thumbnail, napari reads the whole of the last level, and each pixel may cost a block.
_LAST_SIDE = 4
# The graphics card has only float32, so an origin that is more pixels away than this is dropped.
_FARTHEST_ORIGIN = 1 << 20
# Lines are drawn on a raster with about this many dots along its longer side.
_DOTS = 900


@dataclass(frozen=True)
class Placement:
    """A grid as `mfdask plot` turns it. All but the first two fields follow the layers' axes."""

    shape: Shape
    slices: list[GridSlice]  # those that `plot` would draw
    axes: list[int]  # the grid's axis for each of the layers'. A line has one more, which is new
    names: list[str]
    scale: NDArray[np.float64]
    flipped: list[bool]  # whether the first pixel is drawn last
    origin: NDArray[np.float64]
    units: list[str]

    @classmethod
    def of(
        cls, grid: xr.DataArray, dims: list[str], attrs: Mapping[str, Any], each: Sequence[str]
    ) -> "Placement":
        slices = slices_to_draw(grid, dims, attrs, each=each, wanted=None)
        drawn = {axis.dim: axis for one in reversed(slices) for axis in (one.down, one.across)}
        plane = [slices[0].down.dim, slices[0].across.dim]
        order = [dim for dim in dims if dim not in plane] + plane
        scale, flipped, origin, units = [], [], [], []
        for dim in order:
            axis = drawn.get(dim) or PlotAxis(dim, 1, *spacing(grid, str(dim)))
            stated = even_axis(grid, dim)
            first = stated.start / stated.step if stated else 0.0
            scale.append(axis.step)
            flipped.append(axis.flipped)
            origin.append(first * scale[-1] if abs(first) < _FARTHEST_ORIGIN else 0.0)
            unit = short_unit(axis.unit)
            units.append(long_unit(unit) if unit in MILLIMETRES else "pixel")
        return cls(
            tuple(grid.sizes[dim] for dim in dims),
            slices,
            axes=[len(dims) if dim is None else dims.index(dim) for dim in order],
            names=[dim or "" for dim in order],
            scale=np.array(scale),
            flipped=flipped,
            origin=np.array(origin),
            units=units,
        )

    @property
    def whole(self) -> Box:
        return tuple(slice(0, n) for n in self.shape)

    def settings(self, box: Box | None = None) -> dict[str, Any]:
        """Return the keywords that place a layer which holds this box, or the whole grid."""
        return {
            "scale": self.scale,
            "translate": self.world([span.start for span in box or self.whole]),
            "units": self.units,
            "axis_labels": self.names,
        }

    def world(self, index: Sequence[float]) -> NDArray[np.float64]:
        """Return where a pixel lies."""
        return self.origin + self.scale * np.append(index, 0)[self.axes]

    def index(self, position: Any) -> NDArray[np.intp]:
        """Return the pixel at a position, which may be beyond the grid."""
        steps = (np.array(position)[-len(self.axes) :] - self.origin) / self.scale
        return np.rint(steps).astype(np.intp)[np.argsort(self.axes)][: len(self.shape)]

    def box_between(self, corner: Any, opposite: Any) -> Box | None:
        """Return the pixels between two positions, or None if there are none."""
        low, high = np.sort([self.index(corner), self.index(opposite)], axis=0)
        low, high = np.maximum(low, 0), np.minimum(high + 1, self.shape)
        return tuple(map(slice, low.tolist(), high.tolist())) if (low < high).all() else None

    def turned(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return values on the grid, or on a part of it, in the order of the layers' axes."""
        count = len(self.axes)
        values = np.expand_dims(values, len(self.shape)) if count > len(self.shape) else values
        return values.transpose(*self.axes, *range(count, values.ndim))

    def array(
        self,
        read: Callable[[Indices], NDArray[Any]],
        dtype: DTypeLike,
        *,
        box: Box | None = None,
        channels: int = 0,
        write: Callable[[Indices, NDArray[Any]], None] | None = None,
    ) -> LazyArray:
        """Return a layer's array for functions that take indices along the grid's axes."""
        back, ndim = np.argsort(self.axes).tolist(), len(self.shape)

        def read_turned(indices: Indices) -> NDArray[Any]:
            values = self.turned(read([indices[n] for n in back[:ndim]]))
            return values[..., indices[-1]] if channels else values

        def write_turned(indices: Indices, values: NDArray[Any]) -> None:
            assert write is not None
            own = [indices[n] for n in back[:ndim]]
            write(own, values.transpose(back).reshape(list(map(len, own))))

        spans = (*(box or self.whole), slice(0, 1))
        indices = [np.arange(spans[axis].start, spans[axis].stop) for axis in self.axes]
        indices += [np.arange(channels)] if channels else []
        return LazyArray(read_turned, np.dtype(dtype), tuple(indices), write and write_turned)

    def finer(self, array: LazyArray, box: Box) -> tuple[LazyArray, dict[str, Any]]:
        """Return a box's array and settings with its pixels divided, to draw thin lines on it."""
        factor = max(round(_DOTS / max(array.shape[-2:])), 1)
        plane = [np.arange(n * factor) // factor for n in array.shape[-2:]]
        scale, settings = self.scale.copy(), self.settings(box)
        scale[-2:] /= factor
        settings |= {"scale": scale, "translate": settings["translate"] - (self.scale - scale) / 2}
        return array[(*[slice(None)] * (array.ndim - 2), *plane)], settings

    def levels(self, array: LazyArray) -> LazyArray | list[LazyArray]:
        """Return the array, or if it is large a pyramid of every n-th pixel of each slice."""
        if math.prod(self.shape) <= _MOST_PLAIN_PIXELS and max(array.shape) <= _MOST_PLAIN_SIDE:
            return array
        levels, ndim = [array], len(self.axes)
        while max(levels[-1].shape[ndim - 2 : ndim]) > _LAST_SIDE:
            # For napari, the pixels of a level divide the grid evenly.
            counts = [(n + 1) // 2 for n in levels[-1].shape[ndim - 2 : ndim]]
            plane = [
                (2 * np.arange(count) + 1) * size // (2 * count)
                for count, size in zip(counts, array.shape[ndim - 2 :], strict=False)
            ]
            levels.append(array[(*[slice(None)] * (ndim - 2), *plane)])
        return levels
