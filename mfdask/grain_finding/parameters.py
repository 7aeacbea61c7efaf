"""The angles and stencils that follow from the user's options and from the noise of the map."""

from dataclasses import dataclass
from functools import cached_property

from mfdask.crystal.misorientation import Symmetries
from mfdask.grain_finding.scan_edge import least_run
from mfdask.grid.lattice import PixelLattice, Stencil

# Fewer indexed pixels than this can agree by chance, or through a pseudo-symmetry.
MIN_REGION_SIZE = 4


@dataclass(frozen=True)
class GrainParameters:
    """All that the steps need to know of a job. Angles are in degrees, and lengths in pixels."""

    lattice: PixelLattice
    symmetry: Symmetries
    threshold: float
    smoothing: float
    max_gap: int
    min_region_size: int  # A set of fewer linked pixels does not count as a region.
    noise: float = 0.0  # the standard deviation of the rotation about each axis
    zero_is_unindexed: bool = False  # whether the Euler angles 0, 0, 0 stand for no orientation

    @property
    def averaging_angle(self) -> float:
        """The misorientation below which a neighbour enters the mean of a pixel."""
        return max(self.threshold, min(4 * self.noise, 10.0))

    @property
    def link_angle(self) -> float:
        """The misorientation below which two averaged neighbours are linked into one region.

        One link is enough to join two grains, so no point between them may have links to both. Half
        the threshold would allow that, because the point draws the means on both sides towards it.
        A grain that is split in error is joined again by the vote along the whole boundary.
        """
        return 0.45 * self.threshold

    @property
    def stray_link_angle(self) -> float:
        """The link angle between two pixels that agree with too few others to be in a region.

        Without it, a grain of a few pixels would be lost if it were slightly bent.
        """
        return max(self.link_angle, self.threshold - 5 * self.noise)

    @property
    def keep_angle(self) -> float:
        """The misorientation below which a pixel joins a region beside it, and stays unchanged."""
        return max(self.threshold, min(5 * self.noise, 12.0))

    @cached_property
    def near_stencil(self) -> Stencil:
        """The neighbours that a pixel can be averaged with."""
        return self.lattice.within(1.75 if self.lattice.is_volume else 2.25)

    @cached_property
    def link_stencil(self) -> Stencil:
        """The neighbours that a pixel can be linked to.

        In a map, two bad points would cut a thin twin, so its links reach further. In a volume,
        such a twin is a sheet, and stays connected around them.
        """
        is_near = self.lattice.is_volume or self.max_gap < 2
        return self.near_stencil if is_near else self.lattice.within(3.2)

    @cached_property
    def pore_stencil(self) -> Stencil:
        """The smallest pore. Wherever it fits into a gap, the gap stays empty."""
        return self.lattice.ball(self.max_gap + 1)

    @cached_property
    def search_stencil(self) -> Stencil:
        """The neighbours among which a pixel in a gap looks for regions."""
        return self.lattice.within(max(self.pore_stencil.distances.max(), 3))

    @cached_property
    def filter_stencil(self) -> Stencil:
        return self.lattice.within(1.5)

    @property
    def polishing_sigma(self) -> float:
        # A volume has many more neighbours within the same distance.
        return self.smoothing / (1.5 if self.lattice.is_volume else 1)

    @cached_property
    def polishing_stencil(self) -> Stencil:
        return self.lattice.within(max(2.4 * self.polishing_sigma, 1))

    @property
    def iterations(self) -> int:
        """The number of iterations of the filter."""
        return 3 if self.lattice.is_volume else 6

    @property
    def sweeps(self) -> int:
        """The number of sweeps of polishing. More would round off the corners of grains."""
        return 3 if self.smoothing else 0

    @property
    def margin(self) -> int:
        """The margin that a `PaddedBlock` needs for these stencils."""
        stencils = self.link_stencil, self.search_stencil, self.polishing_stencil
        return max(1, *(stencil.radius for stencil in stencils))

    @property
    def linking_halo(self) -> int:
        # A link reaches out of the chunk and may cross a pixel. Each of the pixels that it
        # involves was averaged with its own neighbours.
        return self.link_stencil.radius + self.near_stencil.radius + 1

    @property
    def filling_halo(self) -> int:
        for_candidates = max(
            2 * self.pore_stencil.radius, self.search_stencil.radius + self.near_stencil.radius
        )
        # The start of the filter reaches one pixel, as does each of its iterations.
        for_filter = self.iterations + self.sweeps * self.polishing_stencil.radius + 1
        return max(for_candidates + for_filter, least_run(self.lattice))
