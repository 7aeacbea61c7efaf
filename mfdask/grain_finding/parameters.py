"""The angles and neighbourhoods that follow from the parameters and the map's noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mfdask.crystal.misorientation import Symmetries, align
from mfdask.grid.lattice import Lattice, Stencil

# Fewer measured pixels than this can agree by chance, or by a pseudo-symmetry.
SEED = 4
# The median misorientation of two points whose noise is 1° about each axis.
_MEDIAN_OF_PAIRS = 2.175
# Neighbours further apart than this are in different grains, or wild; they tell nothing of noise.
_NOISE_LIMIT = 12.0


@dataclass(frozen=True)
class GrainParameters:
    lattice: Lattice
    symmetry: Symmetries
    threshold: float
    smoothing: float
    max_gap: int
    seed: int  # the measured pixels that a region needs to become a label
    noise: float = 0.0  # degrees about each axis

    @property
    def tolerance(self) -> float:
        """Neighbours within this angle are averaged."""
        return max(self.threshold, min(4 * self.noise, 10.0))

    @property
    def link(self) -> float:
        """Averaged neighbours within this angle are one region.

        One link is enough to join two grains, so noise must not make any. What is split in error
        is joined again by the vote along the whole border.
        """
        return max(self.threshold / 2, self.threshold - 5 * self.noise)

    @property
    def keep(self) -> float:
        """A pixel within this angle of a region beside it belongs to it, as measured."""
        return max(self.threshold, min(5 * self.noise, 12.0))

    @cached_property
    def near(self) -> Stencil:
        return self.lattice.within(1.75 if self.lattice.is_volume else 2.25)

    @cached_property
    def pore(self) -> Stencil:
        """Where this fits into a gap, the gap stays empty."""
        return self.lattice.ball(self.max_gap + 1)

    @cached_property
    def reach(self) -> Stencil:
        """Where a pixel looks for regions."""
        return self.lattice.within(max(self.pore.distances.max(), 3))

    @cached_property
    def weights(self) -> Stencil:
        """The filter's neighbourhood."""
        return self.lattice.within(1.5)

    @property
    def sigma(self) -> float:
        # A volume has many more neighbours within the same distance.
        return self.smoothing / (1.5 if self.lattice.is_volume else 1)

    @cached_property
    def polishing(self) -> Stencil:
        return self.lattice.within(max(2.4 * self.sigma, 1))

    @property
    def iterations(self) -> int:
        return 3 if self.lattice.is_volume else 6

    @property
    def sweeps(self) -> int:
        # More of them round off the corners of grains.
        return 3 if self.smoothing else 0

    @property
    def margin(self) -> int:
        return max(self.near.radius, self.reach.radius, self.polishing.radius, 1)

    @property
    def linking_halo(self) -> int:
        """Links reach out of the chunk, over a pixel, and each of those pixels was averaged."""
        return 2 * self.near.radius + 1

    @property
    def filling_halo(self) -> int:
        start = max(2 * self.pore.radius, self.reach.radius + self.near.radius)
        return start + self.iterations + self.sweeps * self.polishing.radius + 1


def noise_of(pairs: NDArray[np.floating], symmetry: Symmetries) -> float:
    """The noise in degrees about each axis, from (n, 2, 4 or 5) neighbouring points."""
    pairs = pairs[np.isfinite(pairs).all(axis=(1, 2))]
    phases = pairs[..., 4] if pairs.shape[2] == 5 else np.ones(pairs.shape[:2])
    same = phases[:, 0] == phases[:, 1]
    points = pairs[same, :, :4] / np.linalg.norm(pairs[same, :, :4], axis=2, keepdims=True)
    angles = align(points[:, 0], points[:, 1], phases[same, 0], symmetry)[1]
    angles = angles[angles < _NOISE_LIMIT]
    # A handful of pairs may all lie across one low-angle boundary.
    return round(float(np.median(angles)) / _MEDIAN_OF_PAIRS, 2) if len(angles) >= 16 else 0.0
