"""The classes that a user drew, as they are shown on a slice."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.grid.boxes import Box, extent, intersection
from mfdask.io.arrays.computing import read_from
from mfdask.plot.slices import GridSlice
from mfdask.workers.array_parts import ArrayParts


@dataclass(frozen=True)
class DrawnMarks:
    classes: ArrayParts  # on the grid: each pixel's class from 0, or -1
    dims: list[str]
    boxes: list[Box]  # that hold all marks
    names: list[str]
    colours: NDArray[np.uint8]

    def is_marked(self, box: Box) -> NDArray[np.bool_]:
        return read_from(self.classes, box) >= 0

    def on(self, grid_slice: GridSlice) -> NDArray[Any]:
        """Return the classes on a slice. Where pixels are skipped, a thin stroke still shows."""
        axes = grid_slice.down, grid_slice.across
        image = np.full([-(-axis.size // axis.stride) for axis in axes], -1)
        shown = {dim: slice(n, n + 1) for dim, n in grid_slice.at.items()}
        shown |= {axis.dim: slice(axis.start, axis.start + axis.size) for axis in axes if axis.dim}
        for box in self.boxes:
            part = intersection(box, tuple(shown[dim] for dim in self.dims))
            if min(extent(part)) <= 0:
                continue
            classes = read_from(self.classes, part)
            marked = np.nonzero(classes >= 0)
            places = {dim: n + s.start for dim, n, s in zip(self.dims, marked, part, strict=True)}
            dots = ((places[a.dim] - a.start) // a.stride if a.dim else 0 for a in axes)
            image[tuple(dots)] = classes[marked]
        return image[:: -1 if axes[0].flipped else 1, :: -1 if axes[1].flipped else 1]
