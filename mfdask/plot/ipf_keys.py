"""Inverse pole figure keys. They are those of orix, or simpler ones if orix is not installed."""

from functools import cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from mfdask.crystal.symmetry import rotations
from mfdask.plot.layout import TEXT_COLOUR, Panel
from mfdask.plot.palette import as_bytes

# The keys of orix have the two-fold axis along z for 2/m, and along x for -3m. For each other
# setting, this gives the standard one and the rotation that leads to it.
_TO_STANDARD = {
    "2/m:x": ("2/m:z", np.eye(3)[[1, 2, 0]]),
    "2/m:y": ("2/m:z", np.eye(3)[[2, 0, 1]]),
    "-3m:y": ("-3m:x", np.array([[0.0, 1, 0], [-1, 0, 0], [0, 0, 1]])),
}
_ORIX_GROUPS = {
    "-1": "Ci",
    "2/m:z": "C2h",
    "mmm": "D2h",
    "4/m": "C4h",
    "4/mmm": "D4h",
    "-3": "S6",
    "-3m:x": "D3d",
    "6/m": "C6h",
    "6/mmm": "D6h",
    "m-3": "Th",
    "m-3m": "Oh",
}
# This direction lies on no symmetry element. Of a direction's symmetric copies, the one that is
# nearest to it is taken as the one in the sector.
_SECTOR_CENTRE = np.array([0.3, 0.1, 0.95])
_BATCH = 2**15


class IpfKey:
    """The key of one Laue class. Directions are unit vectors in a crystal frame with x along a."""

    def __init__(self, laue: str) -> None:
        self.laue, self.to_standard = _TO_STANDARD.get(laue, (laue, np.eye(3)))
        self.orix_key = _orix_key(self.laue)

    def colours(self, directions: NDArray[Any]) -> NDArray[np.uint8]:
        """Return the colours of (n, 3) crystal directions."""
        directions = directions @ self.to_standard.T
        if len(directions) <= _BATCH:
            return self._colours(directions)
        # orix needs tens of microseconds per direction, so those within 0.15° share a colour.
        cells = np.rint(_into_sector(directions, self.laue) * 400).astype(np.int64) + 512
        _, first, inverse = np.unique(
            cells @ [1, 2**10, 2**20], return_index=True, return_inverse=True
        )
        return self._colours(directions[first])[inverse]

    def _colours(self, directions: NDArray[Any]) -> NDArray[np.uint8]:
        """Return the colours of directions that are already in the standard setting."""
        if self.orix_key is None:
            sector = _into_sector(_hemisphere(-1 - 1j, 1 + 1j, 60).reshape(-1, 3), self.laue)
            low, high = sector.min(axis=0), sector.max(axis=0)
            shares = np.clip((_into_sector(directions, self.laue) - low) / (high - low), 0.01, 1)
            shares = shares[:, [2, 0, 1]] ** 2
            return as_bytes(np.sqrt(shares / shares.max(axis=1, keepdims=True)))
        from orix.vector import Vector3d

        parts = np.split(directions, range(_BATCH, len(directions), _BATCH))
        with np.errstate(all="ignore"):
            return np.vstack([as_bytes(self.orix_key.direction2color(Vector3d(p))) for p in parts])

    def _is_in_sector(self, directions: NDArray[Any]) -> NDArray[np.bool_]:
        if self.orix_key is None:
            return np.abs(_into_sector(directions, self.laue) - directions).max(axis=1) < 1e-9
        normals = self.orix_key.symmetry.fundamental_sector.data
        return np.asarray((directions @ normals.T >= 0).all(axis=1))

    def panel(self, title: str) -> Panel:
        """Return the fundamental sector in stereographic projection, with its corners indexed."""
        coarse = _hemisphere(-1 - 1j, 1 + 1j, 200).reshape(-1, 3)
        inside = coarse[self._is_in_sector(coarse)]
        flat = inside[:, :2] / (1 + inside[:, 2:])
        (left, bottom), (right, top) = flat.min(axis=0) - 0.04, flat.max(axis=0) + 0.04

        def draw(axes: Axes) -> None:
            grid = _hemisphere(complex(left, bottom), complex(right, top), 300).reshape(-1, 3)
            image = np.full((len(grid), 3), 255, np.uint8)
            shown = self._is_in_sector(grid)
            image[shown] = self._colours(grid[shown])
            box = (left, right, bottom, top)
            axes.imshow(image.reshape(300, 300, 3), origin="lower", extent=box)
            axes.contour(
                shown.reshape(300, 300), [0.5], colors=TEXT_COLOUR, linewidths=0.6, extent=box
            )
            # The indices of the upper corners need room under the title.
            axes.set(ylim=(bottom, top + 0.12 * (top - bottom)), anchor="NW")
            axes.set_axis_off()
            for corner in self._corners():
                x, y = corner[:2] / (1 + corner[2])
                above = y > bottom + 0.3 * (top - bottom)
                place: dict[str, Any] = {"ha": "center", "va": "bottom" if above else "top"}
                if above and corner[2] > 0.999:
                    place = {"ha": "right", "va": "center"}
                else:
                    y += (top - bottom) * (0.05 if above else -0.05)
                axes.text(x, y, self._direction_indices(corner), size=8, parse_math=True, **place)

        width = min(1.5, 1.1 * (right - left) / (top - bottom))
        margins = (0.4, 0.15, max(0.2, 0.085 * len(title) - width - 0.4))
        return Panel(title, width=width, height=1.25, draw=draw, margins=margins)

    def _corners(self) -> NDArray[Any]:
        """Return the directions at the sector's corners that are given their indices."""
        if self.laue == "-1":
            return np.empty((0, 3))
        if self.laue == "2/m:z" or self.orix_key is None:
            return np.array([[0.0, 0, 1]])
        corners = self.orix_key.symmetry.fundamental_sector.vertices.unit.data
        return np.asarray(corners[corners[:, 2] > -1e-9])

    def _direction_indices(self, corner: NDArray[Any]) -> str:
        """Return a corner as [uvw], or as [uvtw] in a trigonal or hexagonal crystal."""
        indices = corner @ self.to_standard
        if self.laue.startswith(("-3", "6")):
            angles = np.radians([0, 120, 240])
            indices = np.append(np.c_[np.cos(angles), np.sin(angles)] @ indices[:2], indices[2])
        indices = np.rint(indices / np.abs(indices)[np.abs(indices) > 1e-6].min()).astype(int)
        digits = "".join(rf"\bar{{{-n}}}" if n < 0 else str(n) for n in indices)
        return f"$[{digits}]$"


def _orix_key(laue: str) -> Any:
    try:
        from orix.plot import DirectionColorKeyTSL
        from orix.quaternion import symmetry
    except ImportError:
        return None
    return DirectionColorKeyTSL(getattr(symmetry, _ORIX_GROUPS[laue]))


def _hemisphere(start: complex, stop: complex, count: int) -> NDArray[Any]:
    """Return the directions on a grid of `count` × `count` in the stereographic projection.

    `start` and `stop` are opposite corners of the grid, as x + iy.
    """
    line = np.linspace(start, stop, count)
    x, y = np.meshgrid(line.real, line.imag)
    square = x * x + y * y
    return np.stack([2 * x, 2 * y, 1 - square], axis=-1) / (1 + square)[..., None]


@cache
def _symmetry_matrices(laue: str) -> NDArray[Any]:
    proper = Rotation.from_quat(rotations(laue), scalar_first=True).as_matrix()
    return np.concatenate([proper, -proper])


def _into_sector(directions: NDArray[Any], laue: str) -> NDArray[Any]:
    """Return for each direction its symmetric copy that lies in one fixed sector."""
    matrices = _symmetry_matrices(laue)
    centres = _SECTOR_CENTRE @ matrices
    parts = np.split(directions, range(_BATCH, len(directions), _BATCH))
    return np.vstack(
        [np.einsum("nij,nj->ni", matrices[(p @ centres.T).argmax(axis=1)], p) for p in parts]
    )
