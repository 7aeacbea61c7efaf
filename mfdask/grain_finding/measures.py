"""The size, shape and spread of grains, and the length of their borders."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import kernel
from mfdask.crystal.misorientation import Symmetries, apart, degrees
from mfdask.crystal.quaternions import get
from mfdask.grain_finding.cleaning import Cleaned
from mfdask.grain_finding.grain_lookup import GrainLookup
from mfdask.grid.boxes import Box, in_3d
from mfdask.grid.lattice import Lattice
from mfdask.results import KEPT

# The columns of a grain's sums. Positions count from its first pixel; on a hexagonal grid, x is
# in half steps.
_KEPT, _ANGLE, _EDGE, _POSITION, _PRODUCT, COLUMNS = 0, 1, 2, 3, 6, 12
_ANGLE_UNIT = 2.0**-20


def positions(lattice: Lattice, places: NDArray[np.int64]) -> NDArray[np.int64]:
    """(z, y, x) as whole numbers."""
    z, y, x = np.unravel_index(places, in_3d(lattice.shape, 1))
    return np.column_stack([z, y, 2 * x + lattice.shifted(y) if lattice.hexagonal else x])


def sums_of(
    lattice: Lattice, box: Box, cleaned: Cleaned, lookup: GrainLookup, symmetry: Symmetries
) -> NDArray[np.int64]:
    """The sums over a chunk, for each of its labels, which are rows of `lookup`."""
    shape, sums = in_3d(cleaned.labels.shape, 1), np.zeros((len(lookup.labels), COLUMNS), np.int64)
    z, y, x = (np.arange(s.start, s.stop) for s in (slice(0, 1), *box)[-3:])
    # The one slice of a flat volume is no edge. Short hexagonal rows end a cell earlier.
    depth, height, width = in_3d(lattice.shape, 1)
    shifts = lattice.shifted(y).astype(np.int64)
    ends = (z % max(depth - 1, 1) == 0) & (depth > 1), (y == 0) | (y == height - 1)
    _sum(
        np.ascontiguousarray(cleaned.labels).reshape(shape),
        np.ascontiguousarray(cleaned.status).reshape(shape),
        np.ascontiguousarray(cleaned.orientation).reshape(*shape, 4),
        (z, y, x, shifts),
        (*ends, width, 2 if lattice.hexagonal else 1),
        *(positions(lattice, lookup.first), lookup.orientation, lookup.phase, symmetry, sums),
    )
    return sums


@kernel
def _sum(
    labels: Any,
    status: Any,
    orientation: Any,
    axes: Any,
    edges: Any,
    origins: Any,
    means: Any,
    phases: Any,
    symmetry: Symmetries,
    sums: Any,
) -> None:
    (zs, ys, xs, shifts), (top, side, width, halves) = axes, edges
    for k in range(len(zs)):
        for j in range(len(ys)):
            for i in range(len(xs)):
                label = labels[k, j, i]
                if label < 0:
                    continue
                row, origin = sums[label], origins[label]
                if status[k, j, i] == KEPT:
                    own = get(orientation[k, j], i)
                    angle = degrees(apart(own, get(means, label), symmetry, phases[label]))
                    row[_KEPT] += 1
                    row[_ANGLE] += np.int64(angle / _ANGLE_UNIT + 0.5)
                row[_EDGE] += top[k] or side[j] or xs[i] == 0 or xs[i] >= width - 1 - shifts[j]
                z, y = zs[k] - origin[0], ys[j] - origin[1]
                x = halves * xs[i] + shifts[j] - origin[2]
                for n, term in enumerate((z, y, x, z * z, z * y, z * x, y * y, y * x, x * x)):
                    row[_POSITION + n] += term


@dataclass(frozen=True)
class Geometry:
    lattice: Lattice
    origin: tuple[float, ...]
    steps: tuple[float, ...]  # negative along an axis whose coordinates fall

    @property
    def axes(self) -> list[int]:
        """Those that sizes are measured along. A volume of one slice is a map."""
        flat = len(self.steps) == 3 and self.lattice.shape[0] == 1
        return list(range(flat, len(self.steps)))

    @property
    def cell(self) -> float:
        return abs(math.prod(self.steps[axis] for axis in self.axes))

    def describe(
        self, pixels: NDArray[np.int64], first: NDArray[np.int64], sums: NDArray[np.int64]
    ) -> dict[str, NDArray[Any]]:
        ndim, size = len(self.steps), pixels * self.cell
        scale = np.array(self.steps) / ([1] * (ndim - 1) + [2 if self.lattice.hexagonal else 1])
        mean = sums[:, _POSITION:_PRODUCT] / pixels[:, None]
        products = sums[:, _PRODUCT + np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])]
        spread = products / pixels[:, None, None] - mean[:, :, None] * mean[:, None]
        # A pixel has an extent of its own, so that a single row has a finite aspect ratio.
        own = np.square(self.steps) / 12
        if self.lattice.hexagonal:
            own[-2:] = np.square(self.steps[-2:]) * [5 / 54, 5 / 72]
        spread = spread[:, -ndim:, -ndim:] * np.outer(scale, scale) + np.diag(own)
        moments = np.linalg.eigvalsh(spread[:, self.axes][:, :, self.axes])
        flat = len(self.axes) == 2
        return {
            "size": size,
            "diameter": np.sqrt(4 / math.pi * size) if flat else np.cbrt(6 / math.pi * size),
            "centroid": (positions(self.lattice, first) + mean)[:, -ndim:] * scale + self.origin,
            "aspect_ratio": np.sqrt(moments[:, -1] / moments[:, 0]),
            "spread": sums[:, _ANGLE] * _ANGLE_UNIT / sums[:, _KEPT],
            "edge": sums[:, _EDGE] > 0,
        }

    def sides(self) -> NDArray[np.float64]:
        """The length or area of a pixel's side towards each of `Lattice.faces`."""
        vectors, steps = self.lattice.faces.vectors, np.abs(self.steps)
        if not self.lattice.hexagonal:
            return np.asarray(self.cell / (vectors @ steps))
        distances = np.linalg.norm(
            vectors * steps / [*[1] * (len(steps) - 2), 0.75**0.5, 1], axis=1
        )
        return np.asarray(self.cell / distances * np.where(vectors[:, -1] == 0, 1, 2 / 3))
