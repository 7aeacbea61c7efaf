"""An orientation field as arrays of cells, in the frames that DREAM3D and DAMASK assume.

Both have only one specimen frame, that of the grid, and a crystal frame with x along a.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.crystal.cells import X_ALONG_A
from mfdask.crystal.euler import to_euler
from mfdask.crystal.quaternions import multiply
from mfdask.io.arrays.blockwise import map_pixels
from mfdask.io.ebsd import frames
from mfdask.io.ebsd.qualities import with_qualities_in_degrees
from mfdask.io.export.cells import CellGrid


@dataclass(frozen=True, eq=False)
class Conversion:
    """Turns (n, 4) or (n, 5) values of a field into (n, components) values of a file."""

    frame_rotations: NDArray[np.float64]
    euler_to_map: NDArray[np.float64]

    def quaternions(self, points: NDArray[Any]) -> NDArray[Any]:
        """Return (w, x, y, z) with w ≥ 0. A point without an orientation gets the identity."""
        quaternions, numbers = frames.convert_orientations(points, self.frame_rotations)
        quaternions = multiply(self.euler_to_map, quaternions)
        quaternions[numbers == 0] = 1, 0, 0, 0
        lengths = np.linalg.norm(quaternions, axis=1)
        return np.asarray(quaternions / np.copysign(lengths, quaternions[:, 0])[:, None])

    def euler_angles(self, points: NDArray[Any]) -> NDArray[Any]:
        """Return Bunge's angles in radians."""
        angles = to_euler(self.quaternions(points)).T.astype(np.float32)
        # The float32 nearest to π is above it, and DAMASK would refuse that as Φ.
        limits = np.nextafter(np.array([2 * np.pi, np.pi, 2 * np.pi], "f4"), np.float32(0))
        return np.asarray(np.minimum(angles, limits))

    def phases(self, points: NDArray[Any]) -> NDArray[Any]:
        return frames.phase_numbers(points, len(self.frame_rotations))[:, None]


class OrientationCells:
    """The lazy arrays of an orientation field, on the axes z, y, x and component."""

    def __init__(self, field: xr.DataArray) -> None:
        self.phases, rotations = frames.convert_phases(frames.phases_of(field), lambda _: X_ALONG_A)
        to_map = np.array(field.attrs.get("euler_to_map", [1, 0, 0, 0]), np.float64)
        self.conversion = Conversion(rotations, to_map)
        field = with_qualities_in_degrees(field).assign_attrs(point_dims=field.dims[-1:])
        self.grid = CellGrid.of(field)
        self.columns = {
            str(name): self.grid.values(coord.variable)
            for name, coord in field.coords.items()
            if set(coord.dims) == set(self.grid.dims) and coord.dtype.kind in "biuf"
        }
        """The qualities, and those maps of a result that were attached to the field."""
        self._points = self.grid.values(field.variable).rechunk({3: -1})
        if "mask" in self.columns:
            self._points = da.where(self.columns.pop("mask"), self._points, np.float32(np.nan))

    def converted(self, convert: Callable[[Any], Any], components: int, dtype: str) -> da.Array:
        """Return the values that a method of `conversion` gives for each cell."""
        of_block = partial(_convert_block, convert=convert, dtype=dtype)
        return map_pixels(of_block, self._points, channels=components, dtype=dtype)


def _convert_block(points: NDArray[Any], *, convert: Callable[[Any], Any], dtype: str) -> Any:
    converted = convert(points.reshape(-1, points.shape[-1]))
    return converted.reshape(*points.shape[:3], -1).astype(dtype)
